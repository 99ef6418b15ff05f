"""The CUDA kernels, and how often the solver launches them and waits."""

import copy
import functools
import statistics
import types

import numpy as np
import pytest

import xcg
from tests.support import cuda, gpu_pass
from tests.support.libraries import to_numpy
from tests.support.objectives import quadratic

ON_KERNELS = {"method": "hz", "gtol": 1e-6}  # however few the unknowns


@pytest.mark.parametrize(
    "options",
    [
        *gpu_pass.SOLVES.values(),
        {"method": xcg.method(memory=50)},
        {"method": "nn", "bounds": (0.5, 2)},
        {"method": lambda p: max(p.gy / p.pp, 0)},
    ],
)
@pytest.mark.usefixtures("no_learning")
def test_a_pass_is_three_launches_one_read_and_little_python(cupy, stand_in, options):
    found = gpu_pass.traffic(cupy.asarray(np.ones(2001)), **options)
    assert max(found.calls) <= 30
    assert (statistics.median(found.launches), set(found.reads)) == (3, {1})
    assert max(found.launches) <= 4  # one more writes out a best point that was passed over
    assert found.is_pinned
    assert min(found.bytes_read) <= 8 * 32


@pytest.mark.parametrize("options", gpu_pass.SOLVES.values())
def test_a_preconditioner_adds_one_launch_and_no_read(cupy, stand_in, options):
    found = gpu_pass.traffic(cupy.asarray(np.ones(2001)), precondition=lambda g: g, **options)
    assert (statistics.median(found.launches), set(found.reads)) == (4, {1})
    assert max(found.launches) <= 5


@pytest.mark.parametrize("options", [{"callback": lambda info: None}, {"history": True}])
def test_watching_a_solve_adds_no_launch_and_no_read(cupy, stand_in, options):
    found = gpu_pass.traffic(cupy.asarray(np.ones(2001)), max_time=1e6, **options)
    assert (statistics.median(found.launches), set(found.reads)) == (3, {1})
    assert max(found.calls) <= 70


def test_a_small_default_solve_runs_on_the_host_with_one_read(cupy, stand_in):
    found = gpu_pass.traffic(cupy.asarray(np.ones(300)))
    assert max(found.launches) <= 3
    assert set(found.reads) == {1}
    assert max(found.calls) <= 30


def test_a_first_solve_compiles_few_modules(cupy, stand_in, monkeypatch):
    from xcg_backends.cupy import self_check

    monkeypatch.setattr(self_check, "_checked", self_check._checked.__wrapped__)
    x0, device = cupy.asarray(np.ones(2001)), stand_in
    before = len(device.sources)
    xcg.minimize(gpu_pass.on_cupy, x0, jac=True, bounds=(x0, 5), maxiter=3)
    assert len(device.sources) - before <= 5


@pytest.fixture
def torch_on_cupy(stand_in, monkeypatch):
    """The stand-in's memory is the host's, so its kernels can sweep tensors on the CPU."""
    torch, device = pytest.importorskip("torch"), stand_in
    stream = types.SimpleNamespace(cuda_stream=cuda.TORCH_STREAM)
    monkeypatch.setattr("xcg_backends.choose._cupy_can_reach", lambda device: True)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    return torch, device


@pytest.mark.parametrize("options", gpu_pass.SOLVES.values())
def test_torch_takes_the_same_kernels_on_its_own_stream(torch_on_cupy, options):
    torch, device = torch_on_cupy

    def objective(x):
        return tuple(map(torch.from_numpy, gpu_pass.quartic(x.numpy())))

    x0 = torch.ones(2001, dtype=torch.float64)
    expected = xcg.minimize(gpu_pass.quartic, x0.numpy(), jac=True, maxiter=5, **options)
    found = xcg.minimize(objective, x0, jac=True, maxiter=5, **options)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-8)
    device.streams.clear()
    traffic = gpu_pass.traffic(x0, objective, **options)
    assert (statistics.median(traffic.launches), set(traffic.reads)) == (3, {1})
    assert max(traffic.calls) <= 30
    assert device.streams == {cuda.TORCH_STREAM}


def test_torch_trees_and_saved_solvers_on_the_kernels(cuda_torch):
    torch = cuda_torch

    def objective(tree):
        f = sum(torch.cosh(leaf.requires_grad_() - 1).sum() for leaf in tree)
        return f, [g.T.contiguous().T for g in torch.autograd.grad(f, tree)]

    x0 = [torch.zeros(3, 2, device="cuda"), torch.full((2, 2), 3.0, device="cuda")]
    solver = xcg.Solver(x0, method=xcg.method(memory=3), gtol=1e-4)
    while not solver.done:
        solver.run(objective, jac=True, maxiter=2)
        solver = copy.deepcopy(solver)
    assert solver._solve.current.engine.sweeps.name == "CUDA kernels"
    assert all(torch.allclose(leaf.cpu(), torch.ones(1), atol=1e-3) for leaf in solver.result.x)


def test_a_strided_gradient_of_another_dtype(cupy):
    def objective(x):
        f, g = quadratic(x)
        wide = cupy.zeros(2 * len(x), np.float32)
        wide[::2] = g
        return f, wide[::2]

    result = xcg.minimize(objective, cupy.zeros(5), jac=True, **ON_KERNELS)
    np.testing.assert_allclose(result.x.get(), 1, atol=1e-5)


