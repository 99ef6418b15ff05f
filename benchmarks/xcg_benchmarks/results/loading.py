"""The rows of one or more files, whoever wrote them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.costs import GOAL, MEASURES
from xcg_benchmarks.results.reading import is_results, read_rows
from xcg_benchmarks.results.rows import ITSELF, Row, current
from xcg_benchmarks.results.text import decoded
from xcg_benchmarks.results.typed_tables import read_typed


def load(paths: Sequence[Path], by: str | None) -> tuple[list[Row], str, list[str]]:
    """The rows that still hold, what they are compared by, and anything to warn of."""
    own: list[Row] = []
    typed: list[Row] = []
    warnings = []
    texts = {path: decoded(path) for path in paths}
    for path, text in texts.items():
        if is_results(text):
            by, rows = by or "evaluations", read_rows(path, text=text)
            if by not in MEASURES:
                raise UsageError(f"{path} has no {by}; choose from {', '.join(MEASURES)}")
            own += (fresh := current(rows))
            if outdated := len(rows) - len(fresh):
                warnings.append(
                    f"{outdated} rows of {path} are outdated by later ones, and left out"
                )
    for path, text in texts.items():
        if not is_results(text):
            rows, by = read_typed(text, path, by)
            typed += rows
    if own and typed:  # a typed table does not say how it was run
        place = {name: getattr(own[0], name) for name in (*GOAL, "backend", "machine")}
        typed = [replace(row, **place) for row in typed]
    assert by is not None
    return own + typed, by, warnings + differences_in_code(own)


def differences_in_code(rows: list[Row]) -> list[str]:
    digests: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        for name, digest in ({ITSELF: ""} | row.digests()).items():
            digests.setdefault((name, row.machine if name == ITSELF else ""), set()).add(digest)
    changed = dict.fromkeys(name for (name, _), seen in digests.items() if len(seen) > 1)
    return [
        f"these rows come from different versions of {name}; run bench again" for name in changed
    ]
