"""Iterative refinement: compute the residual, solve roughly for a correction, and add it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import while_loop


class Iterate(NamedTuple):
    """The solution `x`, a pytree, after so many `rounds`. The rest is as in `Correction`."""

    x: Any
    rounds: Array
    done: Array
    products: Array
    state: Any


class Correction(NamedTuple):
    """What a solver makes of one residual.

    Attributes:
        change: to add to the solution.
        done: whether this round is the last.
        products: with a vector, that the round took. An `Iterate` has their sum.
        state: whatever the solver needs in the next round, or its caller at the end.
    """

    change: Any
    done: Array
    products: Any = 0
    state: Any = None


def refine(
    correct: Callable[[Iterate], Correction], start: Any, max_rounds: int, *, state: Any = None
) -> Iterate:
    """From the solution `start`. Each call of `correct` takes a fresh product for the residual."""

    def one_round(last: Iterate) -> Iterate:
        step = correct(last)
        x = jax.tree.map(jnp.add, last.x, step.change)
        return Iterate(x, last.rounds + 1, step.done, last.products + step.products, step.state)

    first = Iterate(start, jnp.int32(0), jnp.bool(False), jnp.int32(0), state)
    return while_loop(lambda last: ~last.done & (last.rounds < max_rounds), one_round, first)
