"""From a rule and a search of one's own to a paper's tables and figures."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import xcg_benchmarks
from xcg_benchmarks.results.reading import read_rows

MINE = """
from dataclasses import dataclass
from xcg.line_searches import StrongWolfe

def rule(p):
    return p.gy / p.pp

@dataclass(frozen=True)
class Short(StrongWolfe):
    share: float = 0.0

    def is_flat(self, search, line, sample):
        return (sample.slope >= self.c2 * line.slope) & (sample.slope <= -self.share * line.slope)
"""
BENCH = "bench --problems ext_wood arwhead --n 4 8 --maxiter 60 --methods mine.py:rule hz nn"


def test_rows_record_the_search_and_the_restart(xcg):
    Path("mine.py").write_text(MINE)
    for printed in (xcg(BENCH), xcg("profile results.csv")):
        assert (
            "line search: strong-wolfe:c1=0.0001,c2=0.1,opening_c2=None for mine.py:rule" in printed
        )
        assert "differ in their restart: never for mine.py:rule, hz; powell:0.2 for nn" in printed
    alike = f"{BENCH} --line-search mine.py:Short:share=0.05,c2=0.3 --restart powell:0.5"
    alike += " --out alike.csv"
    assert "differ" not in xcg(alike)
    rows = read_rows(Path("alike.csv"))
    search = "mine.py:Short:c1=0.0001,c2=0.3,opening_c2=None,share=0.05"
    assert {(row.line_search, row.restart, row.format) for row in rows} == {
        (search, "powell:0.5", 3)
    }
    assert any(row.solved for row in rows)
    Path("mine.py").write_text(MINE.replace("0.0", "0.01"))
    assert "rerunning 12 runs, because mine.py has changed" in xcg(alike)
    assert "must be a dataclass" in xcg(f"{BENCH} --line-search mine.py:rule", code=2)
    assert "powell:0.5" in xcg(f"{BENCH} --restart powell:-1", code=2)


@pytest.mark.parametrize("version", [2, 3])
def test_a_released_format_opens_and_goes_on(xcg, version):
    shutil.copy(Path(__file__).with_name(f"format-{version}.csv"), "results.csv")
    old = read_rows(Path("results.csv"))
    assert "differ" not in xcg("profile results.csv")
    xcg("bench --problems raydan1 --n 4")
    *kept, new = read_rows(Path("results.csv"))
    assert kept == old and {row.format for row in old} == {version}
    assert (new.format, new.restart) == (3, "never")


@pytest.mark.parametrize(
    "suffix", ["tex", *(pytest.param(s, marks=pytest.mark.slow) for s in ("md", "csv"))]
)
def test_the_main_table_reads_back_as_the_same_profiles(xcg, suffix):
    methods = "--methods isl:mu=0.3 prp+ auto"
    xcg(f"bench --problems ext_wood sum_squares --n 4 8 --maxiter 40 --repeats 2 {methods}")
    measures = "iterations", "evaluations", "cpu-time"
    xcg(f"profile results.csv --by {','.join(measures)} --table t.{suffix} --out f.eps")
    for by in measures:
        ours, again = (
            xcg_benchmarks.profile(name, by=by) for name in ("results.csv", f"t.{suffix}")
        )
        assert list(again) == list(ours)
        np.testing.assert_array_equal(again.costs.values, ours.costs.values)
        assert np.isinf(ours.costs.values).any()
        assert Path(f"f-{by}.eps").read_bytes().startswith(b"%!PS")


def test_only_a_label_holds_formulas(xcg):
    Path("t.csv").write_text("Problem,a,c$b$\nx_$1$,3,F\ny,2,2\n")
    xcg("profile t.csv --table plain.tex --out plain.svg")
    assert r"\$b\$" in Path("plain.tex").read_text()
    xcg(
        r"profile t.csv --labels 5%_$\beta_k$ $5 --table t.tex --latex s.tex "
        r"--xlabel $\tau$ --ylabel P --out f.svg"
    )
    table = Path("t.tex").read_text()
    for text in (table, Path("s.tex").read_text()):
        assert r"5\%\_$\beta_k$" in text and r"\$5" in text
    assert r"x\_\$1\$ & \textbf{3} & F \\" in table and r"y & \textbf{2} & \textbf{2}" in table
    assert r"<!-- $\tau$ -->" in Path("f.svg").read_text()
    assert "cannot be drawn" in xcg(r"profile t.csv --labels $\nonsense$ b", code=2)


def test_impulse_noise_prints_its_psnr_and_draws(xcg):
    assert " dB" in xcg("solve impulse_noise --n 1024 --plot")
    assert Path("impulse_noise.png").stat().st_size > 10_000
