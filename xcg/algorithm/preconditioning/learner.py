"""When to try a learned preconditioner, and whether to adopt, keep, refit or drop it.

Every decision rests on misfits, as `pairs.py` defines them, on a pair that L has not seen.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xcg.algorithm.preconditioning.fit import KEPT_UP_TO, Fit
from xcg.algorithm.preconditioning.flat_grids import likely_shapes
from xcg.algorithm.preconditioning.glance import DIAGONAL_MISFIT, LONG_WAIT, SHORT_WAIT, glance
from xcg.algorithm.preconditioning.learned import (
    Described,
    LearnedPreconditioner,
    from_described,
    part_names,
    slices,
)
from xcg.algorithm.preconditioning.pairs import Float32Pair, Pair
from xcg.algorithm.preconditioning.spectrum import Grid
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import Layout, namespace_of

SMALLEST_SIZE = 1000  # unknowns; below it, dense BFGS soon takes over
FIRST_TRY = 4  # the iteration; earlier pairs show little but the start
REFIT_WAIT = 1.5  # the next try comes when the iterations have grown by this factor

ADOPT_BELOW = 0.7  # of the misfit of the metric in use
# A line needs more evidence, since a crystal's list of atoms looks like one in part. So does a late
# try, since a grid shows sooner, and of many tries one would pass by chance.
DOUBTFUL_ADOPT_BELOW, LATE_TRY = 0.4, 32
CLOSE_FIT = 0.5  # below this misfit, neither a restart nor the noise in a step of d is repaid
OLD_SUMS_WEIGHT = 0.5  # two pairs alone leave some octaves empty
MAX_EARLIER = 32  # so that a run of warm starts is tried neither often nor never
SAVED_FIELDS = "due", "on_probation", "is_set_aside", "may_move_held", "keeps_sum", "earlier"


class Learner(NamedTuple):
    """All that the learning keeps between tries. It is small, and a try makes a new one."""

    due: int = FIRST_TRY  # the iteration of the next try
    operator: LearnedPreconditioner | None = None
    on_probation: bool = False  # the operator is new, or did not pay at the last try
    powers: tuple[Array, ...] = ()  # for each array, the sums behind L
    is_set_aside: bool = False  # the operator paid, but the solve has gone back to the diagonal
    may_move_held: bool = False  # no trial has yet shown whether a gradient of 0 stays 0
    keeps_sum: bool = False  # the gradients add up to 0, so the steps should too
    earlier: int = 0  # iterations before this solve's first; `due` counts them too

    @property
    def in_use(self) -> LearnedPreconditioner | None:
        return None if self.is_set_aside else self.operator

    @property
    def try_at(self) -> int:
        """`due`, in this solve's iterations."""
        return max(self.due - self.earlier, 2)

    def after_try(
        self, iteration: int, layout: Layout, pairs: Sequence[Pair], diagonal: Array = None
    ) -> "Learner":
        """Judges the last two pairs, oldest first. It changes and keeps none of its arguments.

        `diagonal` is the learned one, if that is in use. Unless the new `in_use` is the same object
        as the old, the solve must restart with it.
        """
        iteration += self.earlier
        if len(pairs) < 2:
            return self._replace(due=iteration + max(2, iteration // 8))
        with np.errstate(all="ignore"):
            if self.in_use is None:
                return self._adopting(iteration, layout, pairs[-2:], diagonal)
            return self._refitting(iteration, layout, pairs[-2:], self.in_use)

    def set_aside(self, iteration: int) -> "Learner":
        """After any trouble. Mostly that is rounding near the end, so the operator is kept."""
        return self._replace(due=_later(self.earlier + iteration, LONG_WAIT), is_set_aside=True)

    def warm_started(self, iteration: int) -> "Learner":
        total = self.earlier + iteration
        earlier = min(total, MAX_EARLIER)
        longest = _later(earlier, REFIT_WAIT if self.operator else LONG_WAIT) if total else self.due
        due = min(self.due - total + earlier, longest)
        return self._replace(due=due, is_set_aside=False, earlier=earlier, may_move_held=True)

    def holding_zeros(self) -> "Learner":
        assert self.operator is not None
        operator = LearnedPreconditioner(self.operator.spectra, self.operator.names, True)
        return self._replace(operator=operator, may_move_held=False)

    def _declined(self, iteration: int, wait: float = LONG_WAIT) -> "Learner":
        if self.is_set_aside:
            return self._replace(due=_later(iteration, wait))
        return Learner(_later(iteration, wait), earlier=self.earlier)

    def _adopting(
        self, iteration: int, layout: Layout, pairs: Sequence[Pair], diagonal: Array
    ) -> "Learner":
        if wait := glance(layout, pairs, diagonal):
            return self._declined(iteration, wait)
        if _stays_local(*pairs):
            return self._declined(iteration)
        unit_pairs, log_step, rival, _ = _summary(pairs, diagonal)
        fits = []
        for shape, cut in zip(layout.part_shapes, slices(layout.part_shapes), strict=True):
            own = [pair.cut(cut) for pair in unit_pairs]
            plain = (Fit(own, log_step, grid) for grid in _grids(shape, own[-1]))
            if diagonal is not None:
                plain = (fit.with_scale_from(diagonal[cut]) for fit in plain)
            fits.append(_best(plain))
        is_line = all(len(fit.grid.axes) < 2 for fit in fits)
        limit = rival * (DOUBTFUL_ADOPT_BELOW if is_line or iteration > LATE_TRY else ADOPT_BELOW)
        if not _misfit(fit.held_out for fit in fits) < limit:
            return self._declined(iteration, SHORT_WAIT)
        fits = [_best(_with_other_edges(fit, fit)) for fit in fits]
        new = self._replace(on_probation=True, is_set_aside=False)
        return new._fitted(iteration, fits, [0.0] * len(fits), part_names(layout))

    def _refitting(
        self, iteration: int, layout: Layout, pairs: Sequence[Pair], old: LearnedPreconditioner
    ) -> "Learner":
        if layout.size > KEPT_UP_TO:
            old.release()
        kept = self._replace(due=_later(iteration, REFIT_WAIT))
        unit_pairs, log_step, rival, best_diagonal = _summary(pairs)
        if not math.isfinite(rival + best_diagonal):
            return kept
        fits = [
            Fit([pair.cut(cut) for pair in unit_pairs], log_step, s.grid, s.log_scale)
            for s, cut in zip(old.spectra, slices(layout.part_shapes), strict=True)
        ]
        in_use = _misfit(f.energies(s.log_spectrum) for f, s in zip(fits, old.spectra, strict=True))
        if in_use < CLOSE_FIT:
            return kept._replace(on_probation=False)
        carried = [OLD_SUMS_WEIGHT * powers for powers in self.powers]
        for k, fit in enumerate(fits):  # a few pairs often point to the wrong grid or edges
            fits[k] = _best(_alternatives(fit, layout.part_shapes[k]))
            carried[k] = carried[k] if fits[k] is fit else 0.0
        best = min(in_use, _misfit(fit.held_out for fit in fits))
        pays = best < rival and best_diagonal > DIAGONAL_MISFIT
        if self.on_probation and not pays:  # one pair alone is too noisy to drop it
            return self._declined(iteration)
        return self._replace(on_probation=not pays)._fitted(iteration, fits, carried, old.names)

    def _fitted(
        self, iteration: int, fits: list[Fit], carried: list[Array], names: tuple[str, ...]
    ) -> "Learner":
        moves_scale = _misfit(fit.held_out for fit in fits) > CLOSE_FIT
        new = [fit.spectrum(sums, moves_scale) for fit, sums in zip(fits, carried, strict=True)]
        spectra, powers = zip(*new, strict=True)
        if not all(np.isfinite(v).all() for s, sums in new for v in (*s[1:], sums)):
            return self._declined(iteration)
        holds_zeros = self.operator is not None and self.operator.holds_zeros
        operator = LearnedPreconditioner(spectra, names, holds_zeros)
        return self._replace(due=_later(iteration, REFIT_WAIT), operator=operator, powers=powers)

    def described(self) -> Described:
        text, arrays = self.operator.described() if self.operator else ({}, {})
        own = {name: getattr(self, name) for name in SAVED_FIELDS}
        return text | own, arrays | {f"powers_{k}": v for k, v in enumerate(self.powers)}

    @staticmethod
    def from_described(text: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Learner":
        kinds = Learner.__annotations__
        own = Learner(**{name: kinds[name](text[name]) for name in SAVED_FIELDS})
        if "grids" not in text:
            return own
        operator = from_described(text, arrays)
        powers = tuple(np.array(arrays[f"powers_{k}"]) for k in range(len(operator.spectra)))
        if [v.shape for v in powers] != [(2, *s.log_spectrum.shape) for s in operator.spectra]:
            raise ValueError("the saved preconditioner's sums do not suit its grid")
        return own._replace(operator=operator, powers=powers)


def _summary(
    pairs: Sequence[Pair], diagonal: Array = None
) -> tuple[list[Pair], float, float, float]:
    """The pairs with s.y = 1; log(|s| / |y|); the rival's misfit; and the least of any diagonal."""
    newest = Float32Pair(pairs[-1])
    rival, older = newest.misfit(diagonal), Float32Pair(pairs[-2])
    return [older.unit, newest.unit], newest.log_step, rival, newest.least_diagonal_misfit(older)


def _stays_local(older: Pair, newer: Pair) -> bool:
    """Whether only a few unknowns move, and no more join them. M would disturb all the others."""
    xp = namespace_of(newer.s)
    moved = int(xp.count_nonzero(newer.s))
    return not newer.bounded and moved < SMALLEST_SIZE and moved <= int(xp.count_nonzero(older.s))


def _grids(shape: tuple[int, ...], pair: Pair) -> list[Grid]:
    return [Grid.of(own) for own in (likely_shapes(pair) if len(shape) == 1 else [shape])]


def _alternatives(fit: Fit, shape: tuple[int, ...]) -> Iterator[Fit]:
    """Other shapes and edges, each without d, which has grown to make up for a wrong choice."""
    yield fit
    grids = dict.fromkeys([*_grids(shape, fit.pairs[-1]), Grid.of(shape)])
    others = (fit.on(grid) for grid in grids if grid.shape != fit.grid.shape)
    plain = fit.on(fit.grid) if np.any(fit.log_scale) else fit
    yield from _with_other_edges(_best(itertools.chain([plain], others)), fit)


def _with_other_edges(fit: Fit, scaled: Fit) -> Iterator[Fit]:
    """`fit`, and the same on other edges. A picture's d is real, so that of `scaled` is tried."""
    yield fit
    if (likeliest := fit.best_edges()) != fit.grid:
        yield fit.on(likeliest, fit.log_scale)
        if scaled is not fit and scaled.grid.shape == fit.grid.shape:
            yield fit.on(likeliest, scaled.log_scale)
    # On one pair, fixed edges can look free, and free ones periodic.
    fixed = tuple(kind and "fixed" for kind in fit.grid.edges)
    free = tuple("free" if kind == "periodic" else kind for kind in likeliest.edges)
    for edges in dict.fromkeys((fixed, free)):
        if edges not in (fit.grid.edges, likeliest.edges):
            yield fit.on(fit.grid._replace(edges=edges), fit.log_scale)


def _best(fits: Iterable[Fit]) -> Fit:
    return min(fits, key=lambda fit: _misfit([fit.held_out]))


def _misfit(energies: Iterable[Array]) -> float:
    return float(np.log(sum(energies)).sum())


def _later(iteration: int, factor: float) -> int:
    """A restart clears the pairs, and two iterations give two new ones."""
    return max(math.ceil(iteration * factor), iteration + 2)
