"""The PyTorch optimizer. Its class is imported only when wanted, since PyTorch is slow to load."""

from typing import Any


def torch_optimizer(
    params: Any,
    lr: Any = 1.0,
    max_iter: int | None = 20,
    max_eval: int | None = None,
    tolerance_grad: float | None = 1e-7,
    tolerance_change: float = 1e-9,
    history_size: int | None = None,
    line_search_fn: str | None = None,
    *,
    maximize: bool = False,
    **options: Any,
) -> Any:
    """Make an optimizer to use in place of `torch.optim.LBFGS`.

    All options live in `param_groups`, and are read at each step. They must be the same in every
    group.

    Args:
        params: The parameters, or groups of them.
        lr: It has no effect, since the line search finds the step.
        max_iter: The most iterations in one `step`. `maxiter` is another name for it.
        max_eval: The most calls of the closure in one `step`, but at least 2. None sets no limit.
            `maxfev` is another name for it.
        tolerance_grad: Stop when no entry of the gradient is larger. `gtol` is another name for it.
            It is absolute, so it warns if it holds far from a minimum. None suits any units: the
            solve then goes on until a check finds nothing left to gain, as in `minimize`.
        tolerance_change: It has no effect, since a small change ends no solve.
        history_size: The most pairs that the method "auto" keeps, up to 50. None chooses by the
            number of weights. Other methods ignore it, and so does a `memory` of your own.
        line_search_fn: It has no effect, since there is always a line search.
        maximize: Whether to maximize the loss.
        **options: Those of `Solver`, such as `method` and `bounds`.

    Returns:
        A `torch.optim.Optimizer`, whose `step` takes a closure. Its `result` is the `Result` of the
        last step, with that step's counts. The `state` of the first parameter has the totals
        `n_iter` and `func_evals`, as in LBFGS, and the last `status`.

    Examples:
        >>> import torch, xcg
        >>> weights = torch.zeros(2, requires_grad=True)
        >>> optimizer = xcg.torch_optimizer([weights])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = ((weights - 2) ** 2).sum()
        ...     loss.backward()
        ...     return loss
        >>> first_loss = optimizer.step(closure)
        >>> weights.detach().round(decimals=3)
        tensor([2., 2.])
    """
    given = locals()
    from xcg.adapters.torch.optimizer import TorchOptimizer
    from xcg.adapters.torch.options import LBFGS_OPTIONS, SYNONYMS

    own = {name: given[name] for name in LBFGS_OPTIONS}
    for name in map(SYNONYMS.__getitem__, SYNONYMS.keys() & options.keys()):
        if own[name] == LBFGS_OPTIONS[name]:  # it was given only under its other name
            del own[name]
    return TorchOptimizer(params, **own, **options)
