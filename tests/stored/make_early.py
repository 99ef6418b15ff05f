"""As `make.py`, for the releases that had no `Solver`: `python make_early.py FOLDER`."""

import inspect
import pickle
import sys
from pathlib import Path

import numpy as np

import xcg
import xcg_problems

RULES = "fr", "scg", "wyl", "auto"
SEARCHES = "strong-wolfe wolfe approximate-wolfe exact armijo nonmonotone conmin"


def public_things():
    objective, infos = xcg_problems.get("ext_rosenbrock", 4).value_and_grad, []
    x0 = np.array([-1.2, 0.7, -1.1, 0.8])
    result = xcg.minimize(objective, x0, jac=True, history=True, callback=infos.append)
    things = {
        "result": (result, result.message),
        "info": infos[3],
        "status": xcg.Status.STALLED,
        "methods": [xcg.method(memory=3), xcg.method("isl", mu=0.3), *map(xcg.method, RULES)],
        "searches": [xcg.line_search(name) for name in SEARCHES.split()],
        "check": xcg.check_gradient(objective, x0),
        "products": xcg.Products(*map(float, range(12))),
        "run": xcg_problems.suite("nn")[0],
    }
    if not inspect.isfunction(for_scipy := xcg.scipy_method("hz", gtol=1e-8)):
        things["scipy_method"] = for_scipy  # the first release could not pickle it
    return things


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    (folder / "public.pickle").write_bytes(pickle.dumps(public_things()))
