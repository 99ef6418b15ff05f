"""The size that was asked for, which each problem rounds to an n that suits it."""

import argparse
import functools
import math
import shlex
from dataclasses import replace

from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.text import is_number
from xcg_problems.batches import BATCHES

SIZES = [10**power for power in range(2, 7)]  # that `xcg compare` tries by default
MAX_ROUNDING = 1.5  # a problem further than this factor from every asked size has a fixed size


def at_asked_size(row: Row) -> Row:
    """For a batch, that is the number of members."""
    if row.problem in BATCHES:
        return replace(row, n=row.n // BATCHES[row.problem].size)
    gaps = {size: abs(math.log(size / max(row.n, 1))) for size in _asked_in(row.command)}
    nearest = min(gaps, key=gaps.__getitem__)
    return replace(row, n=nearest) if gaps[nearest] <= math.log(MAX_ROUNDING) else row


@functools.cache
def _asked_in(command: str) -> list[int]:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--n", nargs="*", default=[])
    try:
        words = parser.parse_known_args(shlex.split(command))[0].n
    except ValueError:  # an edited cell
        words = []
    return [int(float(w)) for w in words if is_number(w) and 1 <= float(w) < math.inf] or SIZES
