"""The first sweep's products with the stored pairs, for one part of x."""

from typing import Any, NamedTuple

from xcg_backends.arrays import Array
from xcg_backends.scalars import Flag
from xcg_backends.scalars.records import replace
from xcg_backends.sweeps.formulas import Changes, Factors, Formulas
from xcg_backends.sweeps.measures import Sums
from xcg_backends.sweeps.vectors import ROWS, Vectors


class Basis(NamedTuple):
    plain: list[Array]  # the rows of Y, y and g
    weighted: list[Array]  # W times each


def with_wide_rows(formulas: Formulas, v: Vectors) -> Vectors:
    stored = {name: getattr(v, name) for name in ROWS}
    return replace(
        v, **{k: rows and list(map(formulas.widened, rows)) for k, rows in stored.items()}
    )


def basis(formulas: Formulas, v: Vectors, c: Changes, z: Array, use_diagonal: Flag) -> Basis:
    plain = [*v.y_rows, c.y, c.g]
    if z is not None:
        return Basis(plain, [*v.z_rows, z - v.z, z])
    if v.diagonal is None:
        return Basis(plain, plain)
    weight = formulas.xp.where(use_diagonal, formulas.widened(v.diagonal), 1)
    return Basis(plain, [weight * row for row in plain])


def factors(v: Vectors, c: Changes, rows: Basis) -> dict[Any, Factors]:
    """Each under its name and its place."""
    sides = {"sg": (v.s_rows, c.g), "sy": (v.s_rows, c.y), "yd": (v.y_rows, c.d)}
    found: dict[Any, Factors] = {
        (name, k): (row, vector)
        for name, (stack, vector) in sides.items()
        for k, row in enumerate(stack)
    }
    for a, row in enumerate(rows.plain):
        found |= {("gram", a, b): (row, rows.weighted[b]) for b in range(a, len(rows.plain))}
    return found


def stacked(xp: Any, sums: dict[Any, Array], count: int) -> Sums:
    """The sums of `factors`, as small arrays."""
    order = range(count + 2)
    arrays = {name: xp.stack([sums[name, k] for k in range(count)]) for name in ("sg", "sy", "yd")}
    gram = xp.stack([sums["gram", min(a, b), max(a, b)] for a in order for b in order])
    return arrays | {"gram": gram.reshape(count + 2, count + 2)}
