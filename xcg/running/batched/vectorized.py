"""A batch of small members, which all replay one tape in SIMD lanes or GPU threads."""

import numpy as np

from xcg.algorithm.iteration.budget import Budget
from xcg.algorithm.iteration.plan import LoopParameters
from xcg.algorithm.objective.differences import DifferenceRequest
from xcg.algorithm.status import Status
from xcg.running.batched.members import TERMINATION_COLUMNS, Members, request_from
from xcg.running.batched.recording import LaneRecording, uniforms
from xcg_backends.arrays import Array
from xcg_backends.native.lanes import MEMBERS, STAGE_ROW, Lanes, LaneTape


class VectorizedMembers(Members):
    """The running members come first in the state.

    Each holds its own id there. So if an exception interrupts a move and leaves a member in two
    places, it still ends in one row of the table.
    """

    def __init__(
        self,
        recording: LaneRecording,
        parameters: LoopParameters,
        budget: Budget,
        lanes: Lanes,
        start: list[Array],
    ) -> None:
        """`start` holds x0, and then any lower and upper bounds, with a row for each member."""
        self.xp, self._lanes, self._recording = lanes.xp, lanes, recording
        self._uniforms, self._dtype = (parameters, budget), start[0].dtype
        self.running, self._size = count, size = start[0].shape
        self.ids, self.table = np.arange(count), self._empty(count, TERMINATION_COLUMNS + 2 * size)
        self._state = self._empty(-(-count // MEMBERS), recording.rows, MEMBERS)
        self._pass, self._end = self._tape(recording.one_pass), self._tape(recording.end)

        self.trials = self._empty(count, size, dtype=self._dtype)
        flat = self.xp.reshape(self.xp.concat(start, axis=1), (-1,))  # in C's order
        ids = self.xp.asarray(1.0 * self.ids[:, None], device=lanes.device)
        inputs = ids, flat.reshape(count, -1)
        lanes.replay(self._tape(recording.begin), self._state, count, *inputs, self.trials)

    def advance(self, values: Array, gradients: Array) -> None:
        count = len(self.ids)
        self.trials = self._empty(count, self._size, dtype=self._dtype)
        tables = values, gradients, self.trials
        finished = self._lanes.run_pass(self._pass, self._state, count, *tables)
        self.running = count - finished
        if finished > self._lanes.idle_share * count:
            self._drop(self._lanes.row(self._state, STAGE_ROW, count) != 0)

    def request(self) -> DifferenceRequest:
        table = self._empty(len(self.ids), len(DifferenceRequest.__annotations__))
        tape = self._tape(self._recording.request)
        self._lanes.replay(tape, self._state, len(table), table, table, table)
        return request_from(table)

    def stop(self, reason: Status) -> None:
        end, places = self._tape(self._recording.end, reason), np.arange(len(self.ids))
        if len(places):
            self._lanes.write_terminations(end, self._state, places, self.table)

    def release(self) -> None:
        self._lanes.release()
        self._state = self.trials = None

    def _drop(self, has_finished: Array) -> None:
        """Removes the finished members, and moves the last ones into the gaps."""
        left, places = self.running, np.flatnonzero(has_finished)
        self._lanes.write_terminations(self._end, self._state, places, self.table)
        gaps, movers = places[places < left], left + np.flatnonzero(~has_finished[left:])
        if len(gaps):
            self._lanes.move(self._state, self.trials, gaps, movers)
        ids = self.ids[:left].copy()
        ids[gaps] = self.ids[movers]
        self.ids, self.trials = ids, self.trials[:left]

    def _tape(self, tape: LaneTape, reason: Status = Status.RUNNING) -> LaneTape:
        return self._lanes.prepared(tape.with_numbers(uniforms(*self._uniforms, reason)))

    def _empty(self, *shape: int, dtype: object = None) -> Array:
        return self.xp.empty(shape, dtype=dtype or self.xp.float64, device=self._lanes.device)
