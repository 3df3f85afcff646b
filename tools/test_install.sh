#!/usr/bin/env bash
# Installs the committed project in each supported way, and runs it outside and inside its folder.
set -euo pipefail
project=$(git rev-parse --show-toplevel)
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m venv builder
builder/bin/pip install -q build
builder/bin/python -m build --outdir dist "$project" >/dev/null  # the wheel is built from the sdist
"$python" -m venv user

check() {  # what was installed, whether it must have kernels, then pip's arguments
  user/bin/pip install -q --no-cache-dir "${@:3}"
  for folder in . $([ "$2" = none ] || echo "$project"); do  # there, the checkout is found first
    (cd "$folder" && "$work/user/bin/python" - "$1" "$2" "$project/README.md") <<'PYTHON'
import importlib.resources, pathlib, re, sys, warnings
import jax, numpy as np, jsketch as js

X = np.ones((4, 20000), np.float32)
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    for t in (1000, 2000):
        assert abs(js.approx_matmul(jax.random.key(0), X, X.T, t=t) / 20000 - 1).max() < 0.25
status, native = js.kernel_status(), sys.argv[2] == "kernels"
assert status.native == native, status
assert sum("jsketch" in str(warning.message) for warning in seen) == (not native)
assert (importlib.resources.files("jsketch") / "py.typed").is_file()
if native and not pathlib.Path("jsketch").is_dir():  # outside the checkout
    readme = pathlib.Path(sys.argv[3]).read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)), {})
print(f"{sys.argv[1]}, jax {jax.__version__}: {status}")
PYTHON
  done
  user/bin/pip uninstall -q -y jsketch
}

check "wheel" kernels dist/*.whl
check "git URL" kernels "git+file://$project"
CXX=/no/compiler check "sdist with no compiler" none dist/*.tar.gz
check "wheel under the oldest jax" kernels dist/*.whl jax==0.10.0 jaxlib==0.10.0
check "git URL under the oldest jax" kernels "git+file://$project" jax==0.10.0 jaxlib==0.10.0
