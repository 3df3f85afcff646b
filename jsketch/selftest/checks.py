"""Checks each sketch family and solver on the default device against NumPy in float64."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jsketch as js
from jsketch.types import SvdMethod

KEY: Any = np.array([0x243F6A88, 0x85A308D3], np.uint32)
FAMILIES = js.tiled, js.countsketch, js.sparse_sign, js.srht, js.fast_jl, js.rademacher, js.gaussian
# The first entries of family(KEY, 6, 1000) @ cos(0, 1, ...), which every device must reproduce.
PINNED = {
    "tiled": (-1.5583232, 3.6450091),
    "countsketch": (-1.8874397, 8.9079156),
    "sparse_sign": (10.5238148, 16.4040641),
    "srht": (5.7247001, -10.8244178),
    "fast_jl": (19.0474664, 5.0385284),
    "rademacher": (-2.7213635, 5.7205391),
    "gaussian": (0.7212148, 14.7737855),
    "sampling": (11.4638083, -6.4694231),
}
_ROUNDING = 1e-4
_BFLOAT16 = 2e-2


class Check(NamedTuple):
    """One named check. It passes if `error()`, a relative error, is at most `allowed`."""

    name: str
    error: Callable[[], float]
    allowed: float


def _off(found: Any, true: Any) -> float:
    """Returns the largest error in any entry, divided by the largest true entry."""
    return float(abs(np.asarray(found, np.float64) - true).max() / abs(np.asarray(true)).max())


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def sampling(key: Any, t: int, d: int) -> js.Sketch:
    return js.sampling(key, t, 1.0 + np.arange(d) % 5)


def _family_error(family: Any) -> float:
    """Returns the largest error of a family, against `PINNED` and against its own dense matrix.

    Each kind of product is tried, at shapes large enough to reach an accelerator's own code paths.
    """
    S = family(KEY, 1000, 2560)
    x = np.cos(np.arange(1000, dtype=np.float32))
    A, Y = _normal(2560, 128), _normal(1000, 128)
    sparse = scipy.sparse.csr_array(A[:, :4] * (A[:, :4] > 2))

    @jax.jit
    def products(S: js.Sketch, small: js.Sketch, A: Any, Y: Any) -> tuple[Any, ...]:
        return S.todense(np.float32), (small @ x)[:2], S @ A, A.T @ S.T, S.T @ Y, S @ sparse

    M, *found = products(S, family(KEY, 6, 1000), A, Y)
    M = np.asarray(M, np.float64)
    true = PINNED[family.__name__], M @ A, (M @ A).T, M.T @ Y, M @ sparse
    return float(np.max(list(map(_off, found, true))))


def _rounded_error(family: Any) -> float:
    """Returns the error of a family on bfloat16 data, at the device's default precision."""
    S = family(KEY, 1000, 2560)
    A = jnp.asarray(_normal(512, 2560), jnp.bfloat16)
    found = S.apply(A, 1, precision="default", dtype=jnp.bfloat16)
    return _off(found, np.asarray(A, np.float64) @ np.asarray(S.todense(np.float32), np.float64).T)


def _converged(result: Any, error: float) -> float:
    return error if result.converged else np.inf


