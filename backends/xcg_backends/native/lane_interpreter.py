"""Runs the steps of a batch's tape in NumPy, for when there is no core."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg_backends.arrays import Array
from xcg_backends.native.symbol import Op


def _select(flag: Array, a: Array, b: Array) -> Array:
    return np.where(flag > 0, a, b)


ARITHMETIC: dict[int, tuple[int, Callable[..., Array]]] = {
    Op.COPY: (1, np.positive),
    Op.NEGATE: (1, np.negative),
    Op.ABS: (1, np.abs),
    Op.SQRT: (1, np.sqrt),
    Op.LOG: (1, np.log),
    Op.FLOOR: (1, np.floor),
    Op.BINADE: (1, lambda a: np.ldexp(0.5, np.frexp(a)[1])),
    Op.TO_FLOAT32: (1, np.float32),
    Op.ADD: (2, np.add),
    Op.SUBTRACT: (2, np.subtract),
    Op.MULTIPLY: (2, np.multiply),
    Op.DIVIDE: (2, np.divide),
    Op.POWER: (2, np.power),
    Op.LESS: (2, np.less),
    Op.AT_MOST: (2, np.less_equal),
    Op.EQUAL: (2, np.equal),
    Op.LARGER: (2, lambda a, b: np.where(a > b, a, b)),
    Op.SELECT: (3, _select),
}

ZERO, ONE = np.float64(0), np.float64(1)
# NumPy's functions take ten times as long on scalars as its operators do.
ON_SCALARS: dict[int, Callable[..., Any]] = {
    **{op: function for op, (_, function) in ARITHMETIC.items()},
    Op.COPY: operator.pos,
    Op.NEGATE: operator.neg,
    Op.ABS: abs,
    Op.TO_FLOAT32: lambda a: np.float64(np.float32(a)),
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.LESS: lambda a, b: ONE if a < b else ZERO,
    Op.AT_MOST: lambda a, b: ONE if a <= b else ZERO,
    Op.EQUAL: lambda a, b: ONE if a == b else ZERO,
    Op.LARGER: lambda a, b: a if a > b else b,
    Op.SELECT: lambda flag, a, b: a if flag > 0 else b,
}


@functools.lru_cache(maxsize=8)
def _decoded(steps: bytes, on_scalars: bool) -> list[tuple[Any, ...]]:
    """Each step begins with the count of its operands and its function, or with 0 and its Op."""
    return [
        (ARITHMETIC[op][0], ON_SCALARS[op] if on_scalars else ARITHMETIC[op][1], *words)
        if op in ARITHMETIC
        else (0, Op(op), *words)
        for op, *words in np.frombuffer(steps, np.uint32).reshape(-1, 5).tolist()
    ]


def interpret(
    code: Array, registers: int, uniforms: Array, state: Array, tables: list[Array]
) -> None:
    """Each array has a column for each member, or is one member's vector."""
    is_one = state.ndim == 1
    r: Any = [ZERO] * registers if is_one else np.zeros((registers, state.shape[1]))
    steps = iter(_decoded(code.tobytes(), is_one))
    for count, op, to, a, b, c in steps:
        if count == 2:
            r[to] = op(r[a], r[b])
        elif count:
            r[to] = op(r[a]) if count == 1 else op(r[a], r[b], r[c])
        elif op is Op.LOAD:
            r[to] = state[a]
        elif op is Op.STORE:
            state[to] = r[a]
        elif op is Op.UNIFORM:
            r[to] = uniforms[a]
        elif op is Op.READ:
            r[to] = np.float64(tables[b][a])
        elif op is Op.WRITE:
            tables[2][to] = r[a]
        elif not np.any(r[a] > 0):
            for _ in range(to):
                next(steps)
