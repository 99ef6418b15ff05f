"""With no `jac`, PyTorch's tensors get their gradient from autograd."""

import contextlib

import numpy as np
import pytest

import xcg

torch = pytest.importorskip("torch")
UNITS = [6e7, 3e-9, 40.0]
MODES = contextlib.nullcontext, torch.no_grad, torch.inference_mode


def bowl(x):
    return torch.cosh(x / torch.tensor(UNITS, dtype=x.dtype) - 1).sum(dim=-1)


WAYS = {
    "minimize": xcg.minimize,
    "solver": lambda fun, x0: xcg.Solver(x0).run(fun),
    "batch": lambda fun, x0: xcg.minimize_batch(fun, torch.stack([x0, 3 * x0])),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_run_and_no_grad_is_touched(way, dtype, mode):
    x0 = (torch.tensor(UNITS, dtype=dtype) / 2).requires_grad_()
    weight = torch.ones((), requires_grad=True)
    height = 2 * weight
    with mode():
        result = WAYS[way](lambda x: height * bowl(x), x0)
    assert bool(torch.as_tensor(result.success).all()) and not result.x.requires_grad
    np.testing.assert_allclose(result.x.numpy() / UNITS, 1, rtol=2e-3)
    assert x0.grad is None and weight.grad is None
    height.backward()


def test_a_tree_with_complex_unused_and_fixed_leaves_and_aux():
    def fun(x):
        gap = x["z"].conj() - torch.tensor([1j, 2])
        return (gap.abs() ** 2).sum() + (x["a"][0] - 3) ** 2, {"gap": gap}

    x0 = {"z": torch.zeros(2, dtype=torch.complex64), "a": [torch.zeros(()), torch.ones(2)]}
    result = xcg.minimize(fun, x0 | {"mask": torch.tensor([True])}, has_aux=True)
    assert result.success and not result.aux["gap"].requires_grad
    np.testing.assert_allclose(result.x["z"].numpy(), [-1j, 2], atol=1e-3)
    assert result.x["a"][1].tolist() == [1, 1]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "cut",
    [
        lambda x: bowl(x).detach(),
        lambda x: bowl(x.detach()) * torch.ones((), requires_grad=True),
        lambda x: bowl(x).detach().numpy(),
    ],
)
def test_an_f_that_is_cut_off_is_an_error(way, cut):
    with pytest.raises(TypeError, match="cut off"):
        WAYS[way](cut, torch.tensor(UNITS) / 2)


def test_a_bare_infinity_only_shortens_the_step():
    result = xcg.minimize(
        lambda x: (x - x.log()).sum() if x > 0 else torch.inf, torch.tensor([30.0]), gtol=1e-4
    )
    assert float(result.x) == pytest.approx(1, abs=1e-3)


def test_data_that_requires_a_gradient():
    centres = 2 * torch.linspace(1, 3, 8, requires_grad=True)[:, None]
    result = xcg.minimize_batch(
        lambda x, c: torch.cosh(x - c)[:, 0], torch.ones(8, 1), data=centres
    )
    np.testing.assert_allclose(result.x.numpy(), centres.detach().numpy(), atol=1e-3)
