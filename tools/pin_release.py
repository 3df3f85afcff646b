"""Records what a release promises: its names, and data that users may have stored.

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
import numpy as np

import jsketch as js
from jsketch import sklearn

A = np.float32(np.cos(np.arange(600.0) ** 2).reshape(30, 20) / np.arange(1, 21))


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


def objects():
    key = jax.random.key(7)
    families = js.gaussian, js.rademacher, js.sparse_sign, js.countsketch, js.srht, js.fast_jl
    sketches = {family.__name__: family(key, 6, 30) for family in families}
    sketches["sampling"] = js.sampling(key, 6, 1.0 + np.arange(30) % 5)
    for name, S in list(sketches.items()):
        sketches[f"{name}.columns"] = S.columns(3, 20)
        sketches[f"{name}.materialize"] = S.materialize()
    S, state = sketches["srht"], js.streaming_svd(key, A.shape, 2).update(A[:12], 0)
    found, pairs = js.svd(key, A, 3), js.eigh(key, A.T @ A, 3)
    return sketches | {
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
    }


def numbers(item):
    """What a user would read from a stored object, or compute with it."""
    if isinstance(item, js.Sketch):
        t, d = item.shape
        return [item @ A[:d], item.T @ A[:t], item.todense()]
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


def main(folder):
    folder.mkdir(parents=True)
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in public_names().items())
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = objects()
    stored["StreamingSVD"].save(folder / "streaming_svd.npz")
    records = {
        name: (pickle.dumps(item), [np.asarray(x) for x in numbers(item)])
        for name, item in stored.items()
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(records))


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
