"""Compiles a function for one chip of a described TPU v5e."""

import dataclasses
import functools
import time

import jax
import numpy as np
from jax.experimental import topologies

from tools.tpu.cycles import Cost, cost

KEY = jax.ShapeDtypeStruct((2,), np.uint32)


@dataclasses.dataclass
class Program:
    cost: Cost
    temporary_bytes: int
    seconds: float


def array(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


@functools.cache
def _chip():
    device = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    return jax.sharding.SingleDeviceSharding(device)


def compile_for_tpu(function, *arguments):
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_chip()), arguments
    )
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*placed).compile()
    seconds = time.perf_counter() - start
    return Program(cost(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes, seconds)
