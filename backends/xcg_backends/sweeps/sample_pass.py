"""The sweeps on seeded numbers, for checking one kind against another."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.scalars import FALSE, ONE, TRUE
from xcg_backends.scalars.records import flattened, named_leaves
from xcg_backends.scalars.small import SmallArray
from xcg_backends.sweeps import (
    BestPoint,
    DiagonalWeights,
    PairWeights,
    SizeScaling,
    Storage,
    Trial,
    Update,
    Weights,
)
from xcg_backends.sweeps.matrices import Formula

NO_BEST = BestPoint(FALSE, FALSE, FALSE)


def sample_pass(
    kind: Callable[..., Any],
    adapter: HostAdapter,
    storage: Storage,
    bounded: bool,
    spoil: Callable[[SmallArray], SmallArray] = np.asarray,
    formula: Formula | None = None,
) -> SmallArray:
    """Everything that the sweeps measure and write in a few passes, as one flat array.

    `spoil` may change the last gradient. A storage with matrices needs a `formula`. Arrays are made
    on the host, so that a device compiles nothing but the sweeps.
    """
    random, count = np.random.default_rng(0), storage.pairs

    def vector(change: Callable[[SmallArray], SmallArray] = np.asarray) -> Array:
        return adapter.from_coordinates(change(random.uniform(-1, 1, adapter.size)))

    def operator(g: Array) -> Array:
        """It mixes neighbours, and is not symmetric, so that the order of a product shows."""
        results.append(entries := adapter.read(g))
        return adapter.from_coordinates(entries + np.roll(entries, 1) / 2)

    box = Box(vector(lambda numbers: -abs(numbers)), adapter.from_coordinates(np.array(0.75)))
    sweeps = kind(adapter, vector(), box if bounded else None, storage, math.inf, operator)
    results: list[Any] = []

    def note(found: Any) -> None:
        results.append(np.array(flattened(leaf for _, leaf in sorted(named_leaves(found).items()))))

    def update(
        trial: Trial,
        accepted: bool,
        goes_on: bool,
        best: BestPoint = NO_BEST,
        new_line: bool = FALSE,
    ) -> None:
        weights = Weights(-0.3 * ONE, 0.1 * ONE, 0.2 * ONE, trial.use_diagonal)
        if count:
            by_s, by_y = random.uniform(-0.1, 0.1, (2, count))
            weights.pairs = PairWeights(by_s, by_y, 0.2 * ONE, 0.3 * ONE, count, 0.5 * ONE, 2 * ONE)
            if storage.operator:
                weights.pairs.of_z, weights.pairs.v_z = 1.5 * ONE, 0.4 * ONE
        if storage.diagonal:
            weights.diagonal = DiagonalWeights(0.8, 0.7, 0.6, 0.5, 0.01, 2.0)
        if storage.matrices:
            weights.use_matrices = TRUE
        sweeps.update(Update(trial, accepted, goes_on, weights, trial.step, best, new_line))
        results.extend(map(adapter.read, (sweeps.trial_point(), *sweeps.point(best.is_stored))))

    def measure(trial: Trial, change: Callable[[SmallArray], SmallArray] = np.asarray) -> None:
        gradient = vector(change)
        sweeps.receive(adapter.from_coordinates(np.array(random.random())), gradient)
        if storage.operator:
            sweeps.apply_operator(trial)
        note(sweeps.measure(trial))

    def restart(bound_margin: float) -> Any:
        if storage.operator:
            sweeps.apply_operator_at_iterate(FALSE, ONE, bound_margin)
        return sweeps.restart(ONE, ONE, TRUE & storage.operator, bound_margin)

    sweeps.receive(0.0, vector())
    update(Trial(0 * ONE, ONE, FALSE), TRUE, FALSE)
    trial = Trial(ONE / 2, ONE * 2, FALSE)
    restart(0 * ONE)
    sweeps.scale_by_sizes(SizeScaling(TRUE, ONE, ONE, ONE / 5, ONE, 0 * ONE, TRUE & bounded, FALSE))
    sweeps.set_step(trial.step)
    measure(trial)
    update(trial, FALSE, FALSE, new_line=TRUE)
    sweeps.scale_by_sizes(SizeScaling(TRUE, ONE, ONE, ONE, ONE, 0 * ONE, FALSE, TRUE))
    results.append(adapter.read(sweeps.trial_point()))
    for k, use_diagonal in enumerate((FALSE, FALSE, TRUE, TRUE, FALSE, FALSE)):
        if k in (0, 4):
            note(restart(ONE * k / 100))
            unit = ONE * (storage.diagonal and k == 4)
            sweeps.scale_by_sizes(
                SizeScaling(TRUE & (k == 4), ONE, ONE / 2, ONE / 5, ONE, unit, FALSE, FALSE)
            )
            sweeps.set_step(ONE / 2)
        trial = Trial(ONE / 2, ONE * 2, use_diagonal)
        if k == 3:  # a trial that is passed over, but is the best point
            measure(trial)
            update(trial, FALSE, FALSE, BestPoint(TRUE, FALSE, TRUE))
        measure(trial)
        if storage.matrices:
            note(sweeps.run_dense(formula, trial, TRUE & (k in (0, 4))))
        update(trial, TRUE, TRUE, BestPoint(FALSE, TRUE & (k == 1), TRUE & (k in (1, 3))))
        if storage.operator and k in (1, 3):
            sweeps.apply_operator_at_iterate(TRUE, ONE * 2, ONE / 10)
    note(sweeps.largest_entries())
    measure(trial, spoil)
    return np.concatenate(results)
