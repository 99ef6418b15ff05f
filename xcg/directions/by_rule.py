"""Directions from a rule's three coefficients: -theta g + beta d + gamma y."""

from dataclasses import dataclass
from typing import Any

from xcg.directions.base import Directions, Proposal
from xcg.directions.products import Coefficients, Products, Rule
from xcg_backends.scalars import FALSE, INF, ONE, Flag, maximum
from xcg_backends.sweeps import Measures, Weights


@dataclass(frozen=True)
class ByRule(Directions):
    rule: Rule
    parameters: tuple[tuple[str, Any], ...] = ()

    def coefficients(self, p: Products) -> Coefficients:
        """(theta, beta), with gamma if the rule has one."""
        try:
            answer = self.rule(p, **dict(self.parameters))
        except TypeError as error:
            if hasattr(p.gg, "aval"):  # JAX is tracing
                error.add_note("xcg: in a rule, write xcg.where and xcg.maximum for if and max.")
            raise
        values = answer if isinstance(answer, tuple) else (ONE, answer)
        if len(values) not in (2, 3) or answer is None:
            raise TypeError(
                f"a rule must return beta, (theta, beta) or (theta, beta, gamma), not {answer!r}"
            )
        return values

    def propose(
        self, memory: None, p: Products, measures: Measures, use_diagonal: Flag, eps: float
    ) -> Proposal:
        theta, beta, *third = (ONE * value for value in self.coefficients(p))
        # The slope and d.d follow by recurrence. The next sweep measures them.
        slope = beta * p.gd - theta * p.gg
        size = abs(beta * p.gd) + abs(theta * p.gg)
        dd = theta * (theta * p.gg - 2 * beta * p.gd) + beta * (beta * p.dd)
        for gamma in third:
            slope, size = slope + gamma * p.gy, size + abs(gamma * p.gy)
            dd = dd + gamma * (gamma * p.yy + 2 * (beta * p.dy - theta * p.gy))
        dd = maximum(dd, slope * (slope / p.gg))  # Cauchy-Schwarz, in case dd cancelled
        descends = (slope < -(eps**0.5) * size) & (dd > 0) & (dd < INF)
        weights = Weights(-theta, third[0] if third else None, beta, FALSE)
        return Proposal(weights, slope, dd, theta, descends, None)
