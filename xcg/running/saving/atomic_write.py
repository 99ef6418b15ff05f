"""Writing a file so that a crash leaves the old one whole."""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)  # seconds between tries
_spares: dict[Path, Path] = {}  # each is deleted once its target has been written


class FileInUse(PermissionError):
    """Windows cannot replace a file that is open. The new contents are in `spare`."""

    spare: Path


def with_retries(action: Callable[[], object]) -> None:
    """A virus scanner or a reader may hold a file for a moment."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            action()
            return
        time.sleep(pause)
    action()


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of the one at `path` once it is whole and on the disk."""
    target = Path(os.fsdecode(path)).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"there is no folder {target.parent} for {target.name}; make it first"
        )
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is a folder or a device; give the name of a file")
    draft = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        _move(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _move(draft: Path, target: Path) -> None:
    spare = target.with_name(f"{target.stem[:100]}-new-{os.getpid()}{target.suffix[:20]}")
    try:
        with_retries(lambda: os.replace(draft, target))
    except PermissionError as error:
        os.replace(draft, spare)
        in_use = FileInUse(
            f"{target} cannot be replaced; if another program has it open, close it. "
            f"The new contents are in {spare}"
        )
        in_use.spare = _spares[target] = spare
        raise in_use from error
    if target in _spares:
        with contextlib.suppress(OSError):
            _spares.pop(target).unlink()
