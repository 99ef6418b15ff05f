"""Profiles, and the files they are read from."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import pytest

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.profiles import costs_of
from xcg_benchmarks.reading import read_rows
from xcg_benchmarks.rows import Row
from xcg_benchmarks.writing import ResultsFile

# By problem: a win, a tie, a failure, a zero cost, two zero costs, two failures.
COUNTS = {"a": [10, 5, None, 0, 0, None], "=b+1": [40, 5, 7, 2, 0, None]}
ROWS = [
    Row(
        problem=f"p{k}", n=1000, start="-1.2", method=method, solved=count is not None,
        iterations=count or 0, seconds=1.125 * (count or 0), f=-0.5, machine="Zo\u00eb",
    )
    for method, counts in COUNTS.items()
    for k, count in enumerate(counts)
]  # fmt: skip


@pytest.fixture
def path(tmp_path):
    results = ResultsFile(tmp_path / "results.csv", overwrite=False)
    for row in ROWS:
        results.append(row)
    return results.path


def test_failures_ties_and_zero_costs():
    costs = costs_of(ROWS, "iterations")
    factors = [1, 2.9, 3, 4, 1e9, float("inf")]
    assert (6 * costs.profile(0, factors)).round().tolist() == [4, 4, 4, 4, 4, 4]
    assert (6 * costs.profile(1, factors)).round().tolist() == [3, 3, 4, 5, 5, 5]
    assert costs.duel(0, 1) == (2, 3, 1)
    assert costs.totals().tolist() == [15, 47]
    assert costs.mean_ratio(0, 1) == pytest.approx(0.5)


def test_missing_and_conflicting_rows():
    assert costs_of(ROWS[1:], "time").left_out == [ROWS[6]]
    with pytest.raises(UsageError, match="two different rows"):
        costs_of([*ROWS, replace(ROWS[0], iterations=1)], "time")
    with pytest.raises(UsageError, match="has no restarts"):
        costs_of(ROWS, "restarts")


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"PNG"), ("svg", b"<svg"), ("pdf", b"%PDF")])
def test_the_profile_command(xcg, path, suffix, magic):
    printed = xcg(f"profile {path} --by time --each --methods =b+1 a --out p.{suffix}")
    assert "| 1 (16.7%) | 3 (50.0%) | 2 (33.3%) |" in printed
    assert magic in Path(f"p.{suffix}").read_bytes()[:300]


def test_a_name_is_never_written_as_a_formula(path):
    assert ",'=b+1," in path.read_text(encoding="utf-8")
    assert read_rows(path) == ROWS


def test_format_1_still_opens():
    first, *_, last = read_rows(Path(__file__).with_name("format-1.csv"))
    assert (first.problem, first.n, first.method, first.solved) == (
        "ext_rosenbrock",
        2,
        "auto",
        True,
    )
    assert (last.method, last.status, last.iterations, last.format) == ("fr", "maxiter", 40, 1)


def resaved(path, change=lambda table: table, encoding="utf-8", **dialect):
    table = list(csv.reader(path.read_text(encoding="utf-8").splitlines()))
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(change(table))
    path.write_bytes(text.getvalue().encode(encoding))
    return path


def each_cell(change):
    return lambda table: [[change(cell) for cell in line] for line in table]


@pytest.mark.parametrize(
    "how",
    [
        {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"delimiter": ";", "change": each_cell(lambda cell: cell.replace(".", ","))},
        {
            "delimiter": ";",
            "change": each_cell(lambda c: c.replace(".", ",").replace("1000", "1.000")),
        },
        {"change": each_cell(lambda cell: cell.lstrip("'").replace("1000", "1.00E+03"))},
        {"change": lambda table: [[*line[::-1], "extra"] for line in table]},
        {
            "change": lambda table: [
                [name.replace("_", " ").title() for name in table[0]],
                *table[1:],
            ]
        },
        {"change": lambda table: [["My results"], [], *table[:3], [""] * 9, *table[3:], []]},
    ],
)
def test_a_file_from_a_spreadsheet(path, how):
    assert read_rows(resaved(path, **how)) == ROWS


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"encoding": "cp1252"}, "line 2 is not UTF-8"),
        ({"change": lambda table: [line[1:] for line in table]}, "no column for problem"),
        ({"change": lambda table: table[:1]}, "no rows"),
        ({"change": lambda table: [table[0], table[1][:20], *table[2:]]}, "line 2: 20 cells"),
        ({"change": each_cell(lambda cell: cell.replace("1000", "many"))}, "line 2: n is 'many'"),
        ({"change": lambda table: [table[0], [*table[1][:-1], "2"]]}, "upgrade xcg"),
        (
            {"change": lambda _: [["problem", "n", "method", "solved"], ["p", "1,000", "a", "1"]]},
            "ambiguous",
        ),
    ],
)
def test_a_file_in_doubt_names_the_cause(path, how, message):
    with pytest.raises(UsageError, match=message):
        read_rows(resaved(path, **how))