def _solvers() -> Iterator[Check]:
    s = 1 / np.arange(1.0, 201.0)
    U, V = (np.linalg.qr(_normal(n, 200).astype(np.float64))[0] for n in (3000, 200))
    A = ((U * s) @ V.T).astype(np.float32)
    G = np.float32((V * s) @ V.T)
    b = _normal(3000)
    true = np.float64(A)

    def svd(method: SvdMethod) -> float:
        result = js.svd(KEY, A, 5, method=method)
        return _converged(result, _off(result.s / s[:5], 1))

    def pca() -> float:
        spread = np.linalg.svd(true - true.mean(0), compute_uv=False)[:5] / 2999**0.5
        result = js.pca(KEY, A + 1, 5)
        return _converged(result, _off(result.spread / spread, 1))

    def eigh() -> float:
        matrix = jnp.asarray(G)
        result = js.eigh(KEY, js.operator(lambda x: matrix @ x, (200, 200)), 5)
        return _converged(result, _off(result.w / s[:5], 1))

    def lstsq() -> float:
        result = js.lstsq(KEY, A, b)
        return _converged(result, _off(result.x, np.linalg.lstsq(true, b)[0]))

    low = np.float32((V[:, :5] * s[:5]) @ V[:, :5].T)  # the next two are exact at low rank
    for method in ("direct", "gram", "lanczos"):
        yield Check(f"svd, {method}", functools.partial(svd, method), 1e-3)
    yield Check("pca", pca, 1e-3)
    yield Check("eigh of an operator", eigh, 1e-3)
    yield Check("lstsq", lstsq, 1e-3)
    yield Check("nystrom", lambda: _off(js.nystrom(KEY, low, 5).w, s[:5]), 1e-3)
    yield Check("trace", lambda: _off(js.trace(KEY, low, queries=24).value, s[:5].sum()), 1e-3)


def _batches_and_steps() -> Iterator[Check]:
    A = _normal(16, 300, 12) * np.float32(0.8) ** np.arange(12, dtype=np.float32)
    A[3, :, 0] = A[3, :, 1] + A[3, :, 0] / 100  # this one needs a fallback
    b = _normal(16, 300, 1)
    true = A.astype(np.float64)
    U, s, Vh = np.linalg.svd(true, full_matrices=False)
    G = true.mT @ true + np.eye(12)

    def keys() -> float:
        both = np.stack([KEY, KEY[::-1]])
        found = jax.vmap(lambda key: js.srht(key, 40, 300) @ A[0])(both)
        return _off(found[1], np.float64(js.srht(both[1], 40, 300).todense()) @ true[0])

    def power() -> float:
        v = true[0].T @ true[0].sum(1)
        found = js.power_iteration(KEY, A[0], iters=1, start=np.ones(12))
        return _off(found.s, np.linalg.norm(true[0] @ v) / np.linalg.norm(v))

    def subspace() -> float:
        Z = np.asarray(js.subspace_iteration(KEY, A[0], 3, iters=1, start=U[0, :, :3]))
        return _off(Z @ Z.T, U[0, :, :3] @ U[0, :, :3].T)

    def iterated() -> float:
        X = _normal(600, 2)
        K = np.exp(-(((X[:, None] - X) ** 2).sum(-1)))
        result = js.solve_psd(KEY, K, X[:, 0], shift=1.0, method="cg")
        return _converged(result, _off(result.x, np.linalg.solve(K + np.eye(600), X[:, 0])))

    errors: dict[str, Callable[[], float]] = {
        "solve_psd, cg": iterated,
        "batch of keys": keys,
        "batch of svd": lambda: _off(js.svd(KEY, A, 3).s, s[:, :3]),
        "batch of lstsq": lambda: _off(js.lstsq(KEY, A, b).x, np.linalg.pinv(true) @ b),
        "batch of logdet": lambda: _off(js.logdet(KEY, G).value, np.linalg.slogdet(G)[1]),
        "batch of polar": lambda: _off(js.polar(A), U @ Vh),
        "steps of polar": lambda: _off(js.polar(A[0], iters=7), U[0] @ Vh[0]),
        "a power step": power,
        "a subspace step": subspace,
    }
    return (Check(name, error, 1e-3) for name, error in errors.items())


def checks() -> Iterator[Check]:
    for family in (*FAMILIES, sampling):
        yield Check(family.__name__, functools.partial(_family_error, family), _ROUNDING)
    for family in (js.tiled, js.sparse_sign, js.srht, js.rademacher):
        name = f"{family.__name__} in bfloat16"
        yield Check(name, functools.partial(_rounded_error, family), _BFLOAT16)
    yield from _solvers()
    yield from _batches_and_steps()
