"""BFGS with a whole matrix, for few unknowns."""

from dataclasses import dataclass

from xcg.directions.conjugacy import correction
from xcg.directions.products import Products
from xcg.directions.steering import Course, Steering
from xcg_backends.base import Backend, Small, Vector
from xcg_backends.records import record
from xcg_backends.scalars import ZERO, Scalar, maximum, where


@record
class Matrix:
    inverse: Small  # the estimate of the inverse Hessian
    s: Small  # the last pair
    y: Small
    sy: Scalar  # 0 before the first


@dataclass(frozen=True)
class FullMemory(Steering):
    well_scaled = True

    def new_memory(self, backend: Backend) -> Matrix:
        xp, n = backend.small, backend.size
        return Matrix(xp.eye(n), xp.zeros(n), xp.zeros(n), ZERO)

    def forget(self, backend: Backend, memory: Matrix) -> Matrix:
        return self.new_memory(backend)

    def turn(
        self, backend: Backend, course: Course, p: Products, g: Vector, z: Vector, z_prev: Vector
    ) -> Course:
        last: Matrix = course.memory
        inner = backend.inner
        gradient = backend.to_small(g)
        s, y = p.step * backend.to_small(course.d), gradient - backend.to_small(z_prev)
        u, v, sy = correction(p.step * p.dy, inner(s, last.y), inner(last.s, y), last.sy)
        s, y = s - u * last.s, y - v * last.y

        # BFGS soon shrinks a matrix that is too large, but is slow to grow one that is too small.
        image = backend.matvec(last.inverse, y)
        ratio = sy / inner(y, image)
        growth = where(last.sy > 0, maximum(ratio, 1.0), ratio)
        half = ((1 + growth / ratio) / (2 * sy)) * s - (growth / sy) * image
        update = s[:, None] * half
        inverse = growth * last.inverse + (update + update.T)

        d = -backend.matvec(inverse, gradient)
        slope, dd = inner(gradient, d), inner(d, d)
        sound = (ratio > 0) & (p.dy > 0) & (slope < 0) & (dd > 0) & (dd < backend.precision.huge)
        memory = Matrix(inverse, s, y, sy)
        return Course(backend.from_small(d), slope, dd, p.gg, course.theta, sound, memory)
