"""`torch_optimizer` in the place of `torch.optim.LBFGS`."""

import copy
import io

import pytest

import xcg
from tests.support.torch_fit import Fit, device, torch  # noqa: F401


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_takes_the_options_of_lbfgs_and_returns_the_first_loss(dtype):
    options = {"lr": 1, "history_size": 10, "line_search_fn": "strong_wolfe", "tolerance_change": 0}
    fit = Fit(dtype=dtype, max_iter=100, tolerance_grad=1e-9, **options)
    before = fit.loss().item()
    assert isinstance(fit.optimizer, torch.optim.Optimizer)
    assert fit.optimizer.step(fit.closure).item() == before
    assert fit.loss() < 1e-3


@pytest.mark.parametrize("width", [6, 100, 800])
def test_the_memory_lasts_from_step_to_step(width):
    assert torch.equal(Fit(width, max_iter=5).steps(6), Fit(width, max_iter=30).steps(1))


def test_max_eval_holds_for_each_step():
    fit = Fit(max_eval=3)
    fit.steps(40)
    assert fit.calls == 120
    assert fit.loss() < 1e-2


@pytest.mark.parametrize("options", [{}, {"method": "mscg", "bounds": (-1, 1)}])
def test_the_state_goes_through_a_file(options):
    first, second, file = (
        Fit(dtype=torch.float32, **options),
        Fit(dtype=torch.float32, **options),
        io.BytesIO(),
    )
    first.steps(1)
    torch.save([first.model.state_dict(), first.optimizer.state_dict()], file)
    twin = copy.deepcopy(first)
    model, optimizer = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(optimizer)
    assert torch.equal(end := first.steps(2), second.steps(2))
    assert torch.equal(end, twin.steps(2))


def test_a_changed_loss_or_parameter_is_noticed():
    x, centre = torch.zeros(3, requires_grad=True), torch.ones(3)
    optimizer = xcg.torch_optimizer([x], gtol=1e-4)

    def closure():
        optimizer.zero_grad()
        (loss := ((x - centre) ** 2).sum()).backward()
        return loss

    for change in (lambda: None, lambda: centre.fill_(-1), lambda: x.data.fill_(9), lambda: None):
        change()
        optimizer.step(closure)
        assert torch.allclose(x, centre, atol=1e-3)


def test_a_parameter_with_no_gradient_is_left_alone():
    fit, unused = Fit(bounds=(-5, 5)), torch.full((2,), 7.0, requires_grad=True)
    fit.optimizer.add_param_group({"params": [unused]})
    fit.steps(1)
    frozen = fit.model[0].weight.requires_grad_(False)
    before, loss = frozen.clone(), fit.loss()
    fit.steps(1)
    assert (unused.tolist(), unused.grad) == ([7, 7], None)
    assert torch.equal(frozen, before)
    assert fit.loss() < loss


def test_an_exception_leaves_the_best_parameters():
    fit, losses = Fit(), []

    def failing():
        if len(losses) == 12:
            raise TimeoutError
        losses.append((loss := fit.closure()).item())
        return loss

    with pytest.raises(TimeoutError):
        fit.optimizer.step(failing)
    assert fit.loss().item() == pytest.approx(min(losses))


def test_a_loss_that_is_not_finite_is_not_passed_over():
    fit = Fit()
    fit.frequency = float("nan")
    with pytest.warns(RuntimeWarning, match="not finite"):
        fit.steps(1)


def test_bad_use():
    with pytest.raises(TypeError, match="no option 'momentum'"):
        Fit(momentum=0.9)
    with pytest.raises(ValueError, match="maxiter must be"):
        Fit(max_iter=-1)
    with pytest.raises(TypeError, match="needs a closure"):
        Fit().optimizer.step()
    a, b = (torch.ones(1, requires_grad=True) for _ in "ab")
    for name in ("max_iter", "maximize", "bounds"):
        with pytest.raises(ValueError, match=f"its own {name}"):
            xcg.torch_optimizer(
                [{"params": [a], name: (0, 1) if name == "bounds" else 1}, {"params": [b]}]
            )
    with pytest.warns(RuntimeWarning, match="weight_decay has no effect"):
        xcg.torch_optimizer([{"params": [a], "weight_decay": 0.1}])
    for options in ({"lr": -1}, {"history_size": 0}, {"bounds": (1, 0)}, {"max_eval": "9"}):
        with pytest.raises(ValueError):
            xcg.torch_optimizer([a], **options)
    with pytest.raises(ValueError, match="another optimizer's"):
        xcg.torch_optimizer([a]).load_state_dict(torch.optim.Adam([a]).state_dict())
