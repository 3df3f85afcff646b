import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jsketch as js
from tests.contract.test_compiling import nothing_compiled
from tests.helpers import assert_close, flax_nnx, random


def model(params, x):
    return jnp.tanh(x @ params["w"]) * params["scale"]


def cross_entropy(out, y):
    return -jnp.take_along_axis(jax.nn.log_softmax(out), y[:, None], 1).mean()


def loss(params, x, y, decay=0.0):
    return cross_entropy(model(params, x), y) + decay * (params["w"] ** 2).sum()


def problem(rng, count=103):
    params = {"scale": jnp.float32(2), "w": jnp.asarray(random(rng, (4, 3)))}
    return params, random(rng, (count, 4)), rng.integers(0, 3, count)


def exact_hessian(loss, params):
    flat, unravel = ravel_pytree(params)
    return jax.jit(jax.hessian(lambda p: loss(unravel(p))))(flat)


@pytest.mark.sampled
@pytest.mark.parametrize("batch_size", [25, None, 1, 500])
def test_batches_give_the_matrix_of_the_mean(batch_size, rng):
    params, x, y = problem(rng)
    H = js.hessian(loss, params, x, y, 0.1, batch_size=batch_size)
    assert_close(H.todense(), exact_hessian(lambda p: loss(p, x, y, 0.1), params))

    flat, unravel = ravel_pytree(params)
    J, p = jax.jacfwd(lambda v: model(unravel(v), x))(flat), jax.nn.softmax(model(params, x))
    middle = p[:, :, None] * (np.eye(3) - p[:, None])
    G = js.gauss_newton(model, cross_entropy, params, x, y, batch_size=batch_size)
    assert_close(G.todense(), np.einsum("nai,nab,nbj->ij", J, middle, J) / len(x))


def test_memory_is_that_of_one_batch():
    def product(w, x):
        return js.hessian(lambda w, x: jnp.tanh(x @ w).mean(), w, x, batch_size=50) @ w.ravel()

    w, x = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2, 300), (20_000, 2)))
    for function in (product, jax.grad(lambda w, x: (product(w, x) ** 2).sum())):
        used = jax.jit(function).lower(w, x).compile().memory_analysis().temp_size_in_bytes
        assert used < 20_000 * 300 * 4 / 10


def test_new_data_and_parameters_compile_nothing(rng):
    def products(decay):
        params, x, y = problem(rng)
        H = js.hessian(loss, params, x, y, decay, batch_size=25)
        G = js.gauss_newton(model, cross_entropy, params, x, y, batch_size=25)
        return H.unravel((H - decay * G).shifted(decay) @ H.ravel(params))

    first = products(0.1)
    with nothing_compiled():
        second = products(0.2)
    assert not np.allclose(first["w"], second["w"])


def test_gradients_reach_the_parameters_and_the_data(rng):
    params, x, y = problem(rng, 7)

    def batched(params, x):
        return js.hessian(loss, params, x, y, batch_size=3).todense()

    def plain(params, x):
        return exact_hessian(lambda p: loss(p, x, y), params)

    found, true = (
        jax.jit(jax.grad(lambda *a, H=H: (H(*a) ** 2).sum(), (0, 1)))(params, x)
        for H in (batched, plain)
    )
    assert_close(found, true, 1e-4)


def test_leaves_that_are_no_variables_stay_fixed():
    params = {"name": "net", "f": jnp.sin, "count": np.arange(2), "w": np.ones(2), "b": 3.0}
    H = js.hessian(lambda p: (p["f"](p["w"]) * p["count"]).sum() + p["b"] ** 2, params)
    assert_close(H.todense(), np.diag([2, 0, -np.sin(1)]))
    assert H.ravel({"w": [4.0, 5.0] * np.ones(2), "b": 6.0}).tolist() == [6, 4, 5]
    back = H.unravel(jax.jit(lambda H: H @ jnp.ones(3))(H))
    assert (back["name"], back["f"], back["count"].tolist(), back["b"]) == (
        "net",
        jnp.sin,
        [0, 1],
        2,
    )


