"""The .npz file of a saved solver, and the upgrade of its older formats.

It holds a format version, a description in JSON, and arrays of floats. It holds no pickle.
"""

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
from xcg_backends.sweeps import Storage

FORMAT = 3
VERSION, DESCRIPTION = "format_version", "xcg_solver"
MAX_EXPANSION = 100  # the most that a compressed file may expand
SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile, zlib.error, ArithmeticError, AttributeError, EOFError, LookupError,
    OSError, RuntimeError, TypeError, ValueError,
)  # fmt: skip

Arrays = dict[str, Any]
Description = dict[str, Any]
RENAMED_IN_FORMAT_2 = {
    "curvature": "diagonal_weight",
    "deadline": "stall_deadline",
    "denials": "contradictions",
    "doubt": "gradient_error",
    "fall": "decrease_to_bound",
    "has_handed_over": "has_switched",
    "hit_unfit_bound": "hit_singular_bound",
    "inset": "bound_margin",
    "is_at_iterate": "evaluates_iterate",
    "is_careful": "uses_adaptive_differences",
    "is_new_line": "is_first_trial",
    "is_opening": "is_first_search",
    "is_watched": "shows_norm",
    "known": "symmetric",
    "largest": "largest_g",
    "marked_f": "f_at_progress",
    "marked_norm": "norm_at_progress",
    "misfits": "nonconjugate_pairs",
    "moves": "step_history",
    "residual": "largest_projected_g",
    "scatter": "relative_noise",
    "serial": "evaluation_id",
    "unexplained": "unexplained_rise",
    "unknown": "projector",
}


class CannotLoad(ValueError):
    """The file is undamaged, but does not fit the arguments of `load`."""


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
    """Yields the file's contents. An error while they are in use is reported as a damaged file."""
    with open(path, "rb") as file:
        try:
            yield _contents(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
        except CannotLoad as error:
            raise ValueError(f"{os.fsdecode(path)}: {error}") from None
        except SIGNS_OF_DAMAGE as error:
            raise ValueError(
                f"{os.fsdecode(path)} is damaged, cut short, or not a saved xcg solver "
                f"({type(error).__name__}: {error!s:.200}); load a file that Solver.save wrote"
            ) from error


def check_version(version: int) -> None:
    if version > FORMAT:
        raise CannotLoad(
            f"it has format {version}, from a newer version of xcg; this one reads up to format "
            f"{FORMAT}, so upgrade xcg"
        )
    if version < 1:
        raise ValueError(f"there is no format {version}")


def _contents(archive: zipfile.ZipFile, size: int) -> tuple[int, dict[str, Any], Arrays]:
    if sum(entry.file_size for entry in archive.infolist()) > MAX_EXPANSION * size:
        raise ValueError("it claims to hold far more than its size allows")
    check_version(version := int(_array(archive, VERSION)))
    description = json.loads(_array(archive, DESCRIPTION).tobytes())
    names = {name.removesuffix(".npy") for name in archive.namelist()} - {VERSION, DESCRIPTION}
    return version, description, {name: _array(archive, name) for name in names}


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    """Reads one array. NumPy would allocate whatever the header claims, so that is checked."""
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
    """Converts a description and its arrays to the current format. No argument is changed."""
    check_version(version)
    for upgrade in (_from_format_1, _from_format_2)[version - 1 :]:
        description, arrays = upgrade(description, arrays)
    return description, arrays


def renamed_field(path: str) -> str:
    """Today's form of a name in format 1, such as "iterate.serial"."""
    if path.startswith("search."):  # a user's line search may have any names in its notes
        return path
    return ".".join(RENAMED_IN_FORMAT_2.get(name, name) for name in path.split("."))


def _renamed(fields: dict[str, Any]) -> dict[str, Any]:
    return {renamed_field(path): value for path, value in fields.items()}


def _from_format_1(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """Format 1 did not say what it stores, but its state shows that."""
    description, arrays = _renamed(description), _renamed(arrays)
    state = _renamed(description["state"])
    description |= {
        "state": state,
        "vectors": _renamed(description["vectors"]),
        "arrays": sorted(map(renamed_field, description["arrays"])),
        "is_tolerance_given": True,
        "storage": {
            "pairs": len(state.get("direction.memory.inverse_r", ())),
            "diagonal": "direction.scales.score" in state,
            "matrices": 2 * ("direction.memory.count" in state),
        },
    }
    if description["kept"]:
        (rows, diagonal, has_matrices, *_), pairs, leaves = description["kept"]
        description["kept"] = [[rows, diagonal, 2 * has_matrices], pairs, _renamed(leaves)]
    for group in ("vectors", "kept"):
        if (name := f"{group}.diagonal_weight") in arrays:  # it was divided by the diagonal
            arrays[name] = arrays[name] * arrays[f"{group}.diagonal"]
    return description, arrays


def _from_format_2(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """Format 2 had a probe in place of the check. Its trial becomes the first of a line search.

    Its storage did not say whether it has an operator.
    """
    state = description["state"]
    if state.get("probe.line"):
        state = state | {"is_first_trial": True}
    operator, kept = bool(description["is_preconditioned"]), description["kept"]
    storage = description["storage"] | {"operator": operator}
    if kept:
        kept = [list(Storage(*kept[0])._replace(operator=operator)), *kept[1:]]
    added = {"tracks_stretch": False, "learner": None}
    return description | added | {"state": state, "storage": storage, "kept": kept}, arrays
