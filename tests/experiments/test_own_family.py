"""`error_vs_t` with a family that the user wrote."""

import jax
import numpy as np
import pytest

import jsketch as js
from jsketch.sketches import subkey
from tests.helpers import assert_close, random


def uniform(key, t, d):
    return js.as_sketch(jax.random.uniform(key, (t, d), minval=-1) * (3 / t) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("deflate", [0, 2])
def test_static_gives_the_errors_of_direct_calls(deflate, key, rng):
    X = random(rng, (4, 60))
    options = {"sketch": uniform, "deflate": deflate}
    found = js.experiments.error_vs_t(key, X, X.T, [9, 5], trials=2, static=True, **options)
    assert found.label.startswith("uniform") and found.errors.shape == (2, 2)
    for i, t in enumerate([9, 5]):
        C = js.approx_matmul(subkey(key, 1), X, X.T, t=t, **options)
        error = np.linalg.norm(C - X @ X.T, 2) / np.linalg.norm(X, 2) ** 2
        assert_close(found.errors[i, 1], error, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sketch", [js.gaussian, None, "importance"])
def test_static_changes_no_error_of_ours(sketch, key, rng):
    X = random(rng, (4, 60))
    traced, static = (
        js.experiments.error_vs_t(key, X, X.T, [5, 9], trials=2, sketch=sketch, static=static)
        for static in (False, True)
    )
    assert_close(static.errors, traced.errors, 1e-4)


def test_only_a_family_that_needs_a_python_t_is_told_of_static(key):
    def errors(family):
        X = np.ones((2, 6))
        js.experiments.error_vs_t(key, X, X.T, [2, 4], trials=2, sketch=family, norm="frobenius")

    trained = {4: js.as_sketch(np.ones((4, 6)))}
    for family in (uniform, lambda _, t, d: trained[t], lambda _, t, d: js.as_sketch(np.eye(t, d))):
        with pytest.raises(TypeError, match=r"error_vs_t.*static=True"):
            errors(family)
    with pytest.raises(TypeError, match="must return a Sketch"):
        errors(lambda *_: None)
