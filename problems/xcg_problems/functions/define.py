"""How a term becomes a test function: the ways to sum it, and its entry in the catalogue.

A term returns its value and a function that gives its derivatives. Its docstring is the formula.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xcg_problems.arrays import Array, Namespace, pad
from xcg_problems.catalogue import CATALOGUE, Definition
from xcg_problems.problem import Evaluated, Formula
from xcg_problems.sizes import Sizes, at_least, exactly, multiples_of

ANDREI = "Andrei (2008)"
ADORIO = "Adorio and Diliman (2005)"
CUTE = "CUTE, Bongartz et al. (1995)"
COMMON = "in common use"
UNCHECKED = "the definition could not be checked against a source"

Term: TypeAlias = Callable[..., Evaluated]
Start: TypeAlias = float | tuple[float, ...] | Callable[[Array], Array]
Minimum: TypeAlias = float | Callable[[int], float | None] | None


@dataclass(frozen=True)
class Family:
    """Functions whose terms are summed in the same way."""

    summed_over: str
    sizes: Sizes
    assemble: Callable[[Term], Formula]

    def __call__(
        self,
        start: Start,
        minimum: Minimum = 0.0,
        *,
        sizes: Sizes | None = None,
        source: str = ANDREI,
        uncertain: str = "",
    ) -> Callable[[Term], Term]:
        """Register a term. A tuple start repeats; a callable one maps the indices 1..n."""

        def first_point(n: int) -> Array:
            if callable(start):
                return start(np.arange(1.0, n + 1))
            pattern = np.atleast_1d(np.array(start, dtype=float))
            return np.tile(pattern, n // pattern.size)

        def register(term: Term) -> Term:
            formula = self.assemble(term)
            CATALOGUE[term.__name__] = Definition(
                description=self.summed_over + " ".join((inspect.getdoc(term) or "").split()),
                source=source,
                sizes=sizes or self.sizes,
                build=lambda n: (formula, lambda: first_point(n)),
                minimum=minimum if callable(minimum) else lambda n: minimum,
                uncertain=uncertain,
            )
            return term

        return register


def _over_blocks(width: int) -> Callable[[Term], Formula]:
    def assemble(term: Term) -> Formula:
        def formula(xp: Namespace, x: Array) -> Evaluated:
            values, derivatives = term(xp, *(x[k::width] for k in range(width)))
            return xp.sum(values), lambda: xp.reshape(xp.stack(derivatives(), axis=1), (-1,))

        return formula

    return assemble


def join_neighbours(xp: Namespace, by_left: Array, by_right: Array) -> Array:
    """The gradient of a sum over neighbours, from each term's two derivatives."""
    return xp.concat([by_left[:1], by_left[1:] + by_right[:-1], by_right[-1:]])


def _over_neighbours(term: Term) -> Formula:
    def formula(xp: Namespace, x: Array) -> Evaluated:
        values, derivatives = term(xp, x[:-1], x[1:])
        return xp.sum(values), lambda: join_neighbours(xp, *derivatives())

    return formula


def _over_entries(term: Term) -> Formula:
    def formula(xp: Namespace, x: Array) -> Evaluated:
        values, derivative = term(xp, x)
        return xp.sum(values), derivative

    return formula


def left_of(xp: Namespace, x: Array) -> Array:
    """x[i-1], zero before the first entry."""
    return pad(xp, x[:-1], before=1)


def right_of(xp: Namespace, x: Array) -> Array:
    """x[i+1], zero after the last entry."""
    return pad(xp, x[1:], after=1)


in_the_plane = Family("", exactly(2), _over_blocks(2))
over_pairs = Family("sum over pairs: ", multiples_of(2), _over_blocks(2))
over_fours = Family("sum over fours: ", multiples_of(4), _over_blocks(4))
over_neighbours = Family("sum over neighbours: ", at_least(2), _over_neighbours)
over_entries = Family("sum over i: ", at_least(1), _over_entries)
whole = Family("", at_least(2), lambda formula: formula)
