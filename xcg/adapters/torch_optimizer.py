"""A `Solver` behind the interface of `torch.optim.LBFGS`."""

import itertools
import json
import types
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from xcg import methods
from xcg.directions.auto import Auto, Schedule
from xcg.result import Result
from xcg.saving import described
from xcg.saving.archive import FORMAT, check_version
from xcg.saving.snapshot import Pickled
from xcg.settings import checked_call
from xcg.solver import Solver
from xcg.status import Status
from xcg_backends.choose import layout_of
from xcg_backends.edge.bounds import checked_bounds

# LBFGS's names. Its others have no effect: the search finds the step, and gtol ends a solve.
SYNONYMS = {"max_iter": "maxiter", "max_eval": "maxfev", "tolerance_grad": "gtol"}
WITHOUT_EFFECT = ("lr", "line_search_fn", "tolerance_change")
FOR_SOLVER = (
    "bounds", "method", "line_search", "restart", "gtol", "rtol", "norm",
    "max_step", "precondition",
)  # fmt: skip
OPTIONS = (*FOR_SOLVER, "maxiter", "maxfev", "history_size", *SYNONYMS, *WITHOUT_EFFECT)
DEFAULTS: dict[str, Any] = {"lr": 1.0, "maxiter": 20, "maxfev": None, "gtol": 1e-7}  # as LBFGS's
WORTH_A_WARNING = Status.NOT_FINITE, Status.UNBOUNDED, Status.BAD_PRECONDITIONER
MOST_PAIRS, STORED_NUMBERS = 50, 10**7  # a network's loss is dear, and gains from a long memory


