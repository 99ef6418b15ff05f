"""Long NumPy arrays, used again once nothing refers to them.

The system takes back a long array when it is freed, and each page of a new one then costs a fault.
That can take as long as the sweep that fills it.
"""

import sys

import numpy as np

from xcg_backends.sweeps import Array

MOST_WATCHED = 8  # an objective may keep every point that it is given


class Buffers:
    def __init__(self, size: int, dtype: Array) -> None:
        self._size, self._dtype = size, dtype
        self._arrays = [np.empty(0)]
        self._unused = self._references(0)
        self._arrays.clear()

    def empty(self) -> Array:
        """Like `numpy.empty`. A view of an array, or a tensor made from it, keeps it in use."""
        for index in range(len(self._arrays)):
            if self._references(index) == self._unused:
                array = self._arrays.pop(index)
                if self._is_intact(array):
                    break
                return self.empty()
        else:
            array = np.empty(self._size, self._dtype)
        self._arrays = [*self._arrays[1 - MOST_WATCHED :], array]
        return array

    def _references(self, index: int) -> int:
        return sys.getrefcount(self._arrays[index])

    def _is_intact(self, array: Array) -> bool:
        """The objective may have reshaped its point in place, or locked it."""
        return bool(
            array.shape == (self._size,) and array.dtype == self._dtype and array.flags.writeable
        )
