"""LBFGS's absolute tolerance, where the parameters are large or the loss is small."""

import itertools
import warnings

import pytest

import xcg
from tests.support.torch_fit import Fit, device, torch  # noqa: F401

DTYPES = [torch.float32, torch.float64]


class Layers:
    """The speeds of sound in some layers of rock, and their density, from times and impedances."""

    def __init__(self, dtype, layers=3, weight=1e-2, start=0.7, sign=1, **options):
        self.true = [5800 + 300 * torch.arange(layers, dtype=dtype).sin(), torch.tensor([2.7])]
        self.parameters = [(start * p).to(dtype).requires_grad_() for p in self.true]
        self.optimizer = xcg.torch_optimizer(self.parameters, maximize=sign < 0, **options)
        self.weight, self.calls = sign * weight, 0

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        speed, density = (p / true for p, true in zip(self.parameters, self.true, strict=True))
        loss = self.weight * ((speed - 1) ** 2 + (speed * density - 1) ** 2).mean()
        loss.backward()
        return loss

    def error_after(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        pairs = zip(self.parameters, self.true, strict=True)
        return max((p / true - 1).abs().max().item() for p, true in pairs)


CASES = [
    {"layers": 50, "start": 0.0},
    {"layers": 3000, "weight": 1e-6, "start": 1.1},
    {"weight": 1e-9, "sign": -1},
    {"weight": 1e-9, "bounds": (0, 1e4)},
    {"weight": 1e-9, "max_eval": 8},
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_an_early_end_is_pointed_out_with_the_way_out(dtype, case):
    fit = Layers(dtype, **case)
    with pytest.warns(RuntimeWarning, match="no minimum.*tolerance_grad=None") as caught:
        assert fit.error_after(10) > 0.05
    assert len(caught) == 1 and fit.optimizer.result.success

    for group in fit.optimizer.param_groups:
        group["tolerance_grad"] = None
    for each in (fit, Layers(dtype, tolerance_grad=None, **case)):
        assert each.error_after(40) < 2e-3
        assert each.optimizer.result.success


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_warning_comes_with_the_wrong_answers_and_not_with_the_right_ones(dtype):
    """Some of these meet the tolerance in a valley, after most of their fall."""
    errors = {True: [], False: []}
    for case in itertools.product((1, 8, 50), (1, 1e-2, 1e-4, 1e-6), (0.1, 0.7, 1.1, 1.9)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = Layers(dtype, *case).error_after(5)
        errors[bool(caught)].append(error)
    assert min(errors[True]) > 0.005 and max(errors[False]) < 0.05


@pytest.mark.parametrize("max_eval", [None, 6])
def test_looking_further_leaves_the_parameters_and_is_counted(max_eval):
    fit = Layers(torch.float32, weight=1e-9, max_eval=max_eval)
    before = [p.detach().clone() for p in fit.parameters]
    with pytest.warns(RuntimeWarning, match="no minimum"):
        fit.error_after(1)
    result = fit.optimizer.result
    assert all(map(torch.equal, before, fit.parameters))
    assert all(torch.equal(p.grad, g) for p, g in zip(fit.parameters, result.jac, strict=True))
    assert result.nfev == fit.optimizer.state[fit.parameters[0]]["func_evals"] == fit.calls
    assert fit.calls <= (max_eval or 51)


def test_a_loosened_tolerance_ends_early_in_silence():
    fit = Layers(torch.float32, tolerance_grad=1e-2)
    assert fit.error_after(1) > 0.1
    assert fit.calls == 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("bounds", [None, (-0.5, 0.5)])
def test_an_ordinary_fit_gets_no_warning_and_no_extra_call(dtype, noise, bounds):
    """A looser tolerance by a hair has the same iterates, and is never looked into."""
    torch.manual_seed(0)
    inputs = torch.randn(200, 10, dtype=dtype)
    seen = inputs @ torch.linspace(0, 1, 10, dtype=dtype) + noise * torch.randn(200, dtype=dtype)

    def calls_to_fit(weights, **options):
        optimizer = xcg.torch_optimizer([weights], max_iter=200, bounds=bounds, **options)

        def closure():
            optimizer.zero_grad()
            (loss := ((inputs @ weights - seen) ** 2).mean()).backward()
            return loss

        optimizer.step(closure)
        assert optimizer.result.success or dtype == torch.float32
        return optimizer.result.nfev

    ours, twin = (torch.zeros(10, dtype=dtype, requires_grad=True) for _ in range(2))
    assert calls_to_fit(ours) == calls_to_fit(twin, tolerance_grad=1.000001e-7)
    calls_to_fit(ours)  # a new optimizer has seen no fall, so it looks further, and finds nothing


def test_a_network_that_meets_the_tolerance_gets_no_warning():
    fit = Fit(max_iter=20_000, method="ssbroyden")
    fit.steps(2)
    assert fit.optimizer.result.success
