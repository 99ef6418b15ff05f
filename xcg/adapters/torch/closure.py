"""The user's closure as an objective, with checks for the mistakes that are common in one."""

import operator
import warnings
from collections.abc import Callable
from typing import Any

import torch

HALVES = torch.float16, torch.bfloat16
_PLAIN_FORM = operator.attrgetter("dtype", "layout", "requires_grad")
PLAIN_FORMS = {(dtype, torch.strided, False) for dtype in (torch.float32, torch.float64)}


def widened(tensor: Any) -> Any:
    """The solver works in float32 at the least."""
    return tensor.detach().float() if tensor.dtype in HALVES else tensor.detach()


def assign(parameters: list[Any], values: list[Any]) -> None:
    torch._foreach_copy_(parameters, values)


def are_equal(ours: list[Any], theirs: list[Any]) -> bool:
    """With one read from the device, however many tensors there are."""
    flat = (torch.cat([t.reshape(-1) for t in tensors]) for tensors in (ours, theirs))
    return bool(torch.equal(*flat))


def warn(text: str) -> None:
    warnings.warn(f"xcg: {text}", RuntimeWarning, stacklevel=3)


class Closure:
    """Wraps the closure for one step, and counts its calls."""

    def __init__(
        self, closure: Callable[[], Any], parameters: list[Any], reused: set[int], maximizes: bool
    ) -> None:
        """`reused` holds the indices of the parameters whose `grad` tensor the closure reuses."""
        self._closure, self._parameters = torch.enable_grad()(closure), parameters
        self._reused, self._maximizes = reused, maximizes
        self.calls, self.written = 0, list[bool]()
        self._ever_written = [False] * len(parameters)
        self.first_loss = self._loss = loss = self()
        self.is_constant = True  # every call so far has given the very same loss
        self._first_value = loss.detach().clone() if isinstance(loss, torch.Tensor) else loss

    def __call__(self) -> Any:
        """Calls the closure, and makes up for a missing `zero_grad`.

        Without `zero_grad`, the closure adds to the old gradient. So each reused gradient is zeroed
        first. The call that first shows a gradient to be reused is repeated.
        """
        parameters = self._parameters
        restore = self._clear_gradients()
        before = [(p.grad, _version(p.grad)) for p in parameters]
        self.calls += 1
        self._loss = self._closure()
        are_kept = [p.grad is old for p, (old, _) in zip(parameters, before, strict=True)]
        self.written = [
            p.grad is not None and (not is_kept or _version(p.grad) != version)
            for p, is_kept, (_, version) in zip(parameters, are_kept, before, strict=True)
        ]
        self._ever_written = list(map(operator.or_, self._ever_written, self.written))
        if all(are_kept) and not any(self.written):  # it may have returned a cached loss
            restore()
        reused = {k for k, is_kept in enumerate(are_kept) if is_kept and self.written[k]}
        if reused <= self._reused:
            return self._loss
        self._reused |= reused
        return self()

    def _clear_gradients(self) -> Callable[[], None]:
        """Zeroes the reused gradients. Returns a function that puts them back."""
        held = [(k, p, p.grad) for k, p in enumerate(self._parameters) if p.grad is not None]
        # Autograd would replace these and not add in place, which would hide their reuse.
        dropped = [(p, g) for _, p, g in held if g.is_sparse or g.requires_grad]
        for p, _ in dropped:
            p.grad = None
        zeroed = [g for k, p, g in held if k in self._reused and p.grad is not None]
        copies = zeroed and torch._foreach_mul(zeroed, 1)
        if zeroed:
            torch._foreach_zero_(zeroed)

        def restore() -> None:
            for p, gradient in dropped:
                p.grad = gradient
            if zeroed:
                assign(zeroed, copies)

        return restore

    def moving(self) -> tuple[bool, ...]:
        """Whether to solve for each parameter. A frozen one counts if its `grad` is set by hand."""
        seen, found = set(), []
        for k, p in enumerate(self._parameters):
            if p.requires_grad:
                has_gradient = self._ever_written[k] or p.grad is not None
            else:
                has_gradient = self.written[k] and bool(p.grad.any())
            found.append(has_gradient and p.numel() > 0 and id(p) not in seen)
            seen.add(id(p))
        return tuple(found)

    def latest(self, own: list[Any]) -> tuple[Any, list[Any]]:
        """f and the gradient of the last call, in the solver's dtype and sign."""
        loss = widened(self._loss) if isinstance(self._loss, torch.Tensor) else self._loss
        gradients = [p.grad for p in own]
        if not all(g is not None and _PLAIN_FORM(g) in PLAIN_FORMS for g in gradients):
            gradients = [
                widened(torch.zeros_like(p) if p.grad is None else p.grad.to_dense()) for p in own
            ]
        if self._maximizes:
            return -loss, list(torch._foreach_neg(gradients))
        return loss, gradients

    def at(self, x: list[Any], own: list[Any]) -> tuple[Any, list[Any]]:
        assign(own, x)
        loss = self()
        if self.is_constant:
            self.is_constant = loss is self.first_loss and bool(loss == self._first_value)
        return self.latest(own)


def _version(gradient: Any) -> int | None:
    """PyTorch counts the changes made to a tensor in place."""
    return None if gradient is None or gradient.is_inference() else int(gradient._version)
