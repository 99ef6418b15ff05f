"""Ratios of times by size, as means over the problems of that size."""

import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

from xcg_benchmarks.reports.tables import outside_share
from xcg_benchmarks.results.costs import geometric_mean
from xcg_benchmarks.results.rows import Row

Place = Callable[[Row], str]


class Ratio(NamedTuple):
    best: float  # of the best times
    least: float  # of any two repeats
    most: float


Curves = dict[str, dict[int, Ratio]]  # by backend, and then by size


def over_backend(rows: list[Row], place: Place, base: str) -> Curves:
    """The time on `base` over that on each backend."""
    bases = {(row.instance(), row.method): row for row in rows if place(row) == base}
    return _curves(((bases.get((r.instance(), r.method)), r) for r in rows), place)


def of_float32(rows: list[Row], place: Place, per_evaluation: bool = False) -> Curves:
    """The time in float64 over that in float32."""

    def key(row: Row) -> tuple[object, ...]:
        return row.problem, row.n, row.start, row.bounds, row.method, place(row)

    doubles = {key(row): row for row in rows if row.dtype == "float64"}
    pairs = ((doubles.get(key(row)), row) for row in rows if row.dtype == "float32")
    return _curves(pairs, place, per_evaluation)


def objective_shares(rows: list[Row], place: Place) -> dict[str, dict[int, float]]:
    """The share of the time that the objective takes."""
    found: dict[str, dict[int, list[float]]] = {}
    for row in rows:
        if row.solved and (outside := outside_share(row)) is not None:
            found.setdefault(place(row), {}).setdefault(row.n, []).append(1 - outside)
    return {
        name: {n: statistics.mean(shares) for n, shares in by_size.items()}
        for name, by_size in found.items()
    }


def without_share(rows: list[Row], place: Place) -> list[tuple[str, int]]:
    """Each backend and size whose objective was timed, but has no share."""
    shares = objective_shares(rows, place)
    timed = ((place(r), r.n) for r in rows if r.solved and r.objective_seconds is not None)
    return [(name, n) for name, n in timed if n not in shares.get(name, {})]


def _curves(
    pairs: Iterable[tuple[Row | None, Row]], place: Place, per_evaluation: bool = False
) -> Curves:
    found: dict[str, dict[int, list[Ratio]]] = {}
    for base, row in pairs:
        if base and base.solved and row.solved and base.seconds and row.seconds:
            scale = (row.evaluations or 1) / (base.evaluations or 1) if per_evaluation else 1
            best = scale * base.seconds / row.seconds
            least = best * row.seconds / (row.slowest_seconds or row.seconds)
            most = best * (base.slowest_seconds or base.seconds) / base.seconds
            ratio = Ratio(1, 1, 1) if base is row else Ratio(best, least, most)
            found.setdefault(place(row), {}).setdefault(row.n, []).append(ratio)
    return {
        name: {
            n: Ratio(*map(geometric_mean, zip(*by_size[n], strict=True))) for n in sorted(by_size)
        }
        for name, by_size in found.items()
    }
