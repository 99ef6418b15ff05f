"""Access to the packages that ship the data."""

import importlib
from types import ModuleType


def data_module(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this problem's data ships with {package}: pip install {package}"
        ) from error
