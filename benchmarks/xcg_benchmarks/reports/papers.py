"""Each paper's experiment and claims."""

from collections.abc import Callable
from dataclasses import dataclass

from xcg_benchmarks.reports.tables import Table, percent
from xcg_benchmarks.results.costs import costs_of
from xcg_benchmarks.results.rows import Row
from xcg_benchmarks.running.cases import data_rows

GTOL, NORM = 1e-6, 2.0
Measurement = Callable[[list[Row]], str]


@dataclass(frozen=True)
class Paper:
    suite: str
    methods: tuple[str, ...]  # the paper's own first
    settings: str  # for all of them
    maxiter: int
    figures: tuple[str, ...]
    claims: tuple[tuple[str, Measurement], ...]


def _solved(rows: list[Row]) -> str:
    costs = costs_of(rows, "iterations")
    return (
        ", ".join(
            f"{name} {sum(line[k].solved for line in costs.rows)}"
            for k, name in enumerate(costs.solvers)
        )
        + f" of {len(costs.rows)}"
    )


def _duel(rival: str, by: str) -> Measurement:
    def measure(rows: list[Row]) -> str:
        costs = costs_of(rows, by)
        counts = costs.wins_ties_losses(0, costs.solvers.index(rival))
        shares = [percent(count / len(costs.rows)) for count in counts]
        return "less on {}, equal on {}, more on {}".format(*shares)

    return measure


def _share_of_total(by: str) -> Measurement:
    def measure(rows: list[Row]) -> str:
        own, rival = costs_of(rows, by).totals()
        return f"{percent(own / rival if rival else None)} ({own:.0f} of {rival:.0f})"

    return measure


PAPERS = {
    "smmar": Paper(
        "smmar", ("smmar", "mmar"), "c1=0.01,c2=0.1", 1000, ("iterations", "cpu-time"),
        (
            ("Fewer iterations than MMAR on almost all runs", _duel("mmar", "iterations")),
            ("More CPU time than MMAR", _duel("mmar", "cpu-time")),
        ),
    ),
    "oki2": Paper(
        "nn", ("oki2", "fr"), "line_search=wolfe", 2000, ("iterations", "evaluations", "cpu-time"),
        (
            ("Fewer iterations than FR", _duel("fr", "iterations")),
            ("Fewer evaluations than FR", _duel("fr", "evaluations")),
            ("Less CPU time than FR", _duel("fr", "cpu-time")),
            ("(Runs solved)", _solved),
        ),
    ),
    "nn": Paper(
        "nn", ("nn", "fr"), "line_search=conmin,restart=powell", 2000,
        ("iterations", "evaluations", "restarts"),
        (
            ("96.4% of FR's iterations", _share_of_total("iterations")),
            ("88.2% of FR's restarts", _share_of_total("restarts")),
            ("53.3% of FR's evaluations", _share_of_total("evaluations")),
        ),
    ),
    "mscg": Paper(
        "mscg", ("mscg", "scg", "prp", "fr"), "", 1000, ("iterations", "cpu-time"),
        (
            ("Solves every run", _solved),
            ("Iterations against SCG: less on 8.5%, equal on 91.5%", _duel("scg", "iterations")),
            ("Iterations against PRP: less on 94.9%", _duel("prp", "iterations")),
            ("Iterations against FR: less on 98.3%", _duel("fr", "iterations")),
            ("CPU time against SCG: less on 86.4%", _duel("scg", "cpu-time")),
            ("CPU time against PRP: less on 78.0%", _duel("prp", "cpu-time")),
            ("CPU time against FR: less on 93.2%", _duel("fr", "cpu-time")),
        ),
    ),
    "isl": Paper(
        "isl", ("isl", "hrm", "fr", "amri"), "c2=0.09,restart=powell", 1000,
        ("iterations", "cpu-time"),
        tuple(
            (f"{claim} than {rival.upper()}", _duel(rival, by))
            for claim, by in (("Fewer iterations", "iterations"), ("Less CPU time", "cpu-time"))
            for rival in ("hrm", "fr", "amri")
        ),
    ),
}  # fmt: skip


def beside_nn_table(rows: list[Row]) -> Table:
    """Our counts and the NN paper's, as iterations/restarts/evaluations."""
    ours = {(row.problem, row.n, row.method): row for row in rows}
    counts = "iterations", "restarts", "evaluations"
    table: Table = [("problem", "n", "NN printed", "NN here", "FR printed", "FR here")]
    for printed in data_rows("nn_table.csv"):
        line: list[object] = [printed["problem"], printed["n"]]
        for method in ("nn", "fr"):
            row = ours.get((printed["problem"], int(printed["n"]), method))
            if row is None:
                break
            here = "/".join(str(getattr(row, count)) for count in counts)
            line += ["/".join(printed[f"{method}_{count}"] for count in counts)]
            line += [here if row.solved else f"failed: {row.status}"]
        else:
            table.append(line)
    return table
