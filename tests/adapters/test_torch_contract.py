"""What PyTorch promises of an optimizer, and what trainers expect of LBFGS."""

import copy
import io
import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import xcg
from tests.support.torch_fit import Fit, device, torch  # noqa: F401

HERE = Path(__file__).parent


def step(optimizer, loss_of, clear=lambda optimizer: optimizer.zero_grad()):
    def closure():
        clear(optimizer)
        (loss := loss_of()).backward()
        return loss

    return optimizer.step(closure)


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def counts(optimizer):
    return optimizer.state_dict()["state"][0]


@pytest.mark.parametrize("in_group", [False, True])
def test_maximize(in_group):
    x, option = leaf(0, 0), {"maximize": True}
    optimizer = (
        xcg.torch_optimizer([{"params": [x]} | option])
        if in_group
        else xcg.torch_optimizer([x], **option)
    )
    assert step(optimizer, lambda: 5 - ((x - 2) ** 2).sum()).item() == -3
    assert (*x.tolist(), optimizer.result.fun) == pytest.approx((2, 2, 5))


@pytest.mark.parametrize("name", ["max_iter", "maxiter"])
def test_options_are_read_from_the_groups_at_each_step(name):
    fit = Fit(max_iter=2)
    fit.steps(1)
    fit.optimizer.param_groups[0].update({name: 30})
    fit.optimizer.add_param_group({"params": [leaf(1)]})
    fit.steps(1)
    assert counts(fit.optimizer) == {
        "n_iter": 32,
        "func_evals": fit.calls,
        "status": xcg.Status.MAXITER,
    }
    assert (fit.optimizer.result.nit, "maxiter" in fit.optimizer.result.message) == (30, True)
    for group in fit.optimizer.param_groups:
        group.update(tolerance_grad=1.0, bounds=(-0.5, 0.5))
    assert abs(fit.steps(1)).max() <= 0.5
    assert fit.optimizer.result.success


