"""Errors that the command shows as one line."""

import importlib
from typing import Any

FAILED, WRONG_USE, INTERRUPTED = 1, 2, 130  # exit codes


class UsageError(Exception):
    """The command cannot go on; the message names the cause and the way out."""


def require(module: str, package: str | None = None) -> Any:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise UsageError(f"this needs {package}: pip install {package}") from error


def one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, UsageError) else f"{type(error).__name__}: {text}"[:400]
