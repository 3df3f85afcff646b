"""What an experiment returns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.display import summarized
from jsketch.execution import entry_point, pytree, static
from jsketch.types import ArrayLike, Scalar


@pytree
@summarized
class Results:
    """The errors of independent trials at each size, from `error_vs_t` or `sweep`.

    Attributes:
        ts: the sizes that were run, as a vector.
        errors: the error of each trial at each size, of shape `(len(ts), trials)`.
        theory: a dict from a name to a predicted error curve, of shape `(len(ts),)`. It is empty
            for `sweep`, and with `deflate`.
        label: the name of the sketch or function that was run, for the legend of `plot`.
        measure: a description of the error, for the vertical axis of `plot`.
    """

    ts: Array
    errors: Array
    theory: dict[str, Array]
    label: str = static()
    measure: str = static()

    @entry_point
    def quantile(self, q: Scalar | ArrayLike) -> Array:
        """Computes the `q`-quantile of the trials' errors at each size, for `q` from 0 to 1.

        Returns:
            An array of shape (len(ts),), or (len(q), len(ts)) if `q` is a vector.
        """
        if np.any((np.asarray(q) < 0) | (np.asarray(q) > 1)):
            raise ValueError(f"q must lie between 0 and 1, got {q}.")
        return jnp.quantile(self.errors, jnp.asarray(q, self.errors.dtype), axis=-1)

    @property
    def median(self) -> Array:
        """The median of the trials' errors at each size, of shape (len(ts),)."""
        return self.quantile(0.5)

    @entry_point
    def failure_rate(self, eps: Scalar) -> Array:
        """Computes the fraction of trials that failed at each size.

        A trial fails if its error is above `eps`, or is NaN.

        Returns:
            An array of shape (len(ts),).
        """
        return (~(self.errors <= eps)).mean(-1)

    @entry_point
    def to_frame(self) -> Any:
        """Converts the errors to a pandas data frame, which needs the `plot` extra.

        Returns:
            A frame with the columns `t`, `trial` and `error`, and a row for each size and trial.
        """
        import pandas  # an extra

        sizes, trials = self.errors.shape
        columns = {
            "t": np.repeat(np.asarray(self.ts), trials),
            "trial": np.tile(np.arange(trials), sizes),
        }
        return pandas.DataFrame(columns | {"error": np.asarray(self.errors).ravel()})
