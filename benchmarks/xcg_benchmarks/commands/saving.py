"""Keeps the answer of a solve from being lost."""

import os
import tempfile
from pathlib import Path
from typing import Any

from xcg.running.saving.atomic_write import FileInUse, replacing, with_retries
from xcg_benchmarks.errors import UsageError, note
from xcg_benchmarks.running.vector_files import write_array


def check_writable(path: Path) -> None:
    """Fail now, and not after the work."""
    if path.is_dir():
        raise UsageError(f"{path} is a folder; give a file name")
    if path.exists() and not path.is_file():  # a device or a pipe
        return
    try:
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            pass
    except OSError as error:
        raise UsageError(
            f"{path} cannot be written ({error.strerror}); choose another folder"
        ) from error


def write_text(path: Path, text: str) -> None:
    with_retries(lambda: path.write_text(text, encoding="utf-8"))


def save(x: Any, path: Path) -> Path:
    """Saves x to the path or, failing that, to another folder. Returns where it went."""
    try:
        _write(x, path)
        return path
    except FileInUse as error:
        note(str(error))
        return error.spare
    except OSError as error:
        cause = error.strerror or str(error)
    for folder in (Path.cwd(), Path(tempfile.gettempdir()), Path.home()):
        spare = folder / f"xcg-{os.getpid()}-{path.name}"
        try:
            _write(x, spare)
        except OSError:
            continue
        note(f"{path} could not be written ({cause}), so x is saved in {spare}")
        return spare
    raise UsageError(f"x could not be saved in {path} ({cause}), nor in any other folder")


def _write(x: Any, path: Path) -> None:
    is_special = path.exists() and not path.is_file()
    with path.open("wb") if is_special else replacing(path) as file:
        write_array(x, file, path.suffix)
