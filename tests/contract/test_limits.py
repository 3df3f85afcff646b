"""No method forms a matrix of more than 2³¹ entries from one that is sparse or matrix-free."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.extend.core import subjaxprs

import jsketch as js
from tests.contract.cases import CASES

N = 100_000
B = np.ones(N, np.float32)
FORMS = {
    "sparse": lambda: scipy.sparse.eye_array(N, dtype=np.float32, format="csr"),
    "operator": lambda: js.operator(jnp.flip, (N, N), hermitian=True),
}
FORMING = {
    "eigh": lambda k, A: js.eigh(k, A, 1, method="direct"),
    "eigh of a high rank": lambda k, A: js.eigh(k, A, N // 2),
    "svd by gram": lambda k, A: js.svd(k, A, 1, method="gram"),
    "svd": lambda k, A: js.svd(k, A, 1, method="direct"),
    "svd of a high rank": lambda k, A: js.svd(k, A, N // 2),
    "pca by gram": lambda k, A: js.pca(k, A, 1, method="gram"),
    "pca": lambda k, A: js.pca(k, A, 1, method="direct"),
    "polar": lambda _, A: js.polar(A),
    "nuclear_norm": lambda k, A: js.nuclear_norm(k, A, method="direct"),
    "nuclear_rank": lambda k, A: js.nuclear_rank(k, A, method="direct"),
    "solve_psd": lambda k, A: js.solve_psd(k, A, B, method="direct"),
    "logdet": lambda k, A: js.logdet(k, A, method="direct"),
    "apply_function": lambda _, A: js.apply_function(jnp.exp, A, B, method="direct"),
    "trace_function": lambda k, A: js.trace_function(k, jnp.exp, A, method="direct"),
    "spectral_density": lambda k, A: js.spectral_density(k, A, method="direct"),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@forms
@pytest.mark.parametrize("call", FORMING.values(), ids=FORMING)
def test_a_method_that_forms_the_matrix_names_the_limit(call, form, key):
    with pytest.raises(ValueError, match=r"limit of 2\*\*31 entries"):
        jax.eval_shape(lambda key: call(key, form()), key)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gram", "direct"])
def test_the_search_for_a_rank_names_the_limit(method, key):
    with pytest.raises(ValueError, match=r"limit of 2\*\*31 entries"):
        js.svd(key, FORMS["sparse"](), error=0.5, method=method)


def largest(jaxpr):
    own = [getattr(x.aval, "size", 0) for step in jaxpr.eqns for x in step.outvars]
    return max([0, *own, *map(largest, subjaxprs(jaxpr))])


@pytest.mark.slow
@forms
@pytest.mark.parametrize("case", [c for c in CASES if c.operators], ids=lambda case: case.name)
def test_every_function_keeps_within_the_limit_or_refuses(case, form, key):
    try:
        traced = jax.make_jaxpr(lambda key: case.call(key, form()))(key)
    except ValueError as error:
        assert "limit of 2**31" in str(error) or "nystrom" in str(error)
    else:
        most = largest(traced.jaxpr)  # a few cases multiply their factors out themselves
        assert most <= max(2**31, *(x.size for x in traced.out_avals))
