"""Wrong calls of `minimize_batch`, and batches that are cut short."""

import functools
import gc
import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import Bounds

import xcg
from tests.support.batches import bowls, drawn
from tests.support.interruptions import Interruption, at_call
from tests.support.libraries import on
from xcg import Status

X0, CENTRES = drawn(6, 2)


def solve(fun=bowls, x0=X0, **options):
    return xcg.minimize_batch(fun, x0, **{"data": (CENTRES,), "jac": True} | options)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"fun": lambda x, c: (np.sum(x), x)}, "axis=1"),
        ({"fun": lambda x, c: (x, x)}, "one value for each"),
        ({"fun": lambda x, c: (x[:, 0], x.T)}, "give each member a row"),
        ({"fun": lambda x, c: (x[:, 0], list(x.T))}, "stack"),
        ({"fun": lambda x, c: (x[:, 0], 1j * x)}, "real"),
        ({"fun": lambda x, c: x[:, 0]}, r"\(f, gradient\)"),
        ({"fun": lambda x, c: bowls(x, CENTRES)}, "data="),
        ({"jac": lambda x, c: x}, "jac=True"),
        ({"data": (CENTRES[:5],)}, "goes in args"),
        ({"data": (CENTRES, 2.0)}, r"data\[1\]"),
        ({"x0": {"a": X0}}, "vmap"),
        ({"x0": list(X0)}, "stack"),
        ({"x0": 1j * X0}, "imaginary"),
        ({"x0": 1.0}, "a row for each"),
        ({"jac": None}, "gradient is missing"),
        ({"jac": "2-point"}, "jac=True"),
        ({"has_aux": True}, "result.x"),
        ({"precondition": abs}, "learns"),
        ({"gtol": np.ones(6)}, "every member"),
        ({"bounds": (np.zeros(6), None)}, "does not fit"),
        ({"bounds": (CENTRES, 0)}, "lower bound"),
        ({"bounds": [(0, 1), (2, 3)]}, "could be"),
        ({"method": lambda p: "beta"}, "must return beta"),
    ],
)
def test_a_wrong_call_says_what_to_write(options, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        solve(**options)


def test_a_traced_call_is_refused():
    def hidden(shift):
        return solve(lambda x, c: bowls(x, c + shift), jax.device_put(X0)).x.sum()

    for call in jax.jit(lambda _: solve(x0=jax.numpy.zeros((6, 2))).x), jax.grad(hidden):
        with pytest.raises(TypeError, match=r"use jax\.vmap"):
            call(1.0)


@pytest.mark.parametrize(
    ("bounds", "lower"), [(Bounds(0, [9, 9]), 0), ((CENTRES[:, :1], None), CENTRES[:, :1])]
)
def test_bounds_broadcast(bounds, lower):
    result = solve(lambda x, c: (((x - c) ** 2).sum(axis=1), 2 * (x - c)), bounds=bounds)
    np.testing.assert_allclose(result.x, np.maximum(CENTRES, lower), atol=1e-6)


@on("numpy", "strict", "cupy", "jax", "torch")
def test_an_empty_batch(lib):
    x0 = lib.array(np.zeros((0, 2, 3)), np.float32)
    result = solve(pytest.fail, x0, data=(x0,), bounds=(0, 1))
    assert (result.x.shape, result.x.dtype, type(result.x)) == (x0.shape, x0.dtype, type(x0))
    assert result.success.shape == result.fun.shape == (0,)
    assert "No members" in repr(result)


@pytest.mark.parametrize("n", [2, 20])
def test_max_time_and_progress(n, capsys):
    x0, centres = drawn(6, n)
    x0[0] = centres[0]
    result = solve(x0=x0, data=centres, max_time=0, gtol=1e-6, progress=True)
    assert result.status.tolist() == [Status.CONVERGED] + [Status.MAX_TIME] * 5
    assert "1/6" in capsys.readouterr().err


# The exception may land inside one of NumPy's own generators, which is then never finished.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("n", "path"), [(2, "1"), (20, "1"), (2, "0"), (20, "0")])
def test_an_exception_anywhere_carries_the_result_so_far(n, path, monkeypatch):
    monkeypatch.setenv("XCG_NATIVE", path)
    x0, centres = drawn(4, n)
    x0[1] = centres[1] + 1e-3
    batch = functools.partial(solve, x0=x0, data=centres, gtol=1e-2, maxiter=7)
    whole, calls, statuses = batch(), at_call(-1, batch), set()
    for k in np.random.default_rng(0).integers(calls // 4, calls, 150 if path == "1" else 20):
        with pytest.raises(Interruption) as caught:
            at_call(k, batch)
        if (result := getattr(caught.value, "result", None)) is not None:
            np.testing.assert_array_equal(result.fun, bowls(result.x, centres)[0])
            ended = (result.status == whole.status) & (result.nfev == whole.nfev)
            np.testing.assert_array_equal(result.x[ended], whole.x[ended])
            statuses |= {*result.status.tolist()}
    gc.collect()
    assert {Status.INTERRUPTED, Status.CONVERGED} <= statuses <= {Status.INTERRUPTED, *whole.status}


@on("numpy", "cupy", "torch")
def test_an_error_in_the_objective_carries_it_too(lib):
    calls = itertools.count()
    with pytest.raises(ZeroDivisionError) as caught:
        solve(
            lambda x, c: bowls(x, c + 0 / (next(calls) - 3)), lib.array(X0), data=lib.array(CENTRES)
        )
    assert caught.value.result.nfev.tolist() == [3] * 6
