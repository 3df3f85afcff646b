"""The file format of a streaming SVD's state. docs/scale.md describes it."""

import os
import pathlib
import tempfile
import zipfile
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FORMAT = "jsketch.streaming_svd"
VERSION = 1


def array_shapes(shape: tuple[int, int], k: int) -> dict[str, tuple[int, int]]:
    """Returns the shape of each sketch in the state, for a matrix of `shape` and the rank k."""
    n, d = shape
    narrow = 4 * k + 8
    return {
        "range": (n, narrow),
        "corange": (narrow, d),
        "core": (2 * narrow + 1,) * 2,
        "check": (16, d),
    }


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    path = pathlib.Path(path)
    arrays = {name: np.asarray(x) for name, x in fields.items()}
    # An untouched state has no dtype yet, and must not gain one by being saved.
    arrays["typed"] = np.asarray(not jax.typeof(fields["core"]).weak_type)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = pathlib.Path(folder, "state")
        with draft.open("wb") as file:
            np.savez(file, format=FORMAT, version=VERSION, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            stored = dict(archive)
        if stored["format"] != FORMAT:
            raise ValueError(f"its format is {stored['format']}")
        if (version := int(stored["version"])) == VERSION:
            shape = tuple(stored["shape"].tolist())
            k = int(stored["k"])
            shapes = array_shapes(shape, k)
            if any(stored[name].shape != size for name, size in (shapes | {"key": (4,)}).items()):
                raise ValueError("its arrays do not match its shape and k")
            typed = bool(stored["typed"])
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a whole state from StreamingSVD.save: {error}") from None
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jsketch reads version {VERSION}. "
            f"Upgrade jsketch to load the file."
        )
    dtype = stored["core"].dtype
    if typed and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"{path} holds {dtype}, which JAX would round. "
            f"Call jax.config.update('jax_enable_x64', True) before loading it."
        )
    arrays = {
        name: jnp.asarray(stored[name]) if typed else jnp.full(s, 0.0) for name, s in shapes.items()
    }
    return {"key": jnp.asarray(stored["key"]), "shape": shape, "k": k, **arrays}
