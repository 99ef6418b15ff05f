"""Bounds as people hold them."""

import collections
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import xcg
from tests.support.libraries import on, to_numpy

PAIRS = [(0, 1), (2, 3), (-5, 10**20)]
TARGET, ANSWER = np.array([5.0, 0, 7]), [1, 2, 7]
Limits = collections.namedtuple("Limits", "high low")


def bowl(x):
    return np.sum((np.asarray(x) - TARGET) ** 2), 2 * (np.asarray(x) - TARGET)


@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        [np.array(pair, float) for pair in PAIRS],
        [Limits(high, low) for low, high in PAIRS],
        [(Fraction(low), Fraction(high)) for low, high in PAIRS],
        np.array(PAIRS, object),
        collections.deque(PAIRS),
        dict(enumerate(PAIRS)).values(),
        pd.DataFrame(PAIRS),
        pd.DataFrame(PAIRS, columns=["lower", "upper"])[["upper", "lower"]],
        pd.Series(PAIRS),
        ([0, 2, None], [1, 3, 10**400]),
    ],
    ids=lambda bounds: type(bounds).__name__,
)
def test_pairs_are_read_whatever_holds_them(bounds):
    result = xcg.minimize(bowl, np.zeros(3), jac=True, bounds=bounds)
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-6)


def tree_bowl(tree):
    a, b = tree["a"], tree["rest"]["b"]
    return ((a - 5) ** 2).sum() + ((b - 5) ** 2).sum(), {
        "a": 2 * (a - 5),
        "rest": {"b": 2 * (b - 5)},
    }


@on("numpy", "jax", "jit")
@pytest.mark.parametrize(
    "bounds",
    [(None, {"rest": None, "a": 1}), {"a": (None, 1), "rest": None}],
    ids=["sides", "pairs"],
)
def test_none_for_a_whole_subtree(lib, bounds):
    x0 = {"a": lib.array([0, 0]), "rest": {"b": lib.array([0, 0, 0])}}
    x = lib.minimize(tree_bowl, x0, jac=True, bounds=bounds, method="fr").x
    np.testing.assert_allclose([*to_numpy(x["a"]), *to_numpy(x["rest"]["b"])], [1, 1, 5, 5, 5])


@on("numpy", "jax")
def test_two_readings_are_refused_and_named(lib):
    x0 = [lib.array(np.zeros(3)), lib.array(np.zeros(4))]
    with pytest.raises(ValueError, match=r"\(lower, upper\), or one \(low, high\) for each array"):
        xcg.minimize(lambda x: (0.0, x), x0, jac=True, bounds=[(0, 1), (2, 3)])


@pytest.mark.parametrize(
    "bounds",
    [(pd.Series([0, 2, -5], list("bac")), None), pd.DataFrame(PAIRS, list("bac"))],
    ids=["side", "rows"],
)
def test_labels_in_another_order_are_refused(bounds):
    with pytest.raises(ValueError, match="labels of x0 in another order"):
        xcg.minimize(bowl, pd.Series(np.zeros(3), list("abc")), jac=True, bounds=bounds)


def test_a_list_of_two_arrays_is_read_if_it_has_one_meaning():
    def solve(*arrays):
        bounds = list(map(np.array, arrays))
        return xcg.minimize(lambda x: (-x.sum(), -np.ones(2)), [0, 0], jac=True, bounds=bounds).x

    assert solve([0, -5], [1, 9]).tolist() == [1, 9]
    assert solve([0, 1], [-5, 9]).tolist() == [1, 9]
    assert solve([0, 1], [1, 9]).tolist() == [1, 9]
    with pytest.raises(ValueError, match="could be"):
        solve([0, 1], [2, 9])


@pytest.mark.parametrize("n", [3, 511, 513, 1001, 4099])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sign", [1, -1])
def test_every_form_at_awkward_lengths_takes_the_same_steps(n, dtype, sign):
    centres = sign * np.linspace(0, 6, n, dtype=dtype)
    low, high = sorted((sign * 1.0, sign * 5.0))

    def solve(*bounds):
        fun, x0 = lambda x: (np.sum((x - centres) ** 2), 2 * (x - centres)), np.zeros(n, dtype)
        result = xcg.minimize(fun, x0, jac=True, bounds=bounds, max_step=1)
        assert result.success
        np.testing.assert_allclose(result.x, np.clip(centres, low, high), atol=1e-3)
        return result.x.tobytes()

    lows, highs = (low, np.full(n, low)), (high, np.full(n, high))
    assert len({solve(lower, upper) for lower in lows for upper in highs}) == 1
