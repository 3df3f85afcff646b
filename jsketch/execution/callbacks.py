"""Products with a SciPy `LinearOperator`, as a JAX primitive that calls back to the host.

A program refers to the operator by a ticket, an integer that is passed as data. So all operators of
one shape share their compiled code, and that code keeps none of them alive.
"""

import dataclasses
import functools
import itertools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jsketch.execution.compiling import compiled
from jsketch.execution.entry import ends_with_call, on_exit
from jsketch.execution.pytrees import pytree, static

_NO_ADJOINT = (
    "A is a LinearOperator with no rmatvec, and this method needs products with its adjoint. Pass "
    "rmatvec to the LinearOperator. For a Hermitian matrix, rmatvec is the same function as matvec."
)


@dataclasses.dataclass(eq=False)
class _Entry:
    """A registered operator. It lives as long as its ticket, or a program with that ticket."""

    A: Any
    number: int
    error: BaseException | None = None


_numbers = itertools.count()
_registry: weakref.WeakValueDictionary[int, _Entry] = weakref.WeakValueDictionary()


@pytree
class HostProduct:
    """x ↦ A x or Aᴴ x on the last axis. `length` is the result's, or None if Aᴴ is missing."""

    ticket: Array
    length: int | None = static()
    adjoint: bool = static()

    def __call__(self, x: Array) -> Array:
        if self.length is None:
            raise TypeError(_NO_ADJOINT)
        return _product.bind(x, self.ticket, length=self.length, adjoint=self.adjoint)

    def __deepcopy__(self, _: Any) -> "HostProduct":
        return self  # a copy of the ticket would not keep the operator

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (_registry[int(self.ticket)].A, self.adjoint)


def _unpickled(A: Any, adjoint: bool) -> HostProduct:
    return host_products(A, transient=False)[adjoint]


def host_products(A: Any, *, transient: bool) -> tuple[HostProduct, HostProduct]:
    """Returns the maps x ↦ A x and x ↦ Aᴴ x. If `transient`, only this call needs them."""
    entry = _Entry(A, next(_numbers))
    _registry[entry.number] = entry
    ticket = _ticket.bind(entry=entry)
    if transient and ends_with_call():
        on_exit(functools.partial(_end, entry))
    elif not _has_adjoint(A):  # an error inside someone else's program would be obscure
        return HostProduct(ticket, int(A.shape[0]), False), HostProduct(ticket, None, True)
    return HostProduct(ticket, int(A.shape[0]), False), HostProduct(ticket, int(A.shape[1]), True)


def _has_adjoint(A: Any) -> bool:
    try:
        if hasattr(A, "rmatvec"):
            A.rmatvec(np.zeros(A.shape[0], A.dtype))
    except NotImplementedError:
        return False
    return True


def _end(entry: _Entry) -> None:
    """Unregisters the operator, and re-raises its error, even Ctrl-C, in place of XLA's report."""
    del _registry[entry.number]
    if entry.error is not None:
        raise entry.error from None


def _run(x: np.ndarray, ticket: np.ndarray, *, adjoint: bool) -> tuple[np.ndarray]:
    if ticket.min() != ticket.max():
        raise TypeError("vmap cannot map over LinearOperators. Loop over them instead.")
    entry = _registry.get(int(ticket.min()))
    if entry is None:
        raise ReferenceError(
            "the LinearOperator of this product is gone. Keep a reference to the jsketch operator "
            "that wraps it until the product has run."
        )
    try:
        X = np.array(x.reshape(-1, x.shape[-1]).T)  # a copy, which the operator may overwrite
        Y = np.asarray(entry.A.rmatmat(X) if adjoint else entry.A.matmat(X), x.dtype)
    except BaseException as error:
        undefined = adjoint and isinstance(error, Exception) and not _has_adjoint(entry.A)
        entry.error = TypeError(_NO_ADJOINT) if undefined else error
        raise
    # As words, since the calling thread may have x64 off and would round a float64.
    return (np.array(Y.T, order="C").view(np.uint32).reshape(*x.shape[:-1], len(Y), -1),)


@compiled
def _eager(x: Array, ticket: Array, *, length: int, adjoint: bool) -> Array:
    return _product.bind(x, ticket, length=length, adjoint=adjoint)


def _jvp(dx: Any, _: Any, ticket: Array, **params: Any) -> Array:
    return _product.bind(dx, ticket, **params)


def _transpose(y: Any, x: Any, ticket: Array, *, adjoint: bool, **_: Any) -> list[Array | None]:
    back = HostProduct(ticket, x.aval.shape[-1], not adjoint)
    return [back(ad.instantiate_zeros(y).conj()).conj(), None]


def _batch(_: Any, operands: Any, axes: Any, **params: Any) -> tuple[Array, int | None]:
    """Batches the product. JAX may copy the ticket for each item, so `_run` checks they agree."""
    x, ticket = operands
    if axes[0] is None:
        return _product.bind(x, ticket, **params), None
    return _product.bind(jnp.moveaxis(x, axes[0], 0), ticket, **params), 0


def _lower(context: Any, *operands: Any, adjoint: bool, **_: Any) -> Any:
    # Unlike `pure_callback`, this hands over NumPy arrays, and so starts no JAX work on the host.
    emit = functools.partial(mlir.emit_python_callback, has_side_effect=False, returns_token=False)
    (out,) = context.avals_out
    real = jnp.finfo(context.avals_out[0].dtype).dtype
    words = out.update(shape=(*out.shape, out.dtype.itemsize // 4), dtype=np.dtype(np.uint32))
    run = functools.partial(_run, adjoint=adjoint)
    result = emit(
        context.replace(avals_out=[words]), run, None, operands, context.avals_in, [words]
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
_product.def_abstract_eval(lambda x, _, *, length, adjoint: x.update(shape=(*x.shape[:-1], length)))
ad.defjvp(_product, _jvp, None)
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch
mlir.register_lowering(_product, _lower)


def _new_ticket(*, entry: _Entry) -> Array:
    ticket = jax.device_put(np.int32(entry.number))
    weakref.finalize(ticket, lambda _: None, entry)
    return ticket


def _lower_ticket(context: Any, *, entry: _Entry) -> Any:
    context.module_context.add_keepalive(entry)
    return [mlir.ir_constant(np.int32(entry.number))]


_ticket = Primitive("jsketch_ticket")
_ticket.def_impl(_new_ticket)
_ticket.def_abstract_eval(lambda *, entry: jax.core.ShapedArray((), np.int32))
mlir.register_lowering(_ticket, _lower_ticket, cacheable=False)
