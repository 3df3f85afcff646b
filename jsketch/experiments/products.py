"""The error of the approximate product against the sketch size."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch import inputs, linalg
from jsketch.execution import compiled, entry_point, pytree
from jsketch.execution import static as static_field
from jsketch.experiments.results import Results
from jsketch.experiments.runner import MEMORY, padded_trial, run
from jsketch.matmul.factors import dominant_subspace, factors
from jsketch.matmul.operands import exact_product, operands
from jsketch.matmul.product import deflation
from jsketch.matmul.sampled import importance, stored_operands
from jsketch.norms import frobenius_norm
from jsketch.operators import DenseOperator, Operator
from jsketch.sketches import (
    Sketch,
    SketchMaker,
    build,
    fast_jl,
    gaussian,
    is_family,
    rademacher,
    sampling,
    sparse_sign,
    srht,
    subkey,
)
from jsketch.spectral.svd import truncated_svd
from jsketch.types import ArrayLike, MatrixLike, Norm

_NESTED = (gaussian, rademacher, srht, fast_jl)  # a smaller one is the first rows of a larger
_MEASURES = {
    "spectral": "‖C − XY‖₂ / (‖X‖₂ ‖Y‖₂)",
    "frobenius": "‖C − XY‖_F / (‖X‖_F ‖Y‖_F)",
}


class _Problem(NamedTuple):
    X: Operator
    Y: Operator
    exact: Array
    norms: Array  # of X and of Y
    weights: Any  # for importance sampling, and otherwise None


@entry_point
def error_vs_t(
    key: Array,
    X: MatrixLike,
    Y: MatrixLike,
    ts: ArrayLike,
    *,
    trials: int,
    sketch: SketchMaker | Literal["importance"] | None = None,
    norm: Norm = "spectral",
    deflate: int = 0,
    static: bool = False,
    memory: int = MEMORY,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Results:
    """Measures the relative error of `approx_matmul` at each sketch size, over independent trials.

    Use it to choose a size or to compare families of sketches on your own data, and draw the result
    with `plot`. It forms the exact product X Y once, to compare with. To measure any other
    function, use `sweep`.

    All sizes and trials run under `vmap` in one compiled program, unless `static` is set. Each
    trial uses one key for all its sizes, so its errors at different sizes are correlated.

    Args:
        key: a PRNG key.
        X: an (n, d) dense or sparse matrix, or an operator.
        Y: a (d, m) dense or sparse matrix, or an operator.
        ts: the sketch sizes, as a list of positive integers.
        trials: the number of runs at each size.
        sketch: the family, as a function `(key, t, d) -> Sketch`. The default is `sparse_sign`.
            `"importance"` measures `sampled_matmul` instead. A function of your own gets a traced
            `t`, unless `static` is set.
        norm: `"spectral"` or `"frobenius"`. The error of an estimate C is ‖C − XY‖ / (‖X‖ ‖Y‖) in
            that norm.
        deflate: how many of the t dimensions go to a dominant subspace that is multiplied exactly,
            as in `approx_matmul`. It must be below `min(ts)`, and 0 with `"importance"`.
        static: whether `sketch` gets `t` as a Python int, which compiles a program for each size. A
            family that makes an array of t rows needs `static=True`. The trials have the same keys
            either way.
        memory: about how many bytes a batch of runs may take on each device.
        devices: the devices that share the trials. The default is all local devices.
        progress: whether to show a progress bar. By default, long runs show one on a terminal.

    Returns:
        `Results`, with `errors` of shape (len(ts), trials). Without `deflate`, its `theory` holds a
        predicted curve.

    Example:
        >>> X = jnp.ones((4, 1000))
        >>> results = js.experiments.error_vs_t(key, X, X.T, [10, 1000], trials=20)
        >>> bool(results.median[1] < results.median[0])
        True
    """
    key = inputs.key(key)
    ts = inputs.sizes(ts)
    norm = inputs.choice("norm", norm, Norm)
    sampled = isinstance(sketch, str) and bool(
        inputs.choice("sketch", sketch, Literal["importance"])
    )
    X, Y, _ = stored_operands(X, Y) if sampled else operands(X, Y, transient=False)
    deflate = deflation(deflate, X, int(ts.min()))
    if sampled and deflate:
        raise ValueError(f"deflate must be 0 with importance sampling, got {deflate}.")
    maker: Any = None if sampled else sparse_sign if sketch is None else sketch
    problem, theory = _prepare(key, X, Y, ts, norm=norm, sampled=sampled)

    def errors_at(sizes: np.ndarray) -> Array:
        trial: Any = _Trial(problem, maker, norm, deflate, int(sizes.max()), bool(static))
        if not (sampled or is_family(maker)):  # a user's function is traced anew at each call
            trial = padded_trial(functools.partial(_on_problem, trial), key, trial.rows, problem)
        return run(key, trial, sizes, trials, memory, devices, progress)  # type: ignore[no-any-return]

    errors = jnp.vstack([errors_at(t) for t in ts[:, None]]) if static else errors_at(ts)
    label = (
        "importance sampling"
        if sampled
        else getattr(getattr(maker, "func", maker), "__name__", "sketch")
    )
    label = label.strip("<>") + (f", deflate={deflate}" if deflate else "")
    return Results(jax.device_put(ts), errors, {} if deflate else theory, label, _MEASURES[norm])


def _spectral(key: Array, A: Operator) -> Array:
    """Returns the spectral norm of A."""
    if isinstance(A, DenseOperator) and min(A.shape) <= 256:
        return linalg.largest_singular_value(A.data)
    return truncated_svd(key, A, 1e-4, k=1).s[0]


@compiled
def _prepare(
    key: Array, X: Operator, Y: Operator, ts: Any, *, norm: str, sampled: bool
) -> tuple[_Problem, dict[str, Array]]:
    """Returns what all trials share, such as the exact product, and the theory curve."""
    key = subkey(key, 2**32 - 1)  # no trial has this number
    weights = importance(X, Y) if sampled else None
    exact = exact_product(X, Y)
    x, y = frobenius_norm(subkey(key, 0), X), frobenius_norm(subkey(key, 1), Y)
    ts = ts.astype(x.dtype)
    if norm == "spectral":
        top_x, top_y = _spectral(subkey(key, 2), X), _spectral(subkey(key, 3), Y)
        a, b = linalg.ratio(x, top_x), linalg.ratio(y, top_y)  # roots of the stable ranks
        norms = top_x, top_y
        theory = {"stable-rank law": (a + b) / jnp.sqrt(ts) + a * b / ts}
    else:
        norms = (x, y)
        aligned = linalg.ratio(linalg.ratio(linalg.norm(exact), x), y) ** 2
        if weights is None:
            theory = {"Gaussian root mean square": jnp.sqrt((1 + aligned) / ts)}
        else:
            theory = {"sampling root mean square": linalg.root((weights.sum() ** 2 - aligned) / ts)}
    return _Problem(X, Y, exact, jnp.stack(norms), weights), theory


def _on_problem(trial: "_Trial", problem: _Problem, key: Array, t: Array) -> Array:
    return dataclasses.replace(trial, problem=problem)(key, t)


def _built(family: SketchMaker, key: Array, t: Array | int, rows: int, d: int) -> Sketch:
    """Builds the sketch, and advises `static=True` if the family fails only for a traced t.

    A traced t makes a family fail in many ways, so a second call with an int tells the cause.
    """
    try:
        return build(family, key, t, d)
    except Exception as cause:
        if isinstance(t, int):
            raise
        jax.eval_shape(functools.partial(build, family, t=rows, d=d), key)
        raise TypeError(
            "this sketch needs t as a Python int, but error_vs_t traces t so as to compile once. "
            "Pass static=True."
        ) from cause


@pytree
class _Trial:
    """One run of the experiment. Its sketch has `rows` rows, of which only t are in use."""

    problem: _Problem
    sketch: SketchMaker | None = static_field()
    norm: str = static_field()
    deflate: int = static_field()
    rows: int = static_field()
    uses_all_rows: bool = static_field()

    def __call__(self, key: Array, t: Array | int) -> Array:
        """Returns the relative error of the product at size t."""
        X, Y, exact, norms, weights = self.problem
        t = self.rows if self.uses_all_rows else t
        rows = self.rows - self.deflate
        d = X.shape[1]
        k = self.deflate
        if self.sketch is None or self.sketch in _NESTED:
            # Nothing before the mask depends on t, so vmap sketches once for all sizes.
            S = sampling(key, rows, weights) if self.sketch is None else self.sketch(key, rows, d)
            left, right = factors(S, X, Y, dominant_subspace(key, X, Y, k=k))
            index = np.arange(k + rows)
            left = left * jnp.where(index < k, 1, (index < t) * (rows / (t - k))).astype(
                norms.dtype
            )
        else:
            with inputs.padded_to(rows):
                S = _built(self.sketch, key, t - k, rows, d)
                left, right = factors(S, X, Y, dominant_subspace(key, X, Y, k=k))
        E = linalg.dot(left, right) - exact
        error = (
            _spectral(subkey(key, 1), DenseOperator(E))
            if self.norm == "spectral"
            else linalg.norm(E)
        )
        return linalg.ratio(linalg.ratio(error, norms[0]), norms[1])
