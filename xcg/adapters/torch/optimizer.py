"""A `Solver` behind the interface of `torch.optim.LBFGS`."""

import itertools
import json
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from xcg.adapters.torch import early_end
from xcg.adapters.torch import options as group_options
from xcg.adapters.torch.closure import Closure, are_equal, assign, warn, widened
from xcg.adapters.torch.options import LBFGS_OPTIONS, SOLVER_OPTIONS, Options
from xcg.algorithm.status import Status
from xcg.call.result import Result
from xcg.running.saving.archive import check_version
from xcg.running.saving.snapshot import Pickled
from xcg.running.solver import Solver
from xcg_backends.scalars.records import replace

WORTH_A_WARNING = (
    Status.NOT_FINITE,
    Status.UNBOUNDED,
    Status.BAD_PRECONDITIONER,
    Status.BAD_GRADIENT,
)
COUNTS = ("n_iter", "func_evals")
ADVICE = "the closure must compute the loss anew, call its backward() and return it"


class TorchOptimizer(torch.optim.Optimizer):  # type: ignore[misc]
    """Each step reads the options and the parameters as they then are.

    PyTorch would cast any state that is kept by parameter to that parameter's dtype. So only the
    counts are kept there, under the first parameter as in LBFGS.
    """

    param_groups: list[Options]
    result: Result | None = None  # of the last step
    _memory: Solver | Pickled | None = None  # `Pickled` after `load_state_dict`, until a step
    _moving: tuple[bool, ...] = ()  # for each parameter, whether the solver has it
    _made_for: tuple[Any, ...] = ()  # the solver's form and options, and then its bounds
    _last_bounds: tuple[Any, Any] = None, None  # checking them would wait for a GPU at each step
    _identities: tuple[int, ...] = ()  # of the parameters, to which `_reused` refers
    _highest_loss = -math.inf  # at the start of any step, in the solver's sign
    _has_looked_further = False  # for a lower loss, after an end in doubt; once is enough

    def __init__(self, params: Any, **given: Any) -> None:
        super().__init__(params, group_options.defaults_from(given))
        self._reused: set[int] = set()
        # Bad options are refused now, as far as that needs no gradient.
        options, every = group_options.shared_by(self.param_groups), self._parameters()
        group_options.budget(options)
        Solver(torch.zeros(1), **group_options.for_solver(options, 1))
        moving = tuple(p.requires_grad for p in every)
        if any(moving) and not any(map(torch.nn.parameter.is_lazy, every)):
            self._bounds(options, moving)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """One that is added later takes the options that the first group has by then."""
        if isinstance(param_group, dict) and hasattr(self, "_reused"):
            group_options.rename_synonyms(param_group)
            group_options.rename_synonyms(self.param_groups[0])
            for name in LBFGS_OPTIONS.keys() - set(group_options.WITHOUT_EFFECT):
                param_group.setdefault(name, self.param_groups[0].get(name, LBFGS_OPTIONS[name]))
            group_options.shared_by([self.param_groups[0], self.defaults | param_group])
        super().add_param_group(param_group)

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take up to `max_iter` iterations. Returns the loss before them, as LBFGS does."""
        if not callable(closure):
            raise TypeError(f"step needs a closure; {ADVICE}")
        options, every = group_options.shared_by(self.param_groups), self._parameters()
        max_iterations, max_calls = group_options.budget(options)
        state = self.state[every[0]] if every else {}
        if not state:  # clearing the state is how an optimizer is reset
            self._memory, self._highest_loss, self._has_looked_further = None, -math.inf, False
            state.update(dict.fromkeys(COUNTS, 0))
        if self._identities not in ((), identities := tuple(map(id, every))):
            self._reused.clear()
        self._identities = identities
        self._reused &= set(range(len(every)))
        as_given = self._move_inside_bounds(options)
        wrapped = Closure(closure, every, self._reused, bool(options["maximize"]))
        try:
            if any(moving := wrapped.moving()):
                self._iterate(options, moving, wrapped, max_iterations, max_calls)
                # A parameter may first enter the loss during the step. It must be solved for too.
                while moving != (moving := tuple(map(operator.or_, moving, wrapped.moving()))):
                    wrapped()
                    self._iterate(options, moving, wrapped, max_iterations, max_calls, self.result)
                self._look_further(options, moving, wrapped, max_calls - wrapped.calls)
            elif any(p.requires_grad for p in every):
                warn(f"the closure gave no parameter a gradient; {ADVICE}")
        finally:
            state["func_evals"] += wrapped.calls
            for p, moves in zip(every, wrapped.moving(), strict=True) if as_given else ():
                if not moves and id(p) in as_given:
                    p.copy_(as_given[id(p)])
        return wrapped.first_loss

    def _iterate(
        self,
        options: Options,
        moving: tuple[bool, ...],
        closure: Closure,
        iterations: int,
        max_calls: int,
        earlier: Result | None = None,
    ) -> None:
        """`earlier` is the result of this step so far."""
        so_far = {name: getattr(earlier, name, 0) for name in ("nit", "nrestart")}
        own, state = self._parameters(moving), self.state[self._parameters()[0]]
        solver = self._solver_at(options, moving, closure)
        before = solver.result
        self._highest_loss = max(self._highest_loss, before.fun)
        try:
            if not solver.done:
                maxiter, maxfev = iterations - so_far["nit"], max(max_calls - closure.calls, 1)
                solver.run(closure.at, (own,), jac=True, maxiter=maxiter, maxfev=maxfev)
        finally:
            assign(own, (now := solver.result).x)
            counts = {"nit": now.nit - before.nit, "nrestart": now.nrestart - before.nrestart}
            # LBFGS counts the iteration that finds nothing to do, and trainers stop on seeing that.
            had_moved = self.result is not None and self.result.nit > 0
            state["n_iter"] += counts["nit"] or int(solver.done and had_moved)
            state["status"] = int(now.status)
            counts = {name: count + so_far[name] for name, count in counts.items()}
            self.result = replace(now, **counts, nfev=closure.calls, njev=closure.calls)
            if options["maximize"]:
                self.result.fun, self.result.jac = -now.fun, list(torch._foreach_neg(now.jac))
        has_tried = now.nfev > before.nfev
        if has_tried and closure.is_constant:
            warn(f"the closure returned the very same loss at other parameters; {ADVICE}")
        elif has_tried and not any(closure.written) and are_equal(before.jac, now.jac):
            warn(f"the closure computed no new gradient; {ADVICE}")
        elif now.status in WORTH_A_WARNING:
            warn(now.message)
        elif now.status == Status.STALLED and closure.calls < max_calls:
            again, eps = float(closure.at(now.x, own)[0]), torch.finfo(now.x[0].dtype).eps
            if abs(again - now.fun) > eps**0.5 * abs(now.fun):
                warn("the loss differs from call to call, so no step is found; turn dropout off")

    def _look_further(
        self, options: Options, moving: tuple[bool, ...], closure: Closure, calls_left: int
    ) -> None:
        """Checks an end that the absolute tolerance may have brought too soon."""
        solver, result = self._memory, self.result
        assert isinstance(solver, Solver) and result is not None
        if self._has_looked_further or not result.success or calls_left < early_end.FEWEST_CALLS:
            return
        fall = self._highest_loss - (-result.fun if options["maximize"] else result.fun)
        if early_end.is_in_doubt(solver, options, fall):
            self._has_looked_further, own = True, self._parameters(moving)
            given = group_options.for_solver(options, solver._solve.setup.adapter.size)
            given |= {"bounds": self._bounds(options, moving), "maxfev": calls_left}
            early_end.warn_if_early(solver.result, fall, closure, own, **given)
            result.nfev = result.njev = closure.calls

    def _solver_at(self, options: Options, moving: tuple[bool, ...], closure: Closure) -> Solver:
        """The last step's solver if nothing has changed since, or else a warm start."""
        own = self._parameters(moving)
        x, (loss, gradients) = list(map(widened, own)), closure.latest(own)
        size = sum(p.numel() * (1 + p.is_complex()) for p in x)
        given, bounds = group_options.for_solver(options, size), self._bounds(options, moving)
        form = [(p.shape, p.dtype, p.device) for p in x], moving, given
        made_for = form, [] if bounds is None else [*bounds.lb, *bounds.ub]

        solver, can_resume = self._memory, True
        if not isinstance(solver, Solver) or not _are_alike(made_for, self._made_for):
            old = solver if moving == self._moving else None
            solver, can_resume = Solver(x, bounds=bounds, **given), False
            schedule = given["method"].schedule(size, "precondition" in given)
            if schedule.needs_matrix and schedule.later:
                solver._solve = solver._solve.with_final_memory()  # training is a long solve
            if old is not None:
                can_resume = solver._adopt_memory(old if isinstance(old, Pickled) else pickled(old))
        if not (can_resume and _is_resumable_at(solver, x, loss, gradients)):
            self._memory = None  # until it has a point
            solver.warm_start(x)
            start = solver.ask()
            is_inside = bounds is None or are_equal(start, x)
            solver.tell(*((loss, gradients) if is_inside else closure.at(start, own)))
        self._memory, self._moving, self._made_for = solver, moving, made_for
        return solver

    def _move_inside_bounds(self, options: Options) -> dict[int, Any]:
        """Clips the parameters, since the closure may fail outside the bounds.

        Returns the old values, to restore any parameter that turns out to have no gradient.
        """
        is_lazy = torch.nn.parameter.is_lazy
        free = tuple(p.requires_grad and not is_lazy(p) for p in self._parameters())
        if not any(free) or (bounds := self._bounds(options, free)) is None:
            return {}
        own = self._parameters(free)
        old = torch._foreach_mul(list(map(widened, own)), 1)
        assign(own, torch._foreach_minimum(torch._foreach_maximum(old, bounds.lb), bounds.ub))
        return dict(zip(map(id, own), old, strict=True))

    def _bounds(self, options: Options, moving: tuple[bool, ...]) -> Any:
        """The bounds of the moving parameters. The user gives them for all the parameters."""
        if options["bounds"] is None:
            return None
        key = (
            moving,
            [(p.shape, p.dtype, p.device) for p in self._parameters(moving)],
            group_options.fingerprint(options["bounds"]),
        )
        if self._last_bounds[0] != key:
            blank = torch.zeros((), device=self._parameters(moving)[0].device)
            every = [
                widened(p)
                if moves
                else blank.expand(() if torch.nn.parameter.is_lazy(p) else p.shape)
                for p, moves in zip(self._parameters(), moving, strict=True)
            ]
            dtypes = [p.dtype for p in self._parameters()]
            sides = group_options.sides_for(options["bounds"], every, list(moving), dtypes)
            self._last_bounds = key, sides
        return self._last_bounds[1]

    def _parameters(self, chosen: tuple[bool, ...] | None = None) -> list[Any]:
        every = [p for group in self.param_groups for p in group["params"]]
        return every if chosen is None else list(itertools.compress(every, chosen))

    def state_dict(self) -> dict[str, Any]:
        state, kept = super().state_dict(), self._memory
        for group in state["param_groups"]:
            for name in SOLVER_OPTIONS:
                group.pop(name, None)
        kept = pickled(kept) if isinstance(kept, Solver) else kept
        return {**state, "xcg": kept and [*as_tensors(kept), list(self._moving)]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """It also takes a state of LBFGS's, from which it keeps the options and the counts."""
        if "xcg" not in state_dict and not all("max_iter" in g for g in state_dict["param_groups"]):
            raise ValueError("this is another optimizer's state; load one from xcg.torch_optimizer")
        *saved, moving = state_dict.get("xcg") or [()]
        kept, old_groups = from_tensors(*saved) if saved else None, self.param_groups
        super().load_state_dict({k: v for k, v in state_dict.items() if k != "xcg"})
        for group, old in zip(self.param_groups, old_groups, strict=True):
            group_options.rename_synonyms(old)
            for name in old.keys() & {*LBFGS_OPTIONS, *SOLVER_OPTIONS}:
                group.setdefault(name, old[name])
        self._memory, self._moving, self.result = kept, tuple(moving), None
        self._keep_counts()

    def _keep_counts(self) -> None:
        """Leaves only the counts in the state. The first release kept them in its solver."""
        kept = pickled(self._memory) if isinstance(self._memory, Solver) else self._memory
        if (every := self._parameters()) and (kept or every[0] in self.state):
            state, counts = self.state[every[0]], kept.description["state"] if kept else {}
            nit, nfev = counts.get("counts.nit", 0), counts.get("counts.nfev", 0)
            own = {"n_iter": nit, "func_evals": nfev}
            self.state[every[0]] = own | {k: state[k] for k in (*COUNTS, "status") if k in state}

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("_memory", "_moving", "_reused")}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        old_options, old_solver = state.pop("_options", None), state.pop("_solver", None)
        super().__setstate__(state)
        if old_options is not None:  # a pickle of the first release
            self.defaults = group_options.defaults_from(old_options)
            self.param_groups = [self.defaults | group for group in self.param_groups]
            self._memory, self._moving, self._reused = old_solver, tuple(self._moving), set()
            self._keep_counts()


def _are_alike(new: tuple[Any, ...], old: tuple[Any, ...]) -> bool:
    is_like = bool(old) and new[0] == old[0] and len(new[1]) == len(old[1])
    return is_like and (all(map(operator.is_, new[1], old[1])) or are_equal(new[1], old[1]))


def _is_resumable_at(solver: Solver, x: list[Any], loss: Any, gradients: list[Any]) -> bool:
    last = solver.result
    is_here = last.fun == float(loss) and are_equal([*last.x, *last.jac], [*x, *gradients])
    return is_here and (last.success or not solver.done)


def pickled(solver: Solver) -> Pickled:
    return Pickled(*solver.__getstate__())


def as_tensors(saved: Pickled) -> list[Any]:
    """Tensors and plain values alone, so that `torch.load` needs no pickled class."""
    tensors = {name: torch.tensor(array) for name, array in saved.arrays.items()}
    return [saved.version, json.dumps(saved.description), tensors]


def from_tensors(version: int, text: str, tensors: dict[str, Any]) -> Pickled:
    check_version(version)  # a later format may hold other things
    arrays = {name: np.array(tensor.cpu().numpy()) for name, tensor in tensors.items()}
    return Pickled(version, json.loads(text), arrays, ()).upgraded()
