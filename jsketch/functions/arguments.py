"""What `solve_psd` takes beside its matrix: a right side, a start and a preconditioner."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch import inputs
from jsketch.execution import stop_gradient
from jsketch.inputs.parameters import Parameters
from jsketch.operators import Curvature, Operator, as_operator, operator


class Form(NamedTuple):
    """How `b` came: its shape as an array and, if it was a `tree`, the matching `parameters`."""

    shape: tuple[int, ...]
    parameters: Parameters | None = None
    tree: Any = None

    def restored(self, x: Array) -> Any:
        """Returns the array x in the form of `b`, which may be a tree."""
        return self.parameters.unravel_like(self.tree, x) if self.parameters else x

    def start(self, start: Any) -> Array | None:
        """Returns the checked argument `start` as an array of the shape of `b`, or None."""
        if start is None:
            return None
        if self.parameters and getattr(start, "shape", None) != self.shape:
            return self.parameters.ravel(start, "start")
        start = inputs.array("start", start)
        if start.shape != self.shape:
            raise ValueError(
                f"start must be an earlier result, or have the shape {self.shape} of b; got "
                f"{start.shape}."
            )
        return start


def right_side(A: Operator, b: Any) -> tuple[Array, Form]:
    """Returns `b` as an array, and its form. It is a tree only if it is no array that fits."""
    parameters = _parameters_of(A)
    try:
        b = inputs.right_side(b, A.shape)
    except (TypeError, ValueError, LookupError):  # NumPy may try to index a model
        is_array = hasattr(b, "shape")
        if parameters is None or (is_array and parameters.fixed.structure.num_nodes > 1):
            raise
        vector = parameters.ravel(b, "b")
        for path in parameters.strangers(b):
            raise ValueError(f"b{path} is no part of the parameters. Leave it out.") from None
        return vector, Form(A.shape[:1], parameters, b)
    return b, Form(b.shape)


def _parameters_of(A: Operator) -> Parameters | None:
    """Returns the parameters of a curvature matrix, or of a sum or a multiple that holds one."""
    for part in jax.tree.leaves(A, lambda node: isinstance(node, Curvature)):
        if isinstance(part, Curvature) and part.shape == A.shape:
            return part.parameters
    return None


def approximate_inverse(given: Any, A: Operator, form: Form) -> Operator | None:
    """Returns the argument `preconditioner` as an operator that is held constant."""
    if given is None:
        return None
    name = "preconditioner"
    if inputs.is_operator(given) or len(getattr(given, "shape", ())) == 2:
        inverse = as_operator(name, given)
    elif callable(given):
        inverse = _from_function(given, A, form)
    elif (entries := inputs.array(name, given)).shape == A.shape[:1]:
        inverse = operator(lambda x: entries * x, A.shape, dtype=A.dtype)
    else:
        inverse = as_operator(name, entries) if entries.ndim == 2 else entries  # type: ignore[assignment]
    if inverse.shape != A.shape:
        raise ValueError(
            f"{name} must have the shape {A.shape} of A, or that of its diagonal; got "
            f"{inverse.shape}. A diagonal has the shape {A.shape[:1]}."
        )
    return stop_gradient(inverse)


def _from_function(fn: Callable[[Any], Any], A: Operator, form: Form) -> Operator:
    """Returns `fn` as an operator. Where `b` is a tree, `fn` may take either a tree or a vector."""
    if parameters := form.parameters:
        with contextlib.suppress(TypeError, ValueError, AttributeError, LookupError):
            return operator(
                lambda x: parameters.ravel(fn(form.restored(x))), A.shape, dtype=A.dtype
            )
    try:
        return operator(lambda x: jnp.asarray(fn(x)), A.shape, dtype=A.dtype)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"preconditioner must be a JAX function from shape {A.shape[:1]} to the same shape. "
            f"Wrap NumPy or SciPy code in a scipy.sparse.linalg.LinearOperator. Tracing the "
            f"function gave: {error}"
        ) from error
