"""Evaluates a jaxpr one equation at a time, on values that need not be arrays."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal

from jsketch.execution.rewriting import alone

# Takes an equation, its operands, and the function that it applies to arrays.
Step = Callable[[Any, list[Any], Callable[..., list[Any]]], list[Any]]


def evaluated(jaxpr: Jaxpr, *args: Any) -> list[Any]:
    """Returns the results of a jaxpr that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, (), *args)


def interpret(jaxpr: Jaxpr, args: list[Any], step: Step) -> list[Any]:
    """Evaluates `jaxpr` by calling `step` on each equation, even inside jitted functions."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = interpret(inner.jaxpr, [*inner.consts, *operands], step)
        else:
            results = step(equation, operands, function_of(equation, jaxpr))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def function_of(equation: Any, within: Jaxpr) -> Callable[..., list[Any]]:
    return lambda *operands: jax.core.eval_jaxpr(alone(equation, within), (), *operands)


def interpreted(fn: Callable[..., Any], args: Any, step: Step, leaves: list[Any]) -> Any:
    """Evaluates `fn(*args)` by `interpret`, with `leaves` in place of the arguments' arrays."""
    # JAX remembers the trace of a function that it has seen, so it is shown a new one.
    closed, out = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*args)
    given = [*closed.consts, *leaves]
    return jax.tree.unflatten(jax.tree.structure(out), interpret(closed.jaxpr, given, step))
