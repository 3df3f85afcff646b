"""Changes to the traced programs of users' functions."""

import copy
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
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

    Those inside a loop, a branch or a jitted function are brought out too.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))

    def argument(aval: Any, value: Any) -> Var:
        constants[variable := Var(aval)] = value
        return variable

    def lifted(atom: Any) -> Any:
        if not hasattr(atom, "val"):
            return atom
        if atom.aval.shape:
            return argument(atom.aval, atom.val)
        is_number = jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        return argument(atom.aval, np.asarray(atom.val, atom.aval.dtype)[()]) if is_number else atom

    def rebuilt(equation: Any) -> Any:
        name = equation.primitive.name
        operands = equation.invars
        is_quick = (
            name == "pow" and isinstance(operands[1], Literal) and operands[1].val in _QUICK_POWERS
        )
        if is_quick or name in ("reduce", "reduce_window"):  # whose first values must be constants
            return equation
        operands = list(map(lifted, operands))
        inner = [opened(x) for x in _bodies(equation)]
        extra = [
            argument(x.aval, value)
            for body, values in inner
            for x, value in zip(body.invars, values, strict=False)
        ]
        if not extra:
            return equation.replace(invars=operands)
        return calling(
            jax.jit(functools.partial(_run, equation, inner)), extra + operands, equation.outvars
        )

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


def _bodies(equation: Any) -> list[Any]:
    """The jaxprs that `_run` can call again. The floats of a jitted function are its own affair."""
    name = equation.primitive.name
    params = parameters(equation)
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "cond" and not params.get("branches_platforms"):
        return list(params["branches"])
    if name == "scan" or _is_remat(params) or (name == "jit" and _holds_arrays(params["jaxpr"])):
        return [params["jaxpr"]]
    return []


def _is_remat(params: dict[str, Any]) -> bool:
    return params.keys() >= {"jaxpr", "policy", "prevent_cse"}


def _holds_arrays(jaxpr: Any) -> bool:
    return bool(getattr(jaxpr, "consts", ())) or any(
        _holds_arrays(x)
        for e in jaxpr.eqns
        for x in jax.tree.leaves(parameters(e))
        if hasattr(x, "eqns")
    )


def _run(equation: Any, inner: list[tuple[Jaxpr, list[Any]]], *args: Any) -> list[Array]:
    """Does what the equation does, with its bodies' constants as the first of the arguments."""
    name = equation.primitive.name
    params = parameters(equation)
    bodies = []
    for body, values in inner:
        bodies.append(functools.partial(jax.core.eval_jaxpr, body, (), *args[: len(values)]))
        args = args[len(values) :]
    if name == "cond":
        return lax.switch(args[0], bodies, *args[1:])
    if name == "while":
        first = params["cond_nconsts"]
        second = params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda state: bodies[0](*args[:first], *state)[0],
            lambda state: bodies[1](*args[first:second], *state),
            list(args[second:]),
        )
    if _is_remat(params):
        return jax.checkpoint(
            bodies[0], prevent_cse=params["prevent_cse"] is not False, policy=params["policy"]
        )(*args)
    return _scan(equation, bodies[0], args) if name == "scan" else bodies[0](*args)


def scan_layout(equation: Any) -> tuple[slice, slice, slice]:
    """Where a scan's constants, its state and its stacked inputs lie among its operands.

    What is scanned over has one more axis outside than inside, in any version of JAX.
    """
    body = equation.params["jaxpr"]
    unscanned, carried = (
        sum(x.aval.shape == aval.shape for x, aval in zip(outside, inside, strict=True))
        for outside, inside in (
            (equation.invars, body.in_avals),
            (equation.outvars, body.out_avals),
        )
    )
    return slice(unscanned - carried), slice(unscanned - carried, unscanned), slice(unscanned, None)


def _scan(equation: Any, body: Callable[..., list[Array]], args: tuple[Any, ...]) -> list[Array]:
    fixed, first, stacked = (list(args[part]) for part in scan_layout(equation))

    def step(state: list[Array], xs: list[Array]) -> tuple[list[Array], list[Array]]:
        out = body(*fixed, *state, *xs)
        return out[: len(state)], out[len(state) :]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    state, ys = lax.scan(step, first, stacked, **options)
    return state + ys
