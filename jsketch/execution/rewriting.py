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
    """Returns an equation's parameters, including those that newer primitives keep in `_prim`."""
    params: dict[str, Any] = equation.params
    is_new = equation.primitive.name == "call_hi_primitive"
    return params["_prim"].params | params if is_new else params


def with_parameters(equation: Any, params: dict[str, Any]) -> Any:
    """Returns the equation with these parameters, or the same object if none has changed."""
    if all(map(operator.is_, params.values(), parameters(equation).values())):
        return equation
    if "_prim" in params:
        new = copy.copy(params["_prim"])
        new.params = {name: params[name] for name in new.params}
        vars(new).update(new.params)
        params = {name: params[name] for name in equation.params} | {"_prim": new}
    return equation.replace(params=params)


def with_parts(value: Any, parts: list[Any]) -> Any:
    """Returns `parts` as a tuple or list of `value`'s type, or `value` if no part has changed."""
    if all(map(operator.is_, parts, value)):
        return value
    return getattr(type(value), "_make", type(value))(parts)


def with_equations(value: Any, equations: list[Any]) -> Any:
    """Returns the open or closed jaxpr `value` with these equations, or itself if none changed."""
    if all(map(operator.is_, equations, value.eqns)):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        return value.replace(jaxpr=inner.replace(eqns=equations))
    return value.replace(eqns=equations)


def rewritten(value: Any, change: Callable[[Any], Any]) -> Any:
    """Applies `change` to every equation, however deep.

    `value` is a jaxpr or any parameter of an equation. It is returned as is if nothing changes.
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
    """Gives full precision to a product that was traced with none, as by `jax.linearize`."""
    if equation.primitive.name in _PRODUCTS and equation.params["precision"] is None:
        return equation.replace(
            params=equation.params | {"precision": (lax.Precision.HIGHEST,) * 2}
        )
    return equation


def has_checks(jaxpr: Any) -> bool:
    """Whether the jaxpr calls `checkify.check`, tested by name to avoid a slow import."""
    return any(type(effect).__name__ == "ErrorEffect" for effect in jaxpr.effects)


def with_optional_checks(equation: Any) -> Any:
    """Makes a check a debug check. Inside a linear solve, a plain one would fail to compile."""
    if equation.primitive.name == "check":
        return equation.replace(params=equation.params | {"debug": True})
    return equation


def alone(equation: Any, within: Jaxpr) -> Jaxpr:
    """Returns a jaxpr of just this equation, with the source location of the jaxpr `within`."""
    variables = [Var(x.aval) for x in equation.invars]
    step = equation.replace(invars=variables)
    names = within.debug_info.with_unknown_names()
    return Jaxpr((), variables, step.outvars, [step], step.effects, names)


def calling(fn: Callable[..., Any], operands: list[Any], results: list[Any]) -> Any:
    """Returns an equation that calls `fn`, which is jitted or has a custom rule."""
    (call,) = jax.make_jaxpr(lambda *x: fn(*x))(*(x.aval for x in operands)).eqns
    return call.replace(invars=operands, outvars=results)


def opened(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """Returns a jaxpr whose constant arrays and floats are its first arguments, and their values.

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