def test_vectors_stay_on_the_device_of_x0(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    with cupy.cuda.Device(1):
        x0 = cupy.zeros(4)
    result = xcg.minimize(quadratic, x0, jac=True, method=xcg.method(memory=2), gtol=1e-6)
    assert result.success
    assert (result.x.device.id, result.jac.device.id, cupy.cuda.Device().id) == (1, 1, 0)
    elsewhere = cupy.zeros(4)
    with pytest.raises(ValueError, match="one device"):
        xcg.minimize(lambda x: (0.0, elsewhere), x0, jac=True)


@pytest.mark.parametrize("memory", [None, 2])
def test_a_second_gpu_is_kept_whatever_the_user_makes_current(cupy, memory):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")

    def straying(x):
        answer = quadratic(x)
        cupy.cuda.Device(0).use()
        return answer

    with cupy.cuda.Device(1):
        solver = xcg.Solver(cupy.zeros(4), method=xcg.method(memory=memory), gtol=1e-6)
    solver.run(straying, jac=True, maxiter=1, callback=lambda info: cupy.cuda.Device(0).use())
    result = copy.deepcopy(solver).run(straying, jac=True)
    assert (result.success, result.x.device.id, cupy.cuda.Device().id) == (True, 1, 0)


def test_faulty_kernels_warn_and_are_not_used(cupy, monkeypatch):
    from xcg_backends.cupy import kernels, self_check

    faulty = kernels.source_of("kernels.cu").replace("offset = 16", "offset = 8")
    monkeypatch.setattr(kernels, "source_of", lambda name: faulty)
    monkeypatch.setattr(self_check, "_checked", self_check._checked.__wrapped__)
    with pytest.warns(RuntimeWarning, match="failed their check"):
        assert xcg.minimize(quadratic, cupy.zeros(4), jac=True, **ON_KERNELS).success
    monkeypatch.setenv("XCG_CUPY_KERNELS", "0")
    assert xcg.minimize(quadratic, cupy.zeros(4), jac=True, **ON_KERNELS).success


@pytest.mark.parametrize(
    ("form", "blocks"),
    [
        ((64, 32, False, False, True), 2),
        ((64, None, False, False), 2),
        ((32, 32, True, True), 2),
        ((64, 32, True, True), 1),
        ((64, None, False, False, True, True), 2),
        ((64, None, True, True, True, True), 1),
    ],
)
def test_every_kernel_compiles_fits_its_blocks_and_spills_nothing(cupy, form, blocks):
    from xcg_backends.cupy.kernels import Variant

    for sm in (75, 80, 90):
        registers, local_bytes = gpu_pass.resources(Variant(*form).source(), sm)
        assert local_bytes == 0
        assert blocks * 256 * registers <= 2**16  # the registers of a multiprocessor


def batch_traffic(x0, put, get, counter):
    """The launches and reads from each call of the objective to the next, if it drops nobody."""
    counter, marks = counter or types.SimpleNamespace(launches=[], reads=0), []

    def objective(x, numbers):
        before = len(counter.launches), counter.reads
        offsets = get(x) - numbers[:, None] / 10
        answer = put((offsets**4).sum(axis=1)), put(4 * offsets**3)
        del counter.launches[before[0] :]
        counter.reads = before[1]
        marks.append((len(x), *before))
        return answer

    result = xcg.minimize_batch(objective, x0, data=np.arange(len(x0)), jac=True, gtol=1e-6)
    np.testing.assert_allclose(get(result.x)[:, 0], np.arange(len(x0)) / 10, atol=0.01)
    passes = np.diff(marks, axis=0)
    assert passes[:, 0].any()
    return {tuple(counts) for dropped, *counts in passes if not dropped}


def test_a_batch_stays_on_the_device(cupy, counter):
    found = batch_traffic(cupy.zeros((300, 2)), cupy.asarray, cupy.asnumpy, counter)
    if counter:
        assert found == {(1, 1)} and counter.launches.count("replay") > 10


def test_a_torch_batch_takes_the_same_kernel(cuda_torch, counter):
    put = functools.partial(cuda_torch.tensor, device="cuda")
    batch_traffic(put(np.zeros((50, 2))), put, to_numpy, counter)  # this includes the self-check
    if counter:
        counter.streams.clear()
        assert batch_traffic(put(np.zeros((50, 2))), put, to_numpy, counter) == {(1, 1)}
        assert counter.streams == {cuda.TORCH_STREAM}


def test_a_faulty_batch_kernel_warns_and_is_not_used(cupy, monkeypatch):
    from xcg_backends.cupy import kernels, self_check

    source = kernels.source_of("lanes.cu")
    assert [gpu_pass.resources(source, sm).local_bytes for sm in (75, 80, 90)] == [0] * 3
    monkeypatch.setattr(kernels, "source_of", lambda name: source.replace("a - b", "b - a"))
    monkeypatch.setattr(
        self_check, "_checked_batch_kernel", self_check._checked_batch_kernel.__wrapped__
    )
    with pytest.warns(RuntimeWarning, match="failed their check"):
        result = xcg.minimize_batch(
            lambda x: ((x * x)[:, 0], 2 * x), cupy.ones((3, 1)), jac=True, gtol=1e-6
        )
    assert result.success.all()
