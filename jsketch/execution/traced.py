"""Users' functions, as pytrees.

A function is traced again at each call, so changes to it are seen. The numbers and arrays that it
closes over become leaves. The rest is its `Program`, which keys the cache of compiled code.
"""

import contextlib
import copy
import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jsketch.execution import rewriting
from jsketch.execution.entry import entry_point
from jsketch.execution.host import snapshot
from jsketch.execution.interpreting import evaluated, interpret
from jsketch.execution.meshes import as_traced
from jsketch.execution.programs import Program
from jsketch.execution.pytrees import pytree, static


def full_precision_by_default() -> Any:
    """Returns a context in which a user's products default to the full precision of a solver."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")


def _with_arrays_outside(closed: Any) -> Any:
    """Inlines the jitted functions if one holds an array, which compiled code would keep alive."""

    def holds_arrays(jaxpr: Any) -> bool:
        inner = [e.params["jaxpr"] for e in jaxpr.eqns if e.primitive.name == "jit"]
        return any(x.consts or holds_arrays(x) for x in inner)

    def inlined(*args: Any) -> list[Any]:
        return interpret(closed.jaxpr, [*closed.consts, *args], lambda _, x, run: run(*x))

    return jax.make_jaxpr(inlined)(*closed.in_avals) if holds_arrays(closed) else closed


def _type(x: Any) -> Any:
    return jax.typeof(x) if isinstance(x, Array | np.ndarray) else x


def _renewed(x: Any) -> Any:
    """Rebuilds an unpickled type, which JAX would take to have a layout other than the default."""
    if not isinstance(x, jax.core.ShapedArray):
        return x
    return jax.core.ShapedArray(x.shape, x.dtype, x.weak_type, sharding=x.sharding)


@pytree
class Traced:
    """A user's traced function. `captured` holds the arrays and scalars that it closes over."""

    captured: list[Array]
    program: Program
    result: Any = static()  # the structure of what it returns
    mesh: Any = static()  # under which it was traced

    @staticmethod
    def of(
        fn: Callable[..., Any],
        *like: Any,
        given: Any = None,
        full_precision: bool = True,
    ) -> tuple["Traced", Any]:
        """Traces `fn`. Returns the `Traced`, and the shapes and dtypes of its result.

        Args:
            like: the shapes and dtypes of its arguments.
            given: a pytree of arrays, bound as the first argument, before those of `like`.
            full_precision: whether the function's products default to full precision.
        """
        first = () if given is None else (given,)
        with full_precision_by_default() if full_precision else contextlib.nullcontext():
            # JAX remembers the trace of a function that it has seen, so it is shown a new one.
            closed, out = jax.make_jaxpr(functools.partial(fn), return_shape=True)(*first, *like)
            jaxpr, constants = rewriting.opened(_with_arrays_outside(closed))
            if full_precision:
                jaxpr = rewriting.rewritten(jaxpr, rewriting.with_precision)
            if rewriting.has_checks(jaxpr):
                jaxpr = rewriting.rewritten(jaxpr, rewriting.with_optional_checks)
            captured = [*map(snapshot, constants), *jax.tree.leaves(given)]
            mesh = jax.sharding.get_abstract_mesh()
            traced = Traced(captured, Program(jaxpr), jax.tree.structure(out), mesh)
        # This is no field, so it stays out of the structure, which compiled code would keep.
        vars(traced)["source"] = fn, jax.tree.map(_type, (like, given)), full_precision
        return traced, out

    def __copy__(self) -> "Traced":
        return self

    def __deepcopy__(self, memo: Any) -> "Traced":
        other = dataclasses.replace(self, captured=copy.deepcopy(self.captured, memo))
        vars(other).update(vars(self) | vars(other))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Pickles the function and its captured values, since a jaxpr cannot be pickled."""
        if "source" not in vars(self):
            raise pickle.PicklingError(
                "an operator that came out of jit, vmap or jax.tree.map no longer has its "
                "function. Pickle the operator as it was built, or save its leaves."
            )
        return {"captured": self.captured, "source": self.source, "digest": self.program.digest}

    def __getattr__(self, name: str) -> Any:
        """Retraces an unpickled function at first use, when its owner is fully unpickled too."""
        if name not in ("program", "result", "mesh") or "digest" not in vars(self):
            raise AttributeError(name)
        fn, types, full_precision = self.source
        like, given = jax.tree.map(_renewed, types)
        with jax.core.eval_context():
            again, _ = entry_point(Traced.of)(fn, *like, given=given, full_precision=full_precision)
        if again.program.digest != self.digest:
            raise pickle.UnpicklingError(
                "this operator's function does not trace as it did when the operator was built. "
                "The function, JAX or a setting such as x64 has changed. Build the operator again."
            )
        vars(self).update(vars(again) | vars(self))
        return vars(self)[name]

    def __call__(self, *args: Any, evaluate: Callable[..., Any] = evaluated) -> Any:
        """Calls the function, by running its program with `evaluate(jaxpr, *leaves)`."""
        jaxpr = self.program.jaxpr
        leaves = jax.tree.leaves((self.captured, args))
        run = functools.partial(evaluate, jaxpr)
        return self.result.unflatten(
            as_traced(self.mesh, [x.aval for x in jaxpr.invars], run, *leaves)
        )
