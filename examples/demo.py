"""Approximates the Gram matrix of real data, and measures the error and the speed-up."""

import argparse
import functools
import gzip
import io
import pathlib
import re
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse
from common import finish, least_times, panels, photo_patches
from jax.experimental.sparse import BCOO
from matplotlib import pyplot

import jsketch as js

NUMBERS = re.compile(r"(?:[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?(?:[ \t]+|$))+", re.ASCII)


def read_matrix_market(path):
    """SciPy's reader wants plain bytes and Unix lines, which editors and Windows do not keep to."""
    raw = gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()
    text = raw.decode("utf-8-sig")
    lines = [line.strip() for line in re.split(r"[\r\n]+", text) if line.strip()]
    for line in lines:  # SciPy reads "1,5" as 1
        if not line.startswith("%") and not NUMBERS.fullmatch(line):
            raise ValueError(f"the line {line[:60]!r} must hold only numbers such as 12 or -1.5e3")
    return scipy.io.mmread(io.StringIO("\n".join([*lines, ""])), spmatrix=False)


def load(path):
    if path.suffix.lower() == ".npy":
        A = np.load(path)
    elif path.name.lower().endswith((".mtx", ".mtx.gz")):
        A = read_matrix_market(path)
    else:
        raise ValueError("its name must end in .npy, .mtx or .mtx.gz")
    if A.ndim != 2 or A.dtype.kind not in "biufc" or 0 in A.shape:
        raise ValueError(f"it must hold a matrix of numbers, not {A.dtype} of shape {A.shape}")
    A = A.astype(np.complex64 if A.dtype.kind == "c" else np.float32)
    values = A.data if scipy.sparse.issparse(A) else A
    if not np.isfinite(values).all() or not values.any():
        raise ValueError("its entries must be finite in float32, and not all zero")
    if min(A.shape) > 20_000:
        raise ValueError(f"its shape is {A.shape}, and the Gram matrix would be too large")
    return A if A.shape[0] >= A.shape[1] else A.T


def device_name():
    device, status = jax.devices()[0], js.kernel_status()
    if device.platform == "cpu":
        return f"CPU. Kernels: {status.isa if status.native else status.reason}"
    kernels = f". CUDA kernels: {status.cuda}" if device.platform == "gpu" else ""
    return device.device_kind + kernels


def on_device(M):
    """The data moves before anything is timed. A CPU reads SciPy's matrices where they lie."""
    if not scipy.sparse.issparse(M):
        return jnp.array(M)
    return M if jax.default_backend() == "cpu" else BCOO.from_scipy_sparse(M)


def exact_product(left, right, X, Y):
    """Who multiplies, and the call. It has the device and the precision of `approx_matmul`."""
    if scipy.sparse.issparse(left):
        return "SciPy on the CPU", lambda: left @ right
    if jax.default_backend() == "cpu":
        return "NumPy", lambda: left @ right
    return "JAX on that device, at full precision", lambda: jnp.matmul(X, Y, precision="highest")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=pathlib.Path, help="a .npy or .mtx matrix")
    parser.add_argument("--out", type=pathlib.Path, default="demo.png", help="where the plot goes")
    arguments = parser.parse_args()
    # A card needs more work to fill it, and more rounds to raise its clock.
    side, rounds = (20, 2) if jax.default_backend() == "cpu" else (32, 20)
    try:
        A = load(arguments.file) if arguments.file else photo_patches(65536, side)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        parser.error(f"cannot use {arguments.file}: {error}")

    (d, n), key = A.shape, jax.random.key(0)
    sparse = scipy.sparse.issparse(A)
    left, right = (A.T.conj().tocsr(), A.tocsr()) if sparse else (A.T.conj().copy(), A)
    X, Y = on_device(left), on_device(right)
    print(f"Data: {arguments.file or 'photo patches'}. Product: {n} x {d} by {d} x {n}.")
    print(f"Device: {device_name()}")
    library, product = exact_product(left, right, X, Y)
    (exact_time,), exact = least_times([product], rounds), product()
    exact = exact.toarray() if sparse else exact
    print(f"Exact product in {library}: {1e3 * exact_time:.3g} ms\n")

    print(f"{'t':>6} {'error':>9} {'time':>10} {'speed-up':>9}")
    ts = sorted({max(1, min(d // 2, 4096) >> i) for i in range(5)})
    times = least_times([functools.partial(js.approx_matmul, key, X, Y, t=t) for t in ts], 25)
    size, errors, gains = js.spectral_norm(key, exact), [], exact_time / times
    for t, taken in zip(ts, times, strict=True):
        trials = (js.approx_matmul(k, X, Y, t=t) for k in jax.random.split(key, 32))
        errors.append(np.mean([js.spectral_norm(key, C - exact) / size for C in trials]))
        print(f"{t:>6} {errors[-1]:>9.4f} {1e3 * taken:>7.2f} ms {exact_time / taken:>8.2f}x")
    print("\nThe error is ||C - XY|| / (||X|| ||Y||) in the spectral norm, the mean of 32 keys.")
    if max(gains) < 1:
        print("This product is too small or too sparse for sketching to pay.")

    first, second = panels(2)
    first.loglog(ts, errors, "o-", label="measured")
    first.loglog(ts, np.mean(errors * np.sqrt(ts)) / np.sqrt(ts), "k--", label="1/√t")
    finish(
        first,
        f"Error of a {n} × {d} × {n} product",
        "sketch size t (rows)",
        "relative spectral error",
    )
    second.semilogx(ts, gains, "o-", label="approx_matmul")
    second.axhline(1, color="k", linestyle="--", label="exact product")
    second.set_ylim(bottom=0)
    finish(
        second,
        "Speed-up of a warm call, at the least times",
        "sketch size t (rows)",
        "times faster",
    )
    pyplot.savefig(arguments.out, dpi=100)
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
