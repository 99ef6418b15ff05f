"""What the two sweeps of a pass take and give.

Throughout, g is the gradient at the trial, p the one at the iterate, y = g - p and d the direction.
All gradients are multiplied by `Trial.scale`. S and Y are the stored steps and gradient changes,
oldest first.
W is the metric: the user's preconditioner, the learned diagonal D, or the identity.

With bounds, g and p are zero where they push against one, y is zero where p does, and d is the
move that the clip left, divided by the step.
"""

from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from xcg_backends.scalars import Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import Small

Array: TypeAlias = Any  # of whichever library; only backends compute with one


class Vector(Protocol):
    """The unknowns, or anything of their size, in a backend's own form. It has no arithmetic."""

    def __len__(self) -> int: ...


@dataclass(frozen=True)
class Storage:
    """What a method needs from the sweeps beyond x, g and d."""

    pairs: int = 0  # of rows in S and Y
    diagonal: bool = False
    whole: bool = False  # d, y and g themselves, as small arrays


@record
class Box:
    """Bounds. Each side is a vector or one number, and infinite where there is no bound."""

    lower: Array
    upper: Array


@record
class Vectors:
    """All that a solve stores of the size of x. Gradients are stored unscaled and unmasked."""

    x: Array
    gradient: Array
    d: Array
    trial: Array = None  # x + step d, if the update has made it already
    best_x: Array = None
    best_gradient: Array = None
    s_rows: Array = None
    y_rows: Array = None
    diagonal: Array = None  # D = sqrt(a / b), for running means a of s^2 and b of y^2
    curvature: Array = None  # b
    z: Array = None  # with a preconditioner M: M p
    z_rows: Array = None  # M Y
    oldest: int | None = None  # where the rows begin, if they are a ring


@record
class Trial:
    """Where the objective is evaluated, at x + step d, and how its gradient is to be measured."""

    step: Scalar
    scale: Scalar  # a power of two; 1 unless g.g would overflow or underflow
    use_diagonal: Flag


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
class WholeVectors:
    d: Small
    y: Small
    g: Small
    diagonal: Small


@record
class Measures:
    """What the first sweep finds. gg, gy and yy are in a preconditioner's metric, if any."""

    f: Scalar
    gg: Scalar
    gy: Scalar
    yy: Scalar
    gd: Scalar
    pd: Scalar
    dy: Scalar
    dd: Scalar
    slope: Scalar  # of f along the path, at the trial; g.d unless the clip bent the path
    first_slope: Scalar  # the same at the iterate
    bent: Flag
    largest: Scalar  # max |g|, unscaled
    residual: Scalar  # max |clip(-g, lower - trial, upper - trial)|, unscaled
    pairs: PairMeasures | None
    diagonal: DiagonalMeasures | None
    whole: WholeVectors | None


@record
class PairWeights:
    """The stored rows' share of the new direction, and the pair that replaces the oldest.

    That pair is (step d - u S[-1], y - v Y[-1]).
    """

    s: Small
    y: Small
    u: Scalar
    v: Scalar


@record
class DiagonalWeights:
    """a <- keep_a a + (by_d d)^2 + floor, and b <- keep_b b + (by_y y)^2 + floor."""

    keep_a: Scalar
    keep_b: Scalar
    by_d: Scalar
    by_y: Scalar
    floor: Scalar


@record
class Weights:
    """The new direction is W (g g + y y + pairs.y Y) + d d + pairs.s S, or else `whole`."""

    g: Scalar
    y: Scalar | None
    d: Scalar
    use_diagonal: Flag
    pairs: PairWeights | None = None
    diagonal: DiagonalWeights | None = None
    whole: Small | None = None


@record
class Update:
    """What the second sweep is to do."""

    trial: Trial  # the one just measured
    accepted: Flag  # if so, move there and make a new direction; if not, only aim again
    weights: Weights | None  # None if no direction will be needed
    next_step: Scalar


@record
class BestPoint:
    """What to do about the best point, which is stored only while it is not the iterate."""

    is_trial: Flag
    is_iterate: Flag  # the one about to be left
    is_held: Flag  # whether there is one after this pass


@record
class Survey:
    """What a restart finds out about the iterate and the direction -W g."""

    gg: Scalar  # in the metric W
    dd: Scalar
    largest_x: Scalar
    largest_gx: Scalar  # max |g x|, with g divided by its largest entry
