"""Runs a gradient's jaxpr, and keeps track of which arrays are sums of outer products.

Every equation is also evaluated as usual. If a weight's gradient is sketched from its factors, the
formed gradient is unused, and the compiler drops it. An equation with no rule here just gives a
plain array, so a rule that is missing, or that declines, costs only time.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jsketch.execution import scan
from jsketch.execution.interpreting import interpret, interpreted
from jsketch.execution.rewriting import parameters
from jsketch.gradients import outer_products
from jsketch.gradients.outer_products import Outer, Vectors

_MOST_SUMMANDS = 1024  # x = x + x, repeated, would double them without end


@dataclasses.dataclass(frozen=True)
class Decomposed:
    """An array, `whole`, that equals the sum of `outers` plus `rest`. A `rest` of None is zero."""

    whole: Array
    outers: tuple[Outer, ...]
    rest: Array | None

    @staticmethod
    def of(x: Any) -> "Decomposed":
        return x if isinstance(x, Decomposed) else Decomposed(x, (), x)


def decomposed(fn: Callable[..., list[Array]], *args: Any) -> list[Decomposed]:
    """Returns the arrays of `fn(*args)`, each with the outer products that it was found to sum."""
    return list(map(Decomposed.of, interpreted(fn, args, _step, jax.tree.leaves(args))))


def _whole(x: Any) -> Any:
    return x.whole if isinstance(x, Decomposed) else x


def _step(equation: Any, operands: list[Any], run: Callable[..., list[Array]]) -> list[Any]:
    name = equation.primitive.name
    arrays = list(map(_whole, operands))
    if name == "scan" and equation.params["length"]:
        return _scan(equation, operands)
    if "prevent_cse" in (params := parameters(equation)) and "jaxpr" in params:
        return _recomputed(params, arrays)
    results = run(*arrays)
    if name not in _RULES or not jnp.issubdtype(results[0].dtype, jnp.floating):
        return results
    found = all(map(np.size, [*arrays, *results])) and _RULES[name](equation, run, *operands)
    return [Decomposed(results[0], *found)] if found else results


# A rule takes an equation, the function that runs it, and its operands. It returns the outer
# products and the rest of the result, or None.
_Parts = tuple[tuple[Outer, ...], Array | None] | None


def _product(equation: Any, _: Any, A: Any, B: Any) -> _Parts:
    dtype = jnp.promote_types(equation.outvars[0].aval.dtype, np.float32)
    A, B = (jnp.asarray(_whole(x), dtype) for x in (A, B))
    return (outer_products.of_product(A, B, equation.params["dimension_numbers"]),), None


def _zeros(equation: Any, *_: Any) -> _Parts:
    value = equation.invars[0]
    return ((), None) if isinstance(value, Literal) and not np.any(value.val) else None


def _sum(equation: Any, run: Any, *operands: Any) -> _Parts:
    shape = equation.outvars[0].aval.shape
    first, second = map(Decomposed.of, operands)
    outers = first.outers + second.outers
    same_shapes = all(x.aval.shape == shape for x in equation.invars)
    if not (same_shapes and 0 < len(outers) <= _MOST_SUMMANDS):
        return None
    if first.rest is None or second.rest is None:
        return outers, second.rest if first.rest is None else first.rest
    return outers, run(first.rest, second.rest)[0]


def _of_one(change: Callable[..., Outer | None]) -> Callable[..., _Parts]:
    """Makes the rule for a primitive that is linear in its first operand.

    The rule applies `change` to each outer product of that operand.
    """

    def rule(equation: Any, run: Any, x: Any, *others: Any) -> _Parts:
        if not isinstance(x, Decomposed) or any(np.ndim(_whole(y)) for y in others):
            return None
        others = tuple(map(_whole, others))
        outers: Any = tuple(change(outer, equation, *others) for outer in x.outers)
        if None in outers:
            return None
        return outers, None if x.rest is None else run(x.rest, *others)[0]

    return rule


def _scaling(scale: Callable[..., Array]) -> Callable[..., _Parts]:
    def change(outer: Outer, _: Any, *numbers: Array) -> Outer:
        return outer_products.scaled(outer, lambda x: scale(x, *numbers))

    return _of_one(change)


def _multiple(equation: Any, run: Any, a: Any, b: Any) -> _Parts:
    if np.ndim(_whole(a)):
        return _scaling(jnp.multiply)(equation, run, a, b)
    return _scaling(jnp.multiply)(equation, lambda x, y: run(y, x), b, a)


def _transposed(outer: Outer, equation: Any) -> Outer | None:
    shape = equation.invars[0].aval.shape
    return outer_products.transposed(outer, shape, equation.params["permutation"])


def _same_entries(outer: Outer, equation: Any) -> Outer | None:
    """Keeps `outer` through a cast or a reshape. Returns None if entries are moved or repeated."""
    keeps_size = equation.invars[0].aval.size == equation.outvars[0].aval.size
    permutes = equation.primitive.name == "reshape" and equation.params["dimensions"]
    return outer if keeps_size and not permutes else None


def _broadcast(equation: Any, run: Any, x: Any) -> _Parts:
    return _zeros(equation) or _of_one(_same_entries)(equation, run, x)


def _rows_added(equation: Any, _: Any, table: Any, index: Any, updates: Any) -> _Parts:
    """Describes a lookup's gradient, a scatter-add of rows, as outer products with unit vectors."""
    table, index, updates = Decomposed.of(table), _whole(index), _whole(updates)
    numbers = equation.params["dimension_numbers"]
    axes = numbers.scatter_dims_to_operand_dims
    window = iter(updates.shape[i] for i in numbers.update_window_dims)
    shape = table.whole.shape
    added = [1 if i in numbers.inserted_window_dims else next(window, 0) for i in range(len(shape))]
    if numbers.operand_batching_dims or added != [1, *shape[1:]] or 0 not in axes:
        return None
    width = math.prod(shape[1:])
    terms = updates.size // width

    def factors() -> outer_products.Pair:
        starts = index.reshape(terms, len(axes))
        row = starts[:, axes.index(0)]
        row = row.astype(jnp.promote_types(row.dtype, np.int32))
        if equation.params["mode"] == lax.GatherScatterMode.CLIP:
            row = jnp.clip(row, 0, shape[0] - 1)
        else:  # an update that would lie partly outside the table is dropped
            others = jnp.delete(starts, axes.index(0), 1)
            row = jnp.where((row >= 0) & (row < shape[0]) & (others == 0).all(1), row, shape[0])
        last = range(updates.ndim - len(numbers.update_window_dims), updates.ndim)
        rows = jnp.moveaxis(updates, numbers.update_window_dims, last).reshape(1, terms, width)
        rows = jnp.where((row < shape[0])[:, None], rows, 0)
        return Vectors(row.astype(np.int32)[None], shape[0]), Vectors(rows, width)

    return (*table.outers, Outer((1, shape[0], width), terms, factors)), table.rest


