"""The user's closure as an objective, with a watch on the mistakes that are common in one."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

HALVES = torch.float16, torch.bfloat16


def widened(tensor: Any) -> Any:
    """The solver works in float32 at the least."""
    return tensor.detach().float() if tensor.dtype in HALVES else tensor.detach()


def assign(parameters: list[Any], values: list[Any]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value)


def warn(text: str) -> None:
    warnings.warn(f"xcg: {text}", RuntimeWarning, stacklevel=3)


class Closure:
    """It lives for one step, and counts its calls."""

    def __init__(
        self, closure: Callable[[], Any], parameters: list[Any], reused: set[int], maximizes: bool
    ) -> None:
        """`reused` holds the places of the parameters whose `grad` the closure is known to keep."""
        self._closure, self._parameters = torch.enable_grad()(closure), parameters
        self._reused, self._maximizes = reused, maximizes
        self.calls, self.written = 0, list[bool]()
        self.first_loss = self._loss = self()
        self.is_constant = True  # every call so far has given the very same loss
        self._first_value = _copy_of(self.first_loss)

    def __call__(self) -> Any:
        """A closure that forgets `zero_grad` adds to the old gradient. So one that it keeps is
        cleared here, and the call that first shows it to be kept is made again.
        """
        parameters = self._parameters
        for k in self._reused:
            if parameters[k].grad is not None:
                parameters[k].grad.detach().zero_()
        before = [(p.grad, _version(p.grad)) for p in parameters]
        self.calls += 1
        self._loss = self._closure()
        are_kept = [p.grad is old for p, (old, _) in zip(parameters, before, strict=True)]
        self.written = [
            p.grad is not None and (not is_kept or _version(p.grad) != version)
            for p, is_kept, (_, version) in zip(parameters, are_kept, before, strict=True)
        ]
        reused = {k for k, is_kept in enumerate(are_kept) if is_kept and self.written[k]}
        if reused <= self._reused:
            return self._loss
        self._reused |= reused
        return self()

    def moving(self) -> tuple[bool, ...]:
        """For each parameter, whether it has a gradient. A frozen one may get it by hand."""
        seen, found = set(), []
        for p, is_written in zip(self._parameters, self.written, strict=True):
            has_one = p.grad is not None and (
                p.requires_grad or (is_written and bool(p.grad.any()))
            )
            found.append(has_one and p.numel() > 0 and id(p) not in seen)
            seen.add(id(p))
        return tuple(found)

    def latest(self, own: list[Any]) -> tuple[Any, list[Any]]:
        """f and the gradient of the last call, as the solver is to see them."""
        loss = widened(self._loss) if isinstance(self._loss, torch.Tensor) else self._loss
        gradients = [
            widened(torch.zeros_like(p) if p.grad is None else p.grad.to_dense()) for p in own
        ]
        return (-loss, [-g for g in gradients]) if self._maximizes else (loss, gradients)

    def at(self, x: list[Any], own: list[Any]) -> tuple[Any, list[Any]]:
        assign(own, x)
        loss = self()
        self.is_constant = (
            self.is_constant and loss is self.first_loss and bool(loss == self._first_value)
        )
        return self.latest(own)


def _version(gradient: Any) -> int | None:
    """PyTorch counts the changes made to a tensor in place."""
    return None if gradient is None or gradient.is_inference() else int(gradient._version)


def _copy_of(loss: Any) -> Any:
    return loss.detach().clone() if isinstance(loss, torch.Tensor) else loss
