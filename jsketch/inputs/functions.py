"""Users' functions, as pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jsketch.inputs.rewriting import (
    full_precision_by_default,
    rewritten,
    with_precision,
    with_short_sums,
    without_numbers,
)
from jsketch.tracing import pytree, static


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


@pytree
class Traced:
    """A function of arrays, with all that it closes over made into leaves."""

    captured: list[Array]
    program: _Program = static()

    @staticmethod
    def of(
        fn: Callable[..., Array], *like: Any, given: Any = None, entrywise: bool = False
    ) -> tuple["Traced", Any]:
        """The function, and the shape and dtype of its result.

        Args:
            like: the shapes and dtypes of its arguments.
            given: a pytree of arrays, bound as a first argument before those.
            entrywise: whether it will be mapped over many entries. Its plain numbers, such as a
                length scale, then become leaves too, so that new ones compile nothing.
        """
        with full_precision_by_default():
            first = () if given is None else (given,)
            closed, out = jax.make_jaxpr(fn, return_shape=True)(*first, *like)
            jaxpr = rewritten(closed.jaxpr, with_precision)
            lifted: list[Any] = []
            if entrywise:
                jaxpr, lifted = without_numbers(rewritten(jaxpr, with_short_sums))
            captured = [*closed.consts, *lifted, *jax.tree.leaves(given)]
            return Traced(captured, _Program(jaxpr, _identity(jaxpr))), out

    @property
    def needs_reverse_mode(self) -> bool:
        """Whether it takes a tangent through a `custom_vjp`, which JAX refuses later."""
        return "custom_lin" in self.program.identity[0]

    def __call__(self, *args: Array) -> Array:
        jaxpr, count = self.program.jaxpr, len(self.program.jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, self.captured[:count], *self.captured[count:], *args)[0]
