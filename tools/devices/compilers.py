"""Compiles a function for a described H100, or for one chip of a TPU v5e."""

import dataclasses
import functools
import time

import jax
import numpy as np
from jax.experimental import topologies

from jsketch.execution import platform

KEY = jax.ShapeDtypeStruct((2,), np.uint32)
_H100 = """
gpu_device_info {
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84900000000  memory_bandwidth: 3352320000000
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
}
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
"""
_GPU_OPTIONS = {
    "xla_gpu_autotune_level": 0,  # tuning needs a device
    "xla_gpu_enable_triton_gemm": False,  # untuned, its tiles are tiny, so cuBLAS gets the products
    "xla_gpu_collect_cost_model_stats": True,
}


@dataclasses.dataclass
class Program:
    text: str
    temporary_bytes: int
    seconds: float


def array(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


@functools.cache
def _sharding(device):
    if device == "tpu":
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=_H100
        )
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for(device, function, *arguments, **options):
    """`options` are further ones for the compiler of a GPU."""
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_sharding(device)), arguments
    )
    start = time.perf_counter()
    with platform.changed(name=platform.settings.value.name or device):  # as on that device's host
        lowered = jax.jit(function).lower(*placed)
    compiled = lowered.compile(_GPU_OPTIONS | options if device == "gpu" else None)
    seconds = time.perf_counter() - start
    return Program(compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes, seconds)
