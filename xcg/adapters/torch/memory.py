"""A solver's memory, carried into `state_dict`, and from one solver into another."""

import json
from typing import Any

import numpy as np
import torch

from xcg.saving.archive import check_version
from xcg.saving.snapshot import Pickled
from xcg.solver import Solver

LEARNED = (
    "storage",
    "has_handed_over",
    "switch_at",
    "vectors",
    "kept",
    "is_warm",
    "reason",
    "has_asked",
)


def pickled(solver: Solver) -> Pickled:
    return Pickled(*solver.__getstate__())


def as_tensors(saved: Pickled) -> list[Any]:
    """Tensors and plain values alone, so that `torch.load` needs no pickled class."""
    tensors = {name: torch.tensor(array) for name, array in saved.arrays.items()}
    return [saved.version, json.dumps(saved.description), tensors]


def from_tensors(version: int, text: str, tensors: dict[str, Any]) -> Pickled:
    check_version(version)
    arrays = {name: np.array(tensor.cpu().numpy()) for name, tensor in tensors.items()}
    return Pickled(version, json.loads(text), arrays, ()).upgraded()


def take_over(solver: Solver, old: Pickled) -> bool:
    """Give a new solver the old one's memory, if that fits. Its own options and bounds stay.

    Returns whether they are the old one's too, so that it can go on without a warm start.
    """
    new, old = pickled(solver), old.upgraded()
    ours, theirs = new.description, old.description
    if _memory_of(ours) != _memory_of(theirs):
        return False
    box, old_box = ({k: v for k, v in s.arrays.items() if k.startswith("box.")} for s in (new, old))
    arrays = {name: array for name, array in old.arrays.items() if name not in old_box} | box
    is_same = (
        (ours["options"], _rest_of(ours)) == (theirs["options"], _rest_of(theirs))
        and box.keys() == old_box.keys()
        and all(np.array_equal(box[name], old_box[name]) for name in box)
    )
    state = (
        theirs["state"]
        if is_same
        else {
            name: leaf for name, leaf in theirs["state"].items() if not name.startswith("search.")
        }
    )
    description = (
        ours | {name: theirs[name] for name in LEARNED} | {"state": state, "arrays": sorted(arrays)}
    )
    solver.__setstate__(new._replace(description=description, arrays=arrays))
    return is_same


def _memory_of(description: dict[str, Any]) -> Any:
    """All that decides what a solver stores."""
    x0, method = description["x0"], description["method"]
    parameters = {k: v for k, v in (method["parameters"] or {}).items() if k != "bold"}
    return x0["shapes"], x0["dtypes"], method["name"], parameters, description["is_preconditioned"]


def _rest_of(description: dict[str, Any]) -> Any:
    return {name: value for name, value in description["method"].items() if name != "parameters"}
