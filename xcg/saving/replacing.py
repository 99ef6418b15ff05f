"""Writing a file so that a crash leaves the old one whole."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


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
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
