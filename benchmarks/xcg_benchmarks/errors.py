"""Errors and notes that the command shows as one line."""

import importlib
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

import xcg
import xcg_backends
import xcg_problems

FAILED, WRONG_USE, INTERRUPTED = 1, 2, 130  # exit codes
OWN_FOLDERS = (
    *(
        Path(str(package.__file__)).resolve().parent
        for package in (xcg, xcg_backends, xcg_problems)
    ),
    Path(__file__).resolve().parent,
)
LIBRARY_FOLDERS = tuple(
    Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib")
)


class UsageError(ValueError):
    """The command cannot go on; the message names the cause and the way out."""


def note(text: str) -> None:
    print(f"xcg: {text}", file=sys.stderr, flush=True)


def require(module: str, package: str | None = None) -> Any:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise UsageError(f"this needs {package}: pip install {package}") from error


def is_users(file: Path) -> bool:
    """Whether the file is none of Python's, an installed library's or xcg's."""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return not (is_installed or any(map(file.is_relative_to, (*OWN_FOLDERS, *LIBRARY_FOLDERS))))


def place_in_users_code(error: BaseException) -> str:
    """The last file and line of the user's that the error came through, or nothing."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
    for name, line in reversed(places):
        if Path(name).is_file() and is_users(Path(name).resolve()):
            return f"{Path(name).name}, line {line}"
    return ""


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, UsageError):
        return text
    place = place_in_users_code(error)
    return f"{place}{': ' * bool(place)}{type(error).__name__}: {text}"[:400]
