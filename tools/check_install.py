"""Checks the jsketch that this Python imports, and runs the snippets of the given pages."""

import argparse
import importlib.metadata
import importlib.resources
import pathlib
import re
import warnings

import jax
import numpy as np

import jsketch as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", choices=["kernels", "plain"], help="the path that it must take on CPU")
parser.add_argument(
    "--cuda", default="", help="words that the status of the CUDA kernels must have"
)
parser.add_argument("pages", nargs="*", type=pathlib.Path)
arguments = parser.parse_intermixed_args()

X = np.ones((4, 20000), np.float32)
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    for t in (1000, 2000):
        assert abs(js.approx_matmul(jax.random.key(0), X, X.T, t=t) / 20000 - 1).max() < 0.25
status, native = js.kernel_status(), arguments.path == "kernels"
assert status.native == native, status
assert arguments.cuda in status.cuda, status
assert sum("jsketch" in str(warning.message) for warning in seen) == (not native)
assert (importlib.resources.files("jsketch") / "py.typed").is_file()
assert importlib.metadata.version("jsketch") == js.__version__

for page in arguments.pages:
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
print(f"{js.__file__}, jax {jax.__version__}: {status}")
