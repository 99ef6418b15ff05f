"""A race against an earlier commit: `python -m xcg_benchmarks.speed.earlier COMMIT [GROUP ...]`.

The commit is built apart, and each side has a process of its own. They take turns on today's
problems, with the same starts and the same tolerance.
"""

import argparse
import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.reports.tables import Table, markdown
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.running import cases
from xcg_benchmarks.running.platforms import cpu_name, versions
from xcg_benchmarks.running.runner import STEADY_HEAP
from xcg_benchmarks.running.workloads import workload_for
from xcg_benchmarks.speed.batches import MEMBERS, SMALL
from xcg_benchmarks.speed.timing import ROUNDS
from xcg_problems.batches import BATCHES

YARDSTICK = "3e70aee"  # the fastest release
HERE = Path(__file__).parent
VALLEYS = [cases.Case("ext_rosenbrock", 100_000, perturbation=cases.SHAKE)]  # 50,000 of them
# Each group has a way to run, and its problems.
GROUPS: dict[str, tuple[str, Sequence[Any]]] = {
    "everyday": ("numpy", cases.TIMED_SUITES["everyday"]),
    "batch": ("batch", SMALL),
    "vmap": ("vmap", SMALL),
    "jit": ("jit", cases.TIMED_SUITES["large"]),
    "valleys": ("numpy", VALLEYS),
    "jit-valleys": ("jit", VALLEYS),
}
HEADER = (
    "group", "problem", "n", "evaluations then", "now", "solved then, %", "now, %", "ms then",
    "ms now", "gain", "in CPU time", "per evaluation",
)  # fmt: skip


def _git(*words: str) -> str:
    try:
        return subprocess.check_output(["git", "-C", HERE, *words], text=True).strip()
    except (OSError, subprocess.CalledProcessError) as error:
        raise UsageError(f"this needs git, and a clone of xcg with that commit: {error}") from None


def built(commit: str) -> Path:
    """The folder of that commit's solver, with its core. It is kept under `build/`."""
    root, commit = _git("rev-parse", "--show-toplevel"), _git("rev-parse", f"{commit}^{{commit}}")
    folder = Path(root, "build", f"earlier-{commit[:12]}-{sys.implementation.cache_tag}")
    if not folder.exists():
        note(f"building {commit[:7]} in {folder}")
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            source, target = Path(scratch, "source.tar"), Path(scratch, "installed")
            _git("-C", root, "archive", "--prefix=xcg/", f"--output={source}", commit)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
            subprocess.run([*pip, target, source], check=True, stdout=sys.stderr)
            shutil.rmtree(target / "xcg_problems")
            target.rename(folder)
    return folder


@contextlib.contextmanager
def worker(folder: Path | None) -> Iterator[Callable[[Any], Any]]:
    """Yields a function from a request to its answer. None stands for the present tree."""
    environment = STEADY_HEAP | dict(os.environ)
    if folder:  # -S keeps out the import hook of an editable install, which would come first
        environment["PYTHONPATH"] = os.pathsep.join([str(folder), *filter(None, sys.path)])
    command = [sys.executable, "-PS" if folder else "-P", str(HERE / "earlier_worker.py")]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as process:
        requests, answers = process.stdin, process.stdout
        assert requests is not None
        assert answers is not None

        def ask(request: Any) -> Any:
            pickle.dump(request, requests)
            requests.flush()
            return pickle.load(answers)

        location = Path(pickle.load(answers))
        if folder and not location.is_relative_to(folder):
            raise UsageError(f"the earlier side has imported {location}, and not that in {folder}")
        yield ask


def _job(way: str, case: Any) -> tuple[Any, ...]:
    if way in ("batch", "vmap"):
        return way, case, *BATCHES[case].draw(MEMBERS)
    return way, case.problem, workload_for(case, "numpy", "float64").x0, None


def _line(sides: Sequence[Callable[[Any], Any]], job: tuple[Any, ...]) -> tuple[Any, ...]:
    evaluations, solved = np.transpose([ask(job) for ask in sides])
    times = np.full((2, 2), np.inf)
    for turn in range(ROUNDS):
        for side in (turn % 2, 1 - turn % 2):
            times[side] = np.minimum(times[side], sides[side](None))
    gains = *times[0] / times[1], times[0, 0] / times[1, 0] * evaluations[1] / evaluations[0]
    figures = *evaluations, *100 * solved, *1e3 * times[:, 0], *gains
    return job[1], job[2].shape[-1], *map(float, figures)


def race(commit: str = YARDSTICK, groups: Sequence[str] = tuple(GROUPS)) -> Table:
    """A gain below 1 is speed that has been lost.

    On the valleys, rounding alone can halve or double the evaluations. Judge those per evaluation.
    """
    table: Table = [HEADER]
    with worker(built(commit)) as then, worker(None) as now:
        for group in groups:
            way, problems = GROUPS[group]
            lines: Any = [(group, *_line((then, now), _job(way, case))) for case in problems]
            means = (geometric_mean(line[k] for line in lines) for k in (-3, -2, -1))
            table += [*lines, *[(group, "geometric mean", *[""] * 7, *means)] * (len(lines) > 1)]
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m xcg_benchmarks.speed.earlier")
    parser.add_argument("commit", nargs="?", default=YARDSTICK)
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)} (default: all)")
    options = parser.parse_args()
    if unknown := [name for name in options.groups if name not in GROUPS]:
        parser.error(f"there is no group {unknown[0]}; choose from {', '.join(GROUPS)}")
    try:
        found = race(options.commit, options.groups or list(GROUPS))
    except UsageError as error:
        parser.error(str(error))
    print(f"{cpu_name()}\n{versions()}\n\n{markdown(found)}")