_RULES: dict[str, Callable[..., _Parts]] = {
    "dot_general": _product,
    "scatter-add": _rows_added,
    "add": _sum,
    "add_any": _sum,
    "mul": _multiple,
    "div": _scaling(jnp.divide),
    "neg": _scaling(jnp.negative),
    "transpose": _of_one(_transposed),
    "broadcast_in_dim": _broadcast,
    **dict.fromkeys(
        ["reshape", "squeeze", "convert_element_type", "copy", "name", "sharding_constraint"],
        _of_one(_same_entries),
    ),
}


def _recomputed(params: dict[str, Any], operands: list[Array]) -> list[Any]:
    """Runs the body of a `jax.checkpoint`. The barrier keeps XLA from reusing the forward pass."""
    body = params["jaxpr"]
    operands = lax.optimization_barrier(operands) if params["prevent_cse"] else operands
    return interpret(getattr(body, "jaxpr", body), [*getattr(body, "consts", ()), *operands], _step)


def _scan_layout(equation: Any) -> tuple[slice, slice, slice]:
    """Returns the slices of a scan's operands that hold its constants, carry and stacked inputs.

    They are told apart by shape, which works in any version of JAX: an array that is scanned over
    has one more axis outside the body than inside.
    """
    body = equation.params["jaxpr"]
    unscanned, carried = (
        sum(x.aval.shape == aval.shape for x, aval in zip(outside, inside, strict=True))
        for outside, inside in (
            (equation.invars, body.in_avals),
            (equation.outvars, body.out_avals),
        )
    )
    return slice(unscanned - carried), slice(unscanned - carried, unscanned), slice(unscanned, None)


def _scan(equation: Any, operands: list[Any]) -> list[Any]:
    """Runs a `scan` in which each step also outputs the factors of its outer products.

    The gradient of stacked layers is a stacked output. The gradient of a weight that every step
    uses is a carry to which each step adds.
    """
    body = equation.params["jaxpr"]
    fixed, first, stacked = (operands[part] for part in _scan_layout(equation))
    outers: list[tuple[Outer, ...]] = []

    def step(state: list[Array], xs: list[Array]) -> tuple[list[Array], Any]:
        args = [*body.consts, *map(_whole, fixed), *state, *xs]
        found = list(map(Decomposed.of, interpret(body.jaxpr, args, _step)))
        new, ys = found[: len(state)], found[len(state) :]
        outers[:] = [x.outers if x.rest is old else () for x, old in zip(new, state, strict=True)]
        outers.extend(y.outers for y in ys)
        factors = [[outer.factors() for outer in each] for each in outers]
        return [x.whole for x in new], ([y.whole for y in ys], [y.rest for y in ys], factors)

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    state = [jnp.asarray(_whole(x)) for x in first]
    last, (ys, rests, factors) = scan(step, state, list(map(_whole, stacked)), **options)

    def joined(at: int, whole: Array) -> Any:
        summed = at < len(first)
        over_steps = functools.partial(outer_products.over_steps, summed=summed)
        own = tuple(map(over_steps, outers[at], factors[at]))
        if not own:
            return whole
        if not summed:
            return Decomposed(whole, own, rests[at - len(first)])
        start = Decomposed.of(first[at])
        return Decomposed(whole, start.outers + own, start.rest)

    return [joined(at, whole) for at, whole in enumerate([*last, *ys])]
