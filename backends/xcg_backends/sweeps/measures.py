"""What the first sweep finds: its sums by name, and the record that `decide` reads."""

from typing import Any, TypeAlias

import numpy as np

from xcg_backends.scalars import FALSE, ZERO, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import Small

Sums: TypeAlias = dict[str, Any]


@record
class PairMeasures:
    sg: Small  # S g
    sy: Small  # S y
    yd: Small  # Y d
    gram: Small  # all products in the metric W among the rows of Y, y and g, in that order


@record
class DiagonalMeasures:
    yy: Scalar  # y . D y
    dd: Scalar  # d . (d / D)


@record
class Measures:
    """After a preconditioner, gg, gy and yy are in its metric."""

    f: Scalar
    gg: Scalar
    gy: Scalar
    yy: Scalar
    gd: Scalar
    pd: Scalar
    dd: Scalar
    dy: Scalar
    slope: Scalar  # of f along the path, at the trial; g.d unless the clip bent the path
    first_slope: Scalar  # the same at the iterate
    bent: Flag
    largest: Scalar  # max |g|, unscaled
    residual: Scalar  # max |clip(-g, lower - trial, upper - trial)|, unscaled
    fall: Scalar | None  # what g promises for the moves that the bounds cut short in `residual`
    stake: Scalar  # sum |g x|
    loose: Scalar | None  # how many unknowns are
    pull: Scalar | None  # the negative terms of g.d
    pairs: PairMeasures | None
    diagonal: DiagonalMeasures | None


def blank_sums(bounded: bool, pairs: int, diagonal: bool) -> Sums:
    """Zeros under every name that a first sweep of this kind gives."""
    names = ["f", "gg", "gy", "yy", "gd", "pd", "dd", "stake", "largest"]
    names += ["dy", "slope", "first_slope", "lost", "fall", "loose", "pull", "residual"] * bounded
    names += ["diagonal_yy", "diagonal_dd"] * diagonal
    sums: Sums = dict.fromkeys(names, ZERO)
    if pairs:
        sums |= {name: np.zeros(pairs) for name in ("sg", "sy", "yd")}
        sums["gram"] = np.zeros((pairs + 2, pairs + 2))
    return sums


def measured(sums: Sums) -> Measures:
    """Without bounds the path is straight, so some measures follow from others."""
    straight = {"slope": sums["gd"], "first_slope": sums["pd"], "residual": sums["largest"]}
    return Measures(
        **{name: (straight | sums)[name] for name in straight},
        **{name: sums[name] for name in ("f", "gg", "gy", "yy", "gd", "pd", "dd", "largest")},
        dy=sums["dy"] if "dy" in sums else sums["gd"] - sums["pd"],
        bent=sums["lost"] > 0 if "lost" in sums else FALSE,
        fall=sums.get("fall"),
        stake=sums["stake"],
        loose=sums.get("loose"),
        pull=sums.get("pull"),
        pairs=_group(PairMeasures, sums, "sg", "sy", "yd", "gram"),
        diagonal=_group(DiagonalMeasures, sums, "diagonal_yy", "diagonal_dd"),
    )


def _group(kind: Any, sums: Sums, *names: str) -> Any:
    return kind(*[sums[name] for name in names]) if names[0] in sums else None
