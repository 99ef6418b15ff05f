"""Sweeps that do no work, but write each call to a tape; and how Python answers such a call."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcg_backends.native.recorded_matrices import RecordedWorkspace
from xcg_backends.native.recorder import CallSite, Recorder
from xcg_backends.scalars import ZERO
from xcg_backends.scalars.records import builder, flattened, named_leaves
from xcg_backends.sweeps import Entries, GradientSummary, LargestEntries, Storage, Sweeps, Trial
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import blank_sums


class RecordedSweeps:
    """It has every method of `Sweeps`."""

    def __init__(
        self, recorder: Recorder, storage: Storage, bounded: bool, in_core: bool, size: int
    ) -> None:
        """`in_core` says that the C++ holds any matrices. Only `entries` needs the size."""
        self._recorder, self._matrices_in_core = recorder, storage.matrices * in_core
        self._blank_answers = {
            "measure": blank_sums(bounded, storage.pairs, storage.diagonal, storage.operator),
            "restart": GradientSummary(ZERO, ZERO, ZERO, ZERO),
            "largest_entries": LargestEntries(ZERO, ZERO),
            "entries": Entries(*np.zeros((6, size))),
            "trial_norm": ZERO,
            "norm": ZERO,
        }

    def __getattr__(self, name: str) -> Any:
        _, *parameters = inspect.signature(getattr(Sweeps, name)).parameters
        return lambda *given: self._recorder.call(
            name, dict(zip(parameters, given, strict=True)), self._blank_answers.get(name)
        )

    def run_dense(self, formula: Formula, trial: Trial, given: Any) -> DenseStep:
        if self._matrices_in_core:
            return formula(RecordedWorkspace(self._recorder, self._matrices_in_core), given)
        arguments, blank = {"trial": trial, "given": given}, DenseStep(ZERO, ZERO, ZERO, ZERO)
        return self._recorder.call("run_dense", arguments, blank, formula=formula)


def python_callee(site: CallSite) -> Callable[..., Sequence[float]]:
    """Returns a function that serves a tape's call with Python's sweeps."""
    name, build, outputs = site.name, builder(site.argument), list(site.outputs)

    def answer(sweeps: Any, *numbers: float) -> Sequence[float]:
        leaves = named_leaves(getattr(sweeps, name)(**build(iter(numbers)), **site.fixed))
        return flattened(leaves[path] for path in outputs)

    return answer
