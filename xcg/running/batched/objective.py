"""Calls a batch's objective, which takes a row for each member, and checks what it returns."""

import contextvars
import re
import warnings
from typing import Any

import array_api_compat
import numpy as np

from xcg.call.settings import Call
from xcg.running.batched.inputs import with_nan_for_mask
from xcg_backends.arrays import Array
from xcg_backends.arrays.host import CopyingAdapter, HostAdapter
from xcg_backends.arrays.labels import labels_of, refuse_other_orders
from xcg_backends.arrays.layout import entries_at, namespace_of

PASS_AS_DATA = (
    "an array with a row for each member must be passed in data=(...), which xcg cuts to match"
)
ROWS_IN_ARGS = (
    "xcg: equal rows of x got different values of f, so the objective seems to match rows by their "
    "place. Those places have changed, and members may now be fitted to the data of others: "
    f"{PASS_AS_DATA}"
)
SHAPE_WORDS = re.compile("shape|broadcast|size|dimension|length|longer|shorter", re.IGNORECASE)


def rows_of(array: Array, ids: Array) -> Array:
    if type(array) is np.ndarray and array.flags.c_contiguous and array.flags.aligned:
        return array.take(ids, axis=0)  # quicker, but of any other array it first copies the whole
    if isinstance(array, np.ndarray):  # the layout stays, so that NumPy sums in the same order
        is_by_columns = 0 < abs(array.strides[0]) < abs(array.strides[-1])
        return np.asanyarray(array[ids], order="F" if is_by_columns else "C")
    if array_api_compat.is_jax_array(array):
        return entries_at(array, (ids,))
    xp = namespace_of(array)
    return xp.take(array, xp.asarray(ids, device=array_api_compat.device(array)), axis=0)


