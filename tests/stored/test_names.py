"""Pickles name modules and classes, and saved solvers name fields. None of them may be lost."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import xcg
from xcg.running.saving.archive import renamed_field

HERE = Path(__file__).parent
SAVED_SOLVERS = sorted(HERE.parent.glob("**/*.npz"))
# sum |g x| is measured anew in place of the first, and the check has replaced the others.
RETIRED = re.compile(
    r"progress\.resolution|probe|is_relatively_small|sum_abs_gx_at_progress"
    r"|log_gg_ratio|largest_drop"  # their heuristics gained nothing
)
IN_RELEASED_PICKLES = {
    "xcg.adapters.inverse_hessian": "InverseHessian",
    "xcg.adapters.scipy": "ScipyMethod",
    "xcg.directions.auto": "Auto",
    "xcg.directions.by_rule": "ByRule",
    "xcg.directions.classical": "fr prp prp_plus hs dy ls cd dl sd prp3 hz dk",
    "xcg.directions.papers": "smmar oki2 nn mscg isl sisl",
    "xcg.directions.products": "Products",
    "xcg.directions.spectral": "bb scg scg_prp scg_fr smbfgs mfr krmi sprp scd srmil scd_dy",
    "xcg.directions.variants": "wyl vhs nprp dprp rmil rmil_dg hrm mmar amri hassan_y hassan_g",
    "xcg.gradient_check": "Component GradientCheck",
    "xcg.host.curvature": "Curvature",
    "xcg.iteration.outcome": "Ending",
    "xcg.line_searches.backtracking": "Armijo Nonmonotone",
    "xcg.line_searches.conmin": "Conmin",
    "xcg.line_searches.exact": "Exact",
    "xcg.line_searches.line": "Line Sample Search SearchShape",
    "xcg.line_searches.wolfe": "ApproximateWolfe StrongWolfe Wolfe",
    "xcg.methods": "Method",
    "xcg.objective.gradient_check": "Component GradientCheck",
    "xcg.observer": "Info",
    "xcg.result": "Result",
    "xcg.solver": "Solver",
    "xcg.status": "Status",
    "xcg_backends.sweeps": "Storage",
    "xcg_backends.sweeps.matrices": "Matrices",
    "xcg_backends.sweeps.vectors": "Vectors",
    "xcg_benchmarks.reports.profiles": "Profile",
    "xcg_problems.suites": "Run",
}


@pytest.mark.parametrize("first", ["xcg.solver", "xcg.line_searches.wolfe", "xcg_backends.sweeps"])
def test_a_name_is_found_before_xcg_has_been_imported(first):
    modules = [first, *IN_RELEASED_PICKLES]
    pickles = [
        f"c{m}\n{name}\n.".encode() for m in modules for name in IN_RELEASED_PICKLES[m].split()
    ]
    code = f"import pickle; assert all(callable(pickle.loads(each)) for each in {pickles})"
    subprocess.run([sys.executable, "-c", code], check=True)


def state_in(path):
    with np.load(path) as file:
        return json.loads(file["xcg_solver"].tobytes())["state"]


@pytest.mark.parametrize("path", SAVED_SOLVERS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_field_of_a_saved_solver_is_read(path, tmp_path):
    """A field that is missing takes its default, so one that was renamed would be lost unseen."""
    given = {"precondition": np.positive} if "preconditioned" in path.stem else {}
    xcg.Solver.load(path, **given).save(tmp_path / "again.npz")
    again = state_in(tmp_path / "again.npz")
    for name, value in state_in(path).items():
        if not RETIRED.search(name):
            np.testing.assert_array_equal(again[renamed_field(name)], value, name)
