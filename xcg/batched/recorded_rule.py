"""A direction rule for a batch's tape, if it behaves there as it does on real numbers."""

import operator
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from xcg.directions.products import BLANK_PRODUCTS, Products, RuleFunction
from xcg_backends.native.lanes import MEMBERS, Lanes, lane_tape
from xcg_backends.native.recorder import Recorded, Recorder, operations_of


def checked_recording(function: RuleFunction) -> Recorded[RuleFunction]:
    """Raises unless the rule can be recorded."""
    samples = _sample_products()
    expected = _on_real_numbers(function, samples)
    np.testing.assert_allclose(_replayed(function, samples), expected, rtol=1e-9)
    return Recorded(function, operations_of(function, BLANK_PRODUCTS))


def _sample_products() -> Any:
    random = np.random.default_rng(0)
    g, p, d = random.normal(size=(3, MEMBERS, 3)) * random.lognormal(size=(3, MEMBERS, 1))
    d, y = d * -np.sign(np.sum(p * d, axis=1, keepdims=True)), g - p
    pairs = (g, g), (p, p), (g, p), (g, d), (p, d), (d, d), (g, y), (d, y), (y, y)
    products = [np.sum(a * b, axis=1) for a, b in pairs]
    return np.column_stack([*products, *random.lognormal(size=(3, MEMBERS))])


def _on_real_numbers(function: RuleFunction, samples: Any) -> Any:
    """A rule that keeps any number, as in a log, would keep a symbol too. So that is refused."""
    made: list[weakref.ref[float]] = []

    class Watched(float):
        __array_ufunc__ = None  # as for a symbol

        def __init__(self, _: float) -> None:
            made.append(weakref.ref(self))

    def watch(name: str, action: Callable[..., Any]) -> None:
        setattr(Watched, f"__{name}__", lambda *a: Watched(action(*map(np.float64, a))))

    for name in ("add", "sub", "mul", "truediv", "pow", "neg", "abs"):
        watch(name, action := getattr(operator, name))
        watch(f"r{name}", lambda a, b, action=action: action(b, a))

    answers = [list(map(float, function(Products(*map(Watched, row))))) for row in samples]
    if any(number() is not None for number in made):
        raise TypeError("the rule keeps numbers from one call to the next")
    return answers


def _replayed(function: RuleFunction, samples: Any) -> Any:
    recorder = Recorder()
    products = recorder.inputs_like(BLANK_PRODUCTS)
    inputs, outputs = map(recorder.registers_of, (products, function(products)))
    tape, found = (
        lane_tape(recorder, [], (inputs, []), [], [], outputs),
        np.empty((MEMBERS, len(outputs))),
    )
    Lanes().replay(tape, np.zeros((1, 1, MEMBERS)), MEMBERS, samples, samples, found)
    return found
