"""The vector work of BFGS with every pair so far. `xcg/directions/full_memory.py` explains it."""

from collections.abc import Callable
from typing import Any

from xcg_backends.scalars import Scalar, library_of, sqrt, where
from xcg_backends.scalars.records import record
from xcg_backends.scalars.small import Small, dot, matvec, plus_outer
from xcg_backends.sweeps import Fold, Folded
from xcg_backends.sweeps.measures import Sums


@record
class Matrices:
    known: Small  # K
    unknown: Small  # V
    s: Small  # the last pair
    y: Small


def new_matrices(xp: Any, size: int) -> Matrices:
    return Matrices(xp.zeros((size, size)), xp.eye(size), xp.zeros(size), xp.zeros(size))


def last_pair_sums(matrices: Matrices, y: Small, d: Small) -> Sums:
    return {"last_sy": dot(matrices.s, y), "last_yd": dot(matrices.y, d)}


def folded(
    old: Matrices,
    fold: Fold,
    g: Small,
    y: Small,
    d: Small,
    diagonal: Any,
    stored: Callable[[Small], Small] = lambda array: array,
) -> tuple[Matrices, Small, Folded]:
    """The matrices with one more pair, and the direction that they give.

    `stored` is for a compiler that would work the direction out again in each reader.
    """
    old = where(fold.is_first, new_matrices(library_of(g), len(g)), old)
    s, y = fold.trial.step * d - fold.u * old.s, y - fold.v * old.y

    image, along = matvec(old.known, y), s / fold.sy
    half = (1 + dot(y, image) / fold.sy) / 2 * s - image
    known = plus_outer(old.known, (along, half), (half, along))
    unknown = plus_outer(old.unknown, (-along, matvec(old.unknown.T, y)))

    diagonal = 1.0 if diagonal is None else where(fold.trial.use_diagonal, diagonal, 1.0)
    new = Matrices(known, unknown, s, y)
    image, theta = times(new, g, diagonal)
    turned = stored(-image)
    return new, turned, Folded(slope=dot(g, turned), dd=dot(turned, turned), theta=theta)


def times(m: Matrices, v: Small, diagonal: Any) -> tuple[Small, Scalar]:
    """H v; and theta, which is the geometric mean of Barzilai and Borwein's two steps."""
    theta = sqrt(dot(m.s, m.s / diagonal)) / sqrt(dot(m.y, diagonal * m.y))
    return matvec(m.known, v) + matvec(m.unknown, theta * diagonal * matvec(m.unknown.T, v)), theta
