"""Sweeps that do no work, but write each call to a tape; and how Python answers such a call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcg_backends.native.recorded_matrices import RecordedWorkspace
from xcg_backends.native.recorder import CallSite, Recorder
from xcg_backends.scalars import ZERO, Flag, Scalar
from xcg_backends.scalars.records import builder, flattened, named_leaves
from xcg_backends.sweeps import (
    Entries,
    GradientSummary,
    LargestEntries,
    SizeScaling,
    Storage,
    Trial,
    Update,
)
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import Sums, blank_sums


class RecordedSweeps:
    def __init__(
        self,
        recorder: Recorder,
        storage: Storage,
        bounded: bool,
        in_core: bool,
        size: int,
    ) -> None:
        """`in_core` says that the C++ holds any matrices. Only `entries` needs the size."""
        self._recorder, self._call, self._size = recorder, recorder.call, size
        self._matrices_in_core = storage.matrices * in_core
        self._sums = blank_sums(bounded, storage.pairs, storage.diagonal, storage.operator)

    def apply_operator(self, trial: Trial) -> None:
        self._call("apply_operator", {"trial": trial}, None)

    def apply_operator_at_iterate(self, at_best: Flag, scale: Scalar, bound_margin: Scalar) -> None:
        arguments = {"at_best": at_best, "scale": scale, "bound_margin": bound_margin}
        self._call("apply_operator_at_iterate", arguments, None)

    def measure(self, trial: Trial) -> Sums:
        return self._call("measure", {"trial": trial}, self._sums)

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        if self._matrices_in_core:
            return formula(RecordedWorkspace(self._recorder, self._matrices_in_core), given)
        arguments, blank = {"trial": trial, "given": given}, DenseStep(ZERO, ZERO, ZERO, ZERO)
        return self._call("run_dense", arguments, blank, formula=formula)

    def update(self, update: Update) -> None:
        self._call("update", {"update": update}, None)

    def set_step(self, step: Scalar) -> None:
        self._call("set_step", {"step": step}, None)

    def go_to_best(self, condition: Flag) -> None:
        self._call("go_to_best", {"condition": condition}, None)

    def restart(
        self, scale: Scalar, largest_g: Scalar, has_z: Flag, bound_margin: Scalar
    ) -> GradientSummary:
        arguments = {
            "scale": scale,
            "largest_g": largest_g,
            "has_z": has_z,
            "bound_margin": bound_margin,
        }
        return self._call("restart", arguments, GradientSummary(ZERO, ZERO, ZERO, ZERO))

    def scale_by_sizes(self, size_scaling: SizeScaling) -> None:
        self._call("scale_by_sizes", {"size_scaling": size_scaling}, None)

    def largest_entries(self) -> LargestEntries:
        return self._call("largest_entries", {}, LargestEntries(ZERO, ZERO))

    def entries(self, trial: Trial) -> Entries:
        return self._call("entries", {"trial": trial}, Entries(*np.zeros((6, self._size))))

    def trial_norm(self) -> Scalar:
        return self._call("trial_norm", {}, ZERO)

    def norm(self, at_best: Flag) -> Scalar:
        return self._call("norm", {"at_best": at_best}, ZERO)


def python_callee(site: CallSite) -> Callable[..., Sequence[float]]:
    """Returns a function that serves a tape's call with Python's sweeps."""
    name, build, outputs = site.name, builder(site.argument), list(site.outputs)

    def answer(sweeps: Any, *numbers: float) -> Sequence[float]:
        leaves = named_leaves(getattr(sweeps, name)(**build(iter(numbers)), **site.fixed))
        return flattened(leaves[path] for path in outputs)

    return answer