class RowObjective:
    def __init__(self, adapter: HostAdapter, call: Call, data: tuple[Array, ...]) -> None:
        self.adapter, self.data = adapter, data
        self.functions, self.args = call.functions, call.args
        self.members, *self.shape = adapter.layout.shapes[0]
        self.value_bits = adapter.precision.bits
        # User code keeps the caller's NumPy error settings, not the solver's.
        self._run = adapter.guarded(contextvars.copy_context().run)
        self.ids = np.arange(self.members)  # of the members whose rows the objective has now
        self._current_data = data
        self._args_may_hold_rows = any(_holds_rows(arg, self.members) for arg in self.args)

    def __call__(self, trials: Array, ids: Array, is_pass: bool = True) -> tuple[Array, Array]:
        """Returns f as a column, and any gradients as rows, on the device of the trials.

        `is_pass` marks the first call of a pass, which is for all the running members.
        """
        if self._args_may_hold_rows and len(ids) < self.members:
            self._args_may_hold_rows = False
            self._warn_if_args_hold_rows(trials, int(ids[0]))
        return self._answer(trials, ids, is_pass)

    def _answer(self, trials: Array, ids: Array, is_pass: bool = True) -> tuple[Array, Array]:
        if ids is not self.ids and not np.array_equal(ids, self.ids):
            self.ids, self._current_data = np.arange(0), ()  # free the old rows first
            self._current_data = tuple(rows_of(array, ids) for array in self.data)
        self.ids = ids
        x = self.adapter.upload(trials.reshape(len(trials), *self.shape))
        values, gradients = self.evaluate(x, (*self._current_data, *self.args))
        self.value_bits = self.adapter.layout.xp.finfo(values.dtype).bits
        return self._for_solver(values), None if gradients is None else self._for_solver(gradients)

    def _warn_if_args_hold_rows(self, trials: Array, member_id: int) -> None:
        """Warns if the objective matches the rows of x to rows of `args` by position.

        Something in `args` is as long as the batch, perhaps by chance. To find out, one member is
        copied into every row, and the values of f are compared.
        """
        copies = rows_of(trials, np.zeros(self.members, int))
        column, _ = RowObjective._answer(self, copies, np.full(self.members, member_id))
        values = self.adapter.read(column[:, 0])
        if not np.allclose(values, values[0], rtol=1e-4, atol=0, equal_nan=True):
            warnings.warn(ROWS_IN_ARGS, RuntimeWarning, stacklevel=2)

    def evaluate(self, x: Array, given: tuple[Any, ...]) -> tuple[Array, Array]:
        fun, jac, _ = self.functions
        if jac is None or isinstance(jac, str):
            return self.values(self.call(fun, x, given), x), None
        if callable(jac):  # each call gets a point of its own
            values = self.values(self.call(fun, x * 1, given), x)
            return values, self._gradients(self.call(jac, x, given), x)
        f, gradients = self.functions.pair(self.call(fun, x, given))
        return self.values(f, x), self._gradients(gradients, x)

    def call(self, function: Any, x: Array, given: tuple[Any, ...]) -> Any:
        try:
            return self._run(function, x, *given)
        except Exception as error:
            if not np.array_equal(self.ids, np.arange(self.members)):
                listed = np.array2string(self.ids, separator=", ", threshold=500, edgeitems=20)
                text = str(error)
                clashes = SHAPE_WORDS.search(text) and (f"{self.members}" in text or "zip" in text)
                advice = f"; {PASS_AS_DATA}" if clashes else ""
                error.add_note(f"xcg: the rows of x were, in turn, the members {listed}{advice}.")
            raise

    def values(self, answer: Any, x: Array) -> Array:
        if isinstance(answer, tuple):
            raise TypeError(
                "f is a tuple; if that is (f, gradient), pass jac=True. A batch has no aux"
            )
        layout, count = self.adapter.layout, x.shape[0]
        values = self._real(answer, "f")
        if _squeezed(values.shape) != _squeezed((count,)):
            advice = "sum over every axis but the first, as in sum(r**2, axis=1)"
            raise ValueError(
                f"f has shape {tuple(values.shape)}, but must hold one value for each of the "
                f"{count} rows of x; {PASS_AS_DATA if count != self.members else advice}"
            )
        is_float = values.dtype in (layout.xp.float32, layout.xp.float64)
        return layout.xp.reshape(values if is_float else layout.cast(values, x.dtype), (count,))

    def _gradients(self, answer: Any, x: Array) -> Array:
        gradients = self._real(answer, "the gradient")
        is_squeezed = gradients.ndim < x.ndim and _squeezed(gradients.shape) == _squeezed(x.shape)
        if tuple(gradients.shape) != tuple(x.shape) and not is_squeezed:
            raise ValueError(
                f"the gradient has shape {tuple(gradients.shape)}, but x has {tuple(x.shape)}; "
                "give each member a row, as stack([df_da, df_db], axis=1) does"
            )
        layout = self.adapter.layout
        return layout.xp.reshape(layout.cast(gradients, x.dtype), x.shape)

    def _real(self, answer: Any, what: str) -> Array:
        layout = self.adapter.layout
        if isinstance(answer, list | tuple):  # it could hold rows or columns
            raise TypeError(f"{what} must be one array, with a row for each member; use stack")
        if layout.labels[0]:  # the rows of an answer are those of x, whatever their labels
            refuse_other_orders({"x0": layout.labels[0][1:], what: labels_of(answer)[1:]})
        array = layout.adopt(with_nan_for_mask(answer), what)
        if "complex" in str(array.dtype):
            raise TypeError(f"{what} is complex, but x0 is real; take .real")
        device = None if layout.device is None else array_api_compat.device(array)
        if device != layout.device:
            raise ValueError(
                f"{what} is on {device}, but x0 is on {layout.device}; keep them on one"
            )
        return array

    def _for_solver(self, array: Array) -> Array:
        adapter = self.adapter
        flat = adapter.layout.xp.reshape(array, (-1,))
        if isinstance(adapter, CopyingAdapter):
            flat = adapter.read(flat)
        elif adapter.gpu is None:
            flat = np.require(flat, requirements=["C", "A"])
        elif not adapter.gpu.is_contiguous(flat):
            flat = adapter.copied(flat)
        return flat.reshape(array.shape[0], -1)


def _squeezed(shape: Any) -> list[int]:
    return [length for length in shape if length != 1]


def _holds_rows(arg: Any, members: int) -> bool:
    """Whether it, or anything in it, has an item for each member."""
    if hasattr(arg, "shape"):
        return members in tuple(arg.shape)
    if not isinstance(arg, dict | list | tuple | range):
        return False
    items = arg.values() if isinstance(arg, dict) else arg
    return len(arg) == members or any(_holds_rows(item, members) for item in items)