@pytest.mark.parametrize("size", [8, 400, 2400])
def test_a_new_tolerance_keeps_the_memory_and_clearing_the_state_does_not(size):
    weights, losses = torch.logspace(0, 4, 8).repeat(size // 8), []
    for is_cleared in (False, True):
        x = leaf(*[1] * size)
        optimizer = xcg.torch_optimizer([x], max_iter=4)
        for k in range(6):
            optimizer.param_groups[0]["tolerance_grad"] = 1e-9 / (k + 1)
            optimizer.state.clear() if is_cleared else None
            step(optimizer, lambda x=x: (weights * x * x).sum())
        losses.append(optimizer.result.fun)
    assert losses[0] < losses[1] / 1000


def test_bounds_that_change_in_place_are_followed():
    x, top = leaf(0, 0), torch.ones(2, dtype=torch.float64)
    optimizer = xcg.torch_optimizer([x], bounds=(None, [top]))
    for height in (1, 3, -1):
        top.fill_(height)
        step(optimizer, lambda: ((x - 9) ** 2).sum())
        assert x.tolist() == [height] * 2


@pytest.mark.parametrize("through_state", [False, True])
def test_the_solver_follows_the_dtype_and_the_shape(through_state):
    model = torch.nn.Linear(3, 1, bias=False)
    optimizer = xcg.torch_optimizer(model.parameters(), tolerance_grad=1e-12)
    for change in (model.float, model.double, lambda: model.weight.data.resize_(1, 2)):
        state = optimizer.state_dict()
        change()
        if through_state:
            optimizer.load_state_dict(state)
        step(optimizer, lambda: torch.cosh(model.weight - 0.1).sum())
        assert abs(model.weight - 0.1).max() < (
            1e-11 if model.weight.dtype == torch.float64 else 1e-3
        )


@pytest.mark.parametrize("options", [{"bounds": (0, 1)}, {"bounds": (0, 1), "method": "hz"}, {}])
def test_a_loaded_state_does_not_overrule_bounds_or_method(options):
    x = leaf(0.5)
    old, new = (
        xcg.torch_optimizer([x], max_iter=7, bounds=(0, 3)),
        xcg.torch_optimizer([x], **options),
    )
    step(old, lambda: ((x - 9) ** 2).sum())
    new.load_state_dict(through_a_file(old.state_dict()))
    step(new, lambda: ((x - 9) ** 2).sum())
    assert (x.item(), new.param_groups[0]["max_iter"]) == (pytest.approx(1 if options else 9), 7)


def test_objects_among_the_options_stay_out_of_the_state():
    options = {"method": lambda p: p.gy / p.pp, "line_search": xcg.line_search("wolfe")}
    first, second = Fit(**options), Fit(**options)
    first.steps(1)
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    assert second.optimizer.state_dict()["xcg"][1] == first.optimizer.state_dict()["xcg"][1]
    assert torch.equal(first.steps(1), second.steps(1))


def test_a_state_of_lbfgs_loads():
    x = leaf(3, 7)
    theirs, ours = torch.optim.LBFGS([x], max_iter=3, max_eval=50), xcg.torch_optimizer([x])
    step(theirs, lambda: (x**4 + x).sum())
    ours.load_state_dict(theirs.state_dict())
    assert counts(ours) == {name: counts(theirs)[name] for name in ("n_iter", "func_evals")}
    step(ours, lambda: (x**4 + x).sum())
    assert counts(ours)["n_iter"] > counts(theirs)["n_iter"]


@pytest.mark.parametrize(
    ("name", "width", "dtype", "options"),
    [
        ("matrices", 3, torch.float64, {}),
        ("pairs", 700, torch.float32, {"history_size": 3}),
        ("rule", 3, torch.float64, {"method": "mscg", "bounds": (-1, 1)}),
    ],
)
def test_a_state_of_format_1_goes_on(name, width, dtype, options):
    fit = Fit(width, dtype, max_iter=6, **options)
    model, state = torch.load(HERE / "format-1.pt", weights_only=True)[name]
    fit.model.load_state_dict(model)
    fit.optimizer.load_state_dict(state)
    before = fit.loss()
    fit.steps(1)
    assert counts(fit.optimizer)["n_iter"] == 12
    assert fit.loss() < before
    assert name == "rule" or fit.optimizer.result.nrestart == 0


def test_a_whole_pickle_of_format_1_goes_on():
    fit = Fit()
    fit.model, fit.optimizer = torch.load(
        HERE / "format-1-whole.pt", weights_only=False, map_location=fit.inputs.device
    )
    before = fit.loss()
    assert abs(fit.steps(1)).max() <= 1
    assert (counts(fit.optimizer)["n_iter"], bool(fit.loss() < before)) == (12, True)


@pytest.mark.parametrize("clear", [lambda _: None, lambda it: it.zero_grad(set_to_none=False)])
def test_a_closure_that_keeps_its_gradients_trains_alike(clear):
    fit = Fit()
    for _ in range(2):
        step(fit.optimizer, fit.loss, clear)
    (usual := Fit()).steps(2)
    assert fit.loss() == usual.loss()


@pytest.mark.parametrize("fault", ["beforehand", "same loss", "no backward", "noise"])
def test_a_faulty_closure_is_pointed_out(fault):
    x = leaf(1, 2)
    optimizer, old = xcg.torch_optimizer([x], max_iter=200), (x * x).sum()

    def closure():
        if fault in ("beforehand", "no backward"):
            return old
        optimizer.zero_grad()
        (
            loss := (x * x * (1 + torch.rand(2) * (fault == "noise"))).sum() + torch.rand(())
        ).backward()
        return loss if fault == "noise" else old

    torch.manual_seed(0)
    if fault == "beforehand":
        old.backward()
    with pytest.warns(RuntimeWarning, match="closure|noisy|dropout"):
        optimizer.step(closure)


@pytest.mark.parametrize("last_rise", [0, 1])
@pytest.mark.parametrize("tolerance", [1e-3, 0])
def test_trainers_that_watch_n_iter_stop(last_rise, tolerance):
    x, seen = leaf(3, -1), [0]
    optimizer = xcg.torch_optimizer([x], 1, 5, 6.25, tolerance, 0, 100, "strong_wolfe")
    while len(seen) < 2 or seen[-1] - seen[-2] != last_rise:
        step(optimizer, lambda: torch.cosh(x - 0.3).sum() + (x[0] - x[1]) ** 2)
        seen.append(counts(optimizer)["n_iter"])
        assert len(seen) < 500
    assert x.tolist() == pytest.approx([0.3, 0.3], abs=1e-2)


@pytest.mark.parametrize(
    ("options", "moves"),
    [
        ({"tolerance_grad": -1}, True), ({"tolerance_grad": math.inf}, False),
        ({"tolerance_grad": torch.tensor(1e-9)}, True), ({"tolerance_change": -math.inf}, True),
        ({"max_iter": 0}, False), ({"max_iter": 2.5}, True), ({"max_iter": math.inf}, True),
        ({"max_eval": 62.5}, True), ({"max_eval": 1}, True), ({"max_eval": math.inf}, True),
        ({"history_size": 1}, True), ({"history_size": 10**9}, True), ({"history_size": 2.0}, True),
        ({"lr": torch.tensor(1e-3)}, True), ({"line_search_fn": None}, True),
    ],
)  # fmt: skip
def test_each_argument_at_its_extremes(options, moves):
    x = leaf(1, 2, 3)
    step(xcg.torch_optimizer([x], **options), lambda: (x * x).sum())
    assert bool((x * x).sum() < 14) == moves


def test_parameters_that_do_not_move_or_do_not_exist_yet():
    frozen, lazy = torch.nn.Linear(2, 2).bfloat16().requires_grad_(False), torch.nn.LazyLinear(1)
    others = [
        torch.zeros(0, requires_grad=True),
        torch.arange(3),
        torch.nn.UninitializedParameter(),
    ]
    groups = [], frozen.parameters(), lazy.parameters(), others
    optimizer = xcg.torch_optimizer([{"params": group} for group in groups], bounds=(-9, 9))
    optimizer.load_state_dict(optimizer.state_dict())
    step(optimizer, lambda: ((lazy(torch.ones(1, 2)) - 3) ** 2).sum() + others[0].sum())
    assert lazy(torch.ones(1, 2)).item() == pytest.approx(3, abs=1e-3)
    assert counts(optimizer)["n_iter"] > 0


@pytest.mark.filterwarnings("ignore:xcg")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.complex64])
def test_other_dtypes(dtype):
    x = leaf(1, -2, dtype=dtype)
    step(xcg.torch_optimizer([x]), lambda: (abs(x - 0.5) ** 2).sum())
    assert (x.dtype, x.tolist()) == (dtype, pytest.approx([0.5, 0.5], abs=0.02))


