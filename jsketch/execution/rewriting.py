"""Changes to the traced programs of users' functions."""

import copy
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

_PRODUCTS = "dot_general", "conv_general_dilated"
_QUICK_POWERS = -1, -0.5, 0.5, 1, 2, 3  # XLA has far quicker code for these, if it sees them


def parameters(equation: Any) -> dict[str, Any]:
    """JAX's newer primitives keep theirs in an object, `_prim`."""
    params: dict[str, Any] = equation.params
    is_new = equation.primitive.name == "call_hi_primitive"
    return params["_prim"].params | params if is_new else params


def with_parameters(equation: Any, params: dict[str, Any]) -> Any:
    """It is the same equation if they are those that it has."""
    if all(map(operator.is_, params.values(), parameters(equation).values())):
        return equation
    if "_prim" in params:
        new = copy.copy(params["_prim"])
        new.params = {name: params[name] for name in new.params}
        vars(new).update(new.params)
        params = {name: params[name] for name in equation.params} | {"_prim": new}
    return equation.replace(params=params)


def with_parts(value: Any, parts: list[Any]) -> Any:
    """A tuple or list of the same type, or the same one."""
    if all(map(operator.is_, parts, value)):
        return value
    return getattr(type(value), "_make", type(value))(parts)


def with_equations(value: Any, equations: list[Any]) -> Any:
    """A jaxpr that is closed if `value` is, or the same one."""
    if all(map(operator.is_, equations, value.eqns)):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        return value.replace(jaxpr=inner.replace(eqns=equations))
    return value.replace(eqns=equations)


def rewritten(value: Any, change: Callable[[Any], Any]) -> Any:
    """Applies `change` to every equation, however deep.

    `value` is a jaxpr or any parameter of an equation. It is returned if nothing in it changes.
    """
    if isinstance(value, tuple):
        return with_parts(value, [rewritten(part, change) for part in value])
    if not hasattr(value, "eqns"):
        return value
    equations = []
    for equation in value.eqns:
        params = {name: rewritten(x, change) for name, x in parameters(equation).items()}
        equations.append(change(with_parameters(equation, params)))
    return with_equations(value, equations)


def with_precision(equation: Any) -> Any:
    """Reaches the products that were traced earlier, as those from `jax.linearize` are."""
    if equation.primitive.name in _PRODUCTS and equation.params["precision"] is None:
        return equation.replace(
            params=equation.params | {"precision": (lax.Precision.HIGHEST,) * 2}
        )
    return equation


def has_checks(jaxpr: Any) -> bool:
    """Whether it calls `checkify.check`. Importing that module would slow the import of this."""
    return any(type(effect).__name__ == "ErrorEffect" for effect in jaxpr.effects)


def with_optional_checks(equation: Any) -> Any:
    """`checkify` cannot reach a check inside a linear solve, where it would fail to compile."""
    if equation.primitive.name == "check":
        return equation.replace(params=equation.params | {"debug": True})
    return equation


def alone(equation: Any, within: Jaxpr) -> Jaxpr:
    """The jaxpr of just this equation, with the source location of the one that it is `within`."""
    variables = [Var(x.aval) for x in equation.invars]
    step = equation.replace(invars=variables)
    names = within.debug_info.with_unknown_names()
    return Jaxpr((), variables, step.outvars, [step], step.effects, names)


def calling(fn: Callable[..., Any], operands: list[Any], results: list[Any]) -> Any:
    """The equation that calls a function which is jitted, or has a custom rule."""
    (call,) = jax.make_jaxpr(lambda *x: fn(*x))(*(x.aval for x in operands)).eqns
    return call.replace(invars=operands, outvars=results)


def opened(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes the constant arrays and floats as its first arguments, and their values.

    A float inside a loop, a branch or a jitted function stays there, as part of the program.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        aval: Any = atom.aval
        if not aval.shape and not jnp.issubdtype(aval.dtype, jnp.inexact):
            return atom
        variable = Var(aval)
        constants[variable] = atom.val if aval.shape else np.asarray(atom.val, aval.dtype)[()]
        return variable

    def rebuilt(equation: Any) -> Any:
        name = equation.primitive.name
        operands = equation.invars
        is_quick = (
            name == "pow" and isinstance(operands[1], Literal) and operands[1].val in _QUICK_POWERS
        )
        if is_quick or name in ("reduce", "reduce_window"):  # whose first values must be constants
            return equation
        return equation.replace(invars=list(map(lifted, operands)))

    equations = list(map(rebuilt, jaxpr.eqns))
    results = list(map(lifted, jaxpr.outvars))
    names = jaxpr.debug_info._replace(arg_names=None)
    whole = jaxpr.replace(
        constvars=(),
        invars=[*constants, *jaxpr.invars],
        outvars=results,
        eqns=equations,
        debug_info=names,
    )
    return whole, list(constants.values())
