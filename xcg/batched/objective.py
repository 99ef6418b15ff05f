"""The gate between a batch and the user's functions, which take a row for each member."""

import contextvars
from typing import Any

import array_api_compat
import numpy as np

from xcg.settings import Call
from xcg_backends.edge import Array
from xcg_backends.edge.host import CopyingEdge, HostEdge
from xcg_backends.edge.layout import is_library_array, namespace_of
from xcg_backends.edge.look_alikes import type_name

PASS_AS_DATA = (
    "an array with a row for each member must be passed in data=(...), which xcg cuts to match"
)


def rows_of(array: Array, numbers: Array) -> Array:
    if not is_library_array(array):
        return array.take(numbers, axis=0)
    xp = namespace_of(array)
    return xp.take(array, xp.asarray(numbers, device=array_api_compat.device(array)), axis=0)


class RowObjective:
    def __init__(self, edge: HostEdge, call: Call, data: tuple[Array, ...]) -> None:
        self.edge, self.functions, self.args, self.data = edge, call.functions, call.args, data
        self.members, *self.shape = edge.layout.shapes[0]
        self.value_bits = edge.precision.bits
        # User code keeps the caller's NumPy error settings, not the solver's.
        self._run = edge.guarded(contextvars.copy_context().run)
        self._rows: tuple[Array, tuple[Array, ...]] = None, ()

    def __call__(self, trials: Array, numbers: Array) -> tuple[Array, Array]:
        """f as a column and the gradients as rows, where the trials lie."""
        if numbers is not self._rows[0]:
            self._rows = numbers, ()  # the old rows go first
            self._rows = numbers, tuple(rows_of(array, numbers) for array in self.data)
        x = self.edge.upload(trials.reshape(len(trials), *self.shape))
        values, gradients = self.evaluate(x, (*self._rows[1], *self.args))
        self.value_bits = self.edge.layout.xp.finfo(values.dtype).bits
        return self._for_solver(values), self._for_solver(gradients)

    def evaluate(self, x: Array, given: tuple[Any, ...]) -> tuple[Array, Array]:
        fun, jac, _ = self.functions
        if callable(jac):  # each call gets a point of its own
            return self.values(self.call(fun, x * 1, given), x), self._gradients(
                self.call(jac, x, given), x
            )
        answer = self.call(fun, x, given)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(
                f"with jac=True, fun must return (f, gradient), not {type_name(answer)}"
            )
        return self.values(answer[0], x), self._gradients(answer[1], x)

    def call(self, function: Any, x: Array, given: tuple[Any, ...]) -> Any:
        try:
            return self._run(function, x, *given)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            if x.shape[0] != self.members:
                share = f"{x.shape[0]} of the {self.members} members"
                error.add_note(f"xcg: the objective was given {share}; {PASS_AS_DATA}.")
            raise

    def values(self, answer: Any, x: Array) -> Array:
        if isinstance(answer, tuple):
            raise TypeError(
                "f is a tuple; if that is (f, gradient), pass jac=True. A batch has no aux"
            )
        layout, count = self.edge.layout, x.shape[0]
        values = self._real(answer, "f")
        if tuple(values.shape) != (count, *[1] * (values.ndim - 1)):
            advice = "sum over every axis but the first, as in sum(r**2, axis=1)"
            raise ValueError(
                f"f has shape {tuple(values.shape)}, but must hold one value for each of the "
                f"{count} rows of x; {PASS_AS_DATA if count != self.members else advice}"
            )
        is_float = values.dtype in (layout.xp.float32, layout.xp.float64)
        return values if is_float else layout.cast(values, x.dtype)

    def _gradients(self, answer: Any, x: Array) -> Array:
        gradients = self._real(answer, "the gradient")
        if tuple(gradients.shape) != tuple(x.shape):
            raise ValueError(
                f"the gradient has shape {tuple(gradients.shape)}, but x has {tuple(x.shape)}; "
                "give each member a row, as stack([df_da, df_db], axis=1) does"
            )
        return self.edge.layout.cast(gradients, x.dtype)

    def _real(self, answer: Any, what: str) -> Array:
        layout = self.edge.layout
        if isinstance(answer, list | tuple):  # it could hold rows or columns
            raise TypeError(f"{what} must be one array, with a row for each member; use stack")
        array = layout.adopt(answer, what)
        if "complex" in str(array.dtype):
            raise TypeError(f"{what} is complex, but x0 is real; take .real")
        if (
            layout.device is not None
            and (device := array_api_compat.device(array)) != layout.device
        ):
            raise ValueError(
                f"{what} is on {device}, but x0 is on {layout.device}; keep them on one"
            )
        return array

    def _for_solver(self, array: Array) -> Array:
        edge = self.edge
        flat = edge.layout.xp.reshape(array, (-1,))
        if isinstance(edge, CopyingEdge):
            flat = edge.read(flat)
        elif edge.gpu is None:
            flat = np.require(flat, requirements=["C", "A"])
        elif not edge.gpu.is_contiguous(flat):
            flat = edge.copied(flat)
        return flat.reshape(array.shape[0], -1)
