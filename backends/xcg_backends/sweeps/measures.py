"""What the first sweep finds: its sums by name, and the record that `decide` reads."""

from typing import Any, TypeAlias

import numpy as np

from xcg_backends.scalars import FALSE, ZERO, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import SmallArray

Sums: TypeAlias = dict[str, Any]
ALWAYS_MEASURED = ("f", "gg", "gy", "yy", "gd", "pd", "dd", "sum_abs_gx", "largest_g")
OPERATOR_SUMS = ("operator_gg", "operator_gy", "operator_yy", "operator_length")


@record
class PairMeasures:
    sg: SmallArray  # S g
    sy: SmallArray  # S y
    yd: SmallArray  # Y d
    gram: SmallArray  # all products in the metric W among the rows of Y, y and g, in that order
    # With an operator, it is applied to the later one of the two in each product.


@record
class DiagonalMeasures:
    yy: Scalar  # y . D y
    dd: Scalar  # d . (d / D)


@record
class OperatorMeasures:
    gg: Scalar  # g . M g
    gy: Scalar
    yy: Scalar
    length: Scalar  # |M y|^2


@record
class Measures:
    f: Scalar
    gg: Scalar
    gy: Scalar
    yy: Scalar
    gd: Scalar
    pd: Scalar
    dd: Scalar
    dy: Scalar
    slope: Scalar  # of f along the path, at the trial; g.d unless the bounds clipped the path
    first_slope: Scalar  # the same at the iterate
    is_clipped: Flag
    largest_g: Scalar  # max |g|, unscaled
    largest_projected_g: Scalar  # max |clip(-g, lower - trial, upper - trial)|, unscaled
    decrease_to_bound: Scalar | None  # predicted, if x moves to the near bounds
    sum_abs_gx: Scalar  # sum |g x|
    pairs: PairMeasures | None
    diagonal: DiagonalMeasures | None
    operator: OperatorMeasures | None


def blank_sums(bounded: bool, pairs: int, diagonal: bool, operator: bool) -> Sums:
    """Zeros under every name that a first sweep of this kind gives."""
    names = [*ALWAYS_MEASURED]
    if bounded:
        names += ["dy", "slope", "first_slope", "clipped_dd"]
        names += ["decrease_to_bound", "largest_projected_g"]
    names += ["diagonal_yy", "diagonal_dd"] * diagonal
    names += OPERATOR_SUMS * operator
    sums: Sums = dict.fromkeys(names, ZERO)
    if pairs:
        sums |= {name: np.zeros(pairs) for name in ("sg", "sy", "yd")}
        sums["gram"] = np.zeros((pairs + 2, pairs + 2))
    return sums


def measured(sums: Sums) -> Measures:
    """Without bounds the path is straight, so some measures follow from others."""
    is_bounded = "clipped_dd" in sums
    return Measures(
        **{name: sums[name] for name in ALWAYS_MEASURED},
        slope=sums["slope" if is_bounded else "gd"],
        first_slope=sums["first_slope" if is_bounded else "pd"],
        largest_projected_g=sums["largest_projected_g" if is_bounded else "largest_g"],
        dy=sums["dy"] if is_bounded else sums["gd"] - sums["pd"],
        is_clipped=sums["clipped_dd"] > 0 if is_bounded else FALSE,
        decrease_to_bound=sums.get("decrease_to_bound"),
        pairs=_group(PairMeasures, sums, "sg", "sy", "yd", "gram"),
        diagonal=_group(DiagonalMeasures, sums, "diagonal_yy", "diagonal_dd"),
        operator=_group(OperatorMeasures, sums, *OPERATOR_SUMS),
    )


def _group(kind: Any, sums: Sums, *names: str) -> Any:
    return kind(*[sums[name] for name in names]) if names[0] in sums else None
