PYTHON ?= python3

# CuPy's tests use a GPU if there is one, and otherwise, on Linux, a stand-in for it.
ifneq ($(shell nvidia-smi -L 2>/dev/null | grep ^GPU),)
EXTRAS ?= dev,cuda12
else ifeq ($(shell uname),Linux)
EXTRAS ?= dev,cuda-stand-in
else
EXTRAS ?= dev
endif

.PHONY: demo test lint

demo: .venv-demo/installed
	.venv-demo/bin/xcg solve deblur --progress --plot out/deblur.png
	@echo "The picture is in out/deblur.png"

test: .venv/installed
	.venv/bin/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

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
	.venv-demo/bin/pip install --quiet --editable ".[bench]"
	touch $@
