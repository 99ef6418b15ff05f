"""What a solve has learned of the inverse Hessian, for use outside its loop."""

import math
from collections.abc import Callable
from typing import Any

from xcg.directions.base import Directions
from xcg.iteration.state import State
from xcg_backends.edge import Array
from xcg_backends.scalars.records import map_leaves, named_leaves, record, replace
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.vectors import ROWS, Vectors

LEARNED = ("direction.memory.", "direction.scales.", "trial.scale", "trial.use_diagonal")
STORED = (*ROWS, "diagonal", "curvature", "matrices")


@record
class Curvature:
    storage: Storage
    pairs: int  # that it rests on
    leaves: dict[str, Any]  # of the state
    vectors: Vectors  # only those in STORED

    @staticmethod
    def of(directions: Directions, state: State, contents: Vectors) -> "Curvature":
        """It shares the memory of the contents."""
        direction = state.direction
        is_learned = not (direction.is_opening or direction.is_restart)
        pairs = max(int(directions.pairs_in(direction.memory)), int(is_learned))
        leaves = {k: v for k, v in named_leaves(state).items() if k.startswith(LEARNED)}
        vectors = Vectors(None, None, None, **{name: getattr(contents, name) for name in STORED})
        return Curvature(directions.storage, pairs, leaves, vectors)

    def copied(self) -> "Curvature":
        return replace(self, vectors=map_leaves(lambda array: 1.0 * array, self.vectors))

    def put_in(self, contents: Vectors) -> Vectors:
        return replace(contents, **{name: getattr(self.vectors, name) for name in STORED})

    def times(self, v: Array, xp: Any, precondition: Callable[[Array], Array] | None) -> Array:
        """H v. With no pair yet, H is the preconditioner or the identity."""
        stored, diagonal = self.vectors, 1.0
        if self.pairs and self.leaves["trial.use_diagonal"] and stored.diagonal is not None:
            diagonal = xp.astype(stored.diagonal, v.dtype)
        weighed = precondition or (lambda vector: diagonal * vector)
        if not self.pairs:
            return weighed(v)
        scale = float(self.leaves["trial.scale"])  # of the gradients that made the pairs
        if (m := stored.matrices) is None:
            pairs = zip(stored.s_rows[-self.pairs :], stored.y_rows[-self.pairs :], strict=True)
            return scale * _two_loops(v, list(pairs), weighed)
        theta = math.sqrt(m.s @ (m.s / diagonal)) / math.sqrt(m.y @ (diagonal * m.y))
        image = m.known @ v + m.unknown @ (theta * diagonal * (m.unknown.T @ v))
        return xp.astype(scale * image, v.dtype)


def _two_loops(
    v: Array, pairs: list[tuple[Array, Array]], weighed: Callable[[Array], Array]
) -> Array:
    """Nocedal (1980), from the guess theta W."""
    curved = [(s, y, sy) for s, y in pairs if (sy := float(s @ y)) > 0]
    alphas = []
    for s, y, sy in reversed(curved):
        alphas.append(float(s @ v) / sy)
        v = v - alphas[-1] * y
    v = weighed(v)
    if curved:
        _, y, sy = curved[-1]
        v = sy / float(y @ weighed(y)) * v
    for s, y, sy in curved:
        v = v + (alphas.pop() - float(y @ v) / sy) * s
    return v
