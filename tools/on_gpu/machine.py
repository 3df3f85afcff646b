"""Prints, as JSON, what JAX would run on. In a process of its own, it leaves the card free."""

import datetime
import json
import os
import platform
import shutil
import subprocess

import jax
import jaxlib


def _says(*command):
    if not shutil.which(command[0]):
        return None
    return subprocess.run(command, capture_output=True, text=True, timeout=20).stdout.strip()


def describe():
    device = jax.devices()[0]
    return {
        "backend": device.platform,
        "device": device.device_kind,
        "driver": _says("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"),
        "nvcc": (_says("nvcc", "--version") or "").rpartition("\n")[2] or None,
        "cores": len(os.sched_getaffinity(0)),
        "python": platform.python_version(),
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "commit": _says("git", "describe", "--always", "--dirty") or None,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
