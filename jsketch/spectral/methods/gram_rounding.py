"""Whether the rounding of a Gram matrix G = AᴴA + E matters.

docs/derivations.md#the-gram-method derives these tests. The estimators share them: they take NumPy
arrays too, and then compile nothing.
"""

from collections.abc import Callable
from typing import Any

from jsketch.linalg import dot, epsilon
from jsketch.operators import Operator
from jsketch.spectral.results import ROUNDING

PROBES = 8


def allowed_shift(s: Any, tol: Any, eps: float) -> Any:
    """Returns half of the error that `tol` allows in each squared value."""
    slack = tol * s + ROUNDING * eps * s[0]
    return slack * s.clip(min=slack)


def _diagonal(G: Any) -> Any:
    """Returns G's real diagonal, as a slice. Under `vmap`, `diagonal` compiles to three loops."""
    return G.reshape(-1)[:: len(G) + 1].real


def random_shift(G: Any, V: Any, rounding: float) -> Any:
    """How far the eigenvalues move if |Eᵢⱼ| is `rounding` · √(GᵢᵢGⱼⱼ), with random signs."""
    return rounding * (_diagonal(G)[:, None] * abs(V) ** 2).sum(0)


def summation_bias(A: Operator) -> float:
    """The relative error that an entry of G may have, if the signs are not random.

    On sorted or repetitive data the roundings of a sum share a sign, so they add up, to half an
    epsilon for each term. Dense terms are added in runs of a few hundred, and then the runs are.
    Blocks of out-of-core data are added in float64.
    """
    n, m = A.shape
    in_runs = 160 + (0 if A.is_out_of_core else n * m / 2**20)
    return epsilon(A) * (min(n / 2, in_runs) if A.is_dense else n / 2)


def bias_is_harmless(G: Any, V: Any, allowed: Any, bias: Any) -> Any:
    """Whether an error E with |E| ≤ bias · |G| moves no value of V by more than `allowed`.

    |vᴴEv| ≤ bias · Σ rᵢ|vᵢ|², where rᵢ = Σⱼ |Gᵢⱼ| √(Gᵢᵢ/Gⱼⱼ). That is tested for each vector, and
    for what they leave of each axis, where E may have hidden a value.
    """
    lengths = abs(_diagonal(G)) ** 0.5
    weights = abs(V) ** 2
    r = bias * lengths * (abs(G) / (lengths + (lengths == 0))[None]).sum(1)
    kept = (r[:, None] * weights).sum(0)
    others = r * (1 - weights.sum(1))
    return (kept <= allowed).all() & (others <= allowed[-1]).all()


def measured_error(
    times: Callable[[Any], Any], G: Any, V: Any, allowed: Any, probes: Any, dot: Any = dot
) -> Any:
    """About the Frobenius norm of W (AᴴA − G) W, from one product `times(Z)` = AᴴA Z.

    W⁻² has the eigenvalues `allowed` along V, and the last of them elsewhere. So a norm below one
    moves no value by more than that. The product rounds far less than G along a small value,
    since A Z is small there before the long sum begins.
    """
    scales = allowed[:, None] ** -0.5

    def weighted(Z: Any) -> Any:
        along = dot(V.conj().T, Z)
        return scales[-1:] * (Z - dot(V, along)) + dot(V, scales * along)

    Z = weighted(probes)
    return ((abs(weighted(times(Z) - dot(G, Z))) ** 2).sum() / probes.shape[1]) ** 0.5
