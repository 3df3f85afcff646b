"""Records what a release promises: its names, its results' leaves, and data that users may store.

Run it with the release installed under the oldest supported jax, from outside the checkout:

    python tools/pin_release.py tests/fixtures/releases/COMMIT

tests/test_releases.py holds every later version to each such folder.
"""

import dataclasses
import inspect
import json
import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jsketch as js
from jsketch import sklearn

A = np.float32(np.cos(np.arange(600.0) ** 2).reshape(30, 20) / np.arange(1, 21))
WIDE = np.float32(np.cos(np.arange(6 * 2048.0) ** 2).reshape(6, 2048))
GRADIENTS = [
    {"w": A * np.roll(A, i, 0), "stack": np.roll(A, i).reshape(3, 10, 20), "b": A[i]}
    for i in range(3)
]


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each public name, with its parameters if it can be called. A field counts as a name."""
    found = {}
    for prefix, module in (("", js), ("experiments.", js.experiments), ("optim.", js.optim)):
        for name in module.__all__:
            item = getattr(module, name)
            found[prefix + name] = parameters(item) if callable(item) else None
            members = dir(item) if inspect.isclass(item) else []
            members += getattr(item, "__dataclass_fields__", ())
            for member in members:
                value = getattr(item, member, None)
                if member[0] != "_" and not hasattr(tuple, member):
                    called = inspect.isfunction(value)
                    found[f"{prefix}{name}.{member}"] = parameters(value) if called else None
    # An estimator's members are mostly scikit-learn's own, and change with its version.
    return found | {f"sklearn.{n}": parameters(getattr(sklearn, n)) for n in sklearn.__all__}


def with_stats(key):
    G, ask = A.T @ A, {"return_stats": True}
    return {
        "Stats": js.svd(key, A, 3, **ask)[1],
        "Stats of pca": js.pca(key, A, 3, **ask)[1],
        "Stats of eigh": js.eigh(key, G, 3, **ask)[1],
        "Stats of lstsq": js.lstsq(key, A, A[:, 0] ** 2, **ask)[1],
        "Stats of solve_psd": js.solve_psd(key, G, A[0], shift=0.1, **ask)[1],
    }


def batched(key):
    stack = np.stack([A, A[::-1] ** 2])
    G = stack.mT @ stack
    fit, stats = js.pca(key, stack, 3, return_stats=True)
    return {
        "PCA, batched": fit,
        "Stats, batched": stats,
        "SVD, batched": js.svd(key, stack, 3),
        "Eigh, batched": js.eigh(key, G, 3),
        "Solution, batched": js.lstsq(key, stack, stack[..., :1] ** 2),
        "Solved, batched": js.solve_psd(key, G, G[..., :1], shift=0.1),
        "Estimate, batched": js.logdet(key, G, shift=0.1),
    }


def objects():
    key = jax.random.key(7)
    families = js.gaussian, js.rademacher, js.sparse_sign, js.countsketch, js.srht, js.fast_jl
    sketches = {family.__name__: family(key, 6, 30) for family in (*families, js.tiled)}
    sketches["sampling"] = js.sampling(key, 6, 1.0 + np.arange(30) % 5)
    for name, S in list(sketches.items()):
        sketches[f"{name}.columns"] = S.columns(3, 20)
        sketches[f"{name}.materialize"] = S.materialize()
    S, state = sketches["srht"], js.streaming_svd(key, A.shape, 2).update(A[:12], 0)
    found, pairs = js.svd(key, A, 3), js.eigh(key, A.T @ A, 3)
    trained = {name: trained_state(name) for name in ("LowRankState", "CompressState")}
    return {
        **sketches,
        **trained,
        **with_stats(key),
        **batched(key),
        "tiled, in several tiles": js.tiled(key, 260, 900),
        "legacy key": js.gaussian(jax.random.PRNGKey(7), 6, 30),
        "transpose": S.T,
        "product": js.gaussian(key, 4, 6) @ S,
        "window": S.T.columns(1, 4),
        "SVD": found,
        "LowRank": js.LowRank(*found, found.coupling),
        "Eigh": pairs,
        "Eigenpairs": js.nystrom(key, A.T @ A, 3),
        "PCA": js.pca(key, A, 3),
        "PCA, whitened": js.pca(key, A + 5, 3, whiten=True),
        "Embedding": js.embed(key, A, t=4),
        "Embedding, learned": js.learn_embedding(key, A, t=4, steps=2),
        "Distortion": js.distortion(A, A[:, :9]),
        "Estimate": js.trace(key, A.T @ A, queries=8),
        "Solution": js.lstsq(key, A, A[:, 0] ** 2),
        "StreamingSVD": state,
        "StreamingResult": state.result(),
        "Results": js.experiments.error_vs_t(key, A.T, A, [4, 8], trials=3),
        "KernelStatus": js.KernelStatus(True, "avx2", None),
        "Solved": js.solve_psd(key, A.T @ A, A[0], shift=0.1),
        "preconditioner": js.preconditioner(key, A.T @ A, shift=0.1),
        "Applied": js.apply_function(jnp.sqrt, A.T @ A, A[0]),
        "Density": js.spectral_density(key, A.T @ A),
        "PivotedCholesky": js.pivoted_cholesky(key, A.T @ A, 3),
        "Interpolative": js.interpolative(key, A, 3),
        "CUR": js.cur(key, A, 3),
        "sklearn.PCA": sklearn.PCA(3, whiten=True, random_state=0).fit(A),
        "sklearn.TruncatedSVD": sklearn.TruncatedSVD(3, random_state=0).fit(A),
        "sklearn.RandomProjection": sklearn.RandomProjection(4, random_state=0).fit(A),
        "sklearn.RandomProjection, not stored": sklearn.RandomProjection(
            130, sketch=js.sparse_sign, random_state=0
        ).fit(WIDE),
    }


def optimizer(state_name):
    key = jax.random.key(7)
    if state_name == "LowRankState":
        return js.optim.low_rank(key, optax.trace(0.9), 2, every=3)
    return js.optim.compress(key, 2)


def trained_state(name):
    state = optimizer(name).init(GRADIENTS[0])
    for gradient in GRADIENTS[:2]:
        _, state = optimizer(name).update(gradient, state)
    return state


def layout(item):
    """The leaves that a user would carry through `scan` or give to a checkpointer."""
    return [
        [jax.tree_util.keystr(path), list(x.shape), x.dtype.name]
        for path, x in jax.tree.leaves_with_path(item)
        if isinstance(x, jax.Array | np.ndarray) and not isinstance(item, js.Sketch)
    ]


def numbers(item):
    """What a user would read from a stored object, or compute with it."""
    if isinstance(item, js.Sketch):
        t, d = item.shape
        products = item @ np.resize(A, (d, 20)), item.T @ np.resize(A, (t, 20))
        return [*products, item.todense()[-30:, -30:]]
    if hasattr(item, "n_features_in_"):
        X = A if item.n_features_in_ == A.shape[1] else WIDE
        return [item.transform(X), item.components_[:, :20]]
    if isinstance(item, js.optim.LowRankState | js.optim.CompressState):
        step, _ = optimizer(type(item).__name__).update(GRADIENTS[2], item)
        return jax.tree.leaves((item, step))
    if isinstance(item, js.Operator):
        return [item @ A.T]
    if isinstance(item, js.Stats):  # the names, since the codes are positions in a tuple
        letters = np.frombuffer(str(item.method_name).encode(), np.uint8).astype(np.int32)
        return [*jax.tree.leaves(item), letters]
    if isinstance(item, js.StreamingSVD):
        return [item.update(A[12:], 12).result().todense()]
    if isinstance(item, js.PCA):
        return [item.transform(A), item.inverse_transform(A[:, :3]), item.explained_variance]
    if isinstance(item, js.Embedding):
        return [item.points, item.transform(A[::-1])]
    if isinstance(item, js.experiments.Results):
        return [item.ts, item.errors, item.median, *item.theory.values()]
    if dataclasses.is_dataclass(item):
        return [*jax.tree.leaves(item), item.todense()]
    return [x for x in item if x is not None and not isinstance(x, str)]


def write(path, table):
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in table.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(folder):
    folder.mkdir(parents=True)
    stored = objects()
    write(folder / "names.json", public_names())
    write(folder / "leaves.json", {name: layout(item) for name, item in stored.items()})
    write(
        folder / "modules.json",
        {n: getattr(js, n).__module__ for n in js.__all__ if callable(getattr(js, n))},
    )
    stored["StreamingSVD"].save(folder / "streaming_svd.npz")
    records = {
        name: (pickle.dumps(item), [np.asarray(x) for x in numbers(item)])
        for name, item in stored.items()
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(records))


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
