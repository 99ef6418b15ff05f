"""Things that are nearly arrays, and leaves that are not numbers."""

import jax
import numpy as np
import pytest
from scipy import sparse

import xcg
from tests.support.objectives import quadratic


def test_a_pandas_value_and_gradient():
    pandas = pytest.importorskip("pandas")

    def objective(x):
        f, g = quadratic(x)
        return pandas.Series([f], index=["loss"]), pandas.Series(g, index=list("abc"))

    np.testing.assert_allclose(xcg.minimize(objective, np.zeros(3), jac=True).x, 1, atol=1e-6)
    with pytest.raises(ValueError, match="labels are out of order"):
        xcg.minimize(lambda x: (1.0, pandas.Series(x, index=[2, 0, 1])), np.zeros(3), jac=True)


def test_jax_results_for_a_list_as_x0():
    result = xcg.minimize(jax.value_and_grad(lambda x: ((x - 1) ** 2).sum()), [0, 0], jac=True)
    assert result.success
    assert type(result.x) is type(result.jac) is np.ndarray


class Metres(np.ndarray):
    unit = "m"


@pytest.mark.parametrize(
    ("look_alike", "message"),
    [
        (np.ma.array(np.ones(3), mask=[0, 1, 0]), "mask"),
        (np.ones(3).view(Metres), "units"),
        (sparse.csr_array(np.ones((1, 3))), "sparse"),
    ],
)
def test_meaning_that_would_be_lost_is_refused_by_name(look_alike, message):
    with pytest.raises(TypeError, match=message):
        xcg.minimize(quadratic, look_alike, jac=True)
    with pytest.raises(TypeError, match=message):
        xcg.minimize(lambda x: (1.0, look_alike), np.zeros(3), jac=True)


def test_a_masked_value_is_refused():
    with pytest.raises(TypeError, match="mask"):
        xcg.minimize(lambda x: (np.ma.masked, x), np.zeros(3), jac=True)


def test_leaves_that_are_not_numbers_stay_fixed():
    x0 = {"link": np.cosh, "name": "mine", "w": np.zeros(2)}
    result = xcg.minimize(lambda x: x["link"](x["w"] - 1).sum(), x0, jac="3-point")
    assert (result.x["link"], result.x["name"], result.jac["name"]) == (np.cosh, "mine", None)
    np.testing.assert_allclose(result.x["w"], 1, atol=1e-5)
