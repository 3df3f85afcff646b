"""The error feedback and the warm start of `compress`."""

import jax
import numpy as np

import jsketch as js
from tests.helpers import assert_close, random, with_spectrum
from tests.optim.test_conventions import run


def test_it_follows_the_published_algorithm_and_loses_nothing(key, rng):
    G, optimizer = random(rng, (5, 30, 20)), js.optim.compress(key, 3)
    state, sent = run(optimizer, G)
    error, Q = 0, np.float64(optimizer.init(G[0]).factors)
    for gradient, found in zip(G, sent, strict=True):
        M = gradient + error
        P = np.linalg.qr(M @ Q)[0]
        Q = M.T @ P
        error = M - P @ Q.T
        assert_close(found, P @ Q.T, 1e-4)
    assert_close(sent.sum(0) + state.errors, G.sum(0))


def test_the_warm_start_reaches_the_best_approximation(key, rng):
    G, optimizer = with_spectrum(rng, (20, 30), 0.5 ** np.arange(20)), js.optim.compress(key, 2)
    state = blank = optimizer.init(G)
    for _ in range(12):
        sent, state = optimizer.update(G, blank._replace(factors=state.factors))
    U, s, Vh = np.linalg.svd(G)
    assert_close(sent, U[:, :2] * s[:2] @ Vh[:2], 1e-4)


def test_workers_send_what_one_would_send_of_their_mean(key, rng):
    G = {"w": random(rng, (3, 4, 30, 20)), "b": random(rng, (3, 4, 20))}
    shared = js.optim.compress(key, 3, axis_name="workers")
    sent = jax.vmap(lambda G: run(shared, G)[1], axis_name="workers", out_axes=None)(G)
    alone = run(js.optim.compress(key, 3), jax.tree.map(lambda x: x.mean(0), G))[1]
    assert_close(sent, alone, 1e-4)
