"""Gradients and Hessians of an objective on PyTorch's tensors. No `.grad` is touched."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch

from xcg.algorithm.objective.user_functions import GRADIENT_CHOICES, Function, Functions, own_copy
from xcg_backends.arrays import Array
from xcg_backends.arrays.layout import Layout, one_real_number

CUT_OFF = (
    "f is cut off from x, so autograd cannot find its gradient. Compute f from the tensors that "
    "fun is given, with no .detach(), .item(), .numpy(), torch.tensor(...) or no_grad on the way; "
    f"or {GRADIENT_CHOICES}"
)


@contextlib.contextmanager
def _with_grad() -> Iterator[None]:
    """Turns autograd on, even inside `no_grad` or inference mode."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _variable(tensor: Array) -> Array:
    return (tensor.clone() if tensor.is_inference() else tensor.detach()).requires_grad_()


def with_autograd(functions: Functions, layout: Layout, is_batch: bool = False) -> Functions:
    """Functions whose `fun` returns the gradient too."""

    def value_and_gradient(x: Any, *args: Any) -> Any:
        leaves = layout.structure.flatten_up_to(x)
        with _with_grad():
            leaves = [a if k in layout.fixed else _variable(a) for k, a in enumerate(leaves)]
            f, aux = functions.fun(layout.structure.unflatten(leaves), *args), None
            if functions.has_aux:
                f, aux = functions.pair(f)
            if isinstance(f, tuple) or not is_batch:
                one_real_number(f)
            found = iter(_gradients(f, layout.unknowns_in(leaves)))
        gradient = [None if k in layout.fixed else next(found) for k in range(len(leaves))]
        with torch.no_grad():
            value = (f, own_copy(aux)) if functions.has_aux else f
        return value, layout.structure.unflatten(gradient)

    return Functions(value_and_gradient, True, functions.has_aux)


def _gradients(f: Any, variables: list[Array]) -> list[Array]:
    """Zeros for an array that f does not use, and for all if f is a bare NaN or inf."""
    found: Any = [None] * len(variables)
    if isinstance(f, torch.Tensor) and f.requires_grad:
        found = torch.autograd.grad(f.real.sum(), variables, allow_unused=True)
    if all(g is None for g in found) and bool((abs(torch.as_tensor(f)) < math.inf).any()):
        raise TypeError(CUT_OFF)
    pairs = zip(variables, found, strict=True)
    return [torch.zeros_like(x) if g is None else g.to_dense().resolve_conj() for x, g in pairs]


def hessian_columns(values_at: Function, x: Array) -> list[Array] | None:
    """The Hessian's columns for each row of x, or None if autograd cannot differentiate twice."""
    with _with_grad():
        x = _variable(x)
        if _has_own_backward(total := values_at(x).sum()):
            return None
        try:
            (g,) = torch.autograd.grad(total, x, create_graph=True)
            columns = (g[:, k].sum() for k in range(x.shape[1]))
            return [torch.autograd.grad(c, x, retain_graph=True)[0] for c in columns]
        except RuntimeError:
            return None


def _has_own_backward(f: Array) -> bool:
    """If a `Function` of the user's cannot be differentiated twice, autograd may not say so."""
    seen, waiting = set(), [f.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]
    return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in seen)
