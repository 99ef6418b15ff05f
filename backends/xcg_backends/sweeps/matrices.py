"""The vector work of BFGS with every pair so far. `xcg/directions/full_memory.py` explains it."""

from collections.abc import Callable
from typing import Any

from xcg_backends.scalars import library_of, sqrt, where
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

    # theta is the geometric mean of Barzilai and Borwein's two steps.
    diagonal = 1.0 if diagonal is None else where(fold.trial.use_diagonal, diagonal, 1.0)
    theta = sqrt(dot(s, s / diagonal)) / sqrt(dot(y, diagonal * y))
    turned = -matvec(known, g) - matvec(unknown, theta * diagonal * matvec(unknown.T, g))
    turned = stored(turned)
    found = Folded(slope=dot(g, turned), dd=dot(turned, turned), theta=theta)
    return Matrices(known, unknown, s, y), turned, found
