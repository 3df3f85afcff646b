"""Sums of outer products, which stand for a weight's gradient without forming it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch.execution import pytree, static


@pytree
class Vectors:
    """One side of a sum of outer products: `stack` × `terms` vectors of this `length`.

    Attributes:
        data: the vectors, of shape (stack, terms, length). Unit vectors, as in an embedding's
            gradient, are stored as indices of shape (stack, terms), where the index `length` marks
            a zero vector.
    """

    data: Array
    length: int = static()

    @property
    def is_index(self) -> bool:
        return self.data.ndim == 2

    def holding(self, data: Array) -> "Vectors":
        return dataclasses.replace(self, data=data)


Pair = tuple[Vectors, Vectors]


class Outer(NamedTuple):
    """An array whose flattened entries are Σⱼ left[s, j] ⊗ right[s, j], for each s in turn.

    Most products in a program are not the gradient of a weight, so `factors` is a function, which
    traces the pair (left, right) only on demand.

    Attributes:
        sizes: the height of the stack, and the lengths of the left and the right vectors.
    """

    sizes: tuple[int, int, int]
    terms: int
    factors: Callable[[], Pair]


def of_product(A: Array, B: Array, dimensions: tuple[tuple[tuple[int, ...], ...], ...]) -> Outer:
    """Describes `lax.dot_general(A, B, dimensions)` as a sum of outer products."""
    summed, stacked = dimensions
    stack, terms = (math.prod(A.shape[i] for i in axes[0]) for axes in (stacked, summed))

    def factor(x: Array, side: int) -> Vectors:
        front = [*stacked[side], *summed[side]]
        x = jnp.moveaxis(x, front, range(len(front))).reshape(stack, terms, -1)
        return Vectors(x, x.shape[2])

    sizes = stack, A.size // (stack * terms), B.size // (stack * terms)
    return Outer(sizes, terms, lambda: (factor(A, 0), factor(B, 1)))


def scaled(outer: Outer, scale: Callable[[Array], Array]) -> Outer:
    """Scales a sum of outer products. `scale` is a function that multiplies by a number."""

    def factors() -> Pair:
        left, right = outer.factors()
        if right.is_index:
            return left.holding(scale(left.data)), right
        return left, right.holding(scale(right.data))

    return outer._replace(factors=factors)


def transposed(outer: Outer, shape: tuple[int, ...], order: tuple[int, ...]) -> Outer | None:
    """Permutes the axes of `outer`, seen with this shape. Returns None if its sides would mix."""
    order = tuple(i for i in order if shape[i] > 1)
    stack, p, q = outer.sizes
    groups: list[list[int]] = [[], [], []]
    for i in order:
        after = math.prod(shape[i + 1 :])
        groups[(after < p * q) + (after < q)].append(i)
    if tuple(math.prod(shape[i] for i in axes) for axes in groups) != outer.sizes:
        return None
    layers, left, right = groups
    swapped = list(order) != layers + left + right
    if layers != sorted(layers) or (swapped and list(order) != layers + right + left):
        return None

    def permuted(side: Vectors, axes: list[int]) -> Vectors:
        held = sorted(axes)
        if axes == held:
            return side
        lengths = [shape[i] for i in held]
        moved = [held.index(i) for i in axes]
        if side.is_index:
            digits = jnp.unravel_index(side.data, lengths)
            new = [shape[i] for i in axes]
            index = jnp.ravel_multi_index([digits[i] for i in moved], new, mode="clip")
            return side.holding(jnp.where(side.data < side.length, index, side.data))
        grid = side.data.reshape(stack, outer.terms, *lengths)
        return side.holding(grid.transpose(0, 1, *(2 + i for i in moved)).reshape(side.data.shape))

    def factors() -> Pair:
        left, right = map(permuted, outer.factors(), groups[1:])
        return (right, left) if swapped else (left, right)

    return Outer((stack, q, p) if swapped else outer.sizes, outer.terms, factors)


def over_steps(outer: Outer, found: Pair, *, summed: bool) -> Outer:
    """Joins the outer products of a loop's steps, whose factors have the steps as a first axis.

    The steps become further terms if the loop `summed` them, and otherwise a taller stack.
    """
    steps = len(found[0].data)
    stack, p, q = outer.sizes
    stack, terms = (stack, steps * outer.terms) if summed else (steps * stack, outer.terms)

    def joined(side: Vectors) -> Vectors:
        data = jnp.swapaxes(side.data, 0, 1) if summed else side.data
        return side.holding(data.reshape(stack, terms, *data.shape[3:]))

    return Outer((stack, p, q), terms, lambda: (joined(found[0]), joined(found[1])))
