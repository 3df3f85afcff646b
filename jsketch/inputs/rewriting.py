"""Changes to the traced programs of users' functions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from jsketch.inputs.precision import FULL

_PRODUCTS = "dot_general", "conv_general_dilated"
_SHORT = 10


def full_precision_by_default() -> Any:
    """The context for tracing a user's products, which a solver needs unrounded."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")


def rewritten(value: Any, change: Callable[[Any], Any]) -> Any:
    """Applies `change` to every equation, however deep.

    `value` is a jaxpr or any parameter of an equation. It is returned if nothing in it changes.
    """
    if type(value) is tuple:
        parts = tuple(rewritten(part, change) for part in value)
        return value if all(map(operator.is_, parts, value)) else parts
    if not hasattr(value, "eqns"):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        changed = rewritten(inner, change)
        return value if changed is inner else value.replace(jaxpr=changed)
    equations = []
    for equation in value.eqns:
        params = {name: rewritten(x, change) for name, x in equation.params.items()}
        same = all(map(operator.is_, params.values(), equation.params.values()))
        equations.append(change(equation if same else equation.replace(params=params)))
    return value if all(map(operator.is_, equations, value.eqns)) else value.replace(eqns=equations)


def with_precision(equation: Any) -> Any:
    """Reaches the products that were traced earlier, as those from `jax.linearize` are."""
    if equation.primitive.name in _PRODUCTS and equation.params["precision"] is None:
        return equation.replace(params=equation.params | {"precision": (FULL, FULL)})
    return equation


@jax.jit
def _term_by_term(x: Array) -> Array:
    terms = (lax.index_in_dim(x.ravel(), i, keepdims=False) for i in range(x.size))
    return functools.reduce(lax.add, terms)


def with_short_sums(equation: Any) -> Any:
    """Writes out a sum of a few terms, such as a distance. Under `vmap`, XLA on CPU then fuses it
    with the steps around it, which is three times as fast."""
    if equation.primitive.name != "reduce_sum" or equation.outvars[0].aval.shape:
        return equation
    if not 0 < math.prod((terms := equation.invars[0].aval).shape) <= _SHORT:
        return equation
    (call,) = jax.make_jaxpr(lambda x: _term_by_term(x))(terms).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def without_numbers(jaxpr: Any) -> tuple[Any, list[Array]]:
    """The jaxpr with its floating-point literals as first arguments, and their values."""
    lifted: dict[Any, Array] = {}

    def lift(atom: Any) -> Any:
        if not hasattr(atom, "val") or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return atom
        lifted[variable := Var(atom.aval)] = jnp.asarray(np.asarray(atom.val, atom.aval.dtype))
        return variable

    equations = [  # XLA turns a power into something far quicker only if it knows the exponent
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars)))
        for e in jaxpr.eqns
    ]
    names = jaxpr.debug_info._replace(arg_names=None)
    changed = jaxpr.replace(eqns=equations, invars=[*lifted, *jaxpr.invars], debug_info=names)
    return changed, list(lifted.values())
