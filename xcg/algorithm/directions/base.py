"""What the iteration asks of a way to choose directions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from xcg.algorithm.directions.products import Products, RuleFunction
from xcg_backends.scalars import NONE_YET, TRUE, Count, Flag, Scalar
from xcg_backends.scalars.records import record
from xcg_backends.sweeps import Storage, Trial, Weights
from xcg_backends.sweeps.matrices import DenseStep, Formula
from xcg_backends.sweeps.measures import Measures


@record
class Evidence:
    """What is known after an accepted step, and who can be asked for more."""

    products: Products
    measures: Measures
    trial: Trial
    eps: float
    rule: RuleFunction  # called in Python, even by a tape
    run_dense: Callable[[Formula, Trial, Any], DenseStep]
    size: Scalar


@record
class Proposal:
    """A new direction, as weights for the update sweep, and what is expected of it."""

    weights: Weights
    slope: Scalar
    dd: Scalar  # in the preconditioner's metric
    theta: Scalar
    descends: Flag  # finite and clearly downhill
    memory: Any
    first_step: Scalar | None = None  # if the method has its own way to choose it


class Directions(ABC):
    is_quasi_newton: ClassVar[bool] = False  # if so, a step of 1 is the one to try
    storage = Storage()
    wariness = 1.7  # a learned scale must fit this many times better than none; see `scales`

    def should_switch(self, memory: Any) -> Flag:
        """Whether a schedule's later directions should take over, once it allows them to."""
        return TRUE

    def new_memory(self) -> Any:
        """The scalars and small arrays to carry, as they are after a restart."""
        return None

    def pairs_in(self, memory: Any) -> Count:
        """How many pairs the stored estimate of the inverse Hessian rests on."""
        return NONE_YET

    @abstractmethod
    def propose(self, memory: Any, evidence: Evidence) -> Proposal:
        """The direction after an accepted step. No argument is changed."""
