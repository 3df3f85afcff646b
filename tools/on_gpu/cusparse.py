"""A sparse sketch as a stored matrix, applied by cuSPARSE through CuPy."""

import importlib.util

import jax
import numpy as np
import scipy.sparse

from tools.on_gpu.rows import Unfinished
from tools.on_gpu.timing import measure


def stored(S):
    M = S.materialize(np.float32).matrix
    values, rows, columns = map(np.asarray, (M.values, M.rows, M.cols))
    return scipy.sparse.csr_matrix((values, (rows, columns)), S.shape)


def timed_product(matrix, x, axis):
    """The times, and the result on the host. Storing the matrix is not timed."""
    if jax.default_backend() == "cpu":  # SciPy stands in for a rehearsal
        return measure(lambda: lambda: np.asarray(x) @ matrix.T if axis else matrix @ np.asarray(x))
    if not importlib.util.find_spec("cupy"):
        raise Unfinished("CuPy is not installed")
    import cupy
    import cupyx.cusparse
    import cupyx.scipy.sparse

    # CuPy's `@` would first copy the data to column order. Its transpose is in that order already.
    M, transposed = cupyx.scipy.sparse.csr_matrix(matrix), cupy.from_dlpack(x).T
    timing, found = measure(
        lambda: lambda: cupyx.cusparse.spmm(M, transposed, transb=axis == 0),
        lambda _: cupy.cuda.runtime.deviceSynchronize(),
    )
    return timing, found.get().T if axis else found.get()
