"""The interface between the loop and a method's search directions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from xcg.algorithm.directions.products import Products, RuleFunction
from xcg_backends.scalars import INF, TRUE, ZERO, ZERO_COUNT, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Storage, Trial, Weights
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import Measures


@record
class AcceptedStep:
    """What a method is given after a step, from which it chooses the next direction."""

    products: Products
    measures: Measures
    trial: Trial
    eps: float
    rule: RuleFunction  # the conjugate-gradient rule, if the method has one
    run_dense: Callable[[Formula, Trial, Any], DenseStep]
    size: Scalar  # the number of unknowns


@record
class Proposal:
    """A new direction, as weights for the update sweep, with its predicted slope and length."""

    weights: Weights
    slope: Scalar
    dd: Scalar  # in the preconditioner's metric
    theta: Scalar
    descends: Flag  # finite and clearly downhill
    memory: Any
    first_step: Scalar | None = None  # if the method has its own way to choose it


def dense_proposal(new: DenseStep, last_step: AcceptedStep, memory: Any) -> Proposal:
    """For a dense formula, which has left its direction with the sweeps."""
    descends = (last_step.products.dy > 0) & (new.slope < 0) & (new.dd > 0) & (new.dd < INF)
    weights = Weights(ZERO, ZERO, ZERO, last_step.trial.use_diagonal, use_matrices=TRUE)
    return Proposal(weights, new.slope, new.dd, new.theta, descends, memory)


class Directions(ABC):
    """Subclass it as a frozen dataclass, since it is a part of the key of a tape."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    is_quasi_newton: ClassVar[bool] = False  # if so, a step of 1 is the one to try
    storage = Storage()

    def should_switch(self, memory: Any) -> Flag:
        """Whether to switch to the schedule's larger memory, once `switch_at` has been reached."""
        return TRUE

    def new_memory(self) -> Any:
        """The scalars and small arrays of an empty memory."""
        return None

    def pairs_in(self, memory: Any) -> Count:
        """The number of curvature pairs in the estimate of the inverse Hessian."""
        return ZERO_COUNT

    @abstractmethod
    def propose(self, memory: Any, last_step: AcceptedStep) -> Proposal:
        """The direction after an accepted step. No argument is changed."""
