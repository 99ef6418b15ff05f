"""Streams, second devices, other libraries' arrays and lists of them, on a GPU or the stand-in."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xcg
from tests.support import cuda, devices, gpu_pass
from tests.support.libraries import jax_device
from tests.support.native import needs_core
from xcg_benchmarks.running import platforms

PAIRS = {"method": xcg.method(memory=3), "gtol": 1e-4}  # on the device, however few the unknowns


def bowl(x):
    return ((x - 1) ** 4 + (x - 1) ** 2).sum(), 4 * (x - 1) ** 3 + 2 * (x - 1)


def sweeps_of(solver):
    return solver._solve.current.engine.sweeps.name


@pytest.mark.parametrize("cause", ["an older CuPy", "the switch"])
def test_torch_falls_back_on_its_own_operations(cuda_torch, cupy, cause, monkeypatch):
    if cause == "the switch":
        monkeypatch.setenv("XCG_CUPY_KERNELS", "0")
    else:
        monkeypatch.setattr(cupy.cuda, "Stream", object)
    solver = xcg.Solver(cuda_torch.zeros(5, device="cuda"), **PAIRS)
    result = solver.run(bowl, jac=True)
    assert result.success and result.x.device.type == "cuda" and sweeps_of(solver) == "reference"


@pytest.mark.parametrize("way", ["minimize", "run"])
def test_the_objective_sees_the_users_current_device(cuda_torch, cupy, way):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    x0, seen = cuda_torch.zeros(5, device="cuda:1"), set()

    def fun(x):
        seen.add(cupy.cuda.Device().id)
        return bowl(x)

    if way == "run":
        xcg.Solver(x0, **PAIRS).run(fun, jac=True)
    else:
        xcg.minimize(fun, x0, jac=True, **PAIRS)
    assert seen == {0}


@needs_core
@pytest.mark.parametrize("waits", [True, False])
def test_a_change_of_stream_waits_for_the_old_one(cupy, stand_in, waits, monkeypatch):
    solver, stand_in.last_uses = xcg.Solver(cupy.ones(9), **PAIRS), {}
    for _ in range(4):
        solver.tell(*gpu_pass.on_cupy(solver.ask()))
    with cupy.cuda.Stream(non_blocking=True):
        if waits:
            assert solver.run(gpu_pass.on_cupy, jac=True, maxiter=2).nit > 2
            return
        monkeypatch.setattr(stand_in, "follow", lambda waiter, earlier: None)
        with pytest.raises(RuntimeError, match="has not waited"):
            solver.run(gpu_pass.on_cupy, jac=True, maxiter=2)


@pytest.mark.parametrize("library", ["cupy", "torch"])
def test_a_solve_that_keeps_changing_stream_gives_the_same_bits(cupy, counter, library, request):
    """On a GPU, the sweeps of so long a vector are still running when the host goes on."""
    on = platforms.platform("cupy")
    if library == "torch":
        request.getfixturevalue("cuda_torch")
        if counter:
            pytest.skip("the stand-in gives PyTorch one stream")
        on = platforms.platform("torch")
    x0, ends = on.put(np.linspace(-1, 3, 2001 if counter else 2**23)), []
    for stream in (contextlib.nullcontext, on.side_stream):
        solver = xcg.Solver(x0, **PAIRS)
        for _ in range(6):
            with stream():
                solver.tell(*bowl(solver.ask()))
        ends.append(on.get(solver.result.x))
    np.testing.assert_array_equal(*ends)


@needs_core
def test_scratch_comes_from_the_library_of_the_arrays(cuda_torch, cupy):
    x0, pool = cuda_torch.zeros(5, device="cuda"), cupy.get_default_memory_pool()
    xcg.Solver(x0, **PAIRS)
    before, solver = pool.used_bytes(), xcg.Solver(x0, **PAIRS)
    assert sweeps_of(solver) == "CUDA kernels" and pool.used_bytes() <= before


def test_the_stand_in_catches_a_missing_wait_another_devices_pointer_and_subnormals(cupy, stand_in):
    ones, pinned = cupy.asarray(np.ones(1)), cupy.cuda.alloc_pinned_memory(8)
    ones.data.copy_to_host_async(pinned.ptr, 8, stream := cupy.cuda.Stream())
    assert np.isnan(np.frombuffer(pinned, float, 1))
    stream.synchronize()
    assert np.frombuffer(pinned, float, 1) == 1

    kernel = cupy.RawKernel(
        'extern "C" __global__ void summary(float* x) { x[0] *= 1e-10f; }', "summary"
    )
    kernel((1,), (1,), (tiny := cupy.asarray(np.float32([1e-30])),))
    assert tiny.get() == 0
    with cupy.cuda.Device(1):
        elsewhere = cupy.asarray(np.float32([1]))
    with pytest.raises(RuntimeError, match="pointer to device 1"):
        kernel((1,), (1,), (np.uint64(elsewhere.data.ptr),))


@pytest.fixture
def torch_counts(stand_in):
    with cuda.torch_on_cuda() as counts:
        yield counts


@needs_core
@pytest.mark.parametrize("options", [{}, {"bounds": (-5, 5), "maximize": True}])
def test_a_step_has_as_many_launches_and_reads_for_any_number_of_tensors(
    torch_counts, stand_in, options
):
    torch, found = pytest.importorskip("torch"), []
    for count in (2, 20):
        weights = [
            torch.zeros(3, 40 // count, device="cuda").requires_grad_() for _ in range(count)
        ]
        optimizer = xcg.torch_optimizer(
            weights, method=PAIRS["method"], max_iter=2, gtol=0, **options
        )

        def closure(weights=weights):
            before = torch_counts.copy()
            answers = [bowl(w.detach()) for w in weights]
            sign = -1 if options else 1
            for w, (_, gradient) in zip(weights, answers, strict=True):
                w.grad = sign * gradient
            loss = sign * sum(f for f, _ in answers)
            torch_counts.subtract(torch_counts - before)
            return loss

        optimizer.step(closure)
        torch_counts.clear()
        reads = stand_in.reads
        optimizer.step(closure)
        found.append((torch_counts["launches"], torch_counts["reads"] + stand_in.reads - reads))
    assert found[0] == found[1] and found[0][1] <= 10


@needs_core
def test_dropping_members_takes_few_launches_whatever_their_number(cupy, counter):
    marks = []

    def counts():
        return (len(counter.launches), counter.uploads) if counter else (0, 0)

    def fun(x, targets):
        before = counts()
        gap = x.get() - targets.get()
        answer = cupy.asarray(np.sum(gap**2, axis=1)), cupy.asarray(2 * gap)
        marks.append((len(x), *before, *counts()))
        return answer

    targets = 1.0 * (np.arange(15_000) % 3 > 0)[:, None]
    result = xcg.minimize_batch(
        fun, cupy.zeros((15_000, 1)), data=cupy.asarray(targets), jac=True, method="sd", gtol=1e-6
    )
    np.testing.assert_allclose(result.x.get(), targets, atol=1e-6)
    (members, _, _, *before), (left, *after, _, _) = marks[:2]
    assert (members, left) == (15_000, 10_000)
    assert after[0] - before[0] <= 25 and after[1] - before[1] <= 5


@pytest.mark.parametrize("is_traceable", [True, False])
def test_a_jax_batch_stays_on_its_gpu(cupy, counter, is_traceable, monkeypatch):
    from xcg.running.batched import jax_on_gpu

    to_cupy, shared = jax_on_gpu.to_cupy, []
    if counter:  # copies stand for DLPack
        monkeypatch.setattr("xcg_backends.choose.nvidia_number", lambda array: 0)
        monkeypatch.setattr(jax_on_gpu, "to_jax", lambda a: jax.device_put(a.get(), jax_device()))
        to_cupy = lambda array: cupy.asarray(np.asarray(array))  # noqa: E731
    elif not devices.has_gpu("JAX"):
        pytest.skip("this JAX cannot use the GPU")
    monkeypatch.setattr(jax_on_gpu, "to_cupy", lambda array: shared.append(1) or to_cupy(array))
    centres = np.linspace(0, 3, 80).reshape(40, 2)

    def fun(x, c):
        gap = (x if is_traceable else np.asarray(x)) - c
        return jnp.cosh(gap).sum(axis=1), jnp.sinh(gap)

    with jax.default_device(jax_device()):
        options = {"data": centres, "jac": True, "bounds": (-1, 2), "gtol": 1e-6}
        result = xcg.minimize_batch(fun, jnp.zeros((40, 2)), **options)
    assert result.x.device == jax_device() and len(shared) > 10
    np.testing.assert_allclose(result.x, np.minimum(centres, 2), atol=1e-5)


@pytest.mark.slow
def test_the_header_names_each_device_and_a_required_gpu_must_be_there():
    def run(found, **switches):
        command = [sys.executable, "-m", "pytest", "--collect-only", __file__]
        settings = (
            os.environ | {"XCG_REQUIRE_GPU": "0", devices.ANSWER: json.dumps(found)} | switches
        )
        ended = subprocess.run(command, env=settings, capture_output=True, text=True)
        return ended.returncode, ended.stdout + ended.stderr

    found = {"CuPy": (True, "Card A"), "PyTorch": (True, "Card B"), "JAX": (False, "no driver")}
    for (code, printed), fails in ((run(found), False), (run(found, XCG_REQUIRE_GPU="1"), True)):
        assert bool(code) == fails
        assert "CuPy: Card A\nPyTorch: Card B\nJAX: NO GPU, so only the CPU (no driver)" in printed


@pytest.mark.slow
def test_the_probe_takes_no_stand_in_for_a_gpu(stand_in, monkeypatch):
    monkeypatch.setattr(devices, "IS_REQUIRED", True)
    monkeypatch.setenv("PYTHONPATH", cuda.environment()["PYTHONPATH"])
    found = devices.probed()
    assert found["CuPy"] == (False, "it runs on a CPU stand-in for CUDA")
    assert not found["JAX"].is_gpu and found["JAX"].text.startswith("JAX finds no gpu")


@pytest.mark.skipif(os.name != "posix", reason="it runs make")
@pytest.mark.parametrize(
    ("listed", "extra"),
    [("580.65.06, 8.9", 13), ("570.86, 8.9", 12), ("590.1, 7.0", 12), ("590.1, 12.0", 13)],
)
def test_make_chooses_the_extra_by_the_driver_and_the_gpu(listed, extra, tmp_path):
    program = tmp_path / "nvidia-smi"
    program.write_text(f'#!/bin/sh\n[ "$1" = -L ] && echo "GPU 0" || echo "{listed}"\n')
    program.chmod(0o755)
    command = ["make", "-nB", "-C", Path(__file__).parents[2], ".venv/installed"]
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert f"dev,cuda{extra},torch" in subprocess.check_output(command, env=path, text=True)
