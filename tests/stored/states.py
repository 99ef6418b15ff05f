"""Stores every public name of a release, and its solvers in every state that they pass through.

Run `python states.py FOLDER` under that release, with PyTorch. It writes `states.xz`: a pickled
dict, from a name to the stored bytes and to what the release itself said of them, in plain values.
Never rewrite the file of a release. Add one for each new release.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import lzma
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize

import xcg
import xcg.line_searches
import xcg_benchmarks
import xcg_problems

try:
    from xcg.line_searches import StrongWolfe
except ImportError:
    from xcg.line_searches.wolfe import StrongWolfe

SEARCHES = "strong-wolfe wolfe approximate-wolfe exact armijo nonmonotone conmin"
RULES = (
    "auto ssbroyden fr prp prp+ hs dy ls cd dl sd prp3 hz dk smmar oki2 nn mscg isl sisl bb scg "
    "scg-prp scg-fr smbfgs mfr krmi sprp scd srmil scd-dy wyl vhs nprp dprp rmil rmil-dg hrm mmar "
    "amri hassan-y hassan-g"
)
# Two states are alike if they agree in these fields.
FLAGS = (
    "stage status probe.line probe.trials probe.is_done probe.favours_sizes evaluates_iterate "
    "uses_adaptive_differences is_careful is_at_iterate search.failed"
)
FEW_STATES = (  # all that is kept of a large solver
    "out of budget", "status=-1,kept,switched", "status=-1,switched", "warm", "warm and begun",
)  # fmt: skip


def valley(x):
    gap = x[1:] - x[:-1] ** 2
    gradient = 2 * (x - 1)
    gradient[1:] += 20 * gap
    gradient[:-1] -= 40 * x[:-1] * gap
    return 3 + np.sum((x - 1) ** 2) + 10 * gap @ gap, gradient


def long_valley(x):
    """All but 12 unknowns start at their answer, so that what a solver stores can be compressed."""
    gap, gradient = x[1:12] - x[:11] ** 2, 2 * (x - 1)
    gradient[1:12] += 2e5 * gap
    gradient[:11] -= 4e5 * x[:11] * gap
    return np.sum((x - 1) ** 2) + 1e5 * gap @ gap, gradient


def steep(x):
    """Rounding keeps the gradient large at the minimum."""
    t = np.linspace(0, 4, 20, dtype=x.dtype)
    decay = np.exp(-x[1] * t)
    gap = 1e3 * (x[0] * decay + x[2] - 2 * np.exp(-0.7 * t) - 0.3 - 1e-6 * np.sin(40 * t))
    return gap @ gap, 2e3 * np.array([gap @ decay, -x[0] * gap @ (t * decay), gap.sum()])


def steeper(x):
    return tuple(1e8 * part for part in steep(x))


def ridge(x):
    """From the lower bound 0, where its slope is 0, f falls inwards."""
    return 1 + np.sum(x**6 / 6 - x**4 / 4), x**5 - x**3


def entropy(x):
    """Its gradient is infinite on the bound 0."""
    cost = np.arange(len(x)) * 9.0
    return x @ cost + np.sum(x * np.log(np.maximum(x, 1e-300))), cost + 1 + np.log(x)


def kink(x):
    weights = np.arange(1, len(x) + 1)
    return 1 + weights @ abs(x - 0.3) + x @ x, weights * np.sign(x - 0.3) + 2 * x


def backwards(x):
    return valley(x)[0], -valley(x)[1]


def downhill(x):
    return np.sum(x), np.ones_like(x)


def own_rule(p):
    return p.gg / p.pp


@dataclasses.dataclass(frozen=True)
class OwnSearch(StrongWolfe):
    pass


def start(n, dtype="float64"):
    return np.where(np.arange(n) < 12, 0.5 + np.sin(np.arange(n)) / 4, 1).astype(dtype)


SCALED = {"precondition": functools.partial(np.multiply, np.float32([1, 0.5, 0.25]))}
# The objective, x0, `jac`, and the solver's options.
SOLVES = {
    "plain": (valley, start(3), True, {}),
    "gtol": (valley, start(3), True, {"gtol": 1e-5, "norm": 2, "max_step": 0.1}),
    "pairs": (valley, start(5), True, {"method": xcg.method(memory=3)}),
    "to-matrices": (long_valley, start(204), True, {}),
    "to-more-pairs": (long_valley, start(10_002), True, {}),
    "rule": (valley, start(3), True, {"method": "hz"}),
    "armijo": (valley, start(3), True, {"method": "bb", "line_search": "nonmonotone"}),
    "own": (valley, start(3), True, {"method": own_rule, "line_search": OwnSearch()}),
    "ssbroyden": (valley, start(3), True, {"method": "ssbroyden"}),
    "steep": (steep, start(3), True, {}),
    "steeper": (steeper, start(3), True, {}),
    "steeper-rule": (steeper, start(3), True, {"method": "hz"}),
    "steep32": (steep, start(3, "float32"), True, {}),
    "steep-pairs": (steep, start(3, "float32"), True, {"method": xcg.method(memory=3)}),
    "steep-bounds": (steep, start(3, "float32"), True, {"bounds": ([0, 0, 0], [1.9, 9, 9])}),
    "steep-preconditioned": (steep, start(3, "float32"), True, SCALED),
    "steep-2-point": (steep, start(3), "2-point", {}),
    "steep-3-point": (steep, start(3, "float32"), "3-point", {"bounds": (0, 1.9)}),
    "ridge": (ridge, np.array([0.8, 0, 0]), True, {"bounds": (0, 4)}),
    "ridge-2-point": (ridge, np.array([0.8, 0, 0]), "2-point", {"bounds": (0, 4)}),
    "entropy": (entropy, start(3), True, {"bounds": (0, 1)}),
    "kink": (kink, start(3), True, {}),
    "kink-bounds": (kink, start(3), True, {"bounds": ([0.4, 0, 0], 1)}),
    "kink-preconditioned": (kink, start(3), True, SCALED),
    "kink-2-point": (kink, start(3), "2-point", {}),
    "backwards": (backwards, start(3), True, {}),
    "downhill": (downhill, start(3), True, {}),
}


def objective_of(name):
    function, _, jac, _ = SOLVES[name]
    return (function if jac is True else lambda x: function(x)[0]), jac


def plain(array):
    """Of a long array, only the first entries."""
    return np.asarray(array, float).ravel()[:16].tolist()


def summary(result):
    names = "x", "fun", "jac", "status", "nit", "nfev", "njev", "nrestart"
    return {name: plain(getattr(result, name)) for name in names}


def reading(solver):
    """What a user can read from a solver."""
    found = {"done": bool(solver.done)}
    with contextlib.suppress(RuntimeError):  # before the first evaluation
        found["result"] = summary(solver.result)
    with contextlib.suppress(ValueError):  # a rule keeps none
        found["hess_inv"] = plain(
            solver.hess_inv(np.ones_like(solver.__getstate__()[2]["vectors.x"]))
        )
    return found


def saved(solver):
    with tempfile.TemporaryDirectory() as folder:
        solver.save(path := Path(folder, "solver.npz"))
        return path.read_bytes()


def kind_of_state(solver):
    _, description, arrays, *_ = solver.__getstate__()
    state = description["state"]
    flags = [f"{name}={int(state[name])}" for name in FLAGS.split() if state.get(name)]
    flags += ["best"] * (state["best.f"] < np.inf) + ["kept"] * bool(description["kept"])
    flags += ["margin"] * bool(state.get("bound_margin") or state.get("inset"))
    flags += ["switched"] * bool(
        description.get("has_switched", description.get("has_handed_over"))
    )
    flags += ["differencing"] * (len(arrays.get("journal", ())) > 0)
    return ",".join(flags) or "ended"


def solvers_in(name):
    """The first of each kind of state, as the objective, the callback and the caller find it."""
    (fun, jac), (_, x0, _, options) = objective_of(name), SOLVES[name]
    solver, kept = xcg.Solver(x0, **options), {}

    def keep(label=None):
        label = label or kind_of_state(solver)
        if label not in kept and (len(x0) < 100 or label in FEW_STATES):
            kept[label] = pickle.dumps(solver), saved(solver)

    def watched(x):
        keep()
        return fun(x)

    def run(**budget):
        return solver.run(watched, jac=jac, callback=lambda _: keep(), **budget)

    keep("fresh")
    solver.ask()
    keep("asked")
    run(maxiter=3, history=True)
    keep("out of budget")
    ending = summary(solver.result if solver.done else run(maxfev=3000))
    keep("finished")
    solver.warm_start(x0)
    keep("warm")
    run(maxiter=1)
    keep("warm and begun")
    for label, (pickled, file) in kept.items():
        facts = reading(pickle.loads(pickled)) | {"ending": ending, "file": file}
        yield f"solver/{name}/{label}", (pickled, facts)


def closure_of(weights, shift=0.0):
    def closure():
        weights.grad = None
        gap = (weights[:12] - 1 - shift).cumsum(0)
        loss = gap.square().mean() + (weights - 1).pow(4).sum() + weights[0] ** 2
        loss.backward()
        return loss

    return closure


# The number of weights, their dtype, and the options.
OPTIMIZERS = {
    "matrices": (4, "float32", {}),
    "to-matrices": (204, "float64", {}),
    "pairs": (12, "float64", {"history_size": 3}),
    "bounds": (4, "float32", {"bounds": (0.0, 0.8)}),
    "rule": (4, "float64", {"method": "hz"}),
}


def optimizers_in(name):
    import torch

    size, dtype, options = OPTIMIZERS[name]
    weights = torch.tensor(start(size, dtype), requires_grad=True)
    optimizer = xcg.torch_optimizer([weights], max_iter=3, **options)

    def entry(label, own=optimizer):
        torch.save((weights, own), whole := io.BytesIO())
        torch.save((weights, own.state_dict()), state := io.BytesIO())
        return f"optimizer/{name}/{label}", (whole.getvalue(), {"state": state.getvalue()})

    yield entry("fresh")
    optimizer.step(closure_of(weights))
    yield entry("stepped")
    optimizer.step(closure_of(weights, 0.5))
    yield entry("warm")
    loaded = xcg.torch_optimizer([weights], max_iter=3, **options)
    loaded.load_state_dict(optimizer.state_dict())
    yield entry("after load_state_dict", loaded)
    for _ in range(60):
        optimizer.step(closure_of(weights))
    yield entry("finished")
    optimizer.step(closure_of(weights, 1e-9))
    yield entry("warm at the answer")


def results():
    """One for each way to end, and for each way to run."""
    import jax

    def stop(info):
        raise StopIteration

    x0, calls = start(3), {}
    calls["converged"] = valley, {"history": True}
    calls["rounding"] = steep, {"gtol": 0}
    calls["maxiter"], calls["maxfev"] = (valley, {"maxiter": 2}), (valley, {"maxfev": 3})
    calls["callback"], calls["target"] = (valley, {"callback": stop}), (valley, {"f_target": 4})
    calls["not finite"] = lambda x: (np.nan, x), {}
    calls["blocked"] = lambda x: downhill(x) if x.sum() > 1 else (np.nan, x), {}
    calls["differences"] = lambda x: steep(x)[0], {"jac": "2-point"}
    calls["bounds"] = valley, {"bounds": (0, 0.8)}
    calls["aux"] = lambda x: ((valley(x)[0], x), valley(x)[1]), {"has_aux": True}
    calls |= {each.__name__: (each, {}) for each in (kink, backwards, downhill)}
    known = inspect.signature(xcg.minimize).parameters
    for name, (fun, options) in calls.items():
        if options.keys() <= known.keys():
            yield name, xcg.minimize(fun, x0, **{"jac": True, **options})
    solve = functools.partial(xcg.minimize, lambda x: jax.numpy.sum(jax.numpy.cosh(x - 1)))
    yield "jit", jax.jit(solve)(start(3, "float32"))
    yield "vmap", jax.vmap(solve)(start(6, "float32").reshape(2, 3))
    if hasattr(xcg, "minimize_batch"):
        yield "batch", xcg.minimize_batch(lambda x: (np.sum(x**2, 1), 2 * x), np.eye(3), jac=True)


def public_names():
    for module in (xcg, xcg.line_searches, xcg_problems, xcg_benchmarks):
        for name in getattr(module, "__all__", ()):
            yield f"{module.__name__}:{name}", getattr(module, name)
    for name, value in vars(getattr(xcg, "Solver", object)).items():
        if not name.startswith("_") and inspect.isfunction(value):
            yield f"xcg:Solver.{name}", value


def other_things():
    for name in RULES.split():
        with contextlib.suppress(ValueError):  # a later release has added it
            yield f"method/{name}", xcg.method(name), {}
    for name in SEARCHES.split():
        yield f"search/{name}", xcg.line_search(name), {}
    for name, value in public_names():
        yield f"name/{name}", value, {}
    for name, result in results():
        yield f"result/{name}", result, summary(result)
    for name in ("auto", "hz", "ssbroyden"):
        with contextlib.suppress(ValueError):
            method = xcg.scipy_method(name)
            found = scipy.optimize.minimize(valley, start(3), jac=True, method=method)
            dense = plain(found.hess_inv.todense()) if "hess_inv" in found else None
            yield f"scipy/{name}", found, {"x": plain(found.x), "hess_inv": dense}
    if hasattr(xcg, "uncertainty"):
        for name, x in (("minimum", np.ones(3)), ("slope", start(3) - 2)):
            found = xcg.uncertainty(valley, x, jac=True)
            yield f"uncertainty/{name}", found, {"errors": plain(found.standard_errors)}


def entries():
    for name, value, facts in other_things():
        try:
            pickle.loads(pickled := pickle.dumps(value))
        except (AttributeError, TypeError, pickle.PicklingError):
            print(f"this release cannot pickle {name}")
        else:
            yield name, (pickled, facts)
    if hasattr(xcg, "Solver"):
        for name in SOLVES:
            try:
                yield from solvers_in(name)
            except ValueError as error:
                print(f"this release cannot solve {name}: {error}")
        for name in OPTIMIZERS:
            yield from optimizers_in(name)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    stored = pickle.dumps(dict(entries()), protocol=4)
    (folder / "states.xz").write_bytes(lzma.compress(stored, preset=9))
