"""Directions from a rule's three coefficients: -theta g + beta d + gamma y."""

import functools
import numbers
from dataclasses import dataclass
from typing import Any

from xcg.algorithm.directions.base import AcceptedStep, Directions, Proposal
from xcg.algorithm.directions.products import Coefficients, Products, Rule, RuleFunction
from xcg_backends.native.symbol import Symbol
from xcg_backends.scalars import FALSE, INF, ONE, ZERO, maximum
from xcg_backends.sweeps import Storage, Weights

FLOAT_TYPES = {float, type(ONE), Symbol}


@dataclass(frozen=True)
class ByRule:
    """A rule with its parameters."""

    rule: Rule
    parameters: tuple[tuple[str, Any], ...] = ()

    def function(self) -> RuleFunction:
        """The rule as a function from `Products` to (theta, beta) or (theta, beta, gamma)."""
        rule = (
            functools.partial(self.rule, **dict(self.parameters)) if self.parameters else self.rule
        )
        return functools.partial(_coefficients, rule)


def _coefficients(rule: Rule, p: Products) -> Coefficients:
    answer = rule(p)
    if isinstance(answer, float):
        return 1.0, answer
    values = answer if isinstance(answer, tuple) else (1.0, answer)
    are_numbers = FLOAT_TYPES.issuperset(map(type, values)) or all(map(_is_number, values))
    if len(values) not in (2, 3) or not are_numbers:
        raise TypeError(
            "a rule must return beta, or a tuple (theta, beta) or (theta, beta, gamma), of real "
            f"numbers; not the {type(answer).__name__} {answer!r:.80}"
        )
    return values


def _is_number(value: Any) -> bool:
    if isinstance(value, float | Symbol | numbers.Real):
        return True
    return getattr(value, "shape", None) == () and "complex" not in str(value.dtype)


@dataclass(frozen=True)
class ThreeTerms(Directions):
    storage: Storage = Directions.storage

    def propose(self, memory: None, last_step: AcceptedStep) -> Proposal:
        p = last_step.products
        theta, beta, *third = (ONE * value for value in last_step.rule(p))
        # The slope and d.d follow by recurrence. The next sweep measures them.
        slope = beta * p.gd - theta * p.gg
        terms = abs(beta * p.gd) + abs(theta * p.gg)  # the slope must not be their rounding
        dd = theta * (theta * p.gg - 2 * beta * p.gd) + beta * (beta * p.dd)
        for gamma in third:
            slope, terms = slope + gamma * p.gy, terms + abs(gamma * p.gy)
            dd = dd + gamma * (gamma * p.yy + 2 * (beta * p.dy - theta * p.gy))
        dd = maximum(dd, slope * (slope / p.gg))  # Cauchy-Schwarz, in case dd cancelled
        descends = (slope < -(last_step.eps**0.5) * terms) & (dd > 0) & (dd < INF)
        weights = Weights(g=-theta, y=third[0] if third else ZERO, d=beta, use_diagonal=FALSE)
        return Proposal(weights, slope, dd, theta, descends, memory=None)


THREE_TERMS = ThreeTerms()
PRECONDITIONED_THREE_TERMS = ThreeTerms(Storage(operator=True))
