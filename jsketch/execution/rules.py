"""The custom derivative rules in a user's function, traced at the same time as the function.

JAX would run a rule only when it needs a derivative, and by then the rule may read other values.
Two programs are equal only if their rules are:

- A `custom_jvp` or `custom_vjp` is compared up to the third derivative, and past that by its place
  in the source. Inside a jitted function, a `custom_jvp` is read once for each trace, as in JAX.
- jsketch's and JAX's own rules with symbolic zeros are compared by their first derivative.
- A rule that closes over an array, raises, or takes symbolic zeros for several arrays equals no
  other, so each new operator compiles.
"""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp

from jsketch.execution import rewriting
from jsketch.execution.interpreting import evaluated

_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(jax.__file__))
)


class Rule:
    """The derivative rule of an equation that calls a `custom_jvp` or a `custom_vjp`."""

    def __init__(self, equation: Any) -> None:
        self.equation = equation
        params = rewriting.parameters(equation)
        self.is_reverse = "bwd" in params
        self.function = params["traced"].jaxpr if "traced" in params else params["call_jaxpr"]
        self.place = self.function.jaxpr.debug_info.func_src_info
        self._params = params
        self._moving = [at for at, x in enumerate(equation.invars) if _is_float(x.aval)]

    @staticmethod
    def of(equation: Any) -> "Rule | None":
        names = rewriting.parameters(equation).keys()
        has_rule = "symbolic_zeros" in names and not names.isdisjoint(("traced", "call_jaxpr"))
        return Rule(equation) if has_rule else None

    @property
    def is_pure(self) -> bool:
        """Whether the rule is known to do the same whenever it runs, so it need not be frozen."""
        parts: Any = self.function.jaxpr, self._params.get("jvp_jaxpr_fun"), self._params.get("bwd")
        files = [x.debug_info.func_filename for x in parts if hasattr(x, "debug_info")]
        return self._params["symbolic_zeros"] and all(
            (file or "").startswith(_LIBRARIES) for file in files
        )

    @property
    def can_be_fixed(self) -> bool:
        """Whether one trace captures the rule. A rule given symbolic zeros may branch on them."""
        equation, params = self.equation, self._params
        cases = len(self._moving) + self.is_reverse * (len(equation.outvars) - 1)
        held = params["_prim"].in_avals[:1] if "_prim" in params else ()
        extras = "num_consts", "with_logs", "remat_rules", "bwd_accums"
        return not (
            (params["symbolic_zeros"] and cases > 1)
            or jax.tree.leaves(held)
            or any(map(params.get, extras))
        )

    def traced(self) -> list[Any]:
        """Returns the rule as closed jaxprs: one for a JVP, or one for each pass of a VJP."""
        alone = rewriting.alone(self.equation, self.function.jaxpr)
        types = [x.aval for x in self.equation.invars]
        moving = [at for at in self._moving if at >= self._params.get("num_consts", 0)]

        def floats(args: Any, values: list[Any]) -> tuple[list[Any], list[Any]]:
            given = dict(zip(moving, values, strict=True))
            results = jax.core.eval_jaxpr(alone, (), *(given.get(*x) for x in enumerate(args)))
            return list(filter(_is_float, results)), results

        def tangents(args: Any, changes: list[Any]) -> Any:
            values = [args[at] for at in moving]
            fn = functools.partial(floats, args)
            return jax.jvp(fn, (values,), (changes,), has_aux=True)[:0:-1]

        def forward(*args: Any) -> Any:
            values = [args[at] for at in moving]
            return jax.vjp(functools.partial(floats, args), values, has_aux=True)[:0:-1]

        if not self.is_reverse:
            return [jax.make_jaxpr(tangents)(types, [types[at].to_tangent_aval() for at in moving])]
        first, (results, pull) = jax.make_jaxpr(forward, return_shape=True)(*types)
        out, kept = first.out_avals[: len(results)], first.out_avals[len(results) :]
        pull = jax.tree.unflatten(jax.tree.structure(pull), kept)
        return [first, jax.make_jaxpr(lambda pull, y: pull(y))(pull, list(filter(_is_float, out)))]

    def fixed(self, function: Any, traced: list[Any]) -> Any:
        """Returns the equation rebuilt, with these closed jaxprs as its function and its rule."""
        inputs, outputs = self.equation.invars, self.equation.outvars
        count = len(outputs)
        moving = self._moving
        floats = [at for at, x in enumerate(outputs) if _is_float(x.aval)]
        run = [functools.partial(evaluated, x.jaxpr) for x in traced]

        def call(*args: Any) -> list[Any]:
            return jax.core.eval_jaxpr(function.jaxpr, function.consts, *args)

        def tangents(args: Any, changes: Any) -> tuple[list[Any], list[Any]]:
            found = run[0](*args, *(changes[at] for at in moving))
            moved = dict(zip(floats, found[count:], strict=True))
            zero = jax.custom_derivatives.zero_from_primal
            results = found[:count]
            return results, [moved[at] if at in moved else zero(x) for at, x in enumerate(results)]

        def forward(*args: Any) -> tuple[list[Any], list[Any]]:
            found = run[0](*args)
            return found[:count], found[count:]

        def backward(kept: list[Any], y: list[Any]) -> tuple[Any, ...]:
            found = dict(zip(moving, run[1](*kept, *(y[at] for at in floats)), strict=True))
            return tuple(map(found.get, range(len(inputs))))

        custom: Any = (jax.custom_vjp if self.is_reverse else jax.custom_jvp)(call)
        if self.is_reverse:
            custom.defvjp(forward, backward)
        else:
            custom.defjvp(tangents)
        return rewriting.calling(custom, inputs, outputs)


def _is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(getattr(x, "dtype", bool), jnp.inexact))
