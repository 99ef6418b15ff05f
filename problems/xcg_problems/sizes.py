"""Rules on the number of variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    """The sizes a problem is defined for: those that `nearest` leaves alone."""

    text: str
    nearest: Callable[[int], int]
    default: int = 1000


def exactly(size: int) -> Sizes:
    return Sizes(str(size), lambda n: size, size)


def at_least(smallest: int) -> Sizes:
    return Sizes(f"at least {smallest}", lambda n: max(n, smallest))


def multiples_of(block: int, default: int = 1000) -> Sizes:
    return Sizes(f"a multiple of {block}", lambda n: max(n - n % block, block), default)


def squares(smallest_side: int, default_side: int) -> Sizes:
    return Sizes(
        f"a square, at least {smallest_side**2}",
        lambda n: max(round(math.sqrt(max(n, 0))), smallest_side) ** 2,
        default_side**2,
    )


def square_grid(n: int) -> tuple[int, ...]:
    return (math.isqrt(n),) * 2