def test_a_small_memory_is_small():
    fit = Fit(600, history_size=5)
    fit.steps(1)
    assert (
        sum(tensor.nbytes for tensor in fit.optimizer.state_dict()["xcg"][2].values())
        < 30 * 8 * 1801
    )


def test_hooks_schedulers_and_copies():
    fit, seen = Fit(), []
    fit.optimizer.register_step_post_hook(lambda *_: seen.append("step"))
    fit.optimizer.register_state_dict_post_hook(lambda *_: seen.append("state"))
    scheduler = torch.optim.lr_scheduler.StepLR(fit.optimizer, 1)
    fit.steps(1)
    scheduler.step()
    state = fit.optimizer.state_dict()
    kept = copy.deepcopy(state)
    fit.optimizer.load_state_dict(state)
    fit.steps(1)
    assert seen == ["step", "state", "step"]
    assert torch.equal(state["xcg"][2]["vectors.x"], kept["xcg"][2]["vectors.x"])
    assert "max_iter: 20" in repr(fit.optimizer)


IN_PARALLEL = """
import sys, torch, torch.distributed as dist, xcg
rank, address = int(sys.argv[1]), sys.argv[2]
dist.init_process_group("gloo", init_method=address, rank=rank, world_size=2)
torch.manual_seed(0)
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(3, 1, bias=False).double())
inputs, outputs = torch.randn(40, 3).double(), torch.randn(40, 1).double()
optimizer = xcg.torch_optimizer(model.parameters(), max_iter=2)

def closure():
    optimizer.zero_grad()
    loss = ((model(inputs[rank::2]) - outputs[rank::2]) ** 2).mean()
    loss.backward()
    dist.all_reduce(loss := loss.detach())
    return loss / dist.get_world_size()

for _ in range(9):
    optimizer.step(closure)
exact = torch.linalg.lstsq(inputs, outputs).solution
assert torch.allclose(model.module.weight.T, exact, atol=1e-6)
print(model.module.weight.tolist())
dist.destroy_process_group()
"""


