"""The one form that functions and other libraries' operators are converted to."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jsketch.execution import Traced, compiled, pytree, static, vary, varying_axes
from jsketch.execution.callbacks import host_products
from jsketch.execution.traced import full_precision_by_default
from jsketch.floats import by_parts
from jsketch.inputs import scalars
from jsketch.inputs.arrays import float_dtype, real_dtype

Matvec = Callable[[Array], Array]


@pytree
class MatrixFree:
    """A matrix given by the function x ↦ A x, and optionally by its adjoint y ↦ Aᴴ y."""

    matvec: Matvec
    rmatvec: Matvec | None
    shape: tuple[int, int] = static()
    dtype: np.dtype = static()

    def _each_column(self, fn: Callable[[Array], Array], X: Array) -> Array:
        def mapped(X: Array) -> Array:
            wide = jnp.result_type(X, self.dtype)
            return jax.vmap(fn, 1, 1)(X.astype(self.dtype)).astype(wide)

        return mapped(X) if self.dtype.kind == "c" else by_parts(mapped, X)

    @compiled
    def matmat(self, X: Array) -> Array:
        return self._each_column(self.matvec, X)

    @compiled
    def rmatmat(self, Y: Array) -> Array:
        return self._each_column(self.rmatvec or self._derived_adjoint, Y)

    def _derived_adjoint(self, y: Array) -> Array:
        # A vjp, unlike linear_transpose, goes through loops and custom rules. The forward
        # pass at zero is dead code, which XLA removes.
        zero = vary(jnp.zeros(self.shape[1], self.dtype), varying_axes(y))
        with full_precision_by_default():  # those rules are traced only now
            out, pull = jax.vjp(self.matvec, zero)
            return pull(y.conj().astype(out.dtype))[0].conj()


def _trace(
    name: str, fn: Matvec, shape: tuple[int, int], dtype: np.dtype
) -> tuple[Traced, np.dtype]:
    """Traces `fn` and checks that it fits `shape`. Returns the trace and the operator's dtype."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one vector, got {type(fn).__name__}.")
    traced, out = Traced.of(fn, jax.ShapeDtypeStruct(shape[1:], dtype))
    if getattr(out, "shape", None) != shape[:1]:
        raise ValueError(
            f"{name} must map shape {shape[1:]} to shape {shape[:1]}, but it returned "
            f"{getattr(out, 'shape', type(out).__name__)}. Check that the operator's shape is "
            f"(rows, columns), and that {name} returns one vector."
        )
    return traced, float_dtype(name, jnp.result_type(out.dtype, dtype))


def _accepted_dtype(matvec: Matvec, length: int) -> np.dtype:
    """Returns the narrowest dtype that `matvec` takes. Loops and convolutions do not promote."""
    kinds = np.float32, np.float64, np.complex64, np.complex128
    for dtype in dict.fromkeys(map(jax.dtypes.canonicalize_dtype, kinds)):
        with contextlib.suppress(TypeError, ValueError):
            jax.eval_shape(functools.partial(matvec), jax.ShapeDtypeStruct((length,), dtype))
            return dtype
    return np.dtype(np.float32)  # tracing it again shows the function's own error


def from_functions(matvec: Matvec, shape: Any, rmatvec: Matvec | None, dtype: Any) -> MatrixFree:
    """Checks the arguments of `js.operator`, and returns them as a `MatrixFree`."""
    n, m = scalars.shape(shape)
    given = _accepted_dtype(matvec, m) if dtype is None else float_dtype("dtype", np.dtype(dtype))
    forward, scalar = _trace("matvec", matvec, (n, m), given)
    arrays = [x for x in forward.captured if not isinstance(x, np.generic)]
    if dtype is None and not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in arrays):
        scalar = np.promote_types(scalar, real_dtype(None))
    if scalar != given:
        forward, _ = _trace("matvec", matvec, (n, m), scalar)
    backward = None if rmatvec is None else _trace("rmatvec", rmatvec, (m, n), scalar)[0]
    return MatrixFree(forward, backward, (n, m), scalar)


def _lineax_product(A: Any, x: Array) -> Array:
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), A.in_structure())
    return ravel_pytree(A.mv(ravel_pytree(zeros)[1](x)))[0]


def _from_lineax(A: Any) -> MatrixFree:
    dtype = jnp.result_type(*(s.dtype for s in jax.tree.leaves(A.in_structure())))
    shape = A.out_size(), A.in_size()
    return from_functions(functools.partial(_lineax_product, A), shape, None, dtype)


def operator(name: str, A: Any, *, transient: bool = True) -> Any:
    """Returns a jsketch operator unchanged, and a SciPy or lineax operator as a `MatrixFree`.

    `transient` says that a SciPy operator is needed only until the current call returns.
    """
    if hasattr(A, "sketched"):
        return A
    if hasattr(A, "in_structure"):
        return _from_lineax(A)
    if all(hasattr(A, part) for part in ("matmat", "shape", "dtype")):
        dtype = float_dtype(name, np.dtype(A.dtype))
        return MatrixFree(*host_products(A, transient=transient), scalars.shape(A.shape), dtype)
    raise TypeError(
        f"{name} must be an array or an operator, got {type(A).__name__}. "
        f"Wrap a JAX function with js.operator(matvec, shape)."
    )
