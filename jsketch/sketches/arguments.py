"""Checks the arguments that are sketches, or functions that make sketches."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jsketch import inputs
from jsketch.sketches.base import Sketch

SketchMaker = Callable[[Array, int, int], Sketch]


def build(sketch: SketchMaker, key: Array, t: Any, d: int) -> Sketch:
    """Returns `sketch(key, t, d)`, after checking that it is a `Sketch` of shape (t, d)."""
    if not callable(sketch):
        raise TypeError(
            f"sketch must be a function (key, t, d) -> Sketch, such as js.srht; got {sketch!r}."
        )
    shape = inputs.sketch_rows(t)[0], d
    try:
        S = sketch(key, t, d)
    except TypeError as cause:
        if inputs.can_take(sketch, 3):
            raise
        raise TypeError(f"sketch must take the arguments (key, t, d), but {cause}.") from None
    if not isinstance(S, Sketch):
        raise TypeError(
            f"sketch must return a Sketch, got {type(S).__name__}. Wrap a matrix in js.as_sketch."
        )
    if S.shape != shape:
        raise ValueError(
            f"sketch returned shape {S.shape} when asked for {shape}. "
            f"sketch(key, t, d) must return a Sketch of shape (t, d)."
        )
    return S


def given_sketch(sketch: Any, key: Array, t: int | None, d: int, *, default_t: int) -> Sketch:
    """Returns the `Sketch` for a `sketch=` argument that may be a family or a ready `Sketch`.

    `t` is the caller's checked `t=` argument. If it is None, a family gets `default_t` rows, and a
    ready sketch may have any number.
    """
    if callable(sketch):
        return build(sketch, key, t or default_t, d)
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"sketch must be a Sketch or a function (key, t, d) -> Sketch, such as js.srht; got "
            f"{type(sketch).__name__}. Wrap a matrix in js.as_sketch."
        )
    if sketch.shape != (t or sketch.shape[0], d):
        raise ValueError(f"sketch must have shape ({t or 't'}, {d}) here, got {sketch.shape}.")
    return sketch


def require_sketch(S: Any) -> Sketch:
    if not isinstance(S, Sketch):
        raise TypeError(
            f"S must be a Sketch, such as js.sparse_sign(key, t, d); got {type(S).__name__}."
        )
    return S
