"""Every method by name, each with its default line search and restart test."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import Any

from xcg.algorithm.directions import classical, papers, spectral, variants
from xcg.algorithm.directions.auto import Auto, Schedule
from xcg.algorithm.directions.base import Directions
from xcg.algorithm.directions.by_rule import PRECONDITIONED_THREE_TERMS, THREE_TERMS, ByRule
from xcg.algorithm.directions.products import Coefficients, Products, Rule, RuleFunction
from xcg.algorithm.directions.self_scaled_broyden import SelfScaledBroyden
from xcg.algorithm.line_searches.backtracking import Armijo, Nonmonotone
from xcg.algorithm.line_searches.catalogue import as_line_search
from xcg.algorithm.line_searches.line import LineSearch
from xcg.algorithm.line_searches.wolfe import ApproximateWolfe, StrongWolfe, Wolfe
from xcg.algorithm.lookup import check_parameters, look_up
from xcg_backends.native.recorder import Recorded

RESTARTS = {"powell": "powell", "never": "never"}
POWELL = 0.2  # the constant of his restart test
LONGEST_PERIOD = 2**31 - 1
Kind = ByRule | Auto | Directions  # the last for a dense formula
PARAMETER_RANGES = {"mu": (0.0, 1.0), "w": (0.0, math.inf), "t": (0.0, math.inf)}


@dataclass(frozen=True)
class Method:
    """A method with all its settings. `xcg.method` makes one."""

    directions: Kind
    line_search: LineSearch
    restart: str
    period: int = 0  # a restart also follows every so many iterations; 0 for none

    def rule(self) -> RuleFunction:
        """The conjugate-gradient rule as a function. A quasi-Newton method never calls it."""
        return self.directions.function() if isinstance(self.directions, ByRule) else _no_rule

    @property
    def powell(self) -> float | None:
        """A restart follows if |g.p| exceeds this times g.g."""
        return None if self.restart == "never" else float(self.restart.partition(":")[2] or POWELL)

    @property
    def fixed_rule(self) -> Recorded[RuleFunction] | None:
        """The rule, if it is built in, so that it cannot change from one call to the next."""
        rule = self.directions
        if not isinstance(rule, ByRule) or not _is_built_in(rule.rule):
            return None
        is_constant = all(type(value) is float for _, value in rule.parameters)
        return Recorded(rule.function(), rule) if is_constant else None

    def schedule(
        self,
        size: int,
        preconditioned: bool,
        forces_limited_memory: bool = False,
        grows: bool = True,
        bits: int = 32,
    ) -> Schedule:
        if isinstance(self.directions, Auto):
            return self.directions.schedule(
                size, preconditioned, forces_limited_memory, grows, bits
            )
        if isinstance(self.directions, ByRule):
            return Schedule(PRECONDITIONED_THREE_TERMS if preconditioned else THREE_TERMS)
        if preconditioned:
            name = _name_of(self.directions)
            raise ValueError(
                f"{name} learns its own metric, so leave out precondition, or use auto"
            )
        return Schedule(self.directions)


def _is_built_in(rule: Rule) -> bool:
    return any(getattr(known.directions, "rule", None) is rule for known in METHODS.values())


def _name_of(directions: Auto | Directions) -> str:
    names = (name for name, known in METHODS.items() if type(known.directions) is type(directions))
    return next(names, type(directions).__name__)


def _no_rule(p: Products) -> Coefficients:
    raise TypeError("this method has no rule")


def _from_rule(rule: Rule, search: LineSearch | None = None, restart: str = "never") -> Method:
    return Method(ByRule(rule), search or StrongWolfe(), restart)


METHODS = {
    "auto": Method(Auto(), StrongWolfe(c2=0.8, opening_c2=0.1), "never"),
    "ssbroyden": Method(SelfScaledBroyden(), StrongWolfe(c2=0.9), "never"),
    "smmar": _from_rule(papers.smmar, StrongWolfe(0.01, 0.1)),
    "oki2": _from_rule(papers.oki2, Wolfe()),
    "nn": _from_rule(papers.nn, Wolfe(), "powell"),
    "mscg": _from_rule(papers.mscg),
    "isl": _from_rule(papers.isl, StrongWolfe(c2=0.09), "powell"),
    "sisl": _from_rule(papers.sisl, StrongWolfe(c2=0.09), "powell"),
    "fr": _from_rule(classical.fr),
    "prp": _from_rule(classical.prp),
    "prp+": _from_rule(classical.prp_plus),
    "hs": _from_rule(classical.hs),
    "dy": _from_rule(classical.dy),
    "ls": _from_rule(classical.ls),
    "cd": _from_rule(classical.cd),
    "dl": _from_rule(classical.dl),
    "sd": _from_rule(classical.sd),
    "prp3": _from_rule(classical.prp3),
    "hz": _from_rule(classical.hz, ApproximateWolfe()),
    "dk": _from_rule(classical.dk, ApproximateWolfe()),
    "wyl": _from_rule(variants.wyl),
    "vhs": _from_rule(variants.vhs),
    "nprp": _from_rule(variants.nprp),
    "dprp": _from_rule(variants.dprp),
    "rmil": _from_rule(variants.rmil),
    "rmil-dg": _from_rule(variants.rmil_dg),
    "hrm": _from_rule(variants.hrm),
    "mmar": _from_rule(variants.mmar),
    "amri": _from_rule(variants.amri),
    "hassan-y": _from_rule(variants.hassan_y),
    "hassan-g": _from_rule(variants.hassan_g),
    "scg": _from_rule(spectral.scg),
    "scg-prp": _from_rule(spectral.scg_prp),
    "scg-fr": _from_rule(spectral.scg_fr),
    "mfr": _from_rule(spectral.mfr),
    "krmi": _from_rule(spectral.krmi),
    "sprp": _from_rule(spectral.sprp, Armijo()),
    "scd": _from_rule(spectral.scd),
    "srmil": _from_rule(spectral.srmil),
    "scd-dy": _from_rule(spectral.scd_dy),
    "smbfgs": _from_rule(spectral.smbfgs),
    "bb": _from_rule(spectral.bb, Nonmonotone()),
}


def method(
    name: str | Rule | Method = "auto",
    /,
    *,
    line_search: str | LineSearch | None = None,
    restart: str | int | None = None,
    **parameters: Any,
) -> Method:
    """Make a method with settings of your own.

    Args:
        name: The name of a method, a method from this function, or a rule of your own, which is a
            function of `Products`.
        line_search: A name, or the result of `xcg.line_search`. None keeps the method's own.
        restart: When to restart along -g, as in `minimize`. None keeps the method's own.
        **parameters: "auto" takes `memory`, the number of L-BFGS pairs; `learn_scales`, whether to
            learn a scale for each unknown; and `bold`, for longer steps with a given memory.
            "isl", "sisl" and "hrm" take `mu`, "dprp" takes `w`, and "dl" takes `t`. Your own rule
            takes its keyword arguments.

    Returns:
        An object to pass as `method=`.

    Examples:
        >>> import numpy as np, xcg
        >>> def fun(x):
        ...     return np.sum(np.cosh(x - 2)), np.sinh(x - 2)
        >>> xcg.minimize(fun, [0.0, 1.0], jac=True, method=xcg.method("auto", memory=5)).success
        True
    """
    if isinstance(name, Method):
        base = name
    elif callable(name):
        base = _from_rule(name)
    else:
        base = look_up("method", name, METHODS)
    if line_search is None and restart is None and not parameters:
        return base
    return Method(
        _with_parameters(base.directions, parameters) if parameters else base.directions,
        base.line_search if line_search is None else as_line_search(line_search),
        *_restarts(base, restart),
    )


def restart_named(text: str) -> str:
    """In one spelling: "never", "powell", or with another constant as in "powell:0.5"."""
    name, colon, constant = text.partition(":")
    name = look_up("restart", name, RESTARTS)
    try:
        value = float(constant) if colon else POWELL
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf or (colon and name != "powell"):
        raise ValueError(f"write Powell's constant as in 'powell:0.5', and above 0; not {text!r}")
    return name if value == POWELL else f"{name}:{value!r}"


def _restarts(base: Method, restart: Any) -> tuple[str, int]:
    if restart is None:
        return base.restart, base.period
    if isinstance(restart, str):
        name = restart_named(restart)
        return name, 0 if name == "never" else base.period
    if isinstance(restart, bool) or not isinstance(restart, numbers.Integral) or restart < 1:
        raise (ValueError if isinstance(restart, numbers.Real) else TypeError)(
            "restart must be 'powell', 'never', or a whole number of iterations, at least 1; "
            f"not {restart!r}"
        )
    return base.restart, min(int(restart), LONGEST_PERIOD)


def _with_parameters(directions: Kind, parameters: dict[str, Any]) -> Kind:
    if not isinstance(directions, ByRule):
        check_parameters(_name_of(directions), type(directions), parameters)
        return dataclasses.replace(directions, **parameters)
    rule = directions.rule
    check_parameters(getattr(rule, "__name__", "the rule"), rule, parameters, skip=1)
    if _is_built_in(rule):
        for name, value in parameters.items():
            low, high = PARAMETER_RANGES[name]
            if not low <= value <= high:
                raise ValueError(f"{name} must lie between {low} and {high}, not {value}")
    return ByRule(rule, tuple(sorted({**dict(directions.parameters), **parameters}.items())))
