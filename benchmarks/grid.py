"""The jobs that people run first, on NumPy and SciPy input, against the best peer for each."""

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsmr, svds
from sklearn.datasets import load_sample_images
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.feature_extraction.image import extract_patches_2d

import jsketch as js
from benchmarks.harness import KEY, Case, normal, with_spectrum, worst_error
from benchmarks.record import Yardstick
from benchmarks.sketches import word_counts


def images():
    """Grey 28 × 28 patches of the two photos that ship with scikit-learn."""
    patches = [
        extract_patches_2d(photo.mean(2), (28, 28), max_patches=30000, random_state=0)
        for photo in load_sample_images().images
    ]
    return np.concatenate(patches).reshape(-1, 784).astype(np.float32) / 255


def by_gram(A, k):
    A = A if A.shape[0] >= A.shape[1] else A.T
    w, V = scipy.linalg.eigh(A.T @ A, subset_by_index=(A.shape[1] - k, A.shape[1] - 1))
    s = np.sqrt(abs(w))
    return s, A @ V / s, V


def by_propack(A, k):
    U, s, Vh = svds(A, k, solver="propack", rng=0)
    return s, U, Vh


def ours(A, k, **options):
    U, s, Vh = js.svd(KEY, A, k, **options)
    return s, U, Vh


def pca_case(name, A, k):
    true = np.sqrt(np.linalg.eigvalsh(np.cov(A.T))[::-1])
    return Case(
        f"`pca`, {name}, k = {k}",
        lambda: js.pca(KEY, A, k).spread,
        {"scikit-learn `PCA`": lambda: np.sqrt(PCA(k).fit(A).explained_variance_)},
        lambda found: worst_error(found, true),
    )


def grid():
    patches = images()
    yield pca_case("60000 × 784 images", patches, 50)
    true = np.sqrt(np.linalg.eigvalsh(np.cov(patches.T))[::-1])
    yield Case(
        "`pca(variance=0.95)` of the same",
        lambda: js.pca(KEY, patches, variance=0.95).spread,
        {"scikit-learn `PCA(0.95)`": lambda: np.sqrt(PCA(0.95).fit(patches).explained_variance_)},
        lambda found: worst_error(found, true),
    )
    table = normal(500_000, 100) * np.arange(1, 101, dtype=np.float32) ** -0.5
    for k in (10, 30):
        yield pca_case("500000 × 100", table, k)

    s = np.arange(1, 2001) ** -0.5
    A = with_spectrum((10000, 2000), s)
    for k in (1, 10, 256):
        name, peer = (
            ("`AᵀA`, partial `eigh`, `A @ V`", by_gram) if k > 10 else ("PROPACK", by_propack)
        )
        yield Case(
            f"`svd`, 10000 × 2000, k = {k}",
            lambda k=k: ours(A, k),
            {name: lambda k=k, peer=peer: peer(A, k)},
            lambda found: worst_error(found[0], s),
        )

    for n, m, ranks in (
        (100_000, 256, (16, 64)),
        (30_000, 1000, (256,)),
        (1000, 30_000, (16, 256)),
    ):
        B = with_spectrum((n, m), s[: min(n, m)])
        for k in ranks:
            yield Case(
                f"`svd`, {n} × {m}, k = {k}",
                lambda B=B, k=k: ours(B, k),
                {"`AᵀA`, partial `eigh`, `A @ V`": lambda B=B, k=k: by_gram(B, k)},
                lambda found: worst_error(found[0], s),
            )

    words = word_counts(50_000, 100_000, 5_000_000)
    true = np.sort(by_propack(words.astype(np.float64), 100)[0])[::-1]
    yield Case(
        "`svd`, sparse 50000 × 100000, k = 100, `tol=2e-2`",
        lambda: ours(words, 100, tol=2e-2),
        {"`TruncatedSVD`": lambda: [TruncatedSVD(100, random_state=0).fit(words).singular_values_]},
        lambda found: worst_error(found[0], true),
    )

    rng = np.random.default_rng(0)
    M = scipy.sparse.random_array(
        (400_000, 600), density=0.01, rng=rng, format="csr", data_sampler=rng.standard_normal
    )
    b = rng.standard_normal(400_000)
    with jax.enable_x64(True):
        yield Case(
            "`lstsq`, sparse 400000 × 600, float64",
            lambda: js.lstsq(KEY, M, b).x,
            {"LSMR to 1e-14": lambda: lsmr(M, b, atol=1e-14, btol=1e-14)[0]},
            lambda x: np.linalg.norm(M.T @ (b - M @ np.asarray(x))) / np.linalg.norm(M.T @ b),
        )

    X, Y = normal(1024, 65536), normal(65536, 1024)
    yield Case(
        "`approx_matmul(eps=0.1)`, normal 1024 × 65536 × 1024",
        lambda: js.approx_matmul(KEY, X, Y, eps=0.1),
        {"the exact product": lambda: X @ Y},
    )


def host_input():
    """The same call on a NumPy array, and on a JAX array as the peer."""
    A = normal(65536, 1024) / np.arange(1, 1025, dtype=np.float32)
    b, T = A[:, 0] ** 2, A.T.copy()
    calls = {
        "`sparse_sign` to 2048 rows": lambda A, _: js.sparse_sign(KEY, 2048, len(A)) @ A,
        "`srht` to 128 columns": lambda A, _: js.embed(KEY, A, t=128).points,
        "`gaussian` to 256 rows": lambda A, _: js.gaussian(KEY, 256, len(A)) @ A,
        "`approx_matmul`, t = 2048": lambda A, T: js.approx_matmul(KEY, T, A, t=2048),
        "`svd`, k = 10": lambda A, _: js.svd(KEY, A, 10),
        "`pca`, k = 10": lambda A, _: js.pca(KEY, A, 10),
        "`lstsq`": lambda A, _: js.lstsq(KEY, A, b),
    }
    on_device = jax.numpy.array(A), jax.numpy.array(T)
    for name, call in calls.items():
        yield Case(
            name,
            lambda call=call: call(A, T),
            {Yardstick("a JAX array"): lambda call=call: call(*on_device)},
        )


def loose_tolerance():
    s = np.arange(1, 2001) ** -0.5
    A = with_spectrum((10000, 2000), s)
    for tol in (1e-1, 1e-2):
        yield Case(
            f"`svd`, 10000 × 2000, k = 20, `tol={tol:g}`",
            lambda tol=tol: ours(A, 20, tol=tol),
            {Yardstick("`tol=0.001`"): lambda: ours(A, 20)},
            lambda found: worst_error(found[0], s),
        )


GROUPS = [grid, host_input, loose_tolerance]
