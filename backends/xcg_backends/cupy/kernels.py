"""The CUDA source for a kind of solve, and its compiled kernels."""

import functools
import re
from importlib import resources
from typing import Any, NamedTuple

import cupy
import numpy as np

from xcg_backends import native

OPTIONS = ("--std=c++17", "--fmad=false")  # see entry.hpp on fusing
C_TYPES = {32: "float", 64: "double"}
# For each kind of `MinorSweep` in kernels.hpp.
MINOR = "write_point", "write_free_gradient", "scale_by_sizes", "summary", "summary"
FEW_ROWS = 9  # all that `auto` stores by default; a launch copies the room for its rows too


@functools.cache
def source_of(name: str) -> str:
    """With the headers that it shares with the C++ pasted in."""
    files = resources.files("xcg_backends")
    text = files.joinpath("cupy", name).read_text()
    return re.sub(
        '#include "(.*)"', lambda line: files.joinpath("native", "cpp", line[1]).read_text(), text
    )


class Variant(NamedTuple):
    """What the kernels are compiled for. One module serves a whole solve."""

    bits: int
    diagonal_bits: int | None
    has_many_rows: bool
    bounded: bool
    float32_pairs: bool = False
    operator: bool = False

    @property
    def max_rows(self) -> int:
        return native.MAX_PAIRS if self.has_many_rows else FEW_ROWS

    def source(self) -> str:
        info = np.finfo(f"float{self.bits}")
        lines = [
            f"typedef {C_TYPES[self.bits]} T;",
            f"typedef {C_TYPES[self.diagonal_bits or self.bits]} Diagonal;",
            f"typedef {C_TYPES[32 if self.float32_pairs else self.bits]} Stored;",
            f"constexpr int MAX_ROWS = {self.max_rows};",
            f"constexpr T EPS = {float(info.eps)}, MAX_MOVE = {float(info.max * info.eps)};",
            f"constexpr bool DIAGONAL = {self.diagonal_bits is not None:d};",
            f"constexpr bool OPERATOR = {self.operator:d};",
            f"constexpr bool BOUNDED = {self.bounded:d};",
        ]
        return "\n".join([*lines, source_of("kernels.cu")])

    def compiled(self) -> dict[str, Any]:
        """For the current device, in the form that `gpu.hpp` takes."""
        module = cupy.RawModule(code=self.source(), options=OPTIONS)
        # A `RawKernel` looks its function up at each launch. The function itself is quicker.
        names = "measure", "join", "update_vectors", *MINOR
        kernels = {name: module.get_function(name).kernel for name in dict.fromkeys(names)}
        return kernels | {"minor": tuple(map(kernels.get, MINOR)), "max_rows": self.max_rows}
