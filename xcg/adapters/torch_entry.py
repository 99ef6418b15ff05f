"""`torch_optimizer`, apart from its class, so that `import xcg` does not import PyTorch."""

from typing import Any


def torch_optimizer(params: Any, **options: Any) -> Any:
    """A `torch.optim.Optimizer` to use in place of `torch.optim.LBFGS`, with `step(closure)`.

    It takes the options of that class, and those of `Solver`; and `maxiter` and `maxfev`, which
    hold for each step.
    """
    from xcg.adapters.torch_optimizer import TorchOptimizer

    return TorchOptimizer(params, **options)
