"""The direct methods of `solve_psd` and `logdet`, as one kernel each, from products/definite.h.

In plain JAX, the scaling and the checks around the factorisation are thirty small loops. Those
loops take five times as long to compile as the factorisation, and on tiny matrices longer to run.
The JAX code remains the definition: it serves on other devices, for other operators, and for every
derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jsketch.execution import derivative_rule
from jsketch.functions.system import SolvePlans
from jsketch.kernels.runtime.primitive import Function, Kernel
from jsketch.kernels.runtime.zero_copy import loaded, on_kernels
from jsketch.linalg.implicit import perturbed
from jsketch.operators import DenseOperator, Operator


def kernel_operand(A: Operator, plans: SolvePlans) -> Any:
    """Returns A's dense array if a kernel can run the direct method on it, and otherwise None."""
    is_real_array = isinstance(A, DenseOperator) and A.dtype.kind == "f"
    if not (is_real_array and plans[0].kind == "cholesky" and on_kernels()):
        return None
    data = A.data  # type: ignore[attr-defined]
    return loaded(data) if getattr(data, "transposed", False) else data


def differentiable_kernel(
    name: str, shape: Callable[..., tuple[int, ...]], plain: Function, native: Function
) -> Function:
    """Returns a `Kernel` that runs as its `plain` form whenever it is differentiated."""
    kernel = Kernel(name, shape=shape, fallback=plain, native=native, linear=False)

    @jax.custom_jvp
    def call(*operands: Any) -> Array:
        return kernel(*operands)

    @derivative_rule(call)
    def _(primals: Any, tangents: Any) -> Any:
        moving, change, rebuilt = perturbed(primals, tangents)
        return jax.jvp(lambda moving: plain(*rebuilt(moving)), (moving,), (change,))

    return call
