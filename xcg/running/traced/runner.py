"""Compiles, caches and runs a program. Outside `jit`, it runs in pieces so that Ctrl-C is seen."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from xcg.algorithm.iteration.state import PASS, RESTART, SWITCH_MEMORY
from xcg.algorithm.status import Status
from xcg.running.traced.program import Carry, Inputs, Outcome, Program
from xcg_backends.arrays.layout import is_traced
from xcg_backends.jax.host_calls import Pauses
from xcg_backends.jax.staging import is_ref, is_under_jit, kept_if_safe

INTERRUPTED = Status.INTERRUPTED.value
KEPT_PROGRAMS = 16
MAX_BATCHED_ENTRIES = 2**24  # of the matrices that a batch may set aside for later
PIECE_SECONDS = 0.25  # how long Ctrl-C may have to wait
SHARED_PIECE = 16  # evaluations; several processes must agree, so they cannot go by the clock


class Runner:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._whole = jax.jit(program.run if program.later is None else _batchable(program))
        self._start, self._finish = jax.jit(program.start), jax.jit(program.finish)
        self._take_over = jax.jit(program.take_over)
        self._advance = jax.jit(program.advance, donate_argnums=1)

    def __call__(
        self,
        inputs: Inputs,
        deadline: float | None,
        on_interruption: Callable[..., None],
        pauses: Pauses | None = None,
    ) -> Outcome:
        """`on_interruption` gets an exception, and a function that gives the outcome so far."""
        if is_traced(inputs) or is_under_jit():
            outcome: Outcome = self._whole(inputs)
            return outcome
        # NumPy's arrays would be sent to the device again for each piece.
        inputs = jax.tree.map(lambda a: a if is_ref(a) else jax.numpy.asarray(a), inputs)
        return self._in_pieces(inputs, self._start(inputs), deadline, on_interruption, pauses)

    def _in_pieces(
        self,
        inputs: Inputs,
        carry: Carry,
        deadline: float | None,
        on_interruption: Callable[..., None],
        pauses: Pauses | None,
    ) -> Outcome:
        """Python sees Ctrl-C between two pieces. A larger memory is compiled only when needed."""
        is_one_process = jax.process_count() == 1
        length = 1 if is_one_process else SHARED_PIECE
        saved: Any = None

        def so_far() -> Any:
            """A piece consumes its carry, and Ctrl-C may come before the new one is stored."""
            is_lost = any(leaf.is_deleted() for leaf in jax.tree.leaves(carry))
            return saved if is_lost else self._finish(inputs, carry, INTERRUPTED)

        try:
            while (stage := _stage_of(carry)) in (PASS, RESTART):
                began, njev = time.monotonic(), int(carry.state.counts.njev)
                if deadline is not None and began >= deadline and njev > 0:
                    late: Outcome = self._finish(inputs, carry, Status.MAX_TIME.value)
                    return late
                saved = self._finish(inputs, carry, INTERRUPTED)
                carry = self._advance(inputs, carry, np.int32(njev + length))
                jax.block_until_ready(carry)
                if pauses is not None:
                    carry.is_stopped = pauses.resumed(carry.is_stopped)
                if is_one_process:
                    now = time.monotonic()
                    left = PIECE_SECONDS if deadline is None else min(PIECE_SECONDS, deadline - now)
                    growth = min(left / max(now - began, 1e-6), 8)
                    length = min(max(int(length * growth), 1), 2**20)
        except BaseException as error:
            on_interruption(error, so_far)
            raise
        if stage == SWITCH_MEMORY and self._program.later is not None:
            later = runner(self._program.later)
            taken_over = later._take_over(inputs, carry)
            return later._in_pieces(inputs, taken_over, deadline, on_interruption, pauses)
        outcome: Outcome = self._finish(inputs, carry, Status.RUNNING.value)
        return outcome


runner = kept_if_safe(Runner, KEPT_PROGRAMS)


def _stage_of(carry: Carry) -> int | None:
    return None if carry.is_stopped else int(carry.state.stage)


def _batchable(program: Program) -> jax.custom_batching.custom_vmap:
    run = jax.custom_batching.custom_vmap(program.run)

    @run.def_vmap
    def run_batch(
        members: int, are_batched: list[Inputs], inputs: Inputs
    ) -> tuple[Outcome, Outcome]:
        """A large batch stays with L-BFGS, or each member would hold matrices in reserve."""
        is_large = members * inputs.x0[0].shape[-1] ** 2 > MAX_BATCHED_ENTRIES
        chosen = program.without_switch() if is_large else program
        axes = jax.tree.map(lambda flag: 0 if flag else None, are_batched[0])
        out_axes = Outcome(0, 0, 0, 0, 0, receipt=None)  # type: ignore[arg-type]
        outcome = jax.vmap(chosen.run, (axes,), out_axes, axis_size=members)(inputs)
        flags = jax.tree.map(lambda _: True, outcome)
        flags.receipt = None if outcome.receipt is None else False
        return outcome, flags

    return run
