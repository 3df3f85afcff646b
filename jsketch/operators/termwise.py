"""Runs a jaxpr with its short vectors written out as numbers.

Under `vmap`, a function of two points is then one elementwise loop over the pairs, which XLA
vectorises. Otherwise it stores the differences of all pairs, and sums them in a slow loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from jsketch.execution.interpreting import interpret

_SHORT = 16
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "square", "integer_pow", "pow"),
    *("sqrt", "rsqrt", "exp", "log", "log1p", "sin", "cos", "tanh", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "convert_element_type"),
}
# The derivatives of a maximum and of a minimum would share ties differently.
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_or": lax.bitwise_or}

Value = Array | list[Array]  # a list has the entries of a vector


def evaluate(jaxpr: Jaxpr, *args: Array) -> list[Array]:
    """Evaluates the jaxpr, with vectors of up to `_SHORT` entries unrolled into scalars."""
    return list(map(_whole, interpret(jaxpr, list(args), _step)))


def _step(equation: Any, operands: list[Any], apply: Callable[..., list[Array]]) -> list[Any]:
    name = equation.primitive.name
    params = equation.params
    shapes = {x.aval.shape for x in equation.invars} - {()}
    if len(shapes) == 1 and len(shape := shapes.pop()) == 1 and 0 < shape[0] <= _SHORT:
        result = equation.outvars[0].aval if equation.outvars else None
        terms = ([_entry(x, i) for x in operands] for i in range(shape[0]))
        if name in _ELEMENTWISE and not params.get("sharding"):
            return [[equation.primitive.bind(*term, **params) for term in terms]]
        if name in _REDUCTIONS and result and not result.shape:
            return [functools.reduce(_REDUCTIONS[name], (x for (x,) in terms))]
        if name == "dot_general" and result and not result.shape:
            products = (x.astype(result.dtype) * y.astype(result.dtype) for x, y in terms)
            return [functools.reduce(jnp.add, products)]
    return apply(*map(_whole, operands))


def _entry(x: Value, i: int) -> Array:
    if isinstance(x, list):
        return x[i]
    return lax.index_in_dim(x, i, keepdims=False) if jnp.ndim(x) else x


def _whole(x: Value) -> Array:
    return jnp.stack(x) if isinstance(x, list) else x