class TorchOptimizer(torch.optim.Optimizer):  # type: ignore[misc]
    def __init__(self, params: Any, **given: Any) -> None:
        if unknown := [name for name in given if name not in OPTIONS]:
            raise TypeError(
                f"torch_optimizer has no option {unknown[0]!r}; it takes {', '.join(OPTIONS)}"
            )
        if twice := [name for name in given if SYNONYMS.get(name) in given]:
            raise TypeError(f"{twice[0]} and {SYNONYMS[twice[0]]} mean the same; give only one")
        self._options = DEFAULTS | {SYNONYMS.get(name, name): v for name, v in given.items()}
        super().__init__(params, {"lr": self._options["lr"]})
        self._solver: Solver | None = None
        self._moving: list[bool] = []  # for each parameter, whether the solver has it
        self._new_solver([True] * len(self._parameters()))  # so that bad options are refused now
        checked_call(1, abs, (), True, **self._budget())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if own := [name for name in param_group if name in OPTIONS and name not in WITHOUT_EFFECT]:
            raise ValueError(
                f"all parameters are solved for together, so a group cannot have its own {own[0]}; "
                "pass it to torch_optimizer"
            )
        super().add_param_group(param_group)

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take up to `maxiter` iterations. Returns the loss before them, as LBFGS does."""
        if not callable(closure):
            raise TypeError(
                "step needs a closure that calls zero_grad(), computes the loss, calls its "
                "backward() and returns it"
            )
        closure = torch.enable_grad()(closure)
        loss = closure()
        moving = [p.requires_grad and p.grad is not None for p in self._parameters()]
        if not any(moving):
            return loss
        own = self._parameters(moving)

        def objective(x: list[Any]) -> tuple[Any, list[Any]]:
            _assign(own, x)
            return closure(), _gradients(own)

        solver = self._solver_at(moving, loss, objective)
        try:
            if not solver.done and self._options["maxfev"] != 1:
                solver.run(objective, jac=True, **self._budget(spent=1))
        finally:
            _assign(own, (result := solver.result).x)
        if result.status in WORTH_A_WARNING:
            warnings.warn(f"xcg: {result.message}", RuntimeWarning, stacklevel=2)
        return loss

    def _solver_at(self, moving: list[bool], loss: Any, objective: Callable[..., Any]) -> Solver:
        """The solve goes on, if nothing has changed since the last step. Else it begins warm."""
        own, solver = self._parameters(moving), self._solver
        if solver is None or moving != self._moving:
            solver = self._new_solver(moving)
        elif _is_unchanged(last := solver.result, own, loss) and (last.success or not solver.done):
            return solver
        else:
            solver.warm_start([p.detach() for p in own])
        start, self._solver = solver.ask(), None
        is_inside = "bounds" not in self._options or all(map(torch.equal, start, own))
        solver.tell(*((loss, _gradients(own)) if is_inside else objective(start)))
        self._solver, self._moving = solver, moving
        return solver

    def _new_solver(self, moving: list[bool]) -> Solver:
        own = [p.detach() for p in self._parameters(moving)]
        options = {name: self._options[name] for name in FOR_SOLVER if name in self._options}
        method = methods.method(options.pop("method", "auto"))
        if options.get("bounds") is not None:  # they are given for all the parameters
            every = [p.detach() for p in self._parameters()]
            box = checked_bounds(options["bounds"], layout_of(every))
            options["bounds"] = box and types.SimpleNamespace(
                lb=list(itertools.compress(box.lower, moving)),
                ub=list(itertools.compress(box.upper, moving)),
            )
        size = sum(p.numel() * (1 + p.is_complex()) for p in own)
        schedule = method.schedule(max(size, 1), "precondition" in options)
        if method.directions == Auto() and (pairs := self._pairs(size, schedule)):
            method = methods.method(method, memory=pairs)
        solver = Solver(own, method=method, **options)
        if schedule.needs_matrix and schedule.later:
            saved = Pickled(*solver.__getstate__())
            saved.description["has_handed_over"] = True
            saved.description["state"] |= {"direction.memory.sy": 0, "direction.memory.count": 0}
            solver.__setstate__(saved)
        return solver

    def _pairs(self, size: int, schedule: Schedule) -> int | None:
        """None for the full matrices."""
        if schedule.needs_matrix:
            return None
        usual = min(max(STORED_NUMBERS // max(size, 1), 10), MOST_PAIRS)
        return min(int(self._options.get("history_size", usual)), MOST_PAIRS)

    def _budget(self, spent: int = 0) -> dict[str, Any]:
        maxfev = self._options["maxfev"]
        return {"maxiter": self._options["maxiter"], "maxfev": maxfev and maxfev - spent}

    def _parameters(self, chosen: list[bool] | None = None) -> list[Any]:
        every = [p for group in self.param_groups for p in group["params"]]
        return every if chosen is None else list(itertools.compress(every, chosen))

    # The state. PyTorch would cast any that is kept by parameter to that parameter's dtype.

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values alone, so that `torch.load` needs no pickled class."""
        saved = None
        if self._solver is not None:
            _, description, arrays, *_ = self._solver.__getstate__()
            tensors = {name: torch.tensor(array) for name, array in arrays.items()}
            saved = [FORMAT, json.dumps(description), tensors, list(self._moving)]
        return {**super().state_dict(), "xcg": saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "xcg" not in state_dict:
            raise ValueError("this is another optimizer's state; load one from xcg.torch_optimizer")
        solver, moving = None, []
        if state_dict["xcg"] is not None:
            version, text, tensors, moving = state_dict["xcg"]
            check_version(version)
            if len(moving) != len(self._parameters()):
                raise ValueError("the state is for another number of parameters")
            solver = self._new_solver(moving)
            method, _, precondition, _ = Pickled(*solver.__getstate__()).given
            like = [p.detach() for p in self._parameters(moving)]
            is_own = json.loads(text)["method"]["name"] == described.OWN
            arrays = {name: np.array(tensor.cpu().numpy()) for name, tensor in tensors.items()}
            given = method if is_own else None, None, precondition, like
            solver.__setstate__(Pickled(version, json.loads(text), arrays, given))
        super().load_state_dict({k: v for k, v in state_dict.items() if k != "xcg"})
        self._solver, self._moving = solver, list(moving)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: vars(self)[name] for name in ("_options", "_solver", "_moving")}
        return {**super().__getstate__(), **own}


def _assign(parameters: list[Any], values: list[Any]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value)


def _gradients(parameters: list[Any]) -> list[Any]:
    return [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]


def _is_unchanged(last: Result, parameters: list[Any], loss: Any) -> bool:
    tensors = [*last.x, *last.jac], [*parameters, *_gradients(parameters)]
    return bool(last.fun == float(loss)) and all(map(torch.equal, *tensors))
