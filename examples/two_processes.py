"""Sketches and decomposes a matrix whose rows are spread over several processes.

With no arguments it starts two copies of itself on this machine. On a cluster that JAX can
detect (a TPU pod, or GPUs under Slurm or Open MPI), start it everywhere with --cluster.
"""

import argparse
import os
import socket
import subprocess
import sys

import jax
import numpy as np

import jsketch as js

N, D = 16384, 64


def read_rows(rows):
    """Stands for reading this process's part of a file."""
    index = np.arange(N)[rows, None]
    return (np.cos(index * np.arange(1, D + 1) / 7) / np.arange(1, D + 1)).astype(np.float32)


def work():
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    A = jax.make_array_from_callback((N, D), sharding, lambda index: read_rows(index[0]))
    key = jax.random.key(0)  # the same everywhere

    def results(A):
        return js.sparse_sign(key, 128, N) @ A, js.svd(key, A, 3, tol=1e-5).s

    shared = jax.block_until_ready(results(A))
    if jax.process_index() == 0:
        alone = results(read_rows(slice(None)))
        for name, ours, true in zip(("sketch", "singular values"), shared, alone, strict=True):
            difference = (
                abs(np.asarray(ours) - np.asarray(true)).max() / abs(np.asarray(true)).max()
            )
            print(
                f"{name} on {jax.process_count()} processes: relative difference {difference:.1e}"
            )
            assert difference < 1e-4


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command, environment = (
        [sys.executable, __file__, "--worker", address],
        os.environ | {"JAX_PLATFORMS": "cpu"},
    )
    workers = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(2)]
    try:
        return any(worker.wait(timeout=300) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cluster", action="store_true", help="join the cluster that JAX detects")
parser.add_argument("--worker", nargs=2, metavar=("ADDRESS", "RANK"), help=argparse.SUPPRESS)
args = parser.parse_args()
if args.cluster:
    jax.distributed.initialize()
elif args.worker:
    address, rank = args.worker
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
else:
    sys.exit(launch())
work()
