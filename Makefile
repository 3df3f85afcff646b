# Each target makes the environment it needs. PYTHON picks the interpreter (3.11 or later), and
# PINS adds requirements such as "jax==0.10.0".
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find jsketch/kernels -name '*.h' -o -name '*.cc')
CUDA_SOURCES := tools/build_cuda.py $(shell find jsketch/kernels -name '*.cu*')
CUDA_LIBRARY := build/cuda/jsketch/kernels/runtime/libjsketch_cuda.so
NO_CUDA := --config-settings=cmake.define.JSKETCH_CUDA=OFF
# Only a machine with an NVIDIA card gets JAX's CUDA libraries and our CUDA kernels.
CARD := $(shell nvidia-smi --list-gpus 2>/dev/null | grep -m1 '^GPU')
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal
# Python then compiles only the modules that are imported, and keeps them.
INSTALL := -m pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE
UNSLOWED := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
FIGURES := $(basename $(notdir $(wildcard docs/figures/*.png)))

.PHONY: demo test test-all mutants lint bench figures site calibrate gpu on-gpu tpu arm asan clang test-install clean
.PRECIOUS: $(VENV)/with-% .venv-%/ready

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# An editable install, so only a change to the kernels rebuilds. The extras used here include `examples`.
$(VENV)/with-%: $(SOURCES) $(if $(CARD),$(CUDA_SOURCES)) | $(BIN)/python
	$(if $(CARD),$(BIN)/python $(INSTALL) "jax[cuda13]" nvidia-cuda-cccl)
	$(BIN)/python $(INSTALL) -e ".[$*]" $(if $(CARD),,$(NO_CUDA)) $(PINS)
	@touch $@ $(VENV)/with-examples

demo: $(VENV)/with-examples
	$(UNSLOWED) $(BIN)/python examples/demo.py $(if $(FILE),"$(FILE)")

test: SELECT := -m "not slow"
test test-all: $(VENV)/with-test
	$(PYTEST) $(SELECT)
	JAX_NUM_CPU_DEVICES=4 $(PYTEST) $(SELECT) tests/devices

mutants: $(VENV)/with-test
	$(BIN)/python -m tools.mutants $(if $(MATCH),--match '$(MATCH)')

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(UNSLOWED) $(BIN)/python -m benchmarks --write $(ONLY)
	$(BIN)/python -m benchmarks.chart

figures: $(VENV)/with-examples
	for name in $(FIGURES); do $(UNSLOWED) $(BIN)/python examples/$$name.py --out docs/figures || exit 1; done
	$(UNSLOWED) $(BIN)/python examples/demo.py --out docs/demo.png
	$(BIN)/python -m tools.outputs README.md docs/tutorial.md

# A warning, such as that of a broken link or reference, fails the build.
site: .venv-site/ready
	rm -rf site
	.venv-site/bin/sphinx-build --quiet --fail-on-warning --doctree-dir site/.doctrees docs site
	@echo "Open site/index.html"

calibrate: $(VENV)/with-examples
	$(BIN)/python tools/calibrate.py

# Environments with no kernels, so that no other has a device's compiler or the site's tools.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python $(INSTALL) --config-settings=wheel.cmake=false -e ".[$(*:gpu=gpu-compiler)]"
	@touch $@

$(CUDA_LIBRARY): $(CUDA_SOURCES) | .venv-gpu/ready
	.venv-gpu/bin/python tools/build_cuda.py $(@D)
	@test -f $@ || { cat $(@:.so=.txt); exit 1; }

gpu: $(CUDA_LIBRARY)
gpu: export PYTHONPATH := build/cuda

# A device's compiler stays off the network where that can be arranged.
gpu tpu: %: .venv-%/ready
	$$(unshare -n true 2>/dev/null && echo unshare -n) .venv-$@/bin/python -m tools.devices $@ \
		$(ONLY) $(if $(MATCH),--no-trips --match '$(MATCH)',--write)

# In the environment of $(PYTHON) as it is, with no network. See docs/on-gpu.md.
on-gpu:
	$(PYTHON) -m tools.on_gpu $(PART) $(if $(OUT),--out "$(OUT)") $(if $(REHEARSE),--rehearse)

# Needs GCC on Linux. The sanitizer's runtime must be loaded before Python, and the C++ runtime
# with it so that exceptions can be intercepted.
asan: $(VENV)/with-test
	$(BIN)/python -m pip install -q --no-deps --upgrade --target build/asan $(NO_CUDA) \
		--config-settings=cmake.define.JSKETCH_ASAN=ON --config-settings=install.strip=false .
	nm -D build/asan/jsketch/kernels/runtime/libjsketch.so | grep -q __asan_report
	for isa in avx512 avx2 portable; do \
		LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=build/asan JSKETCH_KERNELS=$$isa \
		$(PYTEST) tests/kernels -k "not two_paths and not threads and not deadlock" || exit 1; \
	done

# With no Clang on PATH, conda-forge's is fetched, with a C++ library that it can compile.
CLANG ?= $(or $(shell command -v clang++),$(CURDIR)/.venv-clang/bin/clang++)
$(CURDIR)/.venv-clang/bin/clang++:
	micromamba create -q -y -p $(CURDIR)/.venv-clang -c conda-forge clangxx=17 \
		gcc_impl_linux-64=12 libstdcxx-devel_linux-64=12

clang: $(VENV)/with-test $(filter $(CURDIR)/%,$(CLANG))
	CXX=$(CLANG) $(BIN)/python -m pip install -q --no-deps --upgrade --target build/clang $(NO_CUDA) \
		--config-settings=install.strip=false .
	grep -q "clang version" build/clang/jsketch/kernels/runtime/libjsketch.so
	for isa in avx512 avx2 portable; do \
		PYTHONPATH=build/clang JSKETCH_KERNELS=$$isa $(PYTEST) -m "not slow" tests/sketches/test_stream.py \
		tests/kernels/runtime/test_library.py::test_kernels_are_built $(ALSO) || exit 1; \
	done

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
arm: .venv-arm/ready
	.venv-arm/bin/cmake -S . -B build/arm --toolchain tools/arm/toolchain.cmake -DCMAKE_BUILD_TYPE=Release \
		-DJSKETCH_GOLDEN=ON -DJSKETCH_CUDA=OFF -DPython_EXECUTABLE="$(CURDIR)/.venv-arm/bin/python"
	.venv-arm/bin/cmake --build build/arm --parallel
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/golden | .venv-arm/bin/python tools/arm/compare.py

test-install:
	PYTHON=$(PYTHON) bash tools/test_install.sh

clean:
	rm -rf .venv* .jax_cache build dist site demo.png
