"""BFGS with the last few pairs, in the compact form of Byrd, Nocedal and Schnabel (1994).

With S and Y the pairs, R the upper triangle of S'Y, D its diagonal and t = inverse(R) S'g,

    H g = theta (g - Y t) + S inverse(R)' (D t + theta Y'(Y t - g)).

That is one product of the stored rows with g and one sum of them, however many there are.
"""

from dataclasses import dataclass

from xcg.directions.conjugacy import correction
from xcg.directions.products import Products
from xcg.directions.steering import Course, Steering
from xcg_backends.base import Backend, Rows, Small, Vector
from xcg_backends.records import record
from xcg_backends.scalars import INF, NONE_YET, Scalar


@record
class Pairs:
    """A ring of pairs. The small arrays are indexed by slot, and zero where a slot is empty."""

    rows: Rows  # s0, y0, s1, y1, ...; each y is preconditioned
    count: Scalar  # pairs added so far
    inverse_r: Small
    yy: Small
    sy: Small
    t: Small  # for the previous gradient
    yp: Small


@dataclass(frozen=True)
class LimitedMemory(Steering):
    pairs: int
    well_scaled = True

    def new_memory(self, backend: Backend) -> Pairs:
        return self._empty(backend, backend.zero_rows(2 * self.pairs, backend.start))

    def forget(self, backend: Backend, memory: Pairs) -> Pairs:
        return self._empty(backend, backend.clear_rows(memory.rows))

    def _empty(self, backend: Backend, rows: Rows) -> Pairs:
        zeros, m = backend.small.zeros, self.pairs
        return Pairs(rows, NONE_YET, zeros((m, m)), zeros((m, m)), zeros(m), zeros(m), zeros(m))

    def turn(
        self, backend: Backend, course: Course, p: Products, g: Vector, z: Vector, z_prev: Vector
    ) -> Course:
        memory: Pairs = course.memory
        theta = self._add(backend, course, p, g, z, z_prev)
        weights = self._weights(backend, memory, theta)
        d = backend.mix(weights, memory.rows, (-theta, z), scratch=course.d)
        slope, dd = backend.dot(g, d), backend.dot(d, d)
        sound = (p.dy > 0) & (slope < 0) & (dd > 0) & (dd < INF)
        return Course(d, slope, dd, p.gg, theta, sound, memory)

    def _add(
        self, backend: Backend, course: Course, p: Products, g: Vector, z: Vector, z_prev: Vector
    ) -> Scalar:
        """Put the new pair in the oldest one's place, and return its s.y / y.y."""
        memory: Pairs = course.memory
        assign = backend.assign
        slot, last = memory.count % self.pairs, (memory.count - 1) % self.pairs
        products = backend.project(memory.rows, g)
        sg, yg = products[0::2], products[1::2]

        # d was -H p, and H y = s for the last pair, so s.y_last needs no pass over memory.
        sy_last = memory.sy[last] * (self.pairs > 1)
        sp_last = memory.t[last] * sy_last
        u, v, sy = correction(p.step * p.dy, -p.step * sp_last, sg[last] - sp_last, sy_last)
        rows = backend.set_row(memory.rows, 2 * slot, ((p.step, course.d),), (-u, 2 * last))
        y = (1.0, z), (-1.0, z_prev)
        memory.rows = backend.set_row(rows, 2 * slot + 1, y, (-v, 2 * last + 1))

        with_y = yg - memory.yp - v * memory.yy[last]
        yy = p.yy - v * (with_y[last] + (yg[last] - memory.yp[last]))
        with_y = assign(with_y, slot, yy)
        memory.yy = assign(assign(memory.yy, slot, with_y), (slice(None), slot), with_y)

        t = backend.matvec(memory.inverse_r, sg)
        column = memory.t - t
        column = assign(assign(column, last, column[last] + v), slot, 1.0) / sy
        memory.inverse_r = assign(assign(memory.inverse_r, slot, 0.0), (slice(None), slot), column)
        memory.t = assign(t, slot, 0.0) + (p.step * p.gd - u * sg[last]) * column
        memory.yp = assign(yg, slot, p.gy - v * yg[last])
        memory.sy = assign(memory.sy, slot, sy)
        memory.count = memory.count + 1
        return sy / yy

    def _weights(self, backend: Backend, memory: Pairs, theta: Scalar) -> Small:
        t = memory.t
        inner = theta * (memory.yp - backend.matvec(memory.yy, t)) - memory.sy * t
        by_s = backend.matvec(memory.inverse_r.T, inner)
        return backend.small.array((by_s, theta * t)).ravel("F")
