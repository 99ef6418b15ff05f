"""Tables as papers print them. Each form gives the clean table's profile, or is refused."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import xcg_benchmarks

CLEAN = {"Wood": (45, 30), "Beale": (None, 52), "Powell": (31, 40), "Trig": (200, 90)}


def table(head, line, failure="F", foot=""):
    """In `line`, {p} is the problem and {k} its number; {a} and {b} are costs, {A} and {B} others."""
    lines = [
        line.format(k=k, p=p, a=a or failure, b=b, A=failure if a is None else 7 * k, B=9 - k)
        for k, (p, (a, b)) in enumerate(CLEAN.items(), 1)
    ]
    return "\n".join([head, *lines, foot])


def assert_clean(path, **options):
    profile = xcg_benchmarks.profile(path, **options)
    assert list(profile) == ["FR", "PRP"]
    expected = [[a or np.inf, b] for a, b in CLEAN.values()]
    np.testing.assert_allclose(profile.costs.values, expected)
    return profile


LATEX = r"""\begin{table}[h] % a comment & more \\
\caption{Results}
\begin{tabular}{@{}l|r*{4}{r}@{}} \toprule
\multirow{2}{*}{Test function} & \multirow{2}*{$n$} & \multicolumn{2}{c}{\textbf{FR}} &
  \multicolumn{2}{c|}{PRP} \\ \cmidrule(lr){3-4} \cline{5-6}
 & & NOI & NOF & NOI & NOF \\[2pt] \midrule"""
FORMS = {
    "clean": table("Problem,FR,PRP", "{p},{a},{b}"),
    "method and measure": table("Problem,FR NI,FR NF,FR CPU,PRP NI,PRP NF,PRP CPU", "{p},{a},{A},0.5,{b},{B},0.2"),
    "measure and method": table("Prob.,NOI (FR),NOI (PRP),Time(s)_FR,Time(s)_PRP", "{p},{a},{b},{A},{B}"),
    "long words": table("Function;FR: No. of iterations;FR: CPU time (s);PRP: No. of iterations;PRP: CPU time (s)", "{p};{a};0,5;{b};0,1"),
    "an unknown measure": table("Problem,FR-Iter,FR-Gap,PRP-Iter,PRP-Gap", "{p},{a},{A},{b},{B}"),
    "described": table("S/N,Test functions,Dims,Initial points,FR,PRP", '{k},{p},100,"(1,...,1)",{a},{b}'),
    "N and dimensions": table("N\tFunction\tDimension/s\tx_0\tType\tFR\tPRP", "{k}\t{p}\t1,000\t(2, 2)\tsmooth\t{a}\t{b}"),
    "a point with no quotes": table("No.,Problem,Dim.,Initial point,FR,PRP", "{k}.,{p},2,(1,-2),{a},{b}"),
    "sums": table("Problem,FR,PRP", "{p},{a},{b}", foot="Total NOI,276,212\nPercentage,100,77\n,100%,77%"),
    "a sum by another name": table("Problem,FR,PRP", "{p},{a},{b}", foot="Yhteensä,276,212"),
    "a footnote": table("Problem,FR,PRP", "{p},{a},{b}", foot="F: the method failed,,\n* as printed"),
    "two lines": table("Problem,FR,,,PRP,,\n,NI,NF,CPU,NI,NF,CPU", "{p},{a},{A},0.5,{b},{B},0.2"),
    "two lines, centred": table("Table 2,,\n,,,FR,,,PRP,\nProblem,n,NF,Iter.,f(x),NF,Iter.,f(x)", "{p},2,{A},{a},-1,{B},{b},-1"),
    "measures above": table("Problem,Iterations,,CPU,\n,FR,PRP,FR,PRP", "{p},{a},{b},{A},{B}"),
    "one measure above": table("Problem,Number of iterations,\n,FR,PRP", "{p},{a},{b}"),
    "three lines": table("Problem,Methods,,,\n,FR,,PRP,\n,NI,NF,NI,NF", "{p},{a},{A},{b},{B}"),
    "in a cell": table("Problem,FR,PRP\n,NI/NF/CPU,NI/NF/CPU", "{p},{a}/{A}/0.03,{b} / {B} / 0.1"),
    "in a cell, one line": table("Problem,FR (NI/NF/CPU),PRP NI/NF/CPU", "{p},{a}/{A}/0.03,{b}/{B}/0.1").replace("F/F/0.03", "F"),
    "in a cell, by the title": table("Table 3: NF/NI of each\n\nProblem,FR,PRP", "{p},{A}/{a},{B}/{b}", "-"),
    "in a cell, said once": table("Problem,FR,PRP\n,NOI-NOF,", "{p},{a}-{A},{b}-{B}"),
    "in brackets": table("Problem,FR,PRP\n,NOI(NOF),NOI(NOF)", "{p},{a}({A}),{b} ({B})"),
    "a line for each measure": table("Problem,,FR,PRP", "{p},NI,{a},{b}\n,NF,{A},{B}"),
    "a limit": table("Problem,FR,PRP", "{p},{a},{b}", ">1000"),
    "failed by another measure": table("Problem,FR NI,FR NF,PRP NI,PRP NF", "{p},{a},{A},{b},{B}").replace("F,F", "7,> 1e4"),
    "aligned": table("Table 1\nTest problem   FR    PRP\n-----------  ----  -----", "Ext {p:<8} {a:>4}  {b:>5}"),
    "aligned, with a gap": table("Problem    FR    PRP", "{p:<8} {a:>4}  {b:>5}", " "),
    "aligned, two lines": table(
        "                  FR             PRP\nProblem   n    NI  NF  CPU    NI  NF  CPU",
        "{p:<8}  2   {a:>3}  {A:>2}  0,5   {b:>3}  {B:>2}  0,1",
    ),
    "ragged": table("Problem  FR  PRP", "{p} 2  {a}   {b}"),
    "single spaces": table("Test Problem FR PRP", "Ext {p} {k} {a} {b}"),
    "as the NN paper": table("Test Problem Dim FR PRP\nNOI NOF NOI NOF", "\n{p} {k}\n100 {a} {A} {b} {B}", foot="Total 276 1 212 1\n\nTable 1: Results"),
    "markdown": table("# Results\n\nSome words.\n\n| Problem | FR | **PRP** |\n|:--|--:|:-:|", "| {p} | {a} | **{b}** |", "—"),
    "markdown, bare": table("Problem | FR | PRP\n-|-|-", "{p} | __{a}__ | <b>{b}</b>"),
    "boxed": table("+---+---+\n| Problem | FR | PRP |\n+===+===+", "| {p} | {a} | {b} |", foot="+---+---+"),
    "latex": table(LATEX, r"{p} & $10^{{3}}$ & {a} & {A} & $\mathbf{{{b}}}$ & {{\bf {B}}} \\", "--", r"\hline Total & & 276 & 1 & 212 & 1 \\ \bottomrule\end{tabular}\end{table}"),
    "latex, lines alone": table(r"Problem & FR & PRP \\ \hline", r"{p} & {a} & \underline{{{b}}} \\", "$>1000$"),
    "long": table("Problem,Method,NI/NF", "{p},FR,{a}/{A}\n,PRP,{b}/{B}"),
    "no problems": table("FR,PRP", "{a},{b}", "NaN"),
    "no problems, spaces": table("FR PRP", "{a} {b}", "Inf"),
    "no problems, measures": table("FR NI,FR NF,PRP NI,PRP NF", "{a},{A},{b},{B}", "-"),
    "numbered": table("P,FR,PRP", "{k},{a},{b}"),
    "a flag for each method": table("name,flag_FR,iter_FR,flag_PRP,iter_PRP", "{p},success,{a},success,{b}").replace("success,F", "failure,77"),
    "flags alone": table("flag_FR,iter_FR,flag_PRP,iter_PRP", "success,{a},OK,{b}").replace("success,F", "max_iter,77"),
    **{
        status: table("problem,solver,status,iter", "{p},FR,OPTIMAL,{a}\n{p},PRP,Solved,{b}").replace("OPTIMAL,F", f"{status},9")
        for status in ("FAILURE", "ITERATION_LIMIT", "MAX_TIME", "Maximum_Iterations_Exceeded", "not converged")
    },
    "latex, other brackets": table(r"\begin{longtable}{lrr}\caption{T}\\ Problem & FR & PRP \\ \endfirsthead Problem & FR & PRP \\ \endhead", r"{p} & \({a}\) & \( {b}0.0\)e\(-01\) \\", foot=r"\end{longtable}"),
    "a README": table("# Options\n\n| Flag | Use |\n|-|-|\n| a | b |\n\n# Runs\n| Problem | FR | PRP |\n|-|-|-|", "| {p} | {a} | {b} |"),
    "a second page": table("Problem,FR,PRP", "{p},{a},{b}").replace("Powell", "Problem,FR,PRP\nPowell"),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_profile(form, tmp_path):
    (tmp_path / "t.txt").write_text(FORMS[form], encoding="utf-8")
    assert_clean(tmp_path / "t.txt", by="iterations")


def test_decimal_commas_under_a_title(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Rechenzeit (s)\n\nFunktion;FR;PRP\nWood;0,45;0,3\nTrig;2;0,125\n"
    )
    assert xcg_benchmarks.profile(tmp_path / "t.csv").costs.values.tolist() == [
        [0.45, 0.3],
        [2, 0.125],
    ]


def test_problems_that_sound_like_sums_stay(tmp_path):
    names = ["Sum Squares", "Total variation", "Mean field", "Sum of powers"]
    (tmp_path / "t.csv").write_text("Problem,FR,PRP\n" + "".join(f"{name},3,2\n" for name in names))
    assert [
        row.problem for row, _ in xcg_benchmarks.profile(tmp_path / "t.csv").costs.rows
    ] == names


def test_the_command_says_how_it_read_the_table(xcg):
    Path("t.csv").write_text(
        table(
            "Table 1\nS/N,Function,Dim,FR NI,FR NF,PRP NI,PRP NF",
            "{k},{p},2,{a},{A},{b},{B}",
            foot=",Total,,1,1,1,1",
        )
    )
    assert xcg("profile t.csv --by NI").splitlines()[:4] == [
        "t.csv is read as cells between commas, with problems from Function, n from Dim.",
        "  Methods: FR, PRP. Problems: 4. Failed runs: 1.",
        "  Measure: NI, as iterations.",
        "  Left out: the title on line 1; line 7, 'Total', a summary; the column S/N; the measure NF.",
    ]
    assert "Measure: NF, as evaluations" in xcg("profile t.csv")
    assert "it has iterations (NI), evaluations (NF)" in xcg("profile t.csv --by time", code=2)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("Problem,Koko,FR,PRP", "{p},100,{a},{b}"), {"columns": {"Koko": "n"}}),
        (
            table("Problem,FR,PRP", "{p},{a},{b}", foot="Kaikki,1,2"),
            {"lines": {"Kaikki": "ignore"}},
        ),
        (table("Problem,FR,PRP", "{p},{a},{b}").replace("Trig", "Sum"), {"lines": {5: "problem"}}),
        (table("Problem,FR,PRP", "{p},{A}/{a},{B}/{b}"), {"measures": ["u", "v"], "by": "v"}),
        (
            table("Problem,FR u,FR v,PRP u,PRP v", "{p},{A},{a},{B},{b}"),
            {"measures": ["u", "v"], "by": "v"},
        ),
        (table("Problem,FR,PRP", "{p},{a},{b}", "9999"), {"failures": [9999]}),
        (table("Problem,FR,PRP", "{p},{a},{b}", "3600.0"), {"failures": ["3.6e3"]}),
        (
            table("Problem,FR,PRP\n,NI/NF,", "{p},{a}/9,{b}/8").replace("F/9", "3600.0"),
            {"failures": [3600], "by": "NI"},
        ),
        (
            table("", r"{p}/500 & {a}/0.7/2e-7 & {b}/0.2/1e-7 \\"),
            {"measures": ["NI", "CPU", "gnorm"], "by": "NI", "headings": ["Problem", "FR", "PRP"]},
        ),
        (table("", "{a},{b}", "NaN"), {"headings": ["FR", "PRP"]}),
        (
            table(
                "| Problem | FR | PRP |\n|-|-|-|\n| Wood | 1 | 2 |\n| Trig | 1 | 2 |\n\n## New\n| Problem | FR | PRP |\n|-|-|-|",
                "| {p} | {a} | {b} |",
            ),
            {"sheet": "New"},
        ),
        (table("Problem;FR;PRP", "{p};{a};{b},000"), {"decimal_mark": ","}),
        (
            table("Problem,FR,IT", "{p},{a},{b}"),
            {"columns": {"IT": "method"}, "labels": ["FR", "PRP"]},
        ),
    ],
)
def test_an_option_corrects_the_reading(text, options, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert_clean(tmp_path / "t.csv", **options)


LONG = table("problem,solver,runtime,reached", "{p},FR,{a},YES\n{p},PRP,{b},YES")
WIDE = table("name,NI_FR,ok_FR,NI_PRP,ok_PRP", "{p},{a},YES,{b},YES")


@pytest.mark.parametrize(
    ("text", "yes", "no", "columns"),
    [
        (LONG, "True", "False", {"reached": "solved"}),
        (LONG, "1", "0", {"reached": "solved"}),
        (LONG, "0", "137", {"reached": "failed"}),
        (LONG, "no", "yes", {"reached": "failed"}),
        (WIDE, "1", "0", {"ok": "solved"}),
        (WIDE, "0", "-2", {"ok_FR": "failed", "ok_PRP": "failed"}),
    ],
)
def test_a_column_that_could_say_failure_stops_the_reading(text, yes, no, columns, tmp_path):
    (path := tmp_path / "t.csv").write_text(text.replace("F,YES", f"99,{no}").replace("YES", yes))
    with pytest.raises(ValueError, match=f'--columns "{min(columns).partition("_")[0]}=solved"'):
        xcg_benchmarks.profile(path)
    assert_clean(path, columns=columns)
    ignored = xcg_benchmarks.profile(path, columns=dict.fromkeys(columns, "ignore"))
    assert ignored.costs.values[1, 0] == 99


def test_a_limit_that_stands_as_a_cost_and_a_mark_that_matches_nothing(xcg):
    Path("t.csv").write_text(table("Problem,FR,PRP", "{p},{a},{b}", "5001", "Box,5001,7"))
    assert "stands 2 times. If it is a limit that failed runs reached, use --failures 5001" in xcg(
        "profile t.csv"
    )
    assert "Beware" not in xcg("profile t.csv --failures 5001")
    assert "no cell is 5000" in xcg("profile t.csv --failures 5000")


@pytest.mark.parametrize(
    "head",
    [
        "name,status,iterations",
        "---\nalgname: {}\nsuccess: converged, c\nfree_format: True\n---",
        "---\nsuccess:\n  - converged\nmaxtime: 999\n---",
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_file_for_each_method(head, ending, tmp_path):
    for k, method in enumerate(("FR", "PRP")):
        lines = [(p, "converged" if c[k] else "diverged", str(c[k] or 7)) for p, c in CLEAN.items()]
        rows = map(("," if "name," in head else " ").join, lines)
        text = "\n".join([head.format(method), *rows])
        (tmp_path / f"{method}.csv").write_text(text, newline=ending)
    assert_clean(sorted(tmp_path.iterdir()), by="iterations")


def test_the_advice_on_a_column_of_methods_works(xcg):
    Path("t.csv").write_text(table("problem,variant,iterations", "{p},FR,{a}\n{p},PRP,{b}"))
    assert 'use --columns "variant=solver"' in xcg("profile t.csv", code=2)
    for role in ("solver", "method"):
        assert_clean("t.csv", columns={"variant": role})


def test_a_table_past_the_limit_is_refused(xcg):
    Path("t.csv").write_text("Problem,FR,PRP\n" + "Wood,1,2\n" * 2_300_000)
    assert "the limit for a table is 20 MB" in xcg("profile t.csv", code=2)


def test_sizes_under_an_unknown_heading_are_pointed_out(xcg):
    Path("t.csv").write_text(table("Problem,Koko,FR,PRP", "{p},{k}00,{a},{b}"))
    assert 'use --columns "Koko=n"' in xcg("profile t.csv")
    assert "Methods: FR, PRP." in xcg("profile t.csv --columns Koko=n")
    assert "no column is headed Kok" in xcg("profile t.csv --columns Kok=n", code=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Problem,FR,PRP\n,NI/NF,NI/NF\nWood,4/5,4/5/6", "line 3: PRP NI/NF is '4/5/6'"),
        (
            "Problem,FR NI,FR CPU,PRP NI,PRP CPU\nWood,1,2,3,4",
            "line 1: it has more than one measure",
        ),
        ("Problem,FR NF,Gap,PRP NF\nWood,1,2,3", "line 1: Gap names no measure"),
        ("Problem,FR time (s),PRP time (ms)\nWood,1,2", "line 1: .* different units"),
        (
            "wood/500 & 45/0.70/2e-7 & 4/1/0\\\\\nbox/2 & 5/0.1/1e-7 & 4/1/0\\\\",
            "line 1: .* --headings",
        ),
        (
            "problem,solver,time,reached\nWood,FR,4,False\nBox,FR,1,False",
            "reached is not understood",
        ),
        ("FR,PRP\n45,30\n31,40\n50,52\nTotal,122", "line 5: FR is 'Total'"),
        ("Wood,F,F\nBox,1,2\nTrig,3,4", "line 1: .* --headings"),
        ("Problem,FR,PRP,Notes\nWood,4,3,FR diverged\nBox,1,2,", "Notes is not understood"),
        ("Problem,FR,PRP,ok\nWood,4,3,1\nBox,1,2,0\nTrig,5,6,1", "ok is not understood"),
        ("Problem,FR NI,FR f(x),PRP NI,PRP f(x)\nWood,4,NaN,3,0", r"f\(x\) is not understood"),
        (
            "Problem,FR,PRP\nWood,4,3\nBox,1,2\nNote: FR failed on Wood.",
            "line 4: this line may say",
        ),
        ("Problem,FR,PRP\nWood,45*,30", r"line 2: FR is '45\*'"),
        ("Problem,FR,PRP\nWood,45,=1+1\nBox,1,2", "line 2: PRP is the formula"),
        ("Problem  FR  PRP\nWood  45  30\nPowell  31", "line 3"),
        ("Problem,FR,PRP\na,1,2\nb,3,4\nProblem,FR,PRP\na,5,6\nb,7,8", "line 5: a second table"),
        (
            "\\begin{tabular}{lrr}\nProblem & FR & PRP\\\\\nBox & 1 & 2\\\\\nWood & \\input{x} & 3\\\\\\end{tabular}",
            "line 4: FR is",
        ),
        (
            2 * "\\begin{tabular}{lrr}Problem & FR & PRP\\\\ Wood & 1 & 3\\end{tabular}",
            "2 tables; choose with --sheet",
        ),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        xcg_benchmarks.profile(tmp_path / "t.txt")


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    sheet = book.active
    rows = [
        [],
        [None, "Table 4"],
        [],
        [None, "Problem", "FR", None, "PRP"],
        [None, None, *["NI", "CPU"] * 2],
    ]
    rows += [[None, p, a or "F", 1.234, float(b), 0.5] for p, (a, b) in CLEAN.items()]
    for row in [*rows, [None, "Total", "=SUM(C6:C9)"]]:
        sheet.append(row)
    for cells in ("B2:F2", "C4:D4", "E4:F4", "B4:B5"):
        sheet.merge_cells(cells)
    book.create_sheet("Notes").append(["Run on Monday"])
    return book


def test_a_workbook(book, tmp_path):
    book.save(path := tmp_path / "t.xlsx")
    assert_clean(path, by="NI")
    assert xcg_benchmarks.profile(path, by="time").costs.values[0].tolist() == [1.234, 0.5]

    book.copy_worksheet(book.active)["E7"] = "=26*2"
    book.save(path)
    assert_clean(path, by="NI", sheet="Sheet")
    for sheet, message in ((None, "choose with --sheet"), (2, "line 7: PRP NI is the formula")):
        with pytest.raises(ValueError, match=message):
            xcg_benchmarks.profile(path, by="NI", sheet=sheet)


def test_a_workbook_that_is_damaged_or_unpacks_to_too_much(book, tmp_path):
    book.save(path := tmp_path / "t.xlsx")
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        xcg_benchmarks.profile(tmp_path / "cut.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(201 * 10**6))
    with pytest.raises(ValueError, match="unpacks to more than 200 MB"):
        xcg_benchmarks.profile(path)


def test_totals_when_a_method_fails_everywhere(xcg):
    Path("t.csv").write_text(table("Problem,FR,PRP,mine", "{p},{a},{b},F"))
    printed = " ".join(xcg("profile t.csv").split())
    assert "| FR | 3 | 0 | 276 |" in printed
    assert "| mine | 0 | 0 | - |" in printed
    assert "Totals are over the 3 of 4 runs that all but mine solve" in printed
