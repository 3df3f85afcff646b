"""Tests whether the rounding error E of a computed Gram matrix G = AᴴA + E matters.

docs/derivations.md#the-gram-method derives these tests. The scikit-learn estimators use them too,
on NumPy arrays, for which the tests compile nothing.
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
    """Returns how far rounding errors of random sign move the eigenvalue of each column of V.

    The errors are taken to have the size |Eᵢⱼ| = `rounding` · √(GᵢᵢGⱼⱼ).
    """
    return rounding * (_diagonal(G)[:, None] * abs(V) ** 2).sum(0)


def summation_bias(A: Operator) -> float:
    """Returns the relative error that an entry of G may have if its roundings share a sign.

    On sorted or repetitive data the roundings of a sum share a sign, so they add up, to half an
    epsilon for each term. Dense terms are added in runs of a few hundred, and then the runs are.
    Blocks of out-of-core data are added in float64.
    """
    n, m = A.shape
    in_runs = 160 + (0 if A.is_out_of_core else n * m / 2**20)
    return epsilon(A) * (min(n / 2, in_runs) if A.is_dense else n / 2)


def bias_is_harmless(G: Any, V: Any, allowed: Any, bias: Any) -> Any:
    """Returns whether no error E with |E| ≤ bias · |G| moves an eigenvalue beyond `allowed`.

    The bound is |vᴴEv| ≤ bias · Σ rᵢ|vᵢ|², where rᵢ = Σⱼ |Gᵢⱼ| √(Gᵢᵢ/Gⱼⱼ). It is tested for each
    column v of V. It is also tested for the part of each coordinate axis outside the span of V,
    where E may have hidden an eigenvalue.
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
    """Estimates the Frobenius norm of W (AᴴA − G) W, from one product `times(Z)` = AᴴA Z.

    W⁻² has the eigenvalues `allowed` along V, and `allowed[-1]` elsewhere. So if the norm is below
    one, the error of G moves no eigenvalue by more than is allowed. Along a small singular value
    the product has far less rounding than G, since A Z is small there before the long sum begins.
    """
    scales = allowed[:, None] ** -0.5

    def weighted(Z: Any) -> Any:
        along = dot(V.conj().T, Z)
        return scales[-1:] * (Z - dot(V, along)) + dot(V, scales * along)

    Z = weighted(probes)
    return ((abs(weighted(times(Z) - dot(G, Z))) ** 2).sum() / probes.shape[1]) ** 0.5
