"""A user's function of a number, applied to each entry of an array."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs
from jsketch.execution import Traced, pytree, static
from jsketch.linalg.scaling import epsilon


@pytree
class Elementwise:
    """A function of a real number, or its derivative of some `order`, as a pytree."""

    traced: Traced
    dtype: np.dtype = static()  # of its values
    order: int = static()

    @staticmethod
    def of(
        f: Callable[[Array], Array], like: np.dtype, *, advice: str = "", widens: bool = False
    ) -> "Elementwise":
        """Checks the argument `f`, and traces it on one real number of the precision of `like`.

        Args:
            advice: sentences to add to any error message.
            widens: whether results keep their precision if `f` returns a higher one than `like`
                has.
        """
        inputs.function("f", f)
        real = jnp.finfo(like).dtype
        try:
            traced, out = Traced.of(f, jax.ShapeDtypeStruct((), real))
        except (TypeError, IndexError) as error:
            raise TypeError(
                f"f must be a JAX function of one number, such as jnp.exp, got "
                f"{getattr(f, '__name__', f)}. Use jnp in place of np or math, and jnp.where in "
                f"place of if.{advice} Calling it gave: {error}"
            ) from error
        if getattr(out, "shape", None) != ():
            came = getattr(out, "shape", type(out).__name__)
            raise ValueError(
                f"f must map a number to a number, but it returned {came} in place of an array of "
                f"shape (). Give a function that returns one scalar, such as jnp.exp.{advice}"
            )
        dtype = jnp.promote_types(real, np.complex64) if out.dtype.kind == "c" else real
        return Elementwise(traced, jnp.result_type(out, real) if widens else dtype, 0)

    @property
    def slope(self) -> "Elementwise":
        """The derivative of this function."""
        return Elementwise(self.traced, self.dtype, self.order + 1)

    def __call__(self, x: Array) -> Array:
        if self.order:
            lower = Elementwise(self.traced, self.dtype, self.order - 1)
            return jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]
        return jax.vmap(self.traced)(x.ravel()).reshape(x.shape).astype(self.dtype)

    def divided(self, s: Array, t: Array) -> Array:
        """Returns the divided difference (f(s) − f(t)) / (s − t).

        Where the mean of the slopes at s and t agrees with that to rounding, the mean is returned.
        """
        first = self(s)
        second = self(t)
        gap = s - t
        mean = (self.slope(s) + self.slope(t)) / 2
        rounding = 8 * epsilon(s) * (abs(first) + abs(second) + abs(mean) * (abs(s) + abs(t)))
        close = (gap == 0) | (abs(mean * gap - (first - second)) < rounding)
        return jnp.where(close, mean, (first - second) / jnp.where(close, 1, gap))
