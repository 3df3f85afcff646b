"""Integer arithmetic in a kernel that does not wrap around on its way to a float.

Integer points stay integers, so they compare, index and subtract exactly. But (a − b)² overflows
int32 from a difference of 46341, and a − b overflows uint8 at once. So each step is also taken in
floats, and a conversion to floats or a comparison reads those if an integer has overflowed.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch.execution.interpreting import interpreted

_GROWING = {
    *("add", "sub", "mul", "neg", "abs", "square", "integer_pow", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum"),
}
_CHOOSING = {
    *("max", "min", "reduce_max", "reduce_min", "select_n", "sign", "convert_element_type"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "concatenate", "stack"),
}
_COMPARING = {"eq", "ne", "lt", "le", "gt", "ge"}


class _Checked(NamedTuple):
    """An integer value, with the same value computed in floats in case the integer overflowed."""

    integers: Array
    floats: Array
    has_wrapped: Array  # one flag, for any step that led here


def without_overflow(fn: Callable[..., Any], *args: Any) -> Any:
    """Returns `fn(*args)`, using floats wherever its integer arithmetic overflows.

    If `fn` subtracts unsigned integers it gets signed ones, since JAX omits an unsigned `abs`.
    """
    operations: set[tuple[str, str | None]] = set()

    def inspect_step(
        equation: Any, operands: list[Any], apply: Callable[..., list[Array]]
    ) -> list[Any]:
        operations.update(
            (equation.primitive.name, getattr(x.aval.dtype, "kind", None)) for x in equation.outvars
        )
        return _step(equation, operands, apply)

    out = interpreted(fn, args, inspect_step, jax.tree.leaves(args))
    if operations & {("sub", "u"), ("neg", "u")}:
        signed = jax.tree.map(lambda x: x.astype(int) if x.dtype.kind == "u" else x, args)
        given = [
            _Checked(new, _floats(old), jnp.bool_(False)) if old is not new else old
            for old, new in zip(jax.tree.leaves(args), jax.tree.leaves(signed), strict=True)
        ]
        out = interpreted(fn, signed, inspect_step, given)
    # This is the mark of `2 ** n`, which JAX writes out bit by bit and gets wrong for n < 0.
    if ("shift_right_logical", "i") in operations:
        with contextlib.suppress(TypeError, IndexError):
            return fn(*jax.tree.map(_floats, args))
    return out.floats if isinstance(out, _Checked) else out


def _is_integer(x: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(x), jnp.integer))


def _floats(x: Any) -> Any:
    if isinstance(x, _Checked):
        return x.floats
    return jnp.asarray(x, float) if _is_integer(x) else x


def _step(equation: Any, operands: list[Any], apply: Callable[..., list[Array]]) -> list[Any]:
    """Evaluates one equation, and repeats it in floats if its integers could overflow."""
    name = equation.primitive.name
    results = apply(*(x.integers if isinstance(x, _Checked) else x for x in operands))
    flags = [x.has_wrapped for x in operands if isinstance(x, _Checked)]
    grows = name in _GROWING and _is_integer(results[0])
    if not (grows or (flags and name in _CHOOSING | _COMPARING)):
        return results

    (exact,) = results
    if name == "convert_element_type":
        rough = _floats(operands[0])
    elif name == "dot_general":
        options = {option: equation.params[option] for option in ("dimension_numbers", "precision")}
        left, right = (jnp.asarray(_floats(x), float) for x in operands)
        rough = lax.dot_general(left, right, **options)
    else:
        first = name == "select_n"  # whose first operand is an index
        chosen = [x.integers if isinstance(x, _Checked) else x for x in operands[:first]]
        (rough,) = apply(*chosen, *map(_floats, operands[first:]))
    if _is_integer(exact):
        flags.append((abs(rough - _floats(exact)) > jnp.iinfo(exact.dtype).max / 2).any())
    has_wrapped = functools.reduce(jnp.logical_or, flags)
    if _is_integer(exact):
        return [_Checked(exact, jnp.where(has_wrapped, rough, _floats(exact)), has_wrapped)]
    if name in _COMPARING:  # floats that differ are in the right order
        return [jnp.where(has_wrapped | jnp.not_equal(*map(_floats, operands)), rough, exact)]
    return [rough.astype(exact.dtype)]
