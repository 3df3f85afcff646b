"""Every public function that can be traced, on small data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jsketch as js
from jsketch.sizes import RULES
from tests.contract.cases import CASES, LARGE, SMALL
from tools.devices.compilers import array


def _tree(key, A):
    S = js.tiled(key, 8, A.size)
    return js.unsketch_tree(S, js.sketch_tree(S, [A[:3], A[3:]]), [A[:3], A[3:]])[0]


def _operator(key, A):
    return js.svd(key, js.operator(lambda x: A @ x, A.shape), 2).s


def _hessian(key, A):
    return js.trace(key, js.hessian(lambda w: jnp.tanh(A @ w).sum(), A[0]), queries=12).value


def _gauss_newton(key, A):
    def loss(out, y):
        return ((out - y) ** 2).mean()

    G = js.gauss_newton(lambda w, x: jnp.tanh(x @ w), loss, A[0], A, A[:, 0], batch_size=25)
    return js.logdet(key, G, shift=1.0, method="cg").value


def _kernel_operator(key, A):
    K = js.kernel_operator(lambda x, z: jnp.exp(-jnp.sum((x - z) ** 2)), A)
    return js.solve_psd(key, (2 * K + K.T).shifted(1.0), A[:, 0], method="cg").x


def _matern(key, A):
    K = js.distance_kernel(lambda r2: jnp.exp(-jnp.sqrt(r2)), A)
    how = {"shift": 1.0, "method": "cg", "preconditioner": js.preconditioner(key, K, shift=1.0)}
    return A[:, 0] @ js.solve_psd(key, K, A[:, 0], **how).x + js.logdet(key, K, **how).value


def _sparse(key, A):
    from jax.experimental.sparse import BCOO

    index = np.stack(np.unravel_index(np.arange(0, A.size, 7), A.shape), 1).astype(np.int32)
    M = BCOO((A.ravel()[::7], index), shape=A.shape)
    return sum(family(key, 8, len(A)) @ M for family in (js.tiled, js.sparse_sign, js.srht))


def _training(key, A):
    optimizer = optax.chain(js.optim.compress(key, 4), js.optim.low_rank(key, optax.adam(0.1), 2))
    slope = jax.grad(lambda w: jnp.tanh(js.sketched_dot(key, A, w, t=16)).sum())(A.T)
    return optimizer.update(slope, optimizer.init(slope))[0]


def _example_gradients(key, A):
    def loss(params, x, token):
        h = x @ params["dense"] + params["table"][token[None]]
        layer = jax.checkpoint(lambda h, w: (jnp.tanh(h @ w), None))
        return jax.lax.scan(layer, h, params["stack"])[0].sum()

    params = {"dense": A[:40], "table": A, "stack": jnp.stack([A[:40], A[-40:]])}
    S = js.layerwise(key, 32, params)
    return js.sketch_gradients(S, loss, params, A, jnp.arange(len(A)), batch_size=24)


def _traced_sizes(key, A):
    """The product is of factors that are large enough to be worth a sketch."""
    eps, X = jax.nn.sigmoid(A[0, 0]), jnp.tile(A, (8, 32))
    sizes = [js.sketch_size(key, A, eps=eps, rule=rule) for rule in RULES]
    points = js.embed(key, X, eps=eps, error="additive", max_t=256).points
    products = jax.vmap(lambda X: js.approx_matmul(key, X, X.T, eps=eps))(jnp.stack([X, X**2]))
    return products.sum(0) @ points / sum(sizes)


def _with_gradient(call):
    return jax.value_and_grad(lambda key, A: (call(key, A) ** 2).sum(), 1)


def _shape(case):
    return LARGE if case.shapes == (SMALL,) else case.shapes[-1]


def programs():
    """Names, functions of a key and a matrix, that matrix, and whether x64 is on."""
    calls = [(case.name, case.call, case.matrix(_shape(case)).shape) for case in CASES]
    calls += [
        (f.__name__[1:], f, LARGE)
        for f in (
            _tree,
            _operator,
            _hessian,
            _gauss_newton,
            _kernel_operator,
            _matern,
            _sparse,
            _training,
            _traced_sizes,
            _example_gradients,
        )
    ]
    for name, call, shape in calls:
        yield name, call, array(*shape), False
        yield f"gradient of {name}", _with_gradient(call), array(*shape), False
    for name, call in {
        "svd": lambda key, A: js.svd(key, A, 5).s,
        "pca": lambda key, A: js.pca(key, A, 5).spread,
        "eigh": lambda key, A: js.eigh(key, A @ A.T, 5).w,
        "lstsq": lambda key, A: js.lstsq(key, A[:, 1:], A[:, 0]).x,
        "tiled": lambda key, A: js.tiled(key, 300, 400) @ A,
    }.items():
        yield f"{name} of 400 × 128 with x64 on", call, array(400, 128), True
