"""The first sweep's products with the stored pairs, for one part of x."""

from collections.abc import Callable
from typing import Any

from xcg_backends.arrays import Array
from xcg_backends.scalars import Flag, where
from xcg_backends.scalars.records import map_leaves
from xcg_backends.sweeps.formulas import Changes, Factors, Formulas, possibly
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import Vectors


def one_by_one(
    formulas: Formulas, v: Vectors, c: Changes, z: Array, use_diagonal: Flag
) -> dict[Any, Factors]:
    """The factors of each product, under its name and its place. `stacked` arranges their sums."""
    s_rows, basis, in_metric = _rows(formulas, v, c, z, use_diagonal, list)
    found: dict[Any, Factors] = {}
    for name, rows, vector in (("sg", s_rows, c.g), ("sy", s_rows, c.y), ("yd", basis[:-2], c.d)):
        found |= {(name, k): (row, vector) for k, row in enumerate(rows)}
    for a, row in enumerate(basis):
        found |= {("gram", a, b): (row, in_metric[b]) for b in range(a, len(basis))}
    return found


def stacked(xp: Any, sums: dict[Any, Array], count: int) -> Sums:
    order = range(count + 2)
    arrays = {name: xp.stack([sums[name, k] for k in range(count)]) for name in ("sg", "sy", "yd")}
    gram = xp.stack([sums["gram", min(a, b), max(a, b)] for a in order for b in order])
    return arrays | {"gram": gram.reshape(count + 2, count + 2)}


def by_matrices(
    between_rows: Callable[[Array, Array], Array],
    formulas: Formulas,
    v: Vectors,
    c: Changes,
    z: Array,
    use_diagonal: Flag,
) -> Sums:
    """The products themselves. With an operator, only the upper triangle of the gram is right."""
    s_rows, basis, in_metric = _rows(formulas, v, c, z, use_diagonal, formulas.xp.stack)
    of_s, yd = between_rows(s_rows, basis[-2:, ...]), between_rows(basis, c.d[None, ...])[:-2, 0]
    return {"sg": of_s[:, 1], "sy": of_s[:, 0], "yd": yd, "gram": between_rows(basis, in_metric)}


def _rows(
    formulas: Formulas, v: Vectors, c: Changes, z: Array, use_diagonal: Flag, gathered: Any
) -> tuple[Any, Any, Any]:
    """S; the basis, which is the rows of Y, y and g; and W times the basis."""
    cast = formulas.cast
    in_metric = basis = gathered([*map(cast, v.y_rows), c.y, c.g])
    if z is not None:
        in_metric = gathered([*map(cast, v.z_rows), z - v.z, z])
    elif v.diagonal is not None and possibly(use_diagonal):
        metric = where(use_diagonal, cast(v.diagonal), 1.0)
        in_metric = map_leaves(lambda rows: metric * rows, basis)
    return gathered([*map(cast, v.s_rows)]), basis, in_metric
