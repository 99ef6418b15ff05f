"""Runs the items one at a time against the clock, and writes the results after each."""

import concurrent.futures
import json
import math
import time
from pathlib import Path
from typing import Any

from xcg.running.saving.atomic_write import replacing
from xcg_benchmarks.errors import note
from xcg_benchmarks.running.runner import BrokenWorker, Worker
from xcg_benchmarks.workstation.items import FAILED, SKIPPED, Call, Figures, performed

FORMAT = 1
TOTAL_SECONDS = 465.0  # which leaves time to start, and to end the workers, in eight minutes
ITEM_SECONDS = 90.0  # an item that takes longer has hung
NO_TIME = "no time was left for it"


class Session:
    """Each library has a process of its own, so a crash or a hang costs one item."""

    def __init__(self, path: Path, machine: dict[str, Any]) -> None:
        self.path, self.machine, self.items = path, machine, list[Figures]()
        self._workers: dict[str, Worker] = {}
        self._began, self._section, self._section_end = time.monotonic(), "", 0.0
        self.write()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def begin_section(self, title: str, end: float) -> None:
        """No item of this section starts later than `end`, as a share of the whole time."""
        self._section, self._section_end = title, end * TOTAL_SECONDS
        note(f"{self.seconds:3.0f} s: {title}")

    def start(self, backend: str) -> Worker:
        """It does not wait, so the first item's time includes the start, which may hang too."""
        worker = self._workers.setdefault(backend, Worker(backend))
        worker.start(keeps_state=True)
        return worker

    def run(self, backend: str, name: str, *call: Any, **labels: Any) -> Figures:
        began = self.seconds
        if began < self._section_end:
            found = self.ask(backend, call)
        else:
            found = {"outcome": SKIPPED, "reason": NO_TIME}
        return self.record(backend, name, labels | found | {"took": self.seconds - began})

    def ask(self, backend: str, call: Call, patience: float = ITEM_SECONDS) -> Figures:
        """Runs an item whatever the section's time, and records nothing."""
        if (left := TOTAL_SECONDS - self.seconds) <= 0:
            return {"outcome": SKIPPED, "reason": NO_TIME}
        worker = self.start(backend)
        try:
            found: Figures = worker.call(performed, (backend, call), min(left, patience))
            # After an error of CUDA's, every later call in that process fails too.
            if found["outcome"] != FAILED or "cuda" not in found["reason"].lower():
                return found
        except concurrent.futures.TimeoutError:
            found = {"outcome": FAILED, "reason": f"it had not ended after {patience:.0f} seconds"}
            if left < patience:
                found = {"outcome": SKIPPED, "reason": NO_TIME}
        except BrokenWorker as error:
            found = {"outcome": FAILED, "reason": "the process died"}
            if worker.was_killed(error):
                found = {"outcome": SKIPPED, "reason": "it does not fit: the system killed it"}
        worker.close()
        return found

    def record(self, backend: str, name: str, found: Figures) -> Figures:
        item = {"section": self._section, "backend": backend, "name": name} | found
        self.items.append({key: _rounded(value) for key, value in item.items()})
        self.write()
        return item

    def write(self, is_finished: bool = False) -> None:
        contents = {"format": FORMAT, "is_finished": is_finished, "seconds": round(self.seconds)}
        text = json.dumps(contents | self.machine | {"items": self.items}, indent=1)
        with replacing(self.path) as file:
            file.write(f"{text}\n".encode())

    def dismiss(self, backend: str) -> None:
        if worker := self._workers.pop(backend, None):
            worker.close()

    def close(self) -> None:
        for backend in list(self._workers):
            self.dismiss(backend)


def _rounded(value: Any) -> Any:
    """JSON has no NaN."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.10g}") if math.isfinite(value) else None
