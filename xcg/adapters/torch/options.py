"""The options in `param_groups`, as the solver takes them."""

import math
import types
from typing import Any

import torch

from xcg.adapters.torch.closure import HALVES, warn
from xcg.algorithm import methods
from xcg.algorithm.directions.auto import LONG_MEMORY, Auto
from xcg.algorithm.iteration.budget import NO_LIMIT
from xcg.call.options import SOLVE_OPTIONS
from xcg_backends.arrays.bounds import checked_bounds
from xcg_backends.choose import read_x0

Options = dict[str, Any]
LBFGS_OPTIONS: Options = {
    "lr": 1.0, "max_iter": 20, "max_eval": None, "tolerance_grad": 1e-7, "tolerance_change": 1e-9,
    "history_size": None, "line_search_fn": None, "maximize": False,
}  # fmt: skip
SYNONYMS = {"maxiter": "max_iter", "maxfev": "max_eval", "gtol": "tolerance_grad"}
# These may hold objects that `torch.load` refuses, so a state leaves them out.
SOLVER_OPTIONS = tuple(name for name in SOLVE_OPTIONS if name not in SYNONYMS)
WITHOUT_EFFECT = ("lr", "line_search_fn", "tolerance_change")  # the search finds the step
FOREIGN_OPTIONS = ("weight_decay", "momentum", "betas", "nesterov", "amsgrad", "differentiable")
MAX_HISTORY_SIZE, STORED_NUMBERS = 50, 10**7  # a network gains from a long memory


def defaults_from(given: Options) -> Options:
    known = [*LBFGS_OPTIONS, *SOLVER_OPTIONS, *SYNONYMS]
    if unknown := [name for name in given if name not in known]:
        raise TypeError(
            f"torch_optimizer has no option {unknown[0]!r}; it takes {', '.join(known)}"
        )
    names = [SYNONYMS.get(name, name) for name in given]
    if twice := [name for name in names if names.count(name) > 1]:
        raise TypeError(f"{twice[0]} is given twice, perhaps under another name; give only one")
    options = LBFGS_OPTIONS | dict(zip(names, given.values(), strict=True))
    if isinstance(lr := options["lr"], torch.Tensor) and lr.numel() != 1:
        raise ValueError("Tensor lr must be 1-element")
    if lr is not None and not lr >= 0:
        raise ValueError(f"Invalid learning rate: {lr}")
    return options


def rename_synonyms(group: Options) -> None:
    for name in SYNONYMS.keys() & group.keys():
        group[SYNONYMS[name]] = group.pop(name)


def shared_by(groups: list[Options]) -> Options:
    """All parameters are solved for together, so their groups must agree."""
    for group in groups:
        rename_synonyms(group)
        for name in filter(group.get, FOREIGN_OPTIONS):
            warn(f"{name} has no effect; put it in the loss")
    options = {}
    for name in (*LBFGS_OPTIONS, *SOLVER_OPTIONS):
        first, *others = (group.get(name, LBFGS_OPTIONS.get(name)) for group in groups)
        if name not in WITHOUT_EFFECT and not all(_are_same(first, other) for other in others):
            raise ValueError(
                f"all parameters are solved for together, so a group cannot have its own {name}; "
                "pass it to torch_optimizer, or set it in every group"
            )
        options[name] = first
    return options


def _are_same(a: Any, b: Any) -> bool:
    try:
        return a is b or bool(a == b)
    except (RuntimeError, ValueError):  # they hold arrays
        return False


def budget(options: Options) -> tuple[int, int]:
    """The iterations and the evaluations of a step. Like LBFGS, it tries at least one new point."""
    most = [options["max_iter"], options["max_eval"]]
    iterations = _count("max_iter or maxiter", 10_000 if most[0] is None else most[0], least=0)
    return iterations, NO_LIMIT if most[1] is None else max(_count("max_eval", most[1], least=0), 2)


def _count(name: str, value: Any, least: int) -> int:
    if isinstance(value, str) or not value >= least:
        raise ValueError(f"{name} must be a number, at least {least}, not {value!r}")
    return math.ceil(min(float(value), NO_LIMIT))


def for_solver(options: Options, size: int) -> Options:
    """All but the bounds."""
    given = {name: options[name] for name in SOLVER_OPTIONS if options[name] is not None}
    given.pop("bounds", None)
    if (tolerance := options["tolerance_grad"]) is not None:
        given["gtol"] = min(float(tolerance), 1e300) if tolerance > 0 else 0.0
    method = methods.method(given.pop("method", "auto"))
    asked = options["history_size"]
    pairs = None if asked is None else _count("history_size", asked, least=1)
    if isinstance(method.directions, Auto) and method.directions.memory is None:
        has_matrices = method.schedule(size, "precondition" in given).needs_matrix
        if not has_matrices or size > (pairs or size):  # matrices are as large as `size` pairs
            pairs = min(pairs or max(STORED_NUMBERS // size, 10), MAX_HISTORY_SIZE)
            is_bold = pairs >= LONG_MEMORY and "precondition" not in given
            method = methods.method(method, memory=pairs, bold=is_bold)
    return given | {"method": method}


def sides_for(bounds: Any, every: list[Any], moving: list[bool], dtypes: list[Any]) -> Any:
    """The bounds of the parameters that move, from those of all. `dtypes` are before widening."""
    if (box := checked_bounds(bounds, read_x0(every).layout)) is None:
        return None
    inner = zip(*map(_rounded_inwards, dtypes, box.lower, box.upper), strict=True)
    lower, upper = (
        [
            side.expand(p.shape).clone(memory_format=torch.contiguous_format)
            for side, p, moves in zip(sides, every, moving, strict=True)
            if moves
        ]
        for sides in inner
    )
    return types.SimpleNamespace(lb=lower, ub=upper)


def _rounded_inwards(dtype: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """To half precision; or to the nearest, if that has no number between the two."""
    if dtype not in HALVES:
        return lower, upper
    near_low, near_high = lower.to(dtype), upper.to(dtype)
    infinity = torch.full((), math.inf, dtype=dtype, device=lower.device)
    low = torch.where(near_low.float() < lower, near_low.nextafter(infinity), near_low)
    high = torch.where(near_high.float() > upper, near_high.nextafter(-infinity), near_high)
    is_empty = low > high
    return near_low.where(is_empty, low).float(), near_high.where(is_empty, high).float()


class Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def fingerprint(bounds: Any) -> Any:
    """Two are equal only if the bounds are. No tensor is read."""
    if bounds is None or isinstance(bounds, int | float):
        return bounds
    if type(bounds) in (list, tuple):
        return type(bounds), *map(fingerprint, bounds)
    if isinstance(bounds, torch.Tensor) and not bounds.is_inference():
        # Holding the tensor keeps its id unique, and tuples compare it by identity first.
        return id(bounds), bounds._version, bounds.data_ptr(), bounds
    return object()
