"""Data and comparisons that several test modules use."""

import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.spatial

import jsketch as js

ROOT = pathlib.Path(__file__).parent.parent
DATA = pathlib.Path(os.environ.get("JSKETCH_DATA", ROOT.parent / "shared" / "data"))
MATRICES = ["well1850", "illc1850", "illc1033", "bcsstk13", "cryg2500", "zenios", "karate"]

on_cpu = pytest.mark.usefixtures("cpu")
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public test data is absent; JSKETCH_DATA can name its folder"
)


def sampling(key, t, d):
    return js.sampling(key, t, 1.0 + np.arange(d) % 5)


OBLIVIOUS = [
    js.gaussian,
    js.rademacher,
    js.sparse_sign,
    js.countsketch,
    js.srht,
    js.fast_jl,
    js.tiled,
]
FAMILIES = [*OBLIVIOUS, sampling]


def flax_nnx():
    """It imports private parts of JAX, so it may fail to import just after a release of that."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def public_matrix(name):
    M = scipy.io.mmread(DATA / "matrices" / f"{name}.mtx.gz", spmatrix=False)
    return M.tocsr() if scipy.sparse.issparse(M) else M


def random(rng, shape, dtype=np.float32):
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real).astype(
        dtype
    )


def with_spectrum(rng, shape, s, dtype=np.float32):
    wide = np.promote_types(dtype, np.float64)
    U, V = (np.linalg.qr(random(rng, (n, len(s)), wide))[0] for n in shape)
    return ((U * s) @ V.conj().T).astype(dtype)


def with_eigenvalues(rng, w, dtype=np.float32):
    Q = np.linalg.qr(random(rng, (len(w), len(w)), np.promote_types(dtype, np.float64)))[0]
    return ((Q * w) @ Q.conj().T).astype(dtype)


def gaussian_kernel(X, length=0.3):
    return np.exp(-scipy.spatial.distance.cdist(X, X, "sqeuclidean") / (2 * length**2))


def gaussian_kernel_operator(X, length=0.3):
    return js.kernel_operator(lambda x, z: jnp.exp(-jnp.sum((x - z) ** 2) / (2 * length**2)), X)


def matrix_free(M):
    M = jnp.asarray(M)
    return js.operator(lambda x: M @ x, M.shape)


def photo_patches(count, side=8):
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    photo = load_sample_image("china.jpg").astype(np.float32) / 255
    return extract_patches_2d(photo, (side, side), max_patches=count, random_state=0).reshape(
        count, -1
    )


def assert_close(actual, expected, tol=1e-5, floor=0.0):
    """Each leaf agrees to `tol` times its largest expected entry, or times `floor`."""
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, e = np.asarray(a), np.asarray(e)
        assert a.shape == e.shape
        scale = max(floor, float(np.abs(e).max(initial=0)))
        np.testing.assert_allclose(a, e, rtol=0, atol=tol * scale, equal_nan=False)


def assert_orthonormal(Q, tol=1e-5):
    Q = np.asarray(Q)
    assert_close(Q.conj().T @ Q, np.eye(Q.shape[1]), tol)


def assert_unbiased(samples, truth, floor=1e-5):
    """Every entry of the mean is within 5.5 standard errors, which fails once in 2.6e7."""
    samples = np.asarray(samples, np.float64)
    stderr = samples.std(0) / np.sqrt(len(samples))
    assert (abs(samples.mean(0) - truth) <= 5.5 * stderr + floor * np.abs(truth).max()).all()


def assert_rate_at_most(failed, rate):
    """Fails if so many failures would have a probability below 1e-4 at this rate."""
    import scipy.stats

    failed = np.asarray(failed)
    assert failed.sum() <= scipy.stats.binom.isf(1e-4, failed.size, rate)


def run_python(code, *args, timeout=600, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done
