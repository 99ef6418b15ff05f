"""A solver's memory, as `state_dict` holds it."""

import json
from typing import Any

import numpy as np
import torch

from xcg.saving.archive import check_version
from xcg.saving.snapshot import Pickled
from xcg.solver import Solver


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
