"""An embedding fitted to the points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch import inputs
from jsketch.embedding.distortion import gram_distances
from jsketch.embedding.embed import Embedding, mapped
from jsketch.execution import compiled, entry_point, scan, stop_gradient
from jsketch.linalg import dot, epsilon, magnitude, reciprocal
from jsketch.operators import Operator, as_operator
from jsketch.sketches import subkey
from jsketch.spectral.pca import fit_pca
from jsketch.types import MatrixLike, Optimizer

_BATCH = 768  # points whose pairs are all looked at in one step


@entry_point
def learn_embedding(
    key: Array, A: MatrixLike, *, t: int, steps: int = 500, optimizer: Optimizer | None = None
) -> Embedding:
    """Trains a linear map to t dimensions that preserves the distances between the rows of `A`.

    Use it when these particular points matter most. Unlike `embed`, it promises no bound, above all
    for new points, so check the result with `distortion`.

    Training starts from PCA, and minimises a soft maximum of the relative distortion over the
    pairs, which is the aim of NuMax (Hegde et al., 2015). With more than 768 points, each step uses
    the worst points so far and a new random sample. Derivatives treat the trained map as a
    constant.

    Args:
        key: a PRNG key.
        A: the points, as the rows of an (n, d) dense or sparse matrix or operator.
        t: the dimension of the embedded points.
        steps: the number of optimizer steps.
        optimizer: any optax optimizer. When choosing a learning rate, note that the map's entries
            are of order 1/√d, whatever the scale of the data. The default is Adam with a cosine
            schedule.

    Returns:
        An `Embedding`, with `points` of shape (n, t) and a `map` of shape (t, d).

    References:
        Hegde, Sankaranarayanan, Yin and Baraniuk (2015), NuMax: A Convex Approach for Learning
            Near-Isometric Linear Embeddings.
            https://kilthub.cmu.edu/articles/journal_contribution/NuMax_A_Convex_Approach_for_Learning_Near-Isometric_Linear_Embeddings/6469091

    Example:
        >>> js.learn_embedding(key, jnp.eye(20), t=8, steps=10).points.shape
        (20, 8)
    """
    key = inputs.key(key)
    A = as_operator("A", A)
    t = inputs.integer("t", t)
    steps = inputs.integer("steps", steps, least=0)
    if optimizer is None:
        optimizer = _default_optimizer(steps, A.shape[1])
    matrix = _train(key, A, t=t, steps=steps, optimizer=inputs.optimizer("optimizer", optimizer))
    return Embedding(mapped(matrix, A), matrix, A.shape[1])


@functools.lru_cache(maxsize=32)  # the same object each time, or each call would compile
def _default_optimizer(steps: int, d: int) -> Any:
    import optax  # slow to import, and needed only here

    return optax.adam(optax.cosine_decay_schedule(0.15 / d**0.5, max(1, steps)), b2=0.99)


def _soft_maximum(W: Array, points: Array, inverse: Array, sharpness: Array) -> tuple[Array, Array]:
    """Returns the loss, and each point's worst relative distortion under the map W.

    `inverse` holds 1 / (squared distance) for each pair of points, or zero for a pair to skip.
    """
    images = dot(points, W)
    errors = jnp.where(inverse > 0, abs(gram_distances(images, images)[0] * inverse - 1), 0)
    worst = errors.max(1)
    width = jnp.maximum(lax.stop_gradient(worst.max()), 1e-3) / sharpness
    return width * jax.nn.logsumexp(errors / width), worst


class _Training(NamedTuple):
    W: Array
    memory: Any  # the optimizer's
    batch: Array
    best: Array
    lowest: Array  # the distortion of `best`


@compiled
def _train(key: Array, A: Operator, *, t: int, steps: int, optimizer: Any) -> Array:
    import optax

    A = stop_gradient(A)
    n = A.shape[0]
    k = min(t, *A.shape)
    W = jnp.pad(fit_pca(subkey(key, 0), A, 0.01, k=k)[0].components.conj().T, ((0, 0), (0, t - k)))
    if t >= min(n - 1, A.shape[1]) or not steps:  # PCA then keeps every distance
        return W.T
    optimizer = optax.with_extra_args_support(optimizer)

    def prepare(batch: Array) -> tuple[Array, Array]:
        points = A.rows(batch)
        points = points - points.mean(0)
        points = points / magnitude(points)
        distances, lengths = gram_distances(points, points)
        return points, reciprocal(distances, 100 * epsilon(distances) * lengths)

    batch = jnp.arange(min(n, _BATCH), dtype=np.int32)
    everything = prepare(batch) if n <= _BATCH else None

    def step(state: _Training, i: Array) -> tuple[_Training, None]:
        W, batch = state.W, state.batch
        points, inverse = everything or prepare(batch)
        sharpness = (15 + 85 * i / steps).astype(inverse.dtype)
        loss = functools.partial(_soft_maximum, points=points, inverse=inverse, sharpness=sharpness)
        (value, worst), gradient = jax.value_and_grad(loss, has_aux=True)(W)
        updates, memory = optimizer.update(
            gradient.conj(),
            state.memory,
            W,
            value=value,
            grad=gradient.conj(),
            value_fn=lambda W: loss(W)[0],
        )
        if everything is None:
            fresh = jax.random.randint(subkey(key, i + 1), (_BATCH // 2,), 0, n, np.int32)
            batch = jnp.concatenate([batch[lax.top_k(worst, _BATCH // 2)[1]], fresh])
        # Only a step that saw every pair can tell whether its map is the best so far.
        better = (worst.max() < state.lowest) | (everything is None)
        best = jnp.where(better, W, state.best)
        lowest = jnp.where(better, worst.max(), state.lowest)
        return _Training(optax.apply_updates(W, updates), memory, batch, best, lowest), None

    state = _Training(W, optimizer.init(W), batch, W, jnp.array(np.inf, jnp.finfo(W.dtype).dtype))
    state, _ = scan(step, state, jnp.arange(steps + 1, dtype=np.int32))
    return state.best.T
