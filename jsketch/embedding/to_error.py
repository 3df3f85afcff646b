"""Chooses the map of `embed(eps=...)`: picks a size, and measures the distortion if needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.embedding.capped import Capped
from jsketch.embedding.distortion import distortion
from jsketch.execution import has_tracer, is_eager, stop_gradient, unless
from jsketch.operators import Operator
from jsketch.sizes.jl import jl_size, traced_jl_size
from jsketch.sizes.rules import first_size, size_for
from jsketch.sizes.traced import doubled
from jsketch.sketches import Sketch, SketchMaker, build, gaussian

Project = Callable[[Sketch | None, Operator], Array]


class Options(NamedTuple):
    """The arguments of `embed`. `rounds` says whether it was given a `precision` or a `dtype`."""

    delta: float
    error: str
    rule: str
    sketch: SketchMaker | None
    rounds: bool
    max_t: int | None

    @property
    def is_measured(self) -> bool:
        """Whether to measure the distortion: the theory covers only unrounded Gaussian maps."""
        return self.sketch not in (None, gaussian) or self.rounds

    @property
    def reads_data(self) -> bool:
        """Whether choosing the size needs the values of the points, and not just their count."""
        return self.error == "additive" or self.is_measured


def map_to_error(
    key: Array, A: Operator, eps: Any, options: Options, project: Project
) -> tuple[Sketch | None, Any, Any]:
    """Returns the map, its size, and whether it meets `eps`. A map of None is the identity."""
    n, d = A.shape
    A = stop_gradient(A)
    if has_tracer(eps) or options.error == "additive":
        _require_fixed_shape(options, (key, A, eps))
    if options.error == "additive":
        t = size_for(key, {"A": A}, eps, options.delta, options.rule)
    elif has_tracer(eps):
        t = traced_jl_size(n, eps, options.delta, min(d, options.max_t or d))
    else:
        t = jl_size(n, eps=eps, delta=options.delta)
    search = _uncapped if options.max_t is None else _capped
    return search(key, A, eps, first_size(options.sketch, t), options, project)


def _require_fixed_shape(options: Options, arguments: Any) -> None:
    if options.max_t is None and not is_eager(arguments):
        raise TypeError(
            "eps sets the shape of this embedding from values that jit, vmap or grad is tracing. "
            "Give max_t, which fixes the shape, and read the size from return_stats=True."
        )


def _within(A: Operator, points: Array, error: str, eps: Any) -> Any:
    return getattr(distortion(A, points), error) <= eps


def _uncapped(
    key: Array, A: Operator, eps: float, t: int, options: Options, project: Project
) -> tuple[Sketch | None, int, bool]:
    """Finds the map when there is no `max_t`, starting from the concrete size t."""
    d = A.shape[1]

    def map_of(key: Array, t: int) -> Sketch | None:
        if t < d:
            return build(options.sketch or gaussian, key, t, d)
        inputs.short_axes("A", A)
        return None

    def refused(key: Array, t: int) -> bool:
        S = map_of(key, t)
        inputs.require_finite("A", points := project(S, A))
        if _within(A, points, options.error, eps):
            return False
        if options.rounds and (S is None or _within(A, S.apply(A, 1), options.error, eps / 2)):
            raise ValueError(
                f"precision or dtype rounds the points too coarsely for eps={eps}; they are in "
                f"{points.dtype}. Centre the points, or leave out precision and dtype."
            )
        return True

    if options.rounds or (options.is_measured and t < d):
        _require_fixed_shape(options, (key, A))
        key, t = doubled(key, t, lambda key, t: (t < d or options.rounds) and refused(key, t), 2)
    return map_of(key, t), t, True


def _capped(
    key: Array, A: Operator, eps: Any, t: Any, options: Options, project: Project
) -> tuple[Sketch, Array, Any]:
    """Finds a map that is padded to `max_t` rows, starting from a size t that may be traced."""
    d = A.shape[1]
    most = min(d, options.max_t or d)

    def map_of(key: Array, t: Any) -> Capped:
        size = jnp.minimum(t, most).astype(np.int32)
        # A sketch of no rows gives NaN, as an eps that is NaN must.
        size = jnp.where(eps == eps, size, 0)
        with inputs.padded_to(options.max_t):
            return Capped(build(options.sketch or gaussian, key, size, d), size)

    def passes(key: Array, t: Any) -> Any:
        return _within(A, project(map_of(key, t), A), options.error, eps)

    t = t if has_tracer(t) else jnp.int32(min(t, most + 1))
    if not options.is_measured:
        S = map_of(key, t)
        return S, S.size, (t <= most) | (most == d)
    # The loop ends at the cap whatever the distortion, so the last line measures that again.
    key, t = doubled(key, t, lambda key, t: (t < most) & ~passes(key, t), 2)
    S = map_of(key, t)
    return S, S.size, unless(t < most, True, lambda: passes(key, t))
