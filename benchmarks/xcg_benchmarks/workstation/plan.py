"""The items of `xcg doctor --full`, in order, and their sizes."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import xcg
from xcg_benchmarks.running.platforms import Platform
from xcg_benchmarks.running.solvers import sweeps_of
from xcg_benchmarks.workstation import agreement, batches, items, passes, races
from xcg_benchmarks.workstation.agreement import DTYPES, ON_DEVICE
from xcg_benchmarks.workstation.contests import RACES, Race
from xcg_benchmarks.workstation.items import FAILED, OK, SKIPPED, Call, Figures
from xcg_benchmarks.workstation.session import ITEM_SECONDS, TOTAL_SECONDS, Session

DEVICES, AGREEMENT, BITS, BANDWIDTH, EVALUATION, RACING, BATCHES = SECTIONS = (
    "devices", "agreement", "bits", "bandwidth", "evaluation", "races", "batches"
)  # fmt: skip
ENDS = 0.2, 0.65, 0.7, 0.76, 0.8, 0.9, 1.0  # a section has the time that earlier ones leave
ON_GPU, ON_CPU = ("cupy", "torch", "jax-gpu"), ("torch", "numpy", "jax-cpu")
COMPILED_BY = 0.45  # of the whole time
LIST_LENGTH = 20


class Sizes(NamedTuple):
    checked: int
    bits: int
    bandwidth: int
    evaluated: tuple[int, ...]
    members: tuple[int, ...]
    passes: int
    race_seconds: float
    shrink: int  # the divisor of each race's side
    most_cases: int | None = None  # of the races, and of the solves whose bandwidth is measured


SIZES = {
    # 300,000 entries are more than all CUDA blocks have threads. 1e7 are too many for any cache.
    "gpu": Sizes(300_000, 2**24, 10**7, tuple(10**k for k in range(1, 7)),
                 tuple(10**k for k in range(3, 7)), 60, 10.0, 1),
    "cpu": Sizes(30_000, 2**20, 10**6, tuple(10**k for k in range(1, 7)),
                 (10**3, 10**4), 30, 5.0, 4),
    "emulated": Sizes(ON_DEVICE, ON_DEVICE, ON_DEVICE, (ON_DEVICE,), (40,), 8, 0.5, 32, 2),
}  # fmt: skip


def described(on: Platform) -> Figures:
    x0, size = on.put(np.ones(ON_DEVICE)), SIZES[on.kind].bandwidth
    return {
        "sweeps": sweeps_of(xcg.method(), on, x0, None),
        "copy_gigabytes_per_second": passes.copy_bandwidth(on, size) / 1e9,
    }


def _kind(on: Platform) -> Figures:
    return {"device": on.device, "kind": on.kind}


class Plan:
    def __init__(self, session: Session, expected: set[str]) -> None:
        """The `expected` backends fail if they find no GPU."""
        self._session, self._expected = session, expected
        self._sizes: dict[str, Sizes] = {}  # of each backend that takes part, the fastest first

    def run(self) -> None:
        sections = (
            self._devices, self._agreement, self._bits, self._bandwidth, self._evaluation,
            self._races, self._batches,
        )  # fmt: skip
        for title, end, section in zip(SECTIONS, ENDS, sections, strict=True):
            self._session.begin_section(title, end)
            section()

    def _each_backend(self) -> Iterator[tuple[str, Sizes]]:
        for backend, sizes in self._sizes.items():
            yield backend, sizes
            self._release(backend)

    def _release(self, backend: str) -> None:
        if backend in ON_GPU:
            self._session.ask(backend, (items.release_memory,))

    def _devices(self) -> None:
        """Beside a GPU, NumPy alone stands for the CPU. Beside a stand-in, all sizes are small."""
        session, backends = self._session, list(dict.fromkeys(ON_GPU + ON_CPU))
        for backend in backends:  # side by side, since imports are slow
            session.start(backend)
        found = {backend: session.ask(backend, (_kind,)) for backend in backends}
        kinds = {backend: answer.get("kind") for backend, answer in found.items()}
        has_gpu, is_emulated = ("gpu" in kinds.values()), ("emulated" in kinds.values())
        for backend, answer in found.items():
            if has_gpu and kinds[backend] == "cpu" and backend != "numpy":
                answer = {"outcome": SKIPPED, "reason": "it runs only on the CPU"}
            if answer["outcome"] == SKIPPED and backend in self._expected:
                answer = answer | {"outcome": FAILED}
            if answer["outcome"] == OK:
                self._sizes[backend] = SIZES["emulated" if is_emulated else answer["kind"]]
                session.record(backend, "the device", answer | session.ask(backend, (described,)))
                continue
            session.dismiss(backend)
            if backend != "jax-cpu" or not has_gpu:
                session.record(backend, "the device", answer)

    def _race_list(self) -> list[Race]:
        """All entrants get the sizes of the fastest device."""
        sizes = next(iter(self._sizes.values()), SIZES["cpu"])
        shrunk = [race._replace(side=max(race.side // sizes.shrink, 4)) for race in RACES]
        return shrunk[: sizes.most_cases]

    def _entrants(self, backend: str, race: Race) -> list[str]:
        """A laptop would spend all its time compiling, so JAX on the CPU has only two races."""
        is_left_out = backend == "jax-cpu" and race not in self._race_list()[:2]
        return [] if is_left_out else races.entrants_for(backend, race)

    def _evaluated(self, backend: str) -> list[tuple[int, int]]:
        """Each size and count of arrays. JAX must compile for each, so it gets few."""
        sizes = self._sizes[backend].evaluated
        if backend.startswith("jax"):
            return [(size, 1) for size in (sizes[::-2] if backend in ON_GPU else sizes[-3:][:1])]
        return [pair for pair in itertools.product(sizes, (1, LIST_LENGTH)) if pair[0] >= pair[1]]

    def _programs(self, backend: str) -> list[Call]:
        """All that JAX must compile."""
        sizes, checks = self._sizes[backend], agreement.CHECKS
        names = [name for name in agreement.names_for(backend) if checks[name].compiles_loop]
        return [
            *((agreement.solved, name, sizes.checked) for name in names),
            *(
                (races.warmed_up, race, name)
                for race in self._race_list()
                for name in self._entrants(backend, race)
            ),
            *((passes.compiled_passes, n, sizes.passes) for n, _ in self._evaluated(backend)),
            (passes.final_bits, sizes.bits),
        ]

    def _agreement(self) -> None:
        """Nothing is timed here, so JAX compiles meanwhile."""
        session, jax = self._session, [name for name in self._sizes if name.startswith("jax")]
        for backend in jax:
            session.run(backend, "start compiling", items.begin, self._programs(backend))
        self._checks([backend for backend in self._sizes if backend not in jax])
        for backend in jax:
            began = session.seconds
            seconds = max(COMPILED_BY * TOTAL_SECONDS - began, 0)
            found = session.ask(backend, (items.wait_for_all, seconds), seconds + ITEM_SECONDS)
            session.record(backend, "finish compiling", found | {"took": session.seconds - began})
        self._checks(jax)

    def _checks(self, backends: list[str]) -> None:
        """The backends take turns, so that a slow one does not use up another's time."""
        for name, backend in itertools.product(agreement.CHECKS, backends):
            if name in agreement.names_for(backend):
                size = self._sizes[backend].checked
                self._session.run(backend, name, agreement.compared, name, size)

    def _bits(self) -> None:
        for backend, sizes in self._each_backend():
            self._session.run(backend, "the same bits", passes.same_bits, sizes.bits)

    def _bandwidth(self) -> None:
        for backend, sizes in self._each_backend():
            solves = list(itertools.product(passes.SOLVES, DTYPES))
            for name, dtype in solves[: 1 if backend.startswith("jax") else sizes.most_cases]:
                call = passes.bandwidth_shares, name, dtype, sizes.bandwidth, sizes.passes
                self._session.run(backend, f"{name} in {dtype}", *call)

    def _evaluation(self) -> None:
        for backend, sizes in self._each_backend():
            for size, arrays in self._evaluated(backend):
                name = f"n = {size:,}" + f" in {arrays} arrays" * (arrays > 1)
                self._session.run(backend, name, passes.evaluation_time, size, arrays, sizes.passes)

    def _races(self) -> None:
        session = self._session
        for race in self._race_list() if self._sizes else ():
            first, sizes = next(iter(self._sizes.items()))
            call = races.target_for, race, 2 * sizes.race_seconds
            found = session.run(first, "the target", *call, race=race.title)
            for backend, sizes in self._each_backend() if found["outcome"] == OK else ():
                goal = races.Goal(found["target"], sizes.race_seconds)
                for name in self._entrants(backend, race):
                    entry = races.raced, race, name, goal, found["least"]
                    session.run(backend, name, *entry, race=race.title)

    def _batches(self) -> None:
        """The small ones on every backend come first, in case time runs out."""
        for members in sorted({count for sizes in self._sizes.values() for count in sizes.members}):
            for backend, sizes in self._each_backend():
                if members in sizes.members:
                    self._session.run(backend, f"{members:,} members", batches.timed_batch, members)
