"""A number that is not known yet. Arithmetic on it is written to a tape."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xcg_backends.native.recorder import Recorder

NO_BRANCHES = "a recorded flag cannot go in an `if`; write `where` or `when`"


class Op(IntEnum):
    """What a tape can do, as in `cpp/operations.hpp`. A flag is 0 or 1, and a count is whole."""

    COPY = 0
    NEGATE = 1
    ABS = 2
    SQRT = 3
    LOG = 4
    FLOOR = 5
    BINADE = 6  # the power of two at or below a positive number
    TO_FLOAT32 = 7
    ADD = 8
    SUBTRACT = 9
    MULTIPLY = 10
    DIVIDE = 11
    POWER = 12
    LESS = 13
    AT_MOST = 14
    EQUAL = 15
    LARGER = 16  # the larger of two; for flags, their disjunction
    SELECT = 17
    SKIP = 18  # what follows, unless a flag is set
    CALL = 19  # a sweep, or a function in Python
    # Only in a batch: see `lanes.py`.
    UNIFORM = 20
    LOAD = 21
    STORE = 22
    READ = 23
    WRITE = 24


def _binary(op: Op, swapped: bool = False) -> Callable[["Symbol", Any], Any]:
    if swapped:
        return lambda self, other: self.recorder.binary(op, other, self)
    return lambda self, other: self.recorder.binary(op, self, other)


class Symbol:
    __slots__ = ("recorder", "register")
    __array_ufunc__ = None  # NumPy's numbers and arrays then leave the operation to the symbol

    def __init__(self, recorder: "Recorder", register: int) -> None:
        self.recorder, self.register = recorder, register

    def __array_namespace__(self) -> "Recorder":
        return self.recorder

    def guard(self) -> AbstractContextManager[None]:
        return self.recorder.only_if(self)

    def __bool__(self) -> bool:
        self.recorder.has_branched = True  # in case the error is caught
        raise TypeError(NO_BRANCHES)

    __add__, __radd__ = _binary(Op.ADD), _binary(Op.ADD, True)
    __sub__, __rsub__ = _binary(Op.SUBTRACT), _binary(Op.SUBTRACT, True)
    __mul__, __rmul__ = _binary(Op.MULTIPLY), _binary(Op.MULTIPLY, True)
    __truediv__, __rtruediv__ = _binary(Op.DIVIDE), _binary(Op.DIVIDE, True)
    __lt__, __gt__ = _binary(Op.LESS), _binary(Op.LESS, True)
    __le__, __ge__ = _binary(Op.AT_MOST), _binary(Op.AT_MOST, True)
    __and__, __rand__ = __mul__, __rmul__
    __or__, __ror__ = _binary(Op.LARGER), _binary(Op.LARGER, True)
    __rpow__ = _binary(Op.POWER, True)

    def __pow__(self, power: Any) -> Any:
        is_square = type(power) in (int, float) and power == 2
        return self * self if is_square else self.recorder.binary(Op.POWER, self, power)

    def __eq__(self, other: object) -> Any:
        return self.recorder.binary(Op.EQUAL, self, other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __xor__(self, flag: Any) -> Any:
        return ~self if flag else self

    def __invert__(self) -> Any:
        return 1 - self

    def __neg__(self) -> Any:
        return self.recorder.apply(Op.NEGATE, self.register)

    def __abs__(self) -> Any:
        return self.recorder.apply(Op.ABS, self.register)

    def __floordiv__(self, other: Any) -> Any:
        return self.recorder.apply(Op.FLOOR, (self / other).register)

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)
