"""Profiles, and the files they are read from."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import xcg_benchmarks
from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.reports.figures import solve_figure
from xcg_benchmarks.results.costs import costs_of
from xcg_benchmarks.results.reading import read_rows
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.results.writing import ResultsFile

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
    assert costs.wins_ties_losses(0, 1) == (2, 3, 1)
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
        {"encoding": "cp1252"},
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
        ({"change": lambda table: [line[1:] for line in table]}, "no column for problem"),
        ({"change": lambda table: table[:1]}, "no rows"),
        ({"change": lambda table: [table[0], table[1][:20], *table[2:]]}, "line 2: 20 cells"),
        ({"change": each_cell(lambda cell: cell.replace("1000", "many"))}, "line 2: n is 'many'"),
        ({"change": lambda table: [table[0], [*table[1][:-1], "4"]]}, "upgrade xcg"),
        (
            {"change": lambda _: [["problem", "n", "method", "solved"], ["p", "1,000", "a", "1"]]},
            "ambiguous",
        ),
    ],
)
def test_a_file_in_doubt_names_the_cause(path, how, message):
    with pytest.raises(UsageError, match=message):
        read_rows(resaved(path, **how))


@pytest.mark.parametrize(
    "table",
    [
        "problem,n,FR,mine\nwood,4,F,70\nb\u00e9ale,2,10,25\nbox,3,8,\n",
        "Table 1, iterations\n\nNo.;Function;Dim;FR;mine\n1;wood;4;-;70,0\n"
        "2;b;2;10,0;25\n3;c;3;8;NaN\n;Total;;18;95",
        "problem,n,FR,mine,Remarks\na,4,F,70,slow\nb,2,10,25,\nc,3,8,,\nTotal,9,18,95,",
        "No.,problem,FR,mine\n1,a,F,70\n2,b,10,25\n3,c,8,F\nTotal,,18,95",
        "\tFR\tmine\nwood\tfail\t70\nwood\t10\t25\nbox\t8\t\u2014\n",
        "| problem | FR | mine |\n|---|---|---|\n| a | F | 70 |\n| b | 10 | 25 |\n| c | 8 | F |\n",
        "problem,solver,time\na,FR,\na,mine,7\nb,FR,0.1\nb,mine,0.25\nc,FR,8\nc,mine,fail\n",
        "problem,n,method,solved,Time (s)\na,1,FR,0,1\na,1,mine,1,7\nb,1,FR,1,2\nb,1,mine,1,5\n"
        "c,1,FR,1,8\nc,1,mine,0,1\n",
    ],
)
def test_a_typed_table(tmp_path, table):
    (tmp_path / "t.csv").write_text(table, encoding="cp1252")
    profile = xcg_benchmarks.profile(tmp_path / "t.csv", tau_max=3)
    assert list(profile) == ["FR", "mine"]
    assert profile["mine"].tau.tolist() == [1, 2.5, 3]
    assert [(3 * curve.share).round().tolist() for curve in profile.values()] == [
        [2] * 3,
        [1, 2, 2],
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("problem,FR,PRP\nwood,12/30,7\n", "line 2: FR is '12/30'"),
        ("problem,FR,PRP\nwood,-1,7\n", "cannot be negative"),
        ("problem;FR;PRP\nwood;1,234;70\n", "ambiguous"),
        ("problem,FR,FR\nwood,1,7\n", "two columns named FR"),
        ("problem,FR,PRP\nwood,1,5,7\nbox,1,2\n", "no heading"),
        ("problem,FR,PRP\nwood,1\n", "write F for each failure"),
        ("wood,4,10,20\nbox,3,5,6\n", "for a heading"),
        ("problem,iterations,time\nwood,1,7\n", "no column for method"),
        ("problem,method,iterations,time\nwood,FR,1,7\n", "more than one measure"),
        ("problem,method,time\nwood,FR,1\nwood,FR,2\n", "a second line for FR"),
        ("just words\n", "not a table"),
    ],
)
def test_an_ambiguous_table_names_the_cause(xcg, table, message):
    Path("t.csv").write_text(table)
    assert message in xcg("profile t.csv", code=2)


def test_a_huge_file_is_refused_with_the_limit(xcg):
    with open("t.csv", "wb") as file:
        file.truncate(10**9)
    assert "200 MB" in xcg("profile t.csv", code=2)


def test_unlike_goals_are_named(xcg, path):
    loose = ResultsFile(Path("loose.csv"), overwrite=False)
    for row in ROWS:
        loose.append(replace(row, gtol=1e-2))
    assert "differ in gtol (1e-06, 0.01)" in xcg(f"profile {path} loose.csv --by time")
    with pytest.warns(UserWarning, match="gtol"):
        xcg_benchmarks.profile([path, "loose.csv"], by="time")


def test_options_curves_and_latex(xcg):
    Path("t.csv").write_text("problem,n,a,b\np1,2,100,104\np2,5,10,20\np3,900,1,9\nq,5,1,9\n")
    xcg(
        "profile t.csv --methods b a --labels B_1 A --problems p* --max-n 10 --ties 0.05 "
        "--tau-max 3 --scale linear --black-and-white --curves c.csv --latex t.tex"
    )
    assert Path("c.csv").read_text() == "tau,B_1,A\n1.0,0.5,1.0\n2.0,1.0,1.0\n3.0,1.0,1.0\n"
    assert r"A & 0 (0.0\%) & 1 (50.0\%) & 1 (50.0\%) \\" in Path("t.tex").read_text()
    assert r"B\_1 & 2 & 0 & 124" in Path("t.tex").read_text()
    assert "one of the tables" in xcg("profile t.csv --curves t.csv", code=2)


def test_costs_from_python_drawn_on_given_axes():
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    profile = xcg_benchmarks.profile({"a": [10, 30], "b": [20, float("nan")]}, ax=axes)
    assert profile["b"].share.tolist() == [0, 0.5, 0.5]
    assert len({(line.get_linestyle(), line.get_marker()) for line in axes.lines}) == 2
    with pytest.raises(ValueError, match="None for each failure"):
        xcg_benchmarks.profile({"a": [1, 2], "b": [1]})


def test_a_misspelt_problem_is_not_left_out_in_silence():
    with pytest.warns(UserWarning, match="Left out: 2 runs .* WOOD"):
        xcg_benchmarks.profile({"FR": {"WOOD": 1, "box": 2}, "mine": {"wood": 3, "box": 4}})


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("worst", [1.3, 3.1, 40, 1e7])
def test_ticks_are_round_and_the_legend_covers_no_curve(worst, log):
    costs = {f"method {k}": [1, worst ** (k / 8), None] for k in range(9)}
    figure = xcg_benchmarks.profile(costs, log=log).plot()
    figure.draw_without_rendering()
    (axes,) = figure.axes
    ticks = axes.get_xticks()
    assert ticks[0] == 1
    assert 3 <= len(ticks) <= 9
    assert all(tick == float(f"{tick:.2g}") or tick in (128, 256) for tick in ticks)
    legend = axes.get_legend().get_window_extent()
    assert not legend.overlaps(axes.get_window_extent())
    assert figure.bbox.contains(*legend.min) and figure.bbox.contains(*legend.max)


def test_convergence_is_drawn_as_the_gap_to_the_best_f():
    history = {"fun": np.array([-5, -6.9, -6.999, -7]), "gradient_norm": np.ones(4)}
    axes = solve_figure("a solve", history, {}).axes[1]
    assert axes.get_yscale() == "log"
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [2, 0.1, 0.001, np.nan])
