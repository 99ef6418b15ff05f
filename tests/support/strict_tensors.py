"""PyTorch's CPU tensors, made to claim a CUDA device and to be as strict as tensors there are.

That reaches code which CPU tensors never do. The mode counts operations and waits.
"""

import collections

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
READS = {"item", "tolist", "equal", "cpu", "__float__", "__bool__", "__int__"}
MAY_MIX = {"copy_", "__getitem__", "__setitem__", "backward", "grad"}
VIEWS = {"view", "reshape", "flatten", "detach", "expand", "split_with_sizes", "__getitem__"}
QUERIES = {"numel", "is_complex", "is_contiguous", "is_neg", "is_inference", "data_ptr", "dim"}


def guarded(tensor):
    is_dense = tensor.layout is torch.strided
    return getattr(tensor.untyped_storage(), "claimed_device", None) if is_dense else None


def claim(tree, device):
    for leaf in tree_leaves(tree):
        if isinstance(leaf, torch.Tensor) and leaf.layout is torch.strided:
            leaf.untyped_storage().claimed_device = device
    return tree


class OnCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()  # of "reads" and "launches"

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        source = next(filter(None, map(guarded, tensors)), None)
        if name == "__get__":
            if function.__self__.__name__ == "device":
                return source or CPU
            return claim(function(*args), source)
        target = CPU if name == "cpu" else kwargs.get("device")
        if name == "to" and args[1:] and isinstance(args[1], str | torch.device):
            target, args = args[1], (args[0], CPU, *args[2:])
        if "device" in kwargs:
            kwargs["device"] = CPU
        if source and target is None:
            self._refuse_host_arrays(name, args, tensors)
        if source:
            self.counts["reads"] += name in READS
            self.counts["launches"] += name not in READS | VIEWS | QUERIES and name != "__set__"
        answer = function(*args, **kwargs)
        if target is None:
            return claim(answer, source) if source and name != "copy_" else answer
        target = torch.device(target)
        target = None if target.type == "cpu" else torch.device("cuda", target.index or 0)
        return claim(answer.clone() if target != source else answer, target)

    def _refuse_host_arrays(self, name, args, tensors):
        if name in ("numpy", "__array__", "__dlpack__"):
            raise TypeError("a tensor on CUDA cannot be converted to NumPy")
        on_host = any(guarded(t) is None and t.ndim for t in tensors)
        if name not in MAY_MIX and (on_host or any(isinstance(a, np.ndarray) for a in args)):
            raise RuntimeError(f"{name}: all tensors must be on one device")
