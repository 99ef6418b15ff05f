"""From each accepted step to the next direction and its first trial step."""

from collections.abc import Callable

from xcg.directions.auto import Auto
from xcg.directions.products import Products
from xcg.directions.steering import Course
from xcg.line_searches.line import Line, Sample
from xcg.methods import Method
from xcg.points import Point
from xcg_backends.base import Backend, Vector
from xcg_backends.records import record
from xcg_backends.scalars import FALSE, INF, ONE, ZERO, Flag, Scalar, not_, surely, where

POWELL = 0.2


@record
class Heading:
    course: Course
    z: Vector | None  # the preconditioned gradient, if there is a preconditioner
    step: Scalar  # the one to try first
    restarted: Flag


class Navigator:
    def __init__(
        self, backend: Backend, method: Method, precondition: Callable[[Vector], Vector] | None
    ) -> None:
        self.backend, self.precondition = backend, precondition
        self.powell = method.restart == "powell"
        self.first_step = method.line_search.first_step
        directions = method.directions
        matrix_allowed = precondition is None and not backend.sharded
        self.steering = (
            directions.steering(backend.size, matrix_allowed)
            if isinstance(directions, Auto)
            else directions
        )

    def standing_still(self, zeros: Vector) -> Heading:
        memory = self.steering.new_memory(self.backend)
        course = Course(zeros, ZERO, ZERO, ONE, ONE, FALSE, memory)
        return Heading(course, None if self.precondition is None else zeros, ZERO, FALSE)

    def set_out(
        self, heading: Heading, here: Point, largest_x: Scalar, largest_g: Scalar
    ) -> Heading:
        """Forget all that went before. `downhill` must follow."""
        heading.course.sound = FALSE
        if self.precondition is None:
            heading.course.gg = here.gg
            heading.step = self.first_step.opening(
                here.f * here.scale, here.gg, largest_x, largest_g
            )
        else:
            heading.z = self.precondition(here.g)
            heading.course.gg = self.backend.dot(here.g, heading.z)
            heading.step = 1 / here.scale
        return heading

    def turn(self, heading: Heading, old: Point, new: Point, line: Line, taken: Sample) -> Heading:
        """The heading after a step. If its course is not sound, `downhill` must follow."""
        course = heading.course
        if self.precondition is None:
            z, z_prev, gg = new.g, old.g, new.gg
            gp, gy, yy = self.backend.change(new.g, old.g, gg, old.gg)
        else:
            z_prev = heading.z
            z = heading.z = self.precondition(new.g)
            gg, gp, gy, yy = self._products_in_metric(new.g, old.g, z, z_prev)
        by_slopes = taken.step * (line.slope + taken.slope) / 2
        rise = where(abs(taken.rise - by_slopes) <= line.noise, by_slopes, taken.rise)
        p = Products(
            gg, course.gg, gp, taken.slope, line.slope, course.dd,
            gy, taken.slope - line.slope, yy, taken.step, -rise, course.theta,
        )  # fmt: skip

        conjugate = abs(gp) <= POWELL * gg if self.powell else gg > 0
        if not surely(not_(conjugate)):
            course = self.steering.turn(self.backend, course, p, new.g, z, z_prev)
        course.gg, course.sound = gg, course.sound & conjugate
        heading.course, heading.restarted = course, not_(course.sound)
        heading.step = self._first_step(p, course)
        return heading

    def downhill(self, heading: Heading, here: Point) -> Heading:
        """Steepest descent. It is unsound only if g is zero or the preconditioner is bad."""
        backend, gg = self.backend, heading.course.gg
        d = backend.combine((-1.0, here.g if heading.z is None else heading.z))
        memory = self.steering.forget(backend, heading.course.memory)
        heading.course = Course(d, -gg, gg, gg, ONE, (gg > 0) & (gg < INF), memory)
        return heading

    def length(self, course: Course) -> Scalar:
        """The direction's ordinary length."""
        if self.precondition is None:
            return course.dd**0.5
        return self.backend.dot(course.d, course.d) ** 0.5

    def _first_step(self, p: Products, course: Course) -> Scalar:
        if self.steering.well_scaled and surely(course.sound):
            return ONE
        slope, dd = where(course.sound, (course.slope, course.dd), (-p.gg, p.gg))
        step = self.first_step.following(p, slope, dd)
        return where(course.sound, ONE, step) if self.steering.well_scaled else step

    def _products_in_metric(
        self, g: Vector, p: Vector, z: Vector, z_prev: Vector
    ) -> tuple[Scalar, ...]:
        dot = self.backend.dot
        change = self.backend.combine((1.0, z), (-1.0, z_prev))
        gg, gy = dot(g, z), dot(g, change)
        return gg, gg - gy, gy, gy - dot(p, change)
