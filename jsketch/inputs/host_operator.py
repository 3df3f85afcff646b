"""Products with a SciPy `LinearOperator`, as a JAX primitive that calls back to the host."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jsketch.tracing import compiled


@dataclasses.dataclass(frozen=True)
class HostProduct:
    """x ↦ A x or Aᴴ x along the last axis. It equals any other for the same object `A`."""

    A: Any = dataclasses.field(compare=False, repr=False)
    identity: int
    adjoint: bool

    def __call__(self, x: Array) -> Array:
        return _product.bind(x, product=self)

    def length(self) -> int:
        return int(self.A.shape[self.adjoint])

    def run(self, x: np.ndarray) -> tuple[np.ndarray]:
        X = np.array(x.reshape(-1, x.shape[-1]).T)  # a copy, which the operator may overwrite
        Y = np.asarray(self.A.rmatmat(X) if self.adjoint else self.A.matmat(X), x.dtype)
        # As words, since the calling thread may have x64 off and would round a float64.
        return (np.ascontiguousarray(Y.T).view(np.uint32).reshape(*x.shape[:-1], len(Y), -1),)

    def require_defined(self, dtype: Any) -> None:
        """SciPy's adjoint is optional, and an error inside a running program is obscure."""
        try:
            if self.adjoint and hasattr(self.A, "rmatvec"):
                self.A.rmatvec(np.zeros(self.A.shape[0], dtype))
        except NotImplementedError:
            raise TypeError(
                "A is a LinearOperator with no rmatvec, and this method needs products with its "
                "adjoint. Give it one; for a Hermitian matrix that is matvec again."
            ) from None


@compiled
def _eager(x: Array, *, product: HostProduct) -> Array:
    return product(x)


def _transpose(y: Any, _: Any, *, product: HostProduct) -> list[Array]:
    back = dataclasses.replace(product, adjoint=not product.adjoint)
    return [back(ad.instantiate_zeros(y).conj()).conj()]


def _lower(context: Any, x: Any, *, product: HostProduct) -> Any:
    product.require_defined(context.avals_in[0].dtype)
    # Unlike `pure_callback`, this hands over NumPy arrays, and so starts no JAX work on the host.
    emit = functools.partial(mlir.emit_python_callback, has_side_effect=False, returns_token=False)
    (out,), real = context.avals_out, jnp.finfo(context.avals_out[0].dtype).dtype
    words = out.update(shape=(*out.shape, out.dtype.itemsize // 4), dtype=np.dtype(np.uint32))
    result = emit(
        context.replace(avals_out=[words]), product.run, None, [x], context.avals_in, [words]
    )[0]

    def numbers(words: Array) -> Array:
        pairs = words.reshape(*out.shape, -1, 2) if real.itemsize == 8 else words
        parts = lax.bitcast_convert_type(pairs, real)
        return lax.complex(parts[..., 0], parts[..., 1]) if out.dtype != real else parts[..., 0]

    return mlir.lower_fun(numbers, multiple_results=False)(
        context.replace(avals_in=[words]), *result
    )


_product = Primitive("jsketch_host_product")
_product.def_impl(_eager)
_product.def_abstract_eval(lambda x, *, product: x.update(shape=(*x.shape[:-1], product.length())))
ad.deflinear2(_product, _transpose)
batching.primitive_batchers[_product] = lambda xs, axes, *, product: (
    product(jnp.moveaxis(xs[0], axes[0], 0)),
    0,
)
mlir.register_lowering(_product, _lower)
