"""What produced a row: a digest of xcg itself and of each file of the user's that was read."""

import functools
import hashlib
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

from xcg_backends import native
from xcg_benchmarks.errors import OWN_FOLDERS, is_users
from xcg_benchmarks.results.rows import ITSELF, Row
from xcg_benchmarks.running import platforms, user_code
from xcg_benchmarks.running.jobs import Job
from xcg_benchmarks.running.method_specs import own_search
from xcg_benchmarks.running.vector_files import is_file_name

SYSTEM_FOLDERS = (
    "/dev",
    "/etc",
    "/proc",
    "/sys",
    "/usr/lib",
    "/usr/share",
    "/lib",
    "/run",
    "/var/cache",
)
SWITCHES = ("XCG_NATIVE", "XCG_NUMBA", "XCG_NUM_THREADS", "XCG_CUPY_KERNELS")
SOURCE_SUFFIXES = (".py", ".cpp", ".hpp", ".cu")


def digest_of(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:12]
    except OSError:
        return "missing"


@functools.cache
def _digest_of_code() -> str:
    found = (file for folder in OWN_FOLDERS for file in sorted(folder.rglob("*")))
    digests = [digest_of(str(file)) for file in found if file.suffix in SOURCE_SUFFIXES]
    return "".join(digests) + platforms.versions() + native.LOAD_ERROR


def known_in_advance(job: Job) -> dict[str, str]:
    """The sources that a job names itself."""
    switches = [os.environ.get(name) for name in SWITCHES] + [str(job.as_written)]
    sources = {ITSELF: hashlib.sha256(f"{_digest_of_code()}{switches}".encode()).hexdigest()[:12]}
    case = job.case
    if user_code.is_reference(case.problem):
        sources[f"--jac for {case.problem}"] = case.jac or "none"
    files = [name for name in (case.start, case.lower, case.upper) if is_file_name(name)]
    files += [path for path in _modules_of(job) if path.endswith(".py")]
    return sources | {_short_name(Path(name).resolve()): _read(name) for name in files}


def why_outdated(row: Row, job: Job, timeout: float) -> str:
    """Why the row does not answer the job, or nothing."""
    recorded, now = row.digests(), known_in_advance(job)
    for name in (*now, *recorded):
        if recorded.get(name) != (now.get(name) or _read(name)):
            return "xcg or a library has changed" if name == ITSELF else f"{name} has changed"
    if row.status == "timeout":  # such a row cannot know what the user's code imported
        is_final = timeout <= (row.timeout or 0) and not _modules_of(job)
        return "" if is_final else "they timed out"
    if row.status in ("error", "out of memory"):
        return "they ended in an error"
    more = job.repeats > (row.repeats or 1) or (job.memory and row.peak_vectors is None)
    return "more is to be measured" if more or job.alone > row.alone else ""


def _modules_of(job: Job) -> list[str]:
    references = filter(
        user_code.is_reference, (job.case.problem, job.case.jac, job.method, own_search(job.method))
    )
    return [user_code.split_reference(reference)[0] for reference in references]


def _read(name: str) -> str:
    """`digest_of`, but once for each state of the file."""
    try:
        state = os.stat(name)
    except OSError:
        return "missing"
    return _digest_at(os.path.abspath(name), state.st_mtime_ns, state.st_ctime_ns, state.st_size)


@functools.lru_cache(maxsize=1024)
def _digest_at(path: str, *state: int) -> str:
    return digest_of(path)


def _short_name(file: Path) -> str:
    here = Path.cwd().resolve()
    return (file.relative_to(here) if file.is_relative_to(here) else file).as_posix()


class FileWatcher:
    """Notes each file of the user's as a worker first reads it, be it a module or data.

    A worker keeps what it has imported, so a job is given all files read so far. That can cause a
    needless rerun, but never a stale row.
    """

    def __init__(self) -> None:
        self._digests: dict[Path, str] = {}
        self._written: set[Path] = set()
        self._modules_before: set[str] = set()
        self._is_on = self._is_installed = False

    def start(self, job: Job) -> None:
        self._is_on = bool(_modules_of(job))
        if self._is_on and not self._is_installed:
            self._is_installed, self._modules_before = True, set(sys.modules)
            sys.addaudithook(self._on_event)

    def finish(self) -> dict[str, str]:
        was_on, self._is_on = self._is_on, False
        if not was_on:
            return {}
        for name in set(sys.modules) - self._modules_before:  # compiled ones are not opened
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if isinstance(file, str):
                self._note(Path(file))
        read = self._digests.items()
        return {_short_name(file): digest for file, digest in read if file not in self._written}

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not self._is_on or not isinstance(arguments[0], str | os.PathLike):
            return
        self._is_on = False  # taking a digest opens the file too
        try:
            path = os.fspath(arguments[0])
            if arguments[2] & (os.O_WRONLY | os.O_RDWR):
                self._written.add(Path(path).resolve())
            elif "__pycache__" not in path:
                self._note(Path(path))
            elif path.endswith(".pyc"):
                self._note(Path(importlib.util.source_from_cache(path)))
        except (OSError, ValueError, TypeError):  # the user's own call will report it
            pass
        finally:
            self._is_on = True

    def _note(self, path: Path) -> None:
        if "site-packages" in path.parts:
            return
        file = path.resolve()
        is_cache = not {".cache", ".cupy", ".config", ".nv"}.isdisjoint(file.parts)
        if file in self._digests or is_cache or any(map(file.is_relative_to, SYSTEM_FOLDERS)):
            return
        if is_users(file) and file.is_file():
            self._digests[file] = digest_of(str(file))


WATCHER = FileWatcher()
