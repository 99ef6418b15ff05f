"""Streams, second devices, other libraries' arrays and lists of them, on the stand-in for CUDA."""

import os
import subprocess
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import xcg
from tests.support import cuda, gpu_pass
from tests.support.native import needs_core

PAIRS = xcg.method(memory=3)


@pytest.fixture
def device():
    cuda.cupy()
    yield cuda.stand_in()
    cuda.stand_in().last_uses = None


@pytest.fixture
def on_cuda(device, monkeypatch):
    torch = pytest.importorskip("torch")
    from tests.support.strict_tensors import OnCuda

    stream = types.SimpleNamespace(cuda_stream=77)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device=None: stream)
    with OnCuda() as mode:
        yield types.SimpleNamespace(torch=torch, counts=mode.counts, stream=stream)


def bowl(x):
    return ((x - 1) ** 4 + (x - 1) ** 2).sum(), 4 * (x - 1) ** 3 + 2 * (x - 1)


@pytest.mark.parametrize("cause", ["an older CuPy", "the switch"])
def test_torch_falls_back_on_its_own_operations(on_cuda, device, cause, monkeypatch):
    if cause == "the switch":
        monkeypatch.setenv("XCG_CUPY_KERNELS", "0")
    monkeypatch.setattr(cuda.cupy().cuda, "Stream", object)
    before = len(device.launches)
    result = xcg.minimize(bowl, on_cuda.torch.zeros(5, device="cuda"), jac=True, method=PAIRS)
    assert result.success and result.x.device.type == "cuda" and len(device.launches) == before


@pytest.mark.parametrize("way", ["minimize", "run"])
def test_the_objective_sees_the_users_current_device(on_cuda, way):
    x0, seen = on_cuda.torch.zeros(5, device="cuda:1"), set()

    def fun(x):
        seen.add(cuda.cupy().cuda.Device().id)
        return bowl(x)

    if way == "run":
        xcg.Solver(x0, method=PAIRS).run(fun, jac=True)
    else:
        xcg.minimize(fun, x0, jac=True, method=PAIRS)
    assert seen == {0}


@needs_core
@pytest.mark.parametrize("waits", [True, False])
def test_a_change_of_stream_waits_for_the_old_one(device, waits, monkeypatch):
    cupy = cuda.cupy()
    solver, device.last_uses = xcg.Solver(cupy.ones(9), method=PAIRS), {}
    for _ in range(3):
        solver.tell(*gpu_pass.on_cupy(solver.ask()))
    answer = gpu_pass.on_cupy(solver.ask())
    solver.tell(*answer)
    with cupy.cuda.Stream(non_blocking=True):
        if waits:
            assert solver.run(gpu_pass.on_cupy, jac=True, maxiter=2).nit > 2
            return
        monkeypatch.setattr(device, "follow", lambda waiter, earlier: None)
        with pytest.raises(RuntimeError, match="has not waited"):
            solver.run(gpu_pass.on_cupy, jac=True, maxiter=2)


@needs_core
def test_scratch_comes_from_the_library_of_the_arrays(on_cuda):
    x0, pool = on_cuda.torch.zeros(5, device="cuda"), cuda.cupy().get_default_memory_pool()
    xcg.Solver(x0, method=PAIRS)
    before, solver = pool.used_bytes(), xcg.Solver(x0, method=PAIRS)
    assert (
        solver._solve.current.engine.sweeps.name == "CUDA kernels" and pool.used_bytes() <= before
    )


def test_the_stand_in_catches_a_missing_wait_another_devices_pointer_and_subnormals(device):
    cupy = cuda.cupy()
    ones, pinned = cupy.asarray(np.ones(1)), cupy.cuda.alloc_pinned_memory(8)
    ones.data.copy_to_host_async(pinned.ptr, 8, stream := cupy.cuda.Stream())
    assert np.isnan(np.frombuffer(pinned, float, 1))
    stream.synchronize()
    assert np.frombuffer(pinned, float, 1) == 1

    kernel = cupy.RawKernel(
        'extern "C" __global__ void set_step(float* x) { x[0] *= 1e-10f; }', "set_step"
    )
    kernel((1,), (1,), (tiny := cupy.asarray(np.float32([1e-30])),))
    assert tiny.get() == 0
    with cupy.cuda.Device(1):
        elsewhere = cupy.asarray(np.float32([1]))
    with pytest.raises(RuntimeError, match="pointer to device 1"):
        kernel((1,), (1,), (np.uint64(elsewhere.data.ptr),))


@needs_core
@pytest.mark.parametrize("options", [{}, {"bounds": (-5, 5), "maximize": True}])
def test_a_step_has_as_many_launches_and_reads_for_any_number_of_tensors(on_cuda, device, options):
    torch, found = on_cuda.torch, []
    for count in (2, 20):
        weights = [
            torch.zeros(3, 40 // count, device="cuda").requires_grad_() for _ in range(count)
        ]
        optimizer = xcg.torch_optimizer(weights, method=PAIRS, max_iter=2, gtol=0, **options)

        def closure(weights=weights):
            before = on_cuda.counts.copy()
            answers = [bowl(w.detach()) for w in weights]
            sign = -1 if options else 1
            for w, (_, gradient) in zip(weights, answers, strict=True):
                w.grad = sign * gradient
            loss = sign * sum(f for f, _ in answers)
            on_cuda.counts.subtract(on_cuda.counts - before)
            return loss

        optimizer.step(closure)
        on_cuda.counts.clear()
        reads = device.reads
        optimizer.step(closure)
        found.append((on_cuda.counts["launches"], on_cuda.counts["reads"] + device.reads - reads))
    assert found[0] == found[1] and found[0][1] <= 10


@needs_core
def test_dropping_members_takes_few_launches_whatever_their_number(device):
    cupy, marks = cuda.cupy(), []

    def fun(x, targets):
        counts = len(device.launches), device.uploads
        gap = x.get() - targets.get()
        answer = cupy.asarray(np.sum(gap**2, axis=1)), cupy.asarray(2 * gap)
        marks.append((len(x), *counts, len(device.launches), device.uploads))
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
def test_a_jax_batch_stays_on_its_gpu(device, is_traceable, monkeypatch):
    """JAX has no GPU here, so copies stand for DLPack."""
    cupy = cuda.cupy()
    from xcg.running.batched import jax_on_gpu

    monkeypatch.setattr("xcg_backends.choose.nvidia_number", lambda array: 0)
    monkeypatch.setattr(jax_on_gpu, "to_jax", lambda array: jnp.array(array.get()))
    monkeypatch.setattr(jax_on_gpu, "to_cupy", lambda array: cupy.asarray(np.asarray(array)))
    centres, before = np.linspace(0, 3, 80).reshape(40, 2), device.launches.count("replay")

    def fun(x, c):
        gap = (x if is_traceable else np.asarray(x)) - c
        return jnp.cosh(gap).sum(axis=1), jnp.sinh(gap)

    result = xcg.minimize_batch(fun, jnp.zeros((40, 2)), data=centres, jac=True, bounds=(-1, 2))
    assert type(result.x) is type(jnp.zeros(1)) and device.launches.count("replay") > before + 5
    np.testing.assert_allclose(result.x, np.minimum(centres, 2), atol=1e-5)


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
