"""PyTorch on the reference sweeps, as on a device without CuPy; and on a GPU if there is one."""

import numpy as np
import pytest

import xcg
from tests.support.libraries import torch_devices

torch = pytest.importorskip("torch")
METHODS = pytest.mark.parametrize("method", [xcg.method(memory=4), "mscg"])


def quartic(x):
    weights = torch.linspace(1, 30, len(x), device=x.device)
    return (weights * ((x - 1) ** 2 + (x - 1) ** 4)).sum(), weights * (
        2 * (x - 1) + 4 * (x - 1) ** 3
    )


@METHODS
@pytest.mark.parametrize("device", torch_devices())
@pytest.mark.parametrize("native", ["0", "1"])
def test_the_users_precision_does_not_reach_the_sweeps(monkeypatch, device, method, native):
    def solved():
        solver = xcg.Solver(torch.zeros(300, device=device), method=method)
        solver.run(quartic, jac=True, maxiter=3)
        solver.warm_start()
        return solver.run(quartic, jac=True)

    monkeypatch.setenv("XCG_NATIVE", native)
    plain, usual = solved(), torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("medium")
        with torch.autocast(device):
            found = solved()
            assert torch.is_autocast_enabled(device)
    finally:
        torch.set_float32_matmul_precision(usual)
    assert found.success
    assert torch.equal(found.x, plain.x)


@METHODS
@pytest.mark.parametrize("bounds", [None, (0.5, 2)])
def test_one_wait_for_an_evaluation(monkeypatch, method, bounds):
    """The host waits for a device when it reads from it, and when it sends an array there."""
    waits, marks = [], []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = function.__name__
            is_sent = name in ("asarray", "as_tensor", "tensor") and not torch.is_tensor(args[0])
            waits.append(is_sent or name in ("cpu", "item", "__float__", "__bool__", "nonzero"))
            return function(*args, **kwargs or {})

    monkeypatch.setenv("XCG_NATIVE", "0")
    with Watch():
        xcg.minimize(
            lambda x: marks.append(sum(waits)) or quartic(x), torch.zeros(50), jac=True,
            method=method, bounds=bounds, maxiter=8,
        )  # fmt: skip
    assert set(np.diff(marks[1:])) == {1}
