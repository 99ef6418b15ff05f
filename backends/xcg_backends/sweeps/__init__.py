"""The interface of the sweeps. A sweep is one loop over all the entries of the solver's vectors.

Throughout, g is the gradient at the trial, p the one at the iterate, y = g - p and d the direction.
All gradients are multiplied by `Trial.scale`. S and Y are the stored steps and gradient changes,
oldest first. W is the metric. A pointwise one, the identity or the learned diagonal D, is applied
inside the sweeps. An operator M is applied outside them, and they are given z = M g beside g. They
keep M p and the rows M Y, so that one product with M serves a whole pass.

A bound is active if x is on it and the gradient pushes against it. There g and p are zero, and y is
zero where p is. With an operator, y is instead the difference of the masked gradients, so that M y
is exactly z - M p. d is the move that remains after clipping, divided by the step. A bound is
weakly active if x is on it or right beside it, and the gradient does not push against it.

The C++ and CUDA sweeps find these numbers by the names that they have here.
"""

from typing import Any, NamedTuple, Protocol

from xcg_backends.scalars import FALSE, ONE, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import SmallArray
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import Sums


class Storage(NamedTuple):
    """What a method needs from the sweeps beyond x, g and d."""

    pairs: int = 0  # of rows in S and Y
    diagonal: bool = False
    matrices: int = 0  # of n by n entries
    float32_pairs: bool = False  # S and Y are in float32, whatever x is in
    operator: bool = False  # it takes the place of the diagonal and the matrices


@record
class Trial:
    """Where the objective is evaluated, at x + step d, and how its gradient is to be measured."""

    step: Scalar
    scale: Scalar  # a power of two; 1 unless g.g would overflow or underflow
    use_diagonal: Flag


@record
class PairWeights:
    """The weights of the stored pairs in the new direction, and the pair that replaces the oldest.

    The new pair is (of_d d - u S[-1], of_y y - v Y[-1]). With an operator, its row of Z = M Y is
    of_z M y - v_z Z[-1], and `y` weighs the rows of Z.
    """

    s: SmallArray
    y: SmallArray
    u: Scalar
    v: Scalar
    in_use: Count  # the newest rows; older ones will never have a weight again
    of_d: Scalar = ONE
    of_y: Scalar = ONE
    of_z: Scalar | None = None
    v_z: Scalar | None = None


@record
class DiagonalWeights:
    """The update of the diagonal D, and of the weight w of each of its entries, by a new pair.

    With a = keep_a w + (by_d d)^2 / D + floor and b = keep_b w + (by_y y)^2 D + floor, D becomes D
    sqrt(a / b), and w becomes sqrt(a b).
    """

    keep_a: Scalar
    keep_b: Scalar
    by_d: Scalar
    by_y: Scalar
    floor: Scalar
    ceiling: Scalar  # of D and of 1 / D


@record
class Weights:
    """The new direction is W (g g + y y + pairs.y Y) + d d + pairs.s S, unless `use_matrices`."""

    g: Scalar
    y: Scalar
    d: Scalar
    use_diagonal: Flag
    pairs: PairWeights | None = None
    diagonal: DiagonalWeights | None = None
    use_matrices: Flag | None = None


@record
class BestPoint:
    """What to do about the best point, which is stored only while it is not the iterate."""

    is_trial: Flag
    is_iterate: Flag  # the one about to be left
    is_stored: Flag  # whether there is one after this pass


@record
class Update:
    """What the second sweep is to do."""

    trial: Trial  # the one just measured
    accepted: Flag  # if so, x moves to the trial; if not, only the step changes
    needs_direction: Flag  # whether a new direction is needed after the move
    weights: Weights
    next_step: Scalar
    best: BestPoint
    changes_line: Flag = FALSE  # x stays, and d becomes `line`
    line: SmallArray | None = None  # None stands for `Formulas.stable_entries`


@record
class GradientSummary:
    """What a restart finds out about the iterate and the direction -W g."""

    gg: Scalar  # in the metric W
    dd: Scalar
    largest_x: Scalar
    largest_gx: Scalar  # max |g x|, with g divided by its largest entry


@record
class SizeScaling:
    """A direction that is scaled by the size of each unknown: -size^2 g / `largest_gx`.

    Here g is divided by its largest entry. The size is `largest_gx` / |g|, or |x| if that is less
    and not 0. It is clipped to lie between `least` and `most`.
    """

    is_wanted: Flag  # if not, nothing changes
    inverse_largest_g: Scalar  # 1 / max |g|
    largest_gx: Scalar
    least: Scalar
    most: Scalar
    unit: Scalar  # unless it is 0, D becomes (size / unit)^2
    leaves_bounds: Flag  # instead, move each unknown off its weakly active bound by its size
    is_outward: Flag  # instead, it is x itself, where x is free and g is not 0, unless all of g is


@record
class LargestEntries:
    largest_x: Scalar
    largest_d: Scalar


@record
class Entries:
    """The vectors of a solve with few unknowns, as small arrays. None is scaled or masked."""

    x: SmallArray
    move: SmallArray  # from x to the trial, as it was rounded and clipped
    p: SmallArray  # with 0 for an entry that is not finite
    g: SmallArray  # likewise
    room_below: SmallArray  # the distance to the bound, capped so that it is finite
    room_above: SmallArray


class Sweeps(Protocol):
    """The vectors of one solve, and the work on them. They have been given the trial's f and g."""

    def apply_operator(self, trial: Trial) -> None:
        """Finds z for this pass. The operator is given 0 for any entry that is not finite."""

    def apply_operator_at_iterate(self, at_best: Flag, scale: Scalar, bound_margin: Scalar) -> None:
        """Finds z for a restart, from the iterate or the best point."""

    def measure(self, trial: Trial) -> Sums:
        """The first sweep. Without z, its products in an operator's metric mean nothing."""

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        """Let the formula update the matrices, and find a direction with them."""

    def update(self, update: Update) -> None:
        """The second sweep."""

    def set_step(self, step: Scalar) -> None:
        """Sets the next trial's step, in place of the one that the update gave."""

    def go_to_best(self, condition: Flag) -> None: ...

    def restart(
        self, scale: Scalar, largest_g: Scalar, has_z: Flag, bound_margin: Scalar
    ) -> GradientSummary:
        """Makes d the steepest descent, which is -z if `has_z`, and clears the stored pairs.

        From now on, trials keep `bound_margin` inside the bounds.
        """

    def scale_by_sizes(self, size_scaling: SizeScaling) -> None:
        """Replaces a restart's direction by one that is scaled by the sizes of the unknowns."""

    def largest_entries(self) -> LargestEntries: ...

    def entries(self, trial: Trial) -> Entries:
        """Only between the two sweeps of a pass."""

    def trial_norm(self) -> Scalar:
        """The norm of the projected gradient. A complex entry counts by its modulus."""

    def norm(self, at_best: Flag) -> Scalar:
        """The same at the iterate, or at the best point."""
