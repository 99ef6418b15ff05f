"""The modules that versions up to 0.3 had, and that their pickles and one example still name."""

import importlib
import sys
import types
from typing import Any

GRADIENT_CHECK = "Component GradientCheck check_gradient"
# Each old module, with the one that now holds its contents, and the names that are still needed.
MOVED = {
    "adapters.torch_entry": ("adapters.torch", "torch_optimizer"),
    "adapters.torch_optimizer": ("adapters.torch.optimizer", "TorchOptimizer"),
    "batch_minimization": ("running.minimize_batch", "minimize_batch"),
    "directions": ("algorithm.directions", ""),
    "directions.auto": ("algorithm.directions.auto", "Auto"),
    "directions.by_rule": ("algorithm.directions.by_rule", "ByRule"),
    "directions.classical": (
        "algorithm.directions.classical",
        "fr prp prp_plus hs dy ls cd dl sd prp3 hz dk",
    ),
    "directions.papers": ("algorithm.directions.papers", "smmar oki2 nn mscg isl sisl"),
    "directions.products": ("algorithm.directions.products", "Products"),
    "directions.spectral": (
        "algorithm.directions.spectral",
        "bb scg scg_prp scg_fr smbfgs mfr krmi sprp scd srmil scd_dy",
    ),
    "directions.variants": (
        "algorithm.directions.variants",
        "wyl vhs nprp dprp rmil rmil_dg hrm mmar amri hassan_y hassan_g",
    ),
    "gradient_check": ("algorithm.objective.gradient_check", GRADIENT_CHECK),
    "host": ("running.host", ""),
    "host.curvature": ("running.host.curvature", "Curvature"),
    "iteration": ("algorithm.iteration", ""),
    "iteration.outcome": ("algorithm.iteration.reports", "Ending"),
    "line_searches.backtracking": ("algorithm.line_searches.backtracking", "Armijo Nonmonotone"),
    "line_searches.catalogue": ("algorithm.line_searches.catalogue", "line_search"),
    "line_searches.conmin": ("algorithm.line_searches.conmin", "Conmin"),
    "line_searches.exact": ("algorithm.line_searches.bracketing", "Exact"),
    "line_searches.line": (
        "algorithm.line_searches.line",
        "Line LineSearch Sample Search SearchShape",
    ),
    "line_searches.wolfe": ("algorithm.line_searches.wolfe", "ApproximateWolfe StrongWolfe Wolfe"),
    "methods": ("algorithm.methods", "Method method"),
    "minimization": ("running.minimize", "minimize"),
    "objective": ("algorithm.objective", ""),
    "objective.gradient_check": ("algorithm.objective.gradient_check", GRADIENT_CHECK),
    "observer": ("call.callback", "Info"),
    "result": ("call.result", "Result"),
    "saving": ("running.saving", ""),
    "saving.snapshot": ("running.saving.snapshot", "Pickled"),
    "scipy_adapter": ("adapters.scipy", "scipy_method"),
    "solver": ("", "Solver minimize"),
    "status": ("algorithm.status", "Status"),
}
RENAMED = {"Ending": "Termination", "SearchShape": "SearchConfig"}


class OldModule(types.ModuleType):
    """It imports the new module only when asked for a name, since one of them imports PyTorch."""

    def __getattr__(self, name: str) -> Any:
        module, names = MOVED[self.__name__.removeprefix("xcg.")]
        if name not in names.split():
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{module}", "xcg"), RENAMED.get(name, name))


def register() -> None:
    for name in MOVED:
        sys.modules.setdefault(f"xcg.{name}", OldModule(f"xcg.{name}"))
