"""The program that compute-sanitizer watches: each kernel, on shapes with ragged edges."""

import jax
import numpy as np

import jsketch as js
from tools.on_gpu import programs

D, VECTORS, T = 2500, 19, 200


def over_keys(function):
    return lambda key, x: jax.vmap(function, (0, None))(jax.random.split(key), x)


def launches():
    """Functions of a key and data, each with its data's shape and dtype, and a tuning."""
    for axis, half in enumerate((jax.numpy.bfloat16, np.float16)):
        long, short = (programs.along(axis, length, VECTORS) for length in (D, T))
        for family in (js.tiled, js.sparse_sign, js.srht, js.fast_jl):
            sketch = programs.sketching(family, T, D, axis)
            yield sketch, long, half if family is js.fast_jl else np.float32, {}
            yield programs.gradient(sketch, long), short, np.float32, {}
        for family in (js.tiled, js.sparse_sign):  # an even shape can take wider loads
            sketch = programs.sketching(family, 256, 2048, axis)
            yield sketch, programs.along(axis, 2048, 16), half, {"table": False}
            yield sketch, programs.along(axis, 2048, 16), np.float32, {"blocks": 1}
        for family in (js.tiled, js.sparse_sign, js.srht):
            yield over_keys(programs.sketching(family, T, D, axis)), long, np.float32, {}
        for length in (64, 2**14):
            shape = programs.along(axis, length, 3)
            yield lambda _, x, axis=axis: js.hadamard(x, axis), shape, np.float32, {}


def main():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for function, shape, dtype, tuning in launches():
        x = rng.standard_normal(shape).astype(dtype)
        found = np.asarray(programs.with_kernels(function, key, x, **tuning)(key, x))
        if not (np.isfinite(found).all() and found.any()):
            raise SystemExit(f"A kernel gave zeros or NaN for data of shape {shape}.")
    print("Every program ran.")


if __name__ == "__main__":
    main()
