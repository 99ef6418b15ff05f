"""What a solve has learned of the inverse Hessian, for `hess_inv` and warm starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xcg.algorithm.directions import full_memory
from xcg.algorithm.directions.base import Directions
from xcg.algorithm.iteration.state import State
from xcg.running.host.engine import Engine, Routine, quiet_context
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import namespace_of
from xcg_backends.scalars.records import map_leaves, named_leaves, record, replace
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.formulas import Formulas
from xcg_backends.sweeps.matrices import Matrices
from xcg_backends.sweeps.vectors import ROWS, Operator, Vectors

CURVATURE_LEAVES = ("direction.memory.", "direction.scales.", "trial.scale", "trial.use_diagonal")
ENTRIES_AT_ONCE = 2**20
CURVATURE_VECTORS = (*ROWS, "diagonal", "diagonal_weight", "matrices")


@record
class Curvature:
    storage: Storage
    pairs: int  # the number of curvature pairs in the estimate
    leaves: dict[str, Any]  # of the state
    vectors: Vectors  # only those in CURVATURE_VECTORS

    @staticmethod
    def of(directions: Directions, state: State, contents: Vectors) -> "Curvature":
        """Views of a solve's curvature, which share memory with `contents`."""
        direction = state.direction
        has_no_pair = state.counts.nit == 0 or direction.is_first_search or direction.is_restart
        pairs = max(int(directions.pairs_in(direction.memory)), int(not has_no_pair))
        leaves = {k: v for k, v in named_leaves(state).items() if k.startswith(CURVATURE_LEAVES)}
        vectors = Vectors(
            None, None, None, **{name: getattr(contents, name) for name in CURVATURE_VECTORS}
        )
        return Curvature(directions.storage, pairs, leaves, vectors)

    def copied(self, adapter: HostAdapter) -> "Curvature":
        own = map_leaves(adapter.copied, replace(self.vectors, bound_margin=None))
        return replace(self, vectors=own)

    def terms(self) -> dict[str, Any]:
        """The estimate in plain arrays, as `inverse_hessian_times` takes it."""
        if not self.pairs:
            return {}
        stored, terms = self.vectors, dict[str, Any](scale=float(self.leaves["trial.scale"]))
        if self.leaves["trial.use_diagonal"]:
            terms["diagonal"] = stored.diagonal
        if (m := stored.matrices) is not None:
            dense = m.symmetric, m.projector, m.s, m.y
            return terms | ({"matrix": m.symmetric} if m.projector is None else {"dense": dense})
        pairs = zip(stored.s_rows[-self.pairs :], stored.y_rows[-self.pairs :], strict=True)
        if (by_s := self.leaves.get("direction.memory.scales.s")) is not None:
            by_y = self.leaves["direction.memory.scales.y"]
            terms["pair_scales"] = np.transpose([by_s, by_y])[-self.pairs :].tolist()
        return terms | {"pairs": list(pairs)}

    def times(self, v: Array, operator: Operator | None) -> Array:
        return inverse_hessian_times(v, operator, **self.terms())


def inverse_hessian_times(
    v: Array,
    operator: Operator | None,
    scale: float = 1.0,
    diagonal: Array = None,
    pairs: Sequence[tuple[Array, Array]] = (),
    dense: tuple[Array, ...] | None = None,
    matrix: Array = None,
    pair_scales: Sequence[tuple[float, float]] = (),
) -> Array:
    """H v. `scale` is that of the gradients. With no pair, H is the operator or the identity."""
    xp = namespace_of(v)
    if matrix is not None:
        return xp.astype(scale * _by_rows(matrix, xp.astype(v, matrix.dtype)), v.dtype)
    diagonal = 1.0 if diagonal is None else xp.astype(diagonal, v.dtype)

    def times_metric(vector: Array) -> Array:
        return diagonal * vector if operator is None else 1.0 * operator(1.0 * vector)

    if pair_scales:
        pairs = [
            (xp.astype(s, v.dtype) * by_s, xp.astype(y, v.dtype) * by_y)
            for (s, y), (by_s, by_y) in zip(pairs, pair_scales, strict=True)
        ]
    if dense is None:
        return scale * _two_loops(v, pairs, times_metric)
    # BLAS rounds a view of padded rows in another way than a copy of it.
    contiguous = Matrices(*map(np.ascontiguousarray, dense))
    image, theta = full_memory.inverse_hessian_times(contiguous, np.asarray(v, float), diagonal)
    return xp.astype(scale * image, v.dtype) if 0 < theta < np.inf else times_metric(v)


def with_first_direction(engine: Engine, kept: Curvature) -> tuple[Engine, Curvature | None]:
    """Replaces a warm start's first direction, -g, by -H g, and restores the stored pairs.

    Returns the new engine. If the pairs do not fit its storage, it also returns the curvature.
    """
    adapter, box, v = engine.sweeps.adapter, engine.sweeps.box, engine.sweeps.contents()

    def direction() -> Array:
        formulas = Formulas(adapter.xp, adapter.dtype, adapter.precision)
        g = formulas.masked(v.x, v.gradient, box, v.bound_margin)
        d = formulas.finite(-kept.times(g, engine.sweeps.operator))
        if box is not None:
            d = formulas.within(v.x, v.gradient, d, formulas.inner_box(box, v.bound_margin))
        return d if _dot(d, g / adapter.xp.max(abs(g))) < 0 else None

    if (d := quiet_context().run(direction)) is None:
        return engine, kept
    storage = engine.sweeps.storage
    fits = kept.storage == storage and kept.leaves["trial.scale"] == engine.state.trial.scale
    fits &= bool(kept.vectors.z_rows) == storage.operator  # they go when the operator changes
    stored = {name: getattr(kept.vectors, name) for name in CURVATURE_VECTORS if fits}
    sweeps = engine.sweeps.with_contents(replace(v, d=d, **stored))
    new = engine.copied(sweeps, **(kept.leaves if fits else {}))
    new.call(Routine.warm_start, ())
    return new, None if fits else kept


def _by_rows(matrix: Array, v: Array) -> Array:
    """With no copy of the matrix, and the same bits whether or not its rows are padded."""
    xp, size = namespace_of(v), v.shape[0]
    height = max(ENTRIES_AT_ONCE // size, 1)
    blocks = (matrix[k : min(k + height, size), :] for k in range(0, size, height))
    return xp.concat([xp.sum(block * v, axis=1) for block in blocks])


def _dot(a: Array, b: Array) -> float:
    """Not `a @ b`, which PyTorch's autocast would take in half precision."""
    return float(namespace_of(a).sum(a * b))


def _two_loops(v: Array, pairs: Sequence[tuple[Array, Array]], times_metric: Operator) -> Array:
    """Nocedal (1980), from the guess theta W."""
    curved = [(s, y, sy) for s, y in pairs if (sy := _dot(s, y)) > 0]
    alphas = []
    for s, y, sy in reversed(curved):
        alphas.append(_dot(s, v) / sy)
        v = v - alphas[-1] * y
    v = times_metric(v)
    if curved:
        _, y, sy = curved[-1]
        v = sy / yy * v if (yy := _dot(y, times_metric(y))) > 0 else v
    for s, y, sy in curved:
        v = v + (alphas.pop() - _dot(y, v) / sy) * s
    return v
