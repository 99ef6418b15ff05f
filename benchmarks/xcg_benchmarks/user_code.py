"""Functions and arrays from the user's files."""

import functools
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from xcg_benchmarks.errors import UsageError, one_line

PREFIX = "_xcg_user_"


def is_reference(text: str) -> bool:
    return ".py:" in text or text.endswith(".py")


def split_reference(text: str) -> tuple[str, str]:
    """`model.py:objective` as the file and the rest."""
    stem, _, rest = text.partition(".py:")
    if not rest:
        raise UsageError(f"name a function in the file, as in {text.rstrip(':')}:objective")
    return f"{stem}.py", rest


def module_at(path: str) -> ModuleType:
    if not Path(path).is_file():
        raise UsageError(f"there is no file {path}")
    return _run(Path(path).resolve())


@functools.cache
def _run(file: Path) -> ModuleType:
    # Not under its own name, which could shadow a real package.
    spec = importlib.util.spec_from_file_location(PREFIX + file.stem, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(file.parent))  # for the modules beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise UsageError(f"{file.name} failed on import: {one_line(error)}") from error
    return module


def function_at(path: str, name: str) -> Any:
    function = getattr(module_at(path), name, None)
    if not callable(function):
        raise UsageError(f"{path} defines no function {name}")
    return function


def raised_inside(error: BaseException) -> bool:
    """Whether the error came through the user's file, so that its traceback is of use to them."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(PREFIX) for frame, _ in frames)


def load_array(path: str) -> Any:
    try:
        with open(path, "rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UsageError(
            f"{path} is not a .npy file of numbers (pickles are never loaded); "
            "write it with numpy.save"
        ) from error
    if array.dtype.kind not in "biufc" or not array.size:
        raise UsageError(f"{path} must hold numbers, but holds {array.size} of type {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
