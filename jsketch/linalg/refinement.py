"""Iterative refinement: compute the residual, solve roughly for a correction, and add it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jsketch.execution import while_loop


class Iterate(NamedTuple):
    """The `solution`, a pytree, after `rounds` rounds of refinement.

    `done` and `state` come from the last `Correction`, and `products` is the sum over all rounds.
    """

    solution: Any
    rounds: Array
    done: Array
    products: Array
    state: Any


class Correction(NamedTuple):
    """The result of one round of refinement.

    Attributes:
        change: the correction to add to the solution.
        done: whether this round is the last.
        products: the number of matrix-vector products that the round took.
        state: whatever the solver needs in the next round, or its caller at the end.
    """

    change: Any
    done: Array
    products: Any = 0
    state: Any = None


def refine(
    correct: Callable[[Iterate], Correction], start: Any, max_rounds: int, *, state: Any = None
) -> Iterate:
    """Adds corrections to the solution `start`, until one is `done` or `max_rounds` have run.

    Each call of `correct` must compute the residual from a fresh product.
    """

    def one_round(last: Iterate) -> Iterate:
        step = correct(last)
        x = jax.tree.map(jnp.add, last.solution, step.change)
        return Iterate(x, last.rounds + 1, step.done, last.products + step.products, step.state)

    first = Iterate(start, jnp.int32(0), jnp.bool(False), jnp.int32(0), state)
    return while_loop(lambda last: ~last.done & (last.rounds < max_rounds), one_round, first)
