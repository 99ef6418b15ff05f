import contextlib
import faulthandler
import os
import re
import signal
import sys
import time
from importlib import metadata

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
BEGAN = float(os.environ.setdefault("XCG_TESTS_BEGAN", str(time.time())))  # workers inherit it

from tests.support import cuda, devices

# Most of the tests' time is XLA's, compiling loops that run for milliseconds. Set XLA_FLAGS to
# anything, even to nothing, to test with the compiler's usual settings. A GPU always gets those.
QUICK_COMPILE = "--xla_backend_optimization_level=0"
if metadata.version("jaxlib").startswith("0.10."):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
if devices.has_gpu("JAX"):  # the first is the default, so only the tests that ask for it get a GPU
    os.environ["JAX_PLATFORMS"] = "cpu,cuda"
else:
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)

import jax
import pytest

from tests.support.libraries import jax_device, library

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
QUICK_AND_COMPILED = ("test_an_idle_bound_does_not_end_the_solve", "test_the_gradient_is_x_itself")
COMPILED, ON_CUDA = ("jit", "device"), ("cupy", "torch-cuda")
LAST_START, LAST_END = 410, 460  # seconds; a run that requires a GPU ends within eight minutes


def pytest_configure():
    if devices.IS_REQUIRED and not all(map(devices.has_gpu, devices.BACKENDS)):
        raise pytest.UsageError("\n".join(["XCG_REQUIRE_GPU is set, but:", *devices.header()]))


def pytest_report_header():
    return devices.header()


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A workstation with no network may lack some of the `dev` extra. The rest should still run."""
    report = yield
    missing = re.search(r"No module named '(?!xcg|tests)(\w+)", report.longreprtext)
    if devices.IS_REQUIRED and report.failed and missing:
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 1, f"Skipped: {missing[1]} is not installed"
    return report


def _library_of(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return "torch-cuda" if parameters.get("device") == "cuda" else parameters.get("lib")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The CUDA stand-in and XLA's compiler are slow, so the quick run uses few of their tests."""
    slow = COMPILED if cuda.has_gpu() else COMPILED + ON_CUDA
    for item in items:
        name, fixtures = _library_of(item), set(getattr(item, "fixturenames", ()))
        if name in slow and item.originalname not in QUICK_AND_COMPILED:
            item.add_marker(pytest.mark.slow)
        uses_gpu = name in COMPILED + ON_CUDA or fixtures & {"cupy", "cuda_torch"}
        if uses_gpu and "stand_in" not in fixtures:
            item.add_marker(pytest.mark.gpu)
    if devices.IS_REQUIRED:  # if time runs out, it is JAX's many compiled loops that go without
        items.sort(
            key=lambda item: (item.path.parent.name != "backends", _library_of(item) in COMPILED)
        )


def pytest_runtest_setup():
    if not devices.IS_REQUIRED:
        return
    if (seconds := time.time() - BEGAN) > LAST_START:
        pytest.skip("the eight minutes are over")
    faulthandler.dump_traceback_later(LAST_END - seconds, exit=True, file=sys.__stderr__)


@pytest.fixture(params=["numpy", "strict", "cupy", "jax"])
def lib(request, monkeypatch):
    if request.param == "device":
        monkeypatch.setattr("xcg_backends.jax.adapter.is_on_one_cpu", lambda tree: False)
    with contextlib.ExitStack() as defaults:  # for the arrays that objectives make
        if request.param in COMPILED and (devices.has_gpu("JAX") or devices.IS_REHEARSED):
            defaults.enter_context(jax.default_device(jax_device()))
        if request.param == "torch-cuda":
            defaults.enter_context(cuda.torch_on_cuda())
            defaults.enter_context(sys.modules["torch"].device("cuda"))
        yield library(request.param)


@pytest.fixture
def cupy():
    return cuda.cupy()


@pytest.fixture
def cuda_torch(cupy):
    """PyTorch, with `device="cuda"` on a GPU or on the stand-in."""
    with cuda.torch_on_cuda():
        yield sys.modules["torch"]


@pytest.fixture
def stand_in():
    """For a test that is only about counts, which a GPU does not give."""
    yield cuda.stand_in()
    cuda.stand_in().last_uses = None


@pytest.fixture
def counter(cupy):
    """The stand-in, or None on a GPU, where the rest of the test still runs."""
    return None if cuda.has_gpu() else cuda.stand_in()
