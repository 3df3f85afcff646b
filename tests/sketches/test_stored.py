"""Sketches that store their entries, against NumPy's products with the same matrix."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jax.test_util import check_grads

import jsketch as js
from tests.helpers import FAMILIES, assert_close, keys, random, sampling

FORMS = {
    "numpy": np.asarray,
    "csr": scipy.sparse.csr_array,
    "bcoo": lambda M: BCOO.fromdense(M, nse=M.size + 3),
    "bcsr": BCSR.fromdense,
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
both = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array], ids=["dense", "coo"])


def holed(rng, shape):
    return random(rng, shape) * (rng.random(shape) < 0.5)


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [(4, 9), (9, 4)], ids=["wide", "tall"])
@pytest.mark.parametrize("data", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@forms
def test_each_product_is_that_of_the_matrix(form, data, shape, rng):
    M = holed(rng, shape)
    A, Y = (holed(rng, (n, 3)) for n in shape[::-1])
    S = js.as_sketch(form(M))
    assert_close(S.todense(), M)
    assert_close((S @ data(A), S.apply(data(A.T), 1)), (M @ A, A.T @ M.T))
    assert_close(S.T @ data(Y), M.T @ Y)
    assert_close(S @ data(A * 1j), M @ A * 1j)


@pytest.mark.sampled
@forms
def test_it_does_what_any_sketch_does(form, key, rng):
    M, x = holed(rng, (4, 9)), random(rng, 9)
    S = pickle.loads(pickle.dumps(js.as_sketch(form(M))))
    assert_close(S.with_values(2 * S.values).todense(), 2 * M)
    assert_close(S.T.with_values(2 * S.T.values).todense(), 2 * M.T)
    assert_close(jax.jit(lambda at: S.columns(at, 5).columns(1, 3) @ x[:3])(2), M[:, 3:6] @ x[:3])
    outer = js.gaussian(key, 2, 4)
    assert_close(outer @ S @ x, outer.todense() @ M @ x)
    tree = [x[:6].reshape(2, 3), x[6:]]
    assert_close(js.sketch_tree(S, tree), M @ x)
    assert_close(js.unsketch_tree(S, x[:4], tree)[1], (x[:4] @ M)[6:])
    assert js.as_sketch(S) is S


@pytest.mark.slow
@both
def test_a_large_host_array_goes_through_in_blocks(form, rng):
    M, A = holed(rng, (3, 300_001)), rng.integers(0, 9, (300_001, 40), np.int8)
    assert_close(js.as_sketch(form(M)) @ A, np.float64(M) @ A, 1e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("family", FAMILIES)
def test_explicit_is_the_same_matrix_and_sparse_for_a_sparse_family(family, key):
    S = family(key, 6, 20)
    M = np.asarray(S.todense())
    views = (S, M), (S.materialize().T, M.T), (S.columns(3, 9).T.columns(1, 4), M[1:5, 3:12].T)
    for view, expected in views:
        stored = view.explicit()
        assert_close(stored.todense(), expected)
        assert (stored.values.ndim == 1) == (family in (js.sparse_sign, js.countsketch, sampling))


@pytest.mark.sampled
@both
def test_values_keep_their_dtype_and_results_take_the_data_s(form, x64):
    S = js.as_sketch(form(np.eye(2, 3, dtype=np.float32)))
    assert S.explicit().values.dtype == S.T.explicit().values.dtype == np.float32
    assert (S @ np.ones(3)).dtype == np.float64
    assert (S.explicit(np.float64) @ np.ones(3, np.float32)).dtype == np.float32


@both
def test_the_matrix_is_copied(form):
    M = form(np.eye(2, 3, dtype=np.float32))
    S = js.as_sketch(M)
    (M.data if scipy.sparse.issparse(M) else M)[:] = 7
    assert np.asarray(S.values).sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize("d", [7, 5000], ids=["short", "mostly empty"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_derivatives_in_the_values_and_the_data(sparse, d, rng, x64):
    """Both matrices have duplicates and padding, and some columns are empty."""
    places = [[0, 0], [2, 0], [2, 0], [1, 6], [1, 3], [3, d]]
    S = js.as_sketch(BCOO((jnp.ones(6), jnp.array(places)), shape=(3, d)))
    index = jnp.array([[0, 1], [0, 1], [0, 0], [6, 1], [5, 0], [d, 2]])

    def product(values, entries):
        A = BCOO((entries, index), shape=(d, 2))
        return S.with_values(values) @ (A if sparse else A.todense())

    v, a = (jnp.asarray(random(rng, 6, np.float64)) for _ in range(2))
    M = BCOO((v, jnp.array(places)), shape=(3, d)).todense()
    assert_close(product(v, a), M @ BCOO((a, index), shape=(d, 2)).todense())
    check_grads(jax.jit(lambda *args: jnp.sin(product(*args))), (v, a), 2)
    assert_close(
        jax.vmap(product, (0, None))(jnp.stack([v, 2 * v]), a)[1], 2 * product(v, a), 1e-12
    )


@pytest.mark.parametrize(
    "sparse", [pytest.param(False, marks=pytest.mark.slow), True], ids=["dense", "sparse"]
)
def test_the_gradient_of_a_countsketch_takes_the_data_and_o_of_d(sparse, key):
    t, d, m = 1000, 2_000_000, 16 if not sparse else 1000
    S = jax.eval_shape(lambda: js.countsketch(key, t, d).explicit())
    A = jax.ShapeDtypeStruct((d, m), np.float32)
    if sparse:
        A = jax.eval_shape(lambda: BCOO((jnp.ones(d), jnp.zeros((d, 2), int)), shape=(d, m)))
    loss = jax.value_and_grad(lambda values, S, A: ((S.with_values(values) @ A) ** 2).sum())
    used = jax.jit(loss).lower(S.values, S, A).compile().memory_analysis().temp_size_in_bytes
    assert used <= 4 * 20 * d  # the dense sketch alone has 1000 d entries


def test_a_very_long_sparse_sketch_takes_no_memory_for_its_empty_columns():
    d = 2**30
    S = js.as_sketch(scipy.sparse.coo_array(([2.0, 3.0], ([0, 1], [5, d - 1])), (2, d)))
    A = scipy.sparse.coo_array(([1.0, 5.0], ([d - 1, 6], [0, 0])), (d, 1))
    program = jax.jit(lambda S: S @ A).lower(S).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**20
    assert program(S).tolist() == [[0], [3]]


@pytest.mark.slow
def test_a_batch_of_sketches_needs_vmap(rng):
    x = random(rng, 9)
    for family in (js.countsketch, js.gaussian):
        batch = jax.vmap(lambda key, family=family: family(key, 4, 9).explicit())(keys(3))
        assert_close(jax.vmap(lambda S: S @ x)(batch)[2], family(keys(3)[2], 4, 9) @ x)
        with pytest.raises(ValueError, match="vmap"):
            batch @ x


@pytest.mark.slow
def test_optax_finds_the_values_that_least_squares_does(key, rng):
    S = js.countsketch(key, 4, 12).explicit()
    A, best = random(rng, (12, 30)), random(rng, 12)
    target = (np.asarray(S.todense() != 0) * best) @ A
    optimizer = optax.adam(0.1)

    def step(carry, _):
        values, state = carry
        slope = jax.grad(lambda v: ((S.with_values(v) @ A - target) ** 2).sum())(values)
        updates, state = optimizer.update(slope, state)
        return (values + updates, state), None

    (values, _), _ = jax.lax.scan(step, (S.values, optimizer.init(S.values)), length=400)
    assert_close(values, best, 1e-3)


def test_wrong_arguments(key):
    lazy, S = js.countsketch(key, 2, 3), js.as_sketch(np.ones((2, 3)))
    for view in (lazy, lazy.T, S @ lazy.T):
        with pytest.raises(AttributeError, match=r"explicit\(\)"):
            _ = view.values
        with pytest.raises(TypeError, match=r"explicit\(\)"):
            view.with_values(np.ones(3))
    with pytest.raises(ValueError, match=r"\(2, 3\).*\(3,\)"):
        S.with_values(np.ones(3))
    for make in (js.as_sketch, S.with_values):
        with pytest.raises(TypeError, match="real"):
            make(np.ones((2, 3), complex))
    with pytest.raises(ValueError, match="must be a matrix"):
        js.as_sketch(np.ones(3))
    with pytest.raises(TypeError, match="as_sketch"):
        js.embed(key, np.ones((2, 3)), t=2, sketch=lambda _, t, d: np.ones((t, d)))


def test_a_subclass_may_have_a_field_named_values():
    @dataclasses.dataclass(frozen=True)
    class Diagonal(js.Sketch):
        values: float
        length: int

    assert Diagonal(2.0, 3).values == 2
