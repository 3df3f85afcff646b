"""A `Sketch` that is passed where a matrix belongs works, or gets an error that says what to do."""

import numpy as np
import pytest

import jsketch as js
from tests.contract.cases import each
from tests.helpers import assert_close, random


@pytest.mark.sampled
@pytest.mark.parametrize("stored", [False, True], ids=["lazy", "stored"])
@pytest.mark.parametrize("family", [js.sparse_sign, js.srht])
def test_the_solvers_take_a_sketch_as_its_matrix(family, stored, key, rng):
    S = family(key, 6, 20).explicit() if stored else family(key, 6, 20)
    M, b = np.float64(S.todense()), random(rng, 20)
    assert_close(js.svd(key, S, 2).s, np.linalg.svd(M)[1][:2])
    assert_close(js.lstsq(key, S.T, b).x, np.linalg.lstsq(M.T, b)[0])
    assert_close(js.approx_matmul(key, S, S.T, t=4), js.approx_matmul(key, M, M.T, t=4))


def test_a_step_that_needs_entries_says_how_to_get_them(key):
    with pytest.raises(TypeError, match=r"got a Sketch of shape \(4, 8\).*todense"):
        js.hadamard(js.gaussian(key, 4, 8))


@pytest.mark.slow
@each(lambda case: case.name != "as_sketch")
def test_every_function(case, shape, key):
    M = case.matrix(shape)
    lazy = js.as_sketch(np.eye(len(M))) @ js.as_sketch(M)
    try:
        found = case.call(key, lazy)
    except (TypeError, ValueError) as error:
        assert "Sketch" in str(error) or "sketches" in str(error)
    else:
        found = found.todense() if isinstance(found, js.Sketch) else found
        assert_close(found, case.call(key, M), 1e-3)
