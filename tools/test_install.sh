#!/usr/bin/env bash
# Installs the committed project in each supported way, and runs it outside and inside its folder.
set -euo pipefail
project=$(git rev-parse --show-toplevel)
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m venv user
pip=("$work/user/bin/pip" --quiet)
"${pip[@]}" install build matplotlib
user/bin/python -m build --outdir dist "$project" >/dev/null # the wheel is built from the sdist
export MPLBACKEND=Agg JAX_COMPILATION_CACHE_DIR=$work/cache JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0

check() { # read from stdin, so that Python looks in the current folder first
  "$work/user/bin/python" - "$@" <"$project/tools/check_install.py"
}
replace() {
  "${pip[@]}" uninstall --yes jsketch
  "${pip[@]}" install --no-cache-dir "$@"
}

"${pip[@]}" install dist/*.whl
built=$(command -v nvcc >/dev/null && echo "built, and" || true)
check kernels --cuda "$built" "$project/README.md" "$project/docs/tutorial.md"
(cd "$project" && check kernels) # the checkout loads the installed library
CUDACXX=false replace "git+file://$project" # a failed CUDA build costs only that path
check kernels --cuda "false failed" "$project/docs/tutorial.md"
CXX=/no/compiler replace dist/*.tar.gz
check plain
replace dist/*.whl jax==0.10.0 jaxlib==0.10.0
check kernels
