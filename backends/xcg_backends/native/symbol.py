"""A number that is not known yet. Arithmetic on it is written to a tape."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any


class Op(IntEnum):
    """What a tape can do, as `cpp/tape.hpp` lists it. A flag is 0 or 1, and a count is whole."""

    COPY = 0
    NEGATE = 1
    ABS = 2
    SQRT = 3
    LOG = 4
    FLOOR = 5
    BINADE = 6  # the power of two at or below a positive number
    ADD = 7
    SUBTRACT = 8
    MULTIPLY = 9
    DIVIDE = 10
    POWER = 11
    LESS = 12
    AT_MOST = 13
    EQUAL = 14
    OR = 15
    SELECT = 16
    SKIP = 17  # what follows, unless a flag is set
    CALL = 18  # a sweep, or a function in Python


def _binary(op: Op, swapped: bool = False) -> Callable[["Symbol", Any], Any]:
    if swapped:
        return lambda self, other: self.recorder.binary(op, other, self)
    return lambda self, other: self.recorder.binary(op, self, other)


class Symbol:
    __slots__ = ("recorder", "register")
    __array_ufunc__ = None  # NumPy's numbers and arrays then leave the operation to the symbol

    def __init__(self, recorder: Any, register: int) -> None:
        self.recorder, self.register = recorder, register

    def __array_namespace__(self) -> Any:
        return self.recorder

    def guard(self) -> Any:
        return self.recorder.only_if(self)

    def __bool__(self) -> bool:
        raise TypeError("a recorded flag cannot go in an `if`; write `where` or `when`")

    __add__, __radd__ = _binary(Op.ADD), _binary(Op.ADD, True)
    __sub__, __rsub__ = _binary(Op.SUBTRACT), _binary(Op.SUBTRACT, True)
    __mul__, __rmul__ = _binary(Op.MULTIPLY), _binary(Op.MULTIPLY, True)
    __truediv__, __rtruediv__ = _binary(Op.DIVIDE), _binary(Op.DIVIDE, True)
    __lt__, __gt__ = _binary(Op.LESS), _binary(Op.LESS, True)
    __le__, __ge__ = _binary(Op.AT_MOST), _binary(Op.AT_MOST, True)
    __and__, __rand__ = __mul__, __rmul__
    __or__, __ror__ = _binary(Op.OR), _binary(Op.OR, True)
    __rpow__ = _binary(Op.POWER, True)

    def __pow__(self, power: Any) -> Any:
        is_square = type(power) is int and power == 2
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
