PYTHON ?= python3

# CuPy's tests use a GPU if there is one, and otherwise, on Linux, a stand-in for it.
ifneq ($(shell nvidia-smi -L 2>/dev/null | grep ^GPU),)
EXTRAS ?= dev,cuda12
else ifeq ($(shell uname),Linux)
EXTRAS ?= dev,cuda-stand-in
else
EXTRAS ?= dev
endif

PYTEST = .venv/bin/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow gpu-counts lint

demo: .venv-demo/installed
	.venv-demo/bin/xcg solve deblur --progress --plot out/deblur.png
	@echo "The picture is in out/deblur.png"

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(PYTEST) -m slow

# Compiles JAX solves for a GPU that need not be there. It needs Linux, and ptxas on the path.
# The plugin is kept apart, because without a GPU it fails noisily whenever JAX starts.
gpu-counts: .venv/installed
	version=$$(.venv/bin/python -c "import jax; print(jax.__version__)") && \
	.venv/bin/pip install --quiet --no-deps --upgrade --target .venv/cuda-plugin \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version
	XCG_GPU_COMPILER=.venv/cuda-plugin .venv/bin/pytest tests/backends/test_compiled_for_gpu.py

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable ".[bench,fast]"
	touch $@
