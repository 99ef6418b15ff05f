PYTHON ?= python3

# CuPy's tests use a GPU if there is one, and otherwise, on Linux, a stand-in for it.
# CUDA 13, which new versions of PyTorch pin, needs driver 580 and compute capability 7.5.
GPU_QUERY = nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null
ifneq ($(shell nvidia-smi -L 2>/dev/null | grep ^GPU),)
CUDA := $(shell $(GPU_QUERY) | awk -F, '$$1 + 0 >= 580 && $$2 + 0 >= 7.5 {n++} END {print n && n == NR ? 13 : 12}')
EXTRAS ?= dev,cuda$(CUDA),torch
else ifeq ($(shell uname),Linux)
EXTRAS ?= dev,cuda-stand-in
else
EXTRAS ?= dev
endif

PYTEST = .venv/bin/pytest --numprocesses auto --maxprocesses 8 --dist worksteal
CPP = backends/xcg_backends/native/cpp
STUB = backends/xcg_backends/native/core.pyi
BUILD_INPUTS = pyproject.toml CMakeLists.txt $(wildcard $(CPP)/*)

.PHONY: demo docs test test-slow test-gpu gpu-counts lint lint-cpp

demo: .venv-demo/installed
	.venv-demo/bin/xcg demo --plot out/demo.png

DOCS_VENV ?= .venv-demo
docs: $(DOCS_VENV)/installed
	$(DOCS_VENV)/bin/pip install --quiet $$($(DOCS_VENV)/bin/python .ci/requirements.py docs)
	$(DOCS_VENV)/bin/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The manual is in build/docs/index.html"

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(PYTEST) -m slow

# Installs nothing, so it needs no network. It takes .venv if that is complete, or else $(PYTHON).
# It fails unless CuPy, PyTorch and JAX each have a GPU. Each process takes some of its memory.
GPU_PROCESSES ?= 16
test-gpu:
	XCG_REQUIRE_GPU=1 $(if $(wildcard .venv/installed),.venv/bin/python,$(PYTHON)) -m pytest -m gpu \
		--numprocesses logical --maxprocesses $(GPU_PROCESSES) --maxschedchunk 1 --tb short

# Compiles JAX solves for a GPU that need not be there. It needs Linux, and ptxas on the path.
# The plugin is kept apart, because without a GPU it fails noisily whenever JAX starts.
gpu-counts: .venv/installed
	version=$$(.venv/bin/python -c "import jax; print(jax.__version__)") && \
	.venv/bin/pip install --quiet --no-deps --upgrade --target .venv/cuda-plugin \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version
	XCG_GPU_COMPILER=.venv/cuda-plugin .venv/bin/pytest tests/backends/test_compiled_for_gpu.py

# The C++ module's type stub. It is kept in git, so that mypy needs no build.
$(STUB): .venv/installed
	.venv/bin/pip install --quiet nanobind
	.venv/bin/python -m nanobind.stubgen --quiet --module xcg_backends.native.core --output-file $@

lint: $(STUB)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

# The format, clang-tidy, and the compiler's warnings as errors.
lint-cpp: .venv/installed
	.venv/bin/pip install --quiet "clang-format==23.*" "clang-tidy==23.*" cmake nanobind
	.venv/bin/clang-format --dry-run --Werror $$(git ls-files '*.cpp' '*.hpp' '*.h' '*.cu')
	.venv/bin/cmake -S . -B build/lint -DCMAKE_BUILD_TYPE=Release -DXCG_STRICT=ON \
		-DPython_EXECUTABLE=$(CURDIR)/.venv/bin/python \
		-Dnanobind_DIR=$$(.venv/bin/python -m nanobind --cmake_dir)
	.venv/bin/cmake --build build/lint --parallel 2
	ls $(CPP)/*.cpp | xargs -n 1 -P 2 .venv/bin/clang-tidy --quiet -p build/lint

.venv/installed: $(BUILD_INPUTS)
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

.venv-demo/installed: $(BUILD_INPUTS)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable ".[bench]"
	touch $@
