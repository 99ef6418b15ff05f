"""Directions from a rule's three coefficients."""

from dataclasses import dataclass
from typing import Any

from xcg.directions.products import Products, Rule
from xcg.directions.steering import Course, Steering
from xcg_backends.base import Backend, Vector
from xcg_backends.scalars import INF, ONE, maximum, not_, surely


@dataclass(frozen=True)
class ByRule(Steering):
    rule: Rule
    parameters: tuple[tuple[str, Any], ...] = ()

    def coefficients(self, p: Products) -> tuple[Any, ...]:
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

    def turn(
        self, backend: Backend, course: Course, p: Products, g: Vector, z: Vector, z_prev: Vector
    ) -> Course:
        theta, beta, *third = self.coefficients(p)
        # The slope and d.d follow by recurrence, which saves two passes over memory.
        slope = beta * p.gd - theta * p.gg
        size = abs(beta * p.gd) + abs(theta * p.gg)
        dd = theta * (theta * p.gg - 2 * beta * p.gd) + beta * (beta * p.dd)
        terms = [(beta, course.d), (-theta, z)]
        for gamma in third:
            slope, size = slope + gamma * p.gy, size + abs(gamma * p.gy)
            dd = dd + gamma * (gamma * p.yy + 2 * (beta * p.dy - theta * p.gy))
            terms[1:] = [(gamma - theta, z), (-gamma, z_prev)]
        dd = maximum(dd, slope * (slope / p.gg))  # Cauchy-Schwarz, in case dd cancelled
        clearly_downhill = slope < -(backend.precision.eps**0.5) * size
        sound = clearly_downhill & (dd > 0) & (dd < INF)
        d = course.d if surely(not_(sound)) else backend.combine(*terms, reuse=True)
        return Course(d, slope, dd, p.gg, theta * ONE, sound, None)