def test_two_processes_under_distributed_data_parallel():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", IN_PARALLEL, rank, address],
            stdout=subprocess.PIPE,
            env=os.environ | loopback,
        )
        for rank in "01"
    ]
    try:
        printed = [rank.communicate(timeout=200)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert printed[0] == printed[1]


def test_a_parameter_that_is_frozen_later_stays_though_its_gradient_is_kept():
    fit, clear = Fit(), lambda optimizer: optimizer.zero_grad(set_to_none=False)
    step(fit.optimizer, fit.loss, clear)
    before = fit.model[0].weight.requires_grad_(False).clone()
    step(fit.optimizer, fit.loss, clear)
    assert torch.equal(fit.model[0].weight, before)


@pytest.mark.parametrize(
    "write", [lambda x, g: setattr(x, "grad", g), lambda x, g: x.grad.data.copy_(g)]
)
def test_a_gradient_that_is_written_by_hand(write):
    x = leaf(3, 4)
    x.grad = torch.zeros_like(x)
    xcg.torch_optimizer([x]).step(
        lambda: write(x, torch.sinh(x.data)) is x or torch.cosh(x.data).sum()
    )
    assert x.tolist() == pytest.approx([0, 0], abs=1e-6)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("iterations", [1, 3, 100])
def test_a_closure_that_caches(iterations):
    x, cache = leaf(-1.2, 1), {}
    optimizer = xcg.torch_optimizer([x], max_iter=iterations)

    def closure():
        if cache.get("at") != x.tolist():
            optimizer.zero_grad(set_to_none=False)
            cache.update(at=x.tolist(), loss=valley(x))
            cache["loss"].backward()
        return cache["loss"]

    for _ in range(100 // iterations + 1):
        optimizer.step(closure)
    assert optimizer.result.success and x.tolist() == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("iterations", [2, 100])
def test_a_gradient_that_appears_within_a_step(iterations):
    w, late = leaf(0), leaf(0)
    optimizer = xcg.torch_optimizer([w, late], max_iter=iterations)

    def loss():
        return ((w - 3) ** 2 + (0.01 * (w - 1) ** 2 * (late - 2) ** 2 if w > 1 else 0)).sum()

    while not (optimizer.result and optimizer.result.success):
        step(optimizer, loss)
        assert optimizer.result.nit <= iterations
    assert [w.item(), late.item()] == pytest.approx([3, 2], abs=1e-4)


def test_the_first_call_is_inside_the_bounds():
    scale, seen = leaf(0), torch.tensor([-2.0, 2])
    optimizer = xcg.torch_optimizer([scale], bounds=(0.1, None), max_iter=50)
    step(optimizer, lambda: -torch.distributions.Normal(0, scale).log_prob(seen).sum())
    assert scale.item() == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:Using backward.. with create_graph")
@pytest.mark.parametrize("kind", ["sparse", "with a graph"])
def test_a_forgotten_zero_grad_where_autograd_does_not_add_in_place(kind):
    table = torch.nn.Embedding(5, 2, sparse=kind == "sparse").double()
    optimizer = xcg.torch_optimizer(table.parameters(), max_iter=50)

    def closure():
        loss = torch.cosh(table(torch.tensor([0, 3])) - 1).sum()
        loss.backward(create_graph=kind != "sparse")
        return loss

    optimizer.step(closure)
    assert optimizer.result.success and table.weight[3].tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("removed", [0, 1])
def test_a_group_is_removed(removed):
    both = [leaf(0, 0), leaf(0)]
    optimizer = xcg.torch_optimizer([{"params": [p]} for p in both], max_iter=1)

    def loss():
        return sum(torch.cosh(p - 3).sum() for p in both)

    for k in range(30):
        if k == 1:
            del optimizer.param_groups[removed]
        step(optimizer, loss, lambda o: o.zero_grad(set_to_none=False))
    assert both[1 - removed][0].item() == pytest.approx(3)


def test_history_size_does_not_limit_ssbroyden():
    ends = []
    for history_size in (None, 1):
        x = leaf(-1.2, 1)
        optimizer = xcg.torch_optimizer([x], method="ssbroyden", history_size=history_size)
        step(optimizer, lambda x=x: valley(x))
        optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        step(optimizer, lambda x=x: valley(x))
        ends.append(x.tolist())
    assert ends[0] == ends[1] == pytest.approx([1, 1], abs=0.2)