@pytest.mark.usefixtures("either_custom_vjp")
def test_gauss_newton_through_a_custom_vjp():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, g: (y * g,))
    G = js.gauss_newton(
        lambda w, _: exp(w), lambda out, _: out @ out, np.float32([0, 1]), None, None
    )
    assert_close(G.todense(), np.diag(2 * np.exp([0, 2])))


def test_an_equinox_model(key, rng):
    import equinox as eqx

    layers = [eqx.nn.MLP(4, 3, 5, 1, jnp.tanh, key=key), eqx.nn.Dropout(0.5, inference=True)]
    net, (_, x, y) = eqx.nn.Sequential(layers), problem(rng)

    def loss(net, x, y):
        return cross_entropy(jax.vmap(net)(x), y)

    H, (arrays, rest) = js.hessian(loss, net, x, y, batch_size=25), eqx.partition(net, eqx.is_array)
    assert_close(H.todense(), exact_hessian(lambda p: loss(eqx.combine(p, rest), x, y), arrays))
    assert eqx.tree_equal(H.unravel(H.ravel(arrays)), net)


@pytest.mark.sampled
@pytest.mark.parametrize("api", ["linen", "nnx"])
def test_a_flax_model(api, key, rng):
    from flax import linen

    _, x, y = problem(rng)
    if api == "linen":
        net = linen.Sequential([linen.Dense(5), linen.gelu, linen.Dense(3)])
        params, apply = net.init(key, x), net.apply
    else:
        nnx = flax_nnx()
        params = nnx.Sequential(
            nnx.Linear(4, 5, rngs=nnx.Rngs(0)), nnx.gelu, nnx.Linear(5, 3, rngs=nnx.Rngs(1))
        )
        apply = nnx.Sequential.__call__

    def loss(params, x, y):
        return cross_entropy(apply(params, x), y)

    H = js.hessian(loss, params, x, y, batch_size=25)
    assert_close(H.todense(), exact_hessian(lambda p: loss(p, x, y), params))


@pytest.mark.slow
def test_an_nnx_model_varies_only_its_parameters_and_each_only_once(rng):
    nnx = flax_nnx()
    rngs, x = nnx.Rngs(0), random(rng, (12, 4))
    first, norm = nnx.Linear(4, 8, rngs=rngs), nnx.BatchNorm(8, rngs=rngs)
    shared, last = nnx.Linear(8, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)

    def loss(net, x):
        return (net(x) ** 2).mean()

    assert js.hessian(loss, nnx.Sequential(first, norm, last), x).shape == (65, 65)
    net = nnx.Sequential(first, norm, shared, jnp.tanh, shared, last)
    graph, params, rest = nnx.split(net, nnx.Param, ...)
    true = exact_hessian(lambda p: loss(nnx.merge(graph, p, rest, copy=True), x), params)
    H = js.hessian(loss, net, x)
    assert_close(H.todense(), true, 1e-4)
    assert not norm.mean[...].any()  # the model itself has seen no batch

    back = H.unravel(2 * H.ravel(net))
    assert back.layers[2] is back.layers[4]
    assert_close(back.layers[2].kernel[...], 2 * shared.kernel[...])
    gradient = nnx.grad(loss)(net, x)
    assert_close(H.ravel(gradient), ravel_pytree(gradient)[0])
    with pytest.raises(ValueError, match=r"nnx\.grad"):
        H.ravel(jax.tree.map(jnp.zeros_like, net))
    G = js.gauss_newton(
        lambda net, x: net(x), jnp.vdot, net, x, x[:, 0], wrt=nnx.PathContains("bias")
    )
    assert G.shape == (8 + 8 + 8 + 1,) * 2


@pytest.mark.parametrize("wrt", [{"scale": False, "w": True}, lambda path, _: path == "w/0"])
def test_wrt_picks_the_variables(wrt, rng):
    params, x, y = problem(rng)
    nested = params | {"w": [params["w"]]}
    H = js.hessian(lambda p: loss(p | {"w": p["w"][0]}, x, y), nested, wrt=wrt)
    assert_close(H.todense(), exact_hessian(lambda p: loss(p, x, y), params)[1:, 1:])
    assert_close(H.unravel(jnp.zeros(12)), {"scale": 2, "w": [np.zeros((4, 3))]})


