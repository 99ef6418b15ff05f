"""Writes what users may have stored with a release: `python make.py FOLDER`, under that release.

Never rewrite the files of a release. Add a folder for each new one.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.optimize

import xcg
import xcg_problems

# The size, the dtype, the solver's options, and the iterations before it is saved.
SOLVES = {
    "matrices": (12, "float64", {"bounds": (-2, 0.8)}, 9),
    "pairs": (300, "float64", {}, 14),
    "narrow": (10_002, "float64", {"method": xcg.method(memory=2)}, 6),
    "warm": (30, "float64", {}, 20),
    "rule": (12, "float32", {"method": "mscg", "gtol": 1e-2, "norm": 2}, 5),
}


def objective(x):
    return xcg_problems.get("ext_rosenbrock", len(x)).value_and_grad(x)


def start(n, dtype="float64"):
    return (np.resize([-1.2, 0.7], n) + np.sin(np.arange(n) % 7) / 10).astype(dtype)


def solver_of(name):
    n, dtype, options, iterations = SOLVES[name]
    solver = xcg.Solver(start(n, dtype), **options)
    solver.run(objective, jac=True, maxiter=iterations)
    if name == "warm":
        solver.warm_start()
        solver.tell(*objective(solver.ask()))
    return solver


def scipy_result(**options):
    method = xcg.scipy_method(**options)
    result = scipy.optimize.minimize(objective, start(6), jac=True, method=method)
    return result, result.hess_inv.todense()


def public_things():
    infos = []
    result = xcg.minimize(objective, start(4), jac=True, history=True, callback=infos.append)
    things = {
        "result": (result, result.message),
        "info": infos[3],
        "status": xcg.Status.STALLED,
        "methods": [xcg.method(memory=3), xcg.method("isl", mu=0.3, restart=7), xcg.method("fr")],
        "searches": [xcg.line_search(name) for name in ("wolfe", "armijo", "exact", "conmin")],
        "scipy_method": xcg.scipy_method("hz", gtol=1e-8),
        "scipy_results": [scipy_result(), scipy_result(maxcor=4)],
        "check": xcg.check_gradient(objective, start(4)),
        "products": xcg.Products(*map(float, range(12))),
        "run": xcg_problems.suite("nn")[0],
        "solver": solver_of("matrices"),
    }
    if hasattr(xcg, "minimize_batch"):
        things["batch"] = xcg.minimize_batch(
            lambda x: (np.sum(x**2, axis=1), 2 * x), np.ones((3, 2)), jac=True
        )
    return things


def trained(width, **options):
    import torch

    weights = torch.tensor(start(width), requires_grad=True)
    optimizer = xcg.torch_optimizer([weights], max_iter=6, **options)
    optimizer.step(closure_of(weights))
    return weights, optimizer


def closure_of(weights):
    def closure():
        weights.grad = None
        loss = (100 * (weights[1::2] - weights[::2] ** 2) ** 2 + (1 - weights[::2]) ** 2).sum()
        loss.backward()
        return loss

    return closure


def write_all(folder):
    import torch

    folder.mkdir()
    for name in SOLVES:
        solver_of(name).save(path := folder / f"{name}.npz")
        np.savez_compressed(path, **np.load(path))  # as a user may have done
    (folder / "public.pickle").write_bytes(pickle.dumps(public_things()))
    both = {"matrices": trained(8), "pairs": trained(40, history_size=5)}
    torch.save({k: (w, o.state_dict()) for k, (w, o) in both.items()}, folder / "states.pt")
    torch.save(both, folder / "optimizers.pt")


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
