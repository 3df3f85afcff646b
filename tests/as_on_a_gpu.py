"""A plugin that runs the tests on the CPU as they would run with a GPU as the default backend.

    python -m pytest -p tests.as_on_a_gpu tests/spectral

Sizes, methods and lowerings are a GPU's, and a product at the default precision rounds to TF32.
Under `jax.default_device` they are the CPU's again. It does not imitate cuSOLVER, the order of
atomic additions or separate memory, and it does not reach child processes.
"""

import numpy as np


def pytest_sessionstart():
    import jax  # after conftest.py has set the environment
    from jax._src.interpreters import mlir
    from jax._src.lib.mlir.dialects import hlo

    import jsketch  # noqa: F401

    on_cpu = mlir._platform_specific_lowerings["cpu"]

    def replace(primitive, rule):
        own = on_cpu.get(primitive) or mlir._lowerings[primitive]

        def lower(*args, **params):
            return (own.rule if jax.config.jax_default_device else rule)(*args, **params)

        on_cpu[primitive] = mlir.LoweringRuleEntry(lower, own.inline)

    product = on_cpu[jax.lax.dot_general_p].rule

    def rounded(context, *operands, precision, **params):
        coarse = precision is None or jax.lax.Precision.HIGHEST not in np.atleast_1d(precision)
        if coarse and all(x.dtype == np.float32 for x in context.avals_in):
            operands = [hlo.reduce_precision(x, 8, 10) for x in operands]
        return product(context, *operands, precision=precision, **params)

    replace(jax.lax.dot_general_p, rounded)
    for primitive in [p for p in on_cpu if p.name.startswith("jsketch_")]:
        replace(primitive, mlir._lowerings[primitive].rule)
    jax.default_backend = lambda: "gpu"