@pytest.mark.parametrize(
    ("wrt", "error", "message"),
    [("w", TypeError, "booleans"), ([True], ValueError, "structure"), (False, ValueError, "no")],
)
def test_a_wrong_wrt_is_named(wrt, error, message):
    with pytest.raises(error, match=f"wrt.*{message}"):
        js.hessian(lambda p: p["w"].sum(), {"w": jnp.ones(2)}, wrt=wrt)


NO_MEANS = {
    "a sum beside a constant": lambda w, x: 1e9 + ((w * x) ** 2).sum(),
    "sum": lambda w, x: ((w * x) ** 2).sum(),
    "sum at its minimum": lambda w, x: ((w * x - x) ** 2).sum(),
    "coupled": lambda w, x: ((w * (x - x.mean())) ** 2).mean(),
}


@pytest.mark.sampled
@pytest.mark.parametrize("batch_size", [1, 10])
@pytest.mark.parametrize("loss", NO_MEANS.values(), ids=NO_MEANS)
def test_a_loss_that_is_no_mean_gets_a_warning(loss, batch_size):
    w, x = jnp.ones(1), jnp.arange(100.0)
    with pytest.warns(RuntimeWarning, match="not a mean over the examples") as caught:
        H = js.hessian(loss, w, x, batch_size=batch_size)
    assert caught[0].filename == __file__
    traced = jax.jit(lambda x: js.hessian(loss, w, x, batch_size=batch_size).todense())(x)
    assert_close(H.todense(), traced)
    with pytest.warns(RuntimeWarning, match="not a mean"):
        js.gauss_newton(lambda w, _: w, loss, w, None, x, batch_size=batch_size)


@pytest.mark.parametrize(("count", "size", "place"), [(4, 2, 3), (401, 2, 0), (401, 8, 400)])
def test_one_masked_example_anywhere_gets_a_warning(count, size, place):
    x, kept = 1.0 + 2 * (jnp.arange(count) // 2 % 5), jnp.arange(count) != place
    with pytest.warns(RuntimeWarning, match="not a mean"):
        js.hessian(
            lambda w, x, kept: (kept * (w * x) ** 2).sum() / kept.sum(),
            *(jnp.ones(1), x, kept),
            batch_size=size,
        )


def test_a_masked_mean_gets_a_warning_and_one_in_half_precision_none(rng):
    i = jnp.arange(100)
    with pytest.warns(RuntimeWarning, match="not a mean"):
        js.hessian(
            lambda w, x, kept: ((w * x) ** 2 * kept).sum() / kept.sum(),
            *(jnp.ones(1), i / 50, i % 10 <= i // 10),
            batch_size=10,
        )
    x = jnp.asarray(random(rng, (100, 30)), jnp.bfloat16)
    js.hessian(
        lambda w, x: (jnp.tanh(x @ w.astype(x.dtype)).astype(w.dtype) ** 2).mean(),
        *(jnp.ones(30) / 9, x),
        batch_size=14,
    )


def test_a_loss_for_one_size_of_batch_is_left_unchecked():
    H = js.hessian(
        lambda w, x: (w @ x.reshape(1, 10)).mean() ** 2, jnp.ones(1), jnp.ones(100), batch_size=10
    )
    assert H.todense() == pytest.approx(2)


def test_a_solve_evaluates_the_model_once(key):
    calls = []

    def loss(w, x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.tanh(x @ w).sum() ** 2

    x = jnp.cos(jnp.arange(800.0) ** 2).reshape(8, 100)
    H = js.hessian(loss, jnp.full(100, 0.05), x)
    found, stats = js.eigh(key, H, 1, return_stats=True)
    jax.effects_barrier()
    assert len(calls) == 1 < stats.products
    assert_close(abs(found.w[0]), np.linalg.norm(H.todense(), 2), 1e-3)
