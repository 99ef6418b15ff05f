"""The PyTorch optimizer. Its class is imported only when wanted, since PyTorch is slow to load."""

from typing import Any


def torch_optimizer(params: Any, *args: Any, **options: Any) -> Any:
    """A `torch.optim.Optimizer` to use in place of `torch.optim.LBFGS`, with `step(closure)`.

    It takes the arguments of that class, `maximize`, and the options of `Solver`.
    """
    from xcg.adapters.torch.optimizer import TorchOptimizer

    return TorchOptimizer(params, *args, **options)
