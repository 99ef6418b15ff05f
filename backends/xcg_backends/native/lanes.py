"""A tape that calls nothing, replayed on many members of a batch at once.

The members' state is an array of shape (blocks, rows, MEMBERS). A step is five numbers: an
operation, the slot of its result, and those of its operands. Five operations move numbers:

    UNIFORM slot, k     one that all members share    READ slot, column, table    from an input
    LOAD slot, row      from the state                WRITE column, slot          to the output
    STORE row, slot     to the state

SKIP passes over so many steps, unless some member of the block has the flag set.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xcg_backends import native
from xcg_backends.arrays import Array
from xcg_backends.native.lane_interpreter import interpret
from xcg_backends.native.recorder import Recorder, Step
from xcg_backends.native.sweeps import WIDTH, cpu_name
from xcg_backends.native.symbol import Op

MEMBERS = 32  # as in cpp/block.hpp
STAGE_ROW, ID_ROW, FIRST_TRIAL_ROW = 0, 1, 2  # of the state; the stage is 0 while a member runs
MOVED_AT_ONCE = 4096  # members; a copy of the whole state could double the memory
FEW_MEMBERS = 8  # up to here, scalars for each are quicker than arrays for all
BLOCKS_AT_ONCE = 512  # for NumPy, whose registers should stay in the cache


class LaneTape(NamedTuple):
    steps: Array
    registers: int
    uniforms: Array  # it begins with places for the numbers that each solve brings

    def with_numbers(self, numbers: tuple[float, ...]) -> "LaneTape":
        return self._replace(uniforms=np.concatenate((numbers, self.uniforms[len(numbers) :])))

    def on_loaded_rows(self) -> tuple["LaneTape", Array]:
        """The tape for a state that holds only the rows which it loads; and those rows."""
        # `.value`, since NumPy swallows a Ctrl-C that comes while it inspects an enum.
        steps, loads = self.steps.copy(), np.flatnonzero(self.steps[:, 0] == Op.LOAD.value)
        steps[loads, 2] = np.arange(len(loads))
        return self._replace(steps=steps), self.steps[loads, 2].astype(int)


def lane_tape(
    recorder: Recorder,
    numbers: list[int],
    inputs: tuple[list[int], list[int]],
    state: list[int],
    new_state: list[int],
    outputs: list[int],
) -> LaneTape:
    """The recorder's steps since its last tape. The lists hold registers.

    `numbers` are those that each solve brings, and `inputs` the columns of the two input tables.
    """
    sources = {r: (Op.LOAD, row, 0) for row, r in enumerate(state)}
    sources |= {r: (Op.READ, k, table) for table in (0, 1) for k, r in enumerate(inputs[table])}
    moves = [(Op.STORE, row, (r,)) for row, r in enumerate(new_state) if r != state[row]]
    moves += [(Op.WRITE, column, (r,)) for column, r in enumerate(outputs)]
    needed = {r for _, _, (r,) in moves}
    computed = list(_flat(recorder.take_steps(needed)))
    made = {result for op, result, _ in computed if op is not Op.SKIP}
    uniforms = list(dict.fromkeys([*numbers, *sorted(needed - made - sources.keys())]))

    # Each number is loaded just before its first use, and its slot is reused after its last. So the
    # registers of a block stay in the L1 cache.
    fetched, steps, skip_end = set[int](), list[tuple[Op, int, tuple[int, ...]]](), 0
    for k, step in enumerate([*computed, (Op.COPY, -1, tuple(r for _, _, (r,) in moves))]):
        if k >= skip_end:
            skip_end = k + 1 + step[1] * (step[0] is Op.SKIP)
            used = [r for _, _, operands in [step, *computed[k + 1 : skip_end]] for r in operands]
            wanted = [r for r in dict.fromkeys(used) if r in sources and r not in fetched]
            steps += [(sources[r][0], r, ()) for r in wanted]
            fetched.update(wanted)
        steps.append(step)
    steps[-1:] = moves

    last_use = {r: k for k, (_, _, operands) in enumerate(steps) for r in operands}
    slots = {r: k for k, r in enumerate(uniforms)}
    code, free, count = [[Op.UNIFORM, k, k, 0, 0] for k in slots.values()], list[int](), len(slots)
    for k, (op, to, operands) in enumerate(steps):
        words = sources[to][1:] if op in (Op.LOAD, Op.READ) else [slots[r] for r in operands]
        if op not in (Op.SKIP, Op.STORE, Op.WRITE):
            slots[to], count = (free.pop(), count) if free else (count, count + 1)
            to = slots[to]
        code.append([op, to, *words, 0, 0][:5])
        free += [slots[r] for r in set(operands) if last_use[r] == k and slots[r] >= len(uniforms)]
    values = np.array([recorder.registers[r] for r in uniforms])
    return LaneTape(np.array(code, np.uint32), max(count, 2), values)


def _flat(steps: list[Step]) -> Iterator[tuple[Op, int, tuple[int, ...]]]:
    for op, result, operands, _ in steps:
        inner = list(_flat(result)) if op is Op.SKIP else []
        yield op, len(inner) if op is Op.SKIP else result, operands
        yield from inner


class Lanes:
    """The reference interpreter, in NumPy. An exception never leaves a member's pass half done."""

    name = "reference"
    xp: Any = np
    device: Any = None
    idle_share = 0.0  # the share of finished members that may stay in the batch

    def prepared(self, tape: LaneTape) -> LaneTape:
        return tape

    def replay(self, tape: LaneTape, state: Array, count: int, *tables: Array) -> None:
        """On the first `count` members. The tables are two inputs and the output."""
        for first in range(0, count, BLOCKS_AT_ONCE * MEMBERS):
            end = min(count, first + BLOCKS_AT_ONCE * MEMBERS)
            blocks = state[first // MEMBERS : -(-end // MEMBERS)]
            rows = blocks.transpose(1, 0, 2).copy()
            with np.errstate(all="ignore"):
                flat = rows.reshape(len(rows), -1)[:, : end - first]
                if count > FEW_MEMBERS:
                    interpret(*tape, flat, [table[first:end].T for table in tables])
                else:
                    for k in range(count):
                        interpret(*tape, flat[:, k], [table[k] for table in tables])
            blocks[...] = rows.transpose(1, 0, 2)

    def run_pass(self, tape: LaneTape, state: Array, count: int, *tables: Array) -> int:
        """Returns how many of the members have finished."""
        self.replay(tape, state, count, *tables)
        return int(np.count_nonzero(self.row(state, STAGE_ROW, count)))

    def row(self, state: Array, row: int, count: int) -> Array:
        """On the host."""
        return state[: -(-count // MEMBERS), row].reshape(-1)[:count]

    def write_terminations(self, tape: LaneTape, state: Array, places: Array, table: Array) -> None:
        """Replays the tape on the members at these places. Each writes the row for its id."""
        tape, rows = tape.on_loaded_rows()
        for k in range(0, len(places), MOVED_AT_ONCE):
            part = places[k : k + MOVED_AT_ONCE]
            padded = np.resize(part, (-(-len(part) // MEMBERS), 1, MEMBERS))
            offsets = padded // MEMBERS * state[0].size + padded % MEMBERS
            found = np.empty((len(part), table.shape[1]))
            gathered = state.reshape(-1)[offsets + MEMBERS * rows[:, None]]
            self.replay(tape, gathered, len(part), found, found, found)
            table[state[part // MEMBERS, ID_ROW, part % MEMBERS].astype(int)] = found

    def move(self, state: Array, trials: Array, to: Array, origin: Array) -> None:
        """Copy members from some places to others."""
        for k in range(0, len(to), MOVED_AT_ONCE):
            a, b = to[k : k + MOVED_AT_ONCE], origin[k : k + MOVED_AT_ONCE]
            state[a // MEMBERS, :, a % MEMBERS] = state[b // MEMBERS, :, b % MEMBERS]
        trials[to] = trials[origin]

    def release(self) -> None:
        """Let go of any threads."""


class NativeLanes(Lanes):
    def __init__(self) -> None:
        threads = native.thread_limit()
        self.name, self._core = cpu_name(threads), native.core.BatchInterpreter(threads, WIDTH)

    def replay(self, tape: LaneTape, state: Array, count: int, *tables: Array) -> None:
        self._core.replay(*tape, state, count, *tables)

    def release(self) -> None:
        self._core.release()
