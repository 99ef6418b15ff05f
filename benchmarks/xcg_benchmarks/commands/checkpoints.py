"""`xcg solve` with a saved solver to write, or to go on from."""

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import xcg
from xcg.running.saving.snapshot import Pickled
from xcg_benchmarks.commands import options as shared
from xcg_benchmarks.commands.saving import check_writable
from xcg_benchmarks.errors import UsageError, note


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the solver now and then, and at the end",
    )
    add(
        "--checkpoint-every",
        type=shared.number(0),
        default=60,
        metavar="SECONDS",
        help="default: 60",
    )
    text = "go on from a checkpoint (default: that of --checkpoint), and keep it up to date"
    add("--resume", nargs="?", type=Path, const=True, metavar="FILE", help=text)


def check(options: argparse.Namespace) -> None:
    """Afterwards `resume` and `checkpoint` are each a path or None."""
    if options.resume is True:
        if options.checkpoint is None:
            raise UsageError("say which file to go on from: --resume FILE")
        options.resume = options.checkpoint
    if options.resume and not options.resume.is_file():
        raise UsageError(
            f"there is no {options.resume} to go on from; begin with --checkpoint alone"
        )
    options.checkpoint = path = options.checkpoint or options.resume
    if path is None:
        return
    check_writable(path)
    if any(other and other.resolve() == path.resolve() for other in (options.out, options.plot)):
        raise UsageError(f"{path} cannot be the checkpoint and another output too; rename one")
    is_resumed = options.resume and path.exists() and path.samefile(options.resume)
    if path.exists() and not (is_resumed or options.overwrite):
        raise UsageError(f"{path} exists; pass --resume to go on from it, or --overwrite")


def solve(
    options: argparse.Namespace, fun: Any, x0: Any, settings: dict[str, Any], call: dict[str, Any]
) -> xcg.Result:
    solver = xcg.Solver(x0, **settings)
    if options.resume:
        solver = _resumed(options.resume, solver, fun, x0, call["jac"])
        if solver.done:
            note(f"the solve in {options.resume} had ended already")
            return solver.result
    observe: Callable[[xcg.Info], None] = call["callback"]
    saved_at = time.monotonic()

    def save() -> None:
        nonlocal saved_at
        try:
            solver.save(options.checkpoint)
        except OSError as error:  # the solve is worth more than its checkpoint
            note(f"{options.checkpoint} could not be written ({error})")
        saved_at = time.monotonic()

    def after_step(info: xcg.Info) -> None:
        if info.nit == 1 or time.monotonic() - saved_at >= options.checkpoint_every:
            save()
        observe(info)

    try:
        call["callback"] = after_step
        return solver.run(fun, **call)
    finally:
        save()


def _resumed(path: Path, fresh: xcg.Solver, fun: Any, x0: Any, jac: Any) -> xcg.Solver:
    """Loads the checkpoint, and refuses it unless the command describes the same solve."""
    wanted = Pickled(*fresh.__getstate__())
    saved = xcg.Solver.load(path, method=wanted.given[0], like=x0)
    found = Pickled(*saved.__getstate__())
    advice = "give the problem and the options that it began with"
    theirs, ours = _options(found), _options(wanted)
    if differences := [name for name in ours if ours[name] != theirs[name]]:
        raise UsageError(f"{path} differs from this command in its {differences[0]}; {advice}")
    if wanted.description["is_tolerance_given"] > found.description["is_tolerance_given"]:
        raise UsageError(f"{path} differs from this command in its gtol; {advice}")
    if found.description["state"]["counts.njev"]:
        last, answer = saved.result, fun(saved.result.x)
        f = float(answer[0] if jac is True else answer)
        noise = float(np.finfo(found.arrays["vectors.x"].dtype).eps) ** 0.5
        is_same = math.isclose(f, last.fun, rel_tol=noise, abs_tol=noise**2)
        if not is_same and math.isfinite(last.fun):
            raise UsageError(
                f"{path} is of another objective, with f = {last.fun:.10g} and not {f:.10g}; "
                + advice
            )
    return saved


def _options(solver: Pickled) -> dict[str, Any]:
    options = {name: solver.description["options"][name] for name in ("gtol", "norm")}
    sides = [side.tobytes() for name, side in solver.arrays.items() if name.startswith("box.")]
    return {"method": solver.description["method"], **options, "bounds": sides}
