"""The .npz file: a format version, a description in JSON, and arrays of floats. No pickle."""

import contextlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from xcg.running.saving.atomic_write import replacing

FORMAT = 2
VERSION, DESCRIPTION = "format_version", "xcg_solver"
MOST_SWELLING = 100  # times its size, if someone has compressed a file
DAMAGE = (
    zipfile.BadZipFile, zlib.error, ArithmeticError, AttributeError, EOFError, LookupError,
    OSError, RuntimeError, TypeError, ValueError,
)  # fmt: skip

Arrays = dict[str, Any]
Description = dict[str, Any]
RENAMED_IN_FORMAT_2 = {
    "iterate.doubt": "iterate.gradient_error",
    "best.doubt": "best.gradient_error",
    "progress.denials": "progress.contradictions",
    "progress.hit_unfit_bound": "progress.hit_singular_bound",
}


class Unusable(ValueError):
    """The file is sound, but cannot be loaded as it was asked for."""


def write(path: Any, description: dict[str, Any], arrays: Arrays) -> None:
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    entries: Arrays = {VERSION: np.int64(FORMAT), DESCRIPTION: text, **arrays}
    with replacing(path) as file:
        try:
            np.savez(file, **entries)
        except (AttributeError, ValueError) as error:  # zipfile may fail to clean up after Ctrl-C
            raise error.__context__ or error from None


@contextlib.contextmanager
def reading(path: Any) -> Iterator[tuple[int, dict[str, Any], Arrays]]:
    """Whatever goes wrong in making sense of the contents is put down to the file."""
    with open(path, "rb") as file:
        try:
            yield _contents(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
        except Unusable as error:
            raise ValueError(f"{os.fsdecode(path)}: {error}") from None
        except DAMAGE as error:
            raise ValueError(
                f"{os.fsdecode(path)} is damaged, cut short, or not a saved xcg solver "
                f"({type(error).__name__}: {error!s:.200}); load a file that Solver.save wrote"
            ) from error


def check_version(version: int) -> None:
    if version > FORMAT:
        raise Unusable(
            f"it has format {version}, from a newer version of xcg; this one reads up to format "
            f"{FORMAT}, so upgrade xcg"
        )
    if version < 1:
        raise ValueError(f"there is no format {version}")


def _contents(archive: zipfile.ZipFile, size: int) -> tuple[int, dict[str, Any], Arrays]:
    if sum(entry.file_size for entry in archive.infolist()) > MOST_SWELLING * size:
        raise ValueError("it claims to hold far more than its size allows")
    check_version(version := int(_array(archive, VERSION)))
    description = json.loads(_array(archive, DESCRIPTION).tobytes())
    names = {name.removesuffix(".npy") for name in archive.namelist()} - {VERSION, DESCRIPTION}
    return version, description, {name: _array(archive, name) for name in names}


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    """NumPy would set aside whatever the header claims, so that is checked first."""
    entry, npy = archive.getinfo(f"{name}.npy"), np.lib.format
    with archive.open(entry) as stream:
        is_first_form = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_form else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
            raise ValueError(f"{name} claims the shape {shape}, which its size does not allow")
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), order="C", copy=False)


def upgraded(version: int, description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """In today's format. No argument is changed."""
    check_version(version)
    return _from_format_1(description, arrays) if version == 1 else (description, arrays)


def renamed_field(name: str) -> str:
    """Today's name for a field of the state in format 1."""
    return RENAMED_IN_FORMAT_2.get(name, name)


def _from_format_1(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """Its state shows what it stores. Its weight for the diagonal was divided by the diagonal."""
    state = {renamed_field(name): v for name, v in description["state"].items()}
    storage = {
        "pairs": len(state.get("direction.memory.inverse_r", ())),
        "diagonal": "direction.scales.score" in state,
        "matrices": 2 * ("direction.memory.count" in state),
    }
    weights = {
        f"{group}.curvature": arrays[f"{group}.curvature"] * arrays[f"{group}.diagonal"]
        for group in ("vectors", "kept")
        if f"{group}.curvature" in arrays
    }
    changes: Description = {"state": state, "storage": storage, "is_tolerance_given": True}
    if kept := description["kept"]:
        changes["kept"] = [[*kept[0][:2], 2 * kept[0][2]], *kept[1:]]

    def renamed(name: str) -> str:
        return name.replace(".known", ".symmetric").replace(".unknown", ".projector")

    changes["arrays"] = sorted(map(renamed, description["arrays"]))
    return description | changes, {renamed(k): array for k, array in (arrays | weights).items()}
