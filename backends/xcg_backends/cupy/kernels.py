"""The CUDA source for a kind of solve, and NumPy's view of the records in it."""

import functools
import re
from importlib import resources
from typing import Any, NamedTuple

import cupy
import numpy as np

from xcg_backends.sweeps.formulas import KEPT_DISTANCE

THREADS = 256
MOST_BLOCKS = 512
OPTIONS = ("--std=c++17", "--fmad=false")  # see entry.hpp on fusing
C_TYPES = {"float32": "float", "float64": "double"}

_FILES = resources.files("xcg_backends")
_ENTRY = _FILES.joinpath("native", "cpp", "entry.hpp").read_text()
SOURCE = _FILES.joinpath("cupy", "kernels.cu").read_text().replace('#include "entry.hpp"', _ENTRY)


def field_names(record: str) -> list[str]:
    """In the order in which the source declares them."""
    body = SOURCE.partition(f"struct {record} {{")[2].partition("\n\n")[0].partition("};")[0]
    return re.findall(r"(\w+)\s*[,;]", body)


ARRAYS = np.dtype(
    [(name, float if name == "inset" else np.int64) for name in field_names("Arrays")]
)


class Variant(NamedTuple):
    """What the kernels are compiled for."""

    dtype: str
    diagonal_dtype: str | None
    pairs: int
    bounded: bool

    def source(self) -> str:
        info = np.finfo(self.dtype)
        lines = [
            f"typedef {C_TYPES[self.dtype]} T;",
            f"typedef {C_TYPES[self.diagonal_dtype or self.dtype]} Scale;",
            f"constexpr int THREADS = {THREADS}, PAIRS = {self.pairs};",
            f"constexpr T EPS = {float(info.eps)}, CAP = {float(info.max * info.eps)};",
            f"constexpr double KEPT_DISTANCE = {KEPT_DISTANCE};",
            f"constexpr bool DIAGONAL = {self.diagonal_dtype is not None:d};",
            f"constexpr bool BOUNDED = {self.bounded:d};",
        ]
        return "\n".join([*lines, SOURCE])

    def found_dtype(self) -> Any:
        rows = max(self.pairs, 1)
        sums, row = ([(name, float) for name in field_names(kind)] for kind in ("Sums", "RowSums"))
        return np.dtype([*sums, ("rows", row, (rows,)), ("gram", float, (rows * (rows + 1) // 2,))])

    def turning_dtype(self) -> Any:
        weights = [(name, self.dtype) for name in field_names("Weights")]
        return np.dtype(
            weights + [(k, self.dtype, (max(self.pairs, 1),)) for k in ("of_s", "of_y")]
        )


@functools.cache
def raw_kernel(name: str, variant: Variant) -> Any:
    return cupy.RawKernel(variant.source(), name, OPTIONS)
