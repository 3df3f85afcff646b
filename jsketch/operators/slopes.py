"""Derivatives of a kernel that stay finite at equal points.

There a step such as √(r²/l) has an infinite slope, and its argument does not change with l. The
chain rule gives ∞ · 0, which is NaN, for a change that is zero. So such a slope counts as zero.
No value is moved, and every other step keeps its exact derivative, of any order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jsketch.execution import rewriting
from jsketch.execution.entry import derivative_rule
from jsketch.execution.interpreting import function_of, interpreted

_CUSPS = {"sqrt", "cbrt", "asin", "acos", "acosh"}  # finite where the slope is not
_POLES = {"pow", "rsqrt", "log", "log1p", "atanh", "lgamma", "digamma", "igamma", "igammac"}
_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}
# These have a slope that is not finite only if an operand is not, or if they divide by zero.
_TAME = {
    *("mul", "div", "square", "integer_pow", "exp", "exp2", "expm1", "logistic", "erf", "erfc"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asinh", "bessel_i0e", "bessel_i1e"),
}
_CONTROL = {"cond", "scan", "while", "remat2", "closed_call", "call_hi_primitive"}


class _OfPoints(NamedTuple):
    """A value that depends on the points. Any other is a plain array, and is left to JAX."""

    value: Array
    has_poles: bool  # whether it may be infinite or NaN for finite points


def with_finite_slopes(fn: Callable[..., Array], *points: Any) -> Array:
    """Returns `fn(*points)`. Only steps that need a rule get one, so a Gaussian kernel has none."""
    out = interpreted(fn, points, _step, [_OfPoints(x, False) for x in jax.tree.leaves(points)])
    is_masked = isinstance(out, _OfPoints) and out.has_poles and _has_floats(out.value)
    return _showing_nan(out.value) if is_masked else jnp.asarray(_plain(out))


def _plain(x: Any) -> Any:
    return x.value if isinstance(x, _OfPoints) else x


def _has_floats(x: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(x), jnp.inexact))


def _step(equation: Any, operands: list[Any], apply: Callable[..., list[Array]]) -> list[Any]:
    """Returns the results of one equation, `_guarded` if its slope may be infinite."""
    marks = [isinstance(x, _OfPoints) for x in operands]
    if not any(marks):
        return apply(*operands)
    name = equation.primitive.name
    has_poles = (
        any(isinstance(x, _OfPoints) and x.has_poles for x in operands)
        or name in _CUSTOM | _CONTROL
        or (name in _POLES and (marks[0] or name != "pow"))
        or (name == "div" and marks[1])
        or (name == "integer_pow" and equation.params["y"] < 0)
    )
    values = list(map(_plain, operands))
    if name in _CONTROL:
        results = _all_guarded(apply, values)
    elif (has_poles or name in _CUSPS) and _is_elementwise(equation):
        results = [_guarded(apply, *values)]
    else:
        results = apply(*values)
    return [_OfPoints(x, has_poles) for x in results]


def _is_elementwise(equation: Any) -> bool:
    """Whether one number for each operand and entry is all of its derivative."""
    name = equation.primitive.name
    if name not in _CUSPS | _POLES | _TAME | _CUSTOM or len(equation.outvars) != 1:
        return False
    types = [x.aval for x in (*equation.invars, *equation.outvars)]
    floats = {x.dtype for x in types if jnp.issubdtype(x.dtype, jnp.inexact)}
    return floats == {types[-1].dtype} and not (name in _CUSTOM and any(x.shape for x in types))


def _all_guarded(apply: Callable[..., list[Array]], values: list[Array]) -> list[Array]:
    """Evaluates a loop or a branch with every elementwise step `_guarded`.

    Inside one, it is not known which steps depend on the points.
    """
    closed = jax.make_jaxpr(apply)(*values)

    def change(equation: Any) -> Any:
        if not _is_elementwise(equation):
            return equation
        guarded = jax.jit(functools.partial(_guarded, function_of(equation, closed.jaxpr)))
        return rewriting.calling(guarded, equation.invars, equation.outvars)

    return jax.core.eval_jaxpr(rewriting.rewritten(closed.jaxpr, change), closed.consts, *values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(apply: Callable[..., list[Array]], *operands: Array) -> Array:
    """Returns the result of one elementwise step, whose infinite slopes count as zero."""
    return apply(*operands)[0]


@derivative_rule(_guarded)
def _guarded_jvp(apply: Callable[..., list[Array]], primals: Any, tangents: Any) -> Any:
    out = _guarded(apply, *primals)
    operands = [jnp.broadcast_to(x, out.shape) for x in primals]
    # A slope that overflows anywhere else is a fault that the caller should see.
    singular = functools.reduce(
        jnp.logical_or, ((x == 0) | (abs(x) == 1) | ~jnp.isfinite(x) for x in operands)
    )

    def slope(place: int, *at: Array) -> Array:
        value, pull = jax.vjp(lambda x: apply(*at[:place], x, *at[place + 1 :])[0], at[place])
        return pull(jnp.ones_like(value))[0]  # type: ignore[no-any-return]

    changes = []
    for place, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero) and _has_floats(primals[place]):
            partial = functools.partial(slope, place)
            found = _plain(
                interpreted(partial, operands, _step, [_OfPoints(x, True) for x in operands])
            )
            changes.append(jnp.where(singular & ~jnp.isfinite(found), 0, found) * tangent)
    return out, functools.reduce(jnp.add, changes or [jnp.zeros_like(out)])


@jax.custom_jvp
def _showing_nan(entry: Array) -> Array:
    """Returns the entry, with a derivative of NaN if the entry is not finite.

    The guarded steps that led to such an entry may all have had finite derivatives.
    """
    return entry


@derivative_rule(_showing_nan)
def _showing_nan_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (entry,), (tangent,) = primals, tangents
    return _showing_nan(entry), jnp.where(jnp.isfinite(entry), 1.0, jnp.nan) * tangent
