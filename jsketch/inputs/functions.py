"""Functions of a vector, as pytrees."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jsketch.inputs.precision import FULL
from jsketch.tracing import pytree, static

_PRODUCTS = "dot_general", "conv_general_dilated"


@dataclasses.dataclass(frozen=True)
class _Program:
    """A jaxpr that equals any other with the same text.

    So an operator that is rebuilt at each step, around new parameters, compiles once.
    """

    jaxpr: Any = dataclasses.field(compare=False)
    identity: Any


def _identity(jaxpr: Any, depth: int = 0) -> Any:
    """The text of a jaxpr with whatever that leaves out, or the object if it is opaque."""
    hidden: list[Any] = []
    for atom in (*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)):
        if hasattr(atom, "val"):
            hidden.append(np.asarray(atom.val).tobytes())
    for equation in jaxpr.eqns:
        params = dict(equation.params)
        if params.pop("jvp_jaxpr_fun", None):
            hidden.append(_rule_identity(equation, depth))
        for value in jax.tree.leaves(params):
            inner = getattr(value, "jaxpr", value)
            if hasattr(inner, "eqns") and not getattr(value, "consts", ()):
                hidden.append(_identity(inner, depth))
            elif (callable(value) and not isinstance(value, type)) or hasattr(inner, "eqns"):
                hidden.append(value)
            elif not isinstance(value, int | float | str | np.dtype):
                hidden.append(value if value.__hash__ else id(jaxpr))
    return str(jaxpr), tuple(hidden)


def _rule_identity(equation: Any, depth: int) -> Any:
    """A `custom_jvp` rule is a new object each time it is traced, so it is known by what it does.

    Rules call their own function, so only two orders are followed, and then its name must do.
    """
    if depth == 2:
        return None
    rule, inputs = (
        equation.params["jvp_jaxpr_fun"],
        len(equation.invars) - equation.params["num_consts"],
    )
    try:
        jaxpr, consts, _ = rule.call_wrapped(*[False] * inputs)
    except Exception:  # a rule may refuse to run, as it does where no derivative exists
        return rule
    return rule if consts else _identity(jaxpr, depth + 1)


def full_precision_by_default() -> Any:
    """The context for tracing a user's products, which a solver needs unrounded."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")


def _with_precision(value: Any) -> Any:
    """Reaches the products that were traced earlier, as those from `jax.linearize` are.

    `value` is a jaxpr or any parameter of an equation. It is returned if nothing in it changes.
    """
    if type(value) is tuple:
        parts = tuple(map(_with_precision, value))
        return value if all(map(operator.is_, parts, value)) else parts
    if not hasattr(value, "eqns"):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        changed = _with_precision(inner)
        return value if changed is inner else value.replace(jaxpr=changed)
    equations = list(value.eqns)
    for i, equation in enumerate(equations):
        params = {name: _with_precision(x) for name, x in equation.params.items()}
        if equation.primitive.name in _PRODUCTS and params["precision"] is None:
            params["precision"] = FULL, FULL
        if not all(map(operator.is_, params.values(), equation.params.values())):
            equations[i] = equation.replace(params=params)
    return value if all(map(operator.is_, equations, value.eqns)) else value.replace(eqns=equations)


@pytree
class Traced:
    """A function of one vector, with all that it closes over made into leaves."""

    captured: list[Array]
    program: _Program = static()

    @staticmethod
    def of(fn: Callable[[Array], Array], length: int, dtype: Any) -> tuple["Traced", Any]:
        """The function, and the shape and dtype of its result."""
        vector = jax.ShapeDtypeStruct((length,), dtype)
        with full_precision_by_default():
            closed, out = jax.make_jaxpr(fn, return_shape=True)(vector)
            jaxpr = _with_precision(closed.jaxpr)
            return Traced(list(closed.consts), _Program(jaxpr, _identity(jaxpr))), out

    @property
    def needs_reverse_mode(self) -> bool:
        """Whether it takes a tangent through a `custom_vjp`, which JAX refuses later."""
        return "custom_lin" in self.program.identity[0]

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.captured, x)[0]
