"""A batch's data and bounds, in the forms and with the gaps that people's have."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xcg
from tests.support.batches import alone, bowls, drawn
from tests.support.libraries import on, to_numpy
from xcg import Status

X0, CENTRES = drawn(12, 2)


def solve(fun=bowls, x0=X0, **options):
    return xcg.minimize_batch(fun, x0, **{"data": (CENTRES,), "jac": True} | options)


def test_jax_in_32_bits_does_not_narrow_the_data():
    times, slopes = 1.7e9 + np.arange(10.0) * np.ones((3, 1)), np.array([[1.0], [2], [3]])
    seen = slopes * np.arange(10)

    def fun(x, t, seen):
        return jnp.sum((x * (t - t[:, :1]) - seen) ** 2, axis=1)

    def needs_jax(x, t, seen):
        return fun(x, t + 0 * t.block_until_ready() if hasattr(t, "aval") else t.aval, seen)

    with jax.enable_x64(False):
        found = xcg.minimize_batch(fun, jnp.zeros((3, 1)), data=(times, seen))
        np.testing.assert_allclose(found.x, slopes, rtol=1e-4)
        with pytest.warns(RuntimeWarning, match=r"data\[0\].*offset"):
            xcg.minimize_batch(needs_jax, jnp.zeros((3, 1)), data=(times, seen))


@pytest.mark.parametrize("odd", ["data", "second data", "bounds"])
def test_labels_in_another_order_are_refused(odd):
    table = pd.DataFrame(CENTRES[:2], ["york", "bath"])
    x0, options = {
        "data": (table, {"data": table[::-1]}),
        "second data": (X0[:2], {"data": (table, table[0][::-1])}),
        "bounds": (table, {"data": table, "bounds": (table[::-1] - 9, None)}),
    }[odd]
    with pytest.raises(ValueError, match="another order"):
        solve(x0=x0, **options)


@pytest.mark.parametrize("wrap", [np.array, list, lambda rows: {"rows": rows}])
def test_rows_in_args_get_a_warning(wrap):
    def fun(x, given):
        rows = given["rows"] if isinstance(given, dict) else given
        return bowls(x, np.array([row for _, row in zip(x, rows, strict=False)]))

    with pytest.warns(RuntimeWarning, match="data="):
        xcg.minimize_batch(fun, X0, (wrap(CENTRES),), jac=True)


def test_args_that_are_as_long_as_the_batch_by_chance_get_none():
    result = solve(lambda x, c, t: bowls(x, c + t.mean()), args=np.zeros(12))
    np.testing.assert_allclose(result.x, CENTRES, atol=1e-6)


def caught(p):
    try:
        return max(0.0, p.gy / p.pp)
    except Exception:
        return 0.0


def by_type(p):
    return p.gy / p.pp if isinstance(p.gy, float) else 0.0


@pytest.mark.parametrize("rule", [caught, by_type])
def test_recording_does_not_change_a_rule(rule):
    found = solve(method=rule, maxiter=4).x[0]
    np.testing.assert_allclose(found, alone(X0[0], CENTRES[0], method=rule, maxiter=4).x)


def test_a_rule_that_keeps_a_log_gets_no_symbol():
    log = []

    def rule(p):
        log.append(beta := xcg.maximum(p.gy / p.pp, 0.0))
        return beta

    assert solve(method=rule).success.all()
    assert log and all(isinstance(beta, float) for beta in log)


def test_a_plain_rule_is_still_recorded():
    calls = []
    assert solve(method=lambda p: calls.append(None) or p.gy / p.pp).nit.sum() > 40 > len(calls)


@pytest.mark.parametrize("jac", [True, "2-point"])
@pytest.mark.parametrize("gap", ["mask", "masked start", "nan bound", "masked bound"])
def test_an_empty_pixel_fails_alone(gap, jac):
    masked = np.ma.masked_array(CENTRES, np.broadcast_to(np.arange(12)[:, None] == 4, (12, 2)))
    options = {
        "mask": {"data": masked},
        "masked start": {"x0": 0 * masked},
        "nan bound": {"bounds": (masked.filled(np.nan) - 5, None)},
        "masked bound": {"bounds": (-9, masked.max(axis=1, keepdims=True) + 5)},
    }[gap]

    def fun(x, c):
        f = np.sum((x - c) ** 2, axis=1)
        return (f, 2 * (x - c)) if jac is True else f

    result = solve(fun, jac=jac, **options)
    assert result.status.tolist() == [Status.NOT_FINITE * (k == 4) for k in range(12)]


def test_an_exception_names_the_members_and_blames_nothing():
    rows = []

    def fun(x, centres, numbers):
        if len(x) < 12:
            rows.extend(numbers.tolist())
            np.linalg.cholesky(-np.eye(2))
        return bowls(x, centres)

    with pytest.raises(np.linalg.LinAlgError) as caught:
        solve(fun, data=(CENTRES, range(12)))
    (note,) = caught.value.__notes__
    assert "".join(str(rows).split()) in "".join(note.split()) and "data=" not in note


@pytest.mark.parametrize("kind", [tuple, list])
def test_the_bounds_of_curve_fit(kind):
    result = solve(x0=0 * X0, bounds=kind([[0, 1], [5000, 2000]]), data=0 * CENTRES - 5)
    assert result.x.tolist() == [[0, 1]] * 12


@pytest.mark.parametrize("where", ["objective", "data"])
def test_jax_behind_a_numpy_start_sees_few_counts_of_rows(where):
    (x0, centres), counts = drawn(300, 2), set()
    inner = jax.jit(bowls) if where == "objective" else bowls

    def fun(x, centres):
        counts.add(len(x))
        return inner(x, centres if where == "objective" else np.asarray(centres))

    result = solve(fun, x0, data=jnp.asarray(centres) if where == "data" else centres)
    np.testing.assert_allclose(result.x, centres, atol=1e-6)
    assert len(counts) <= 3


def test_data_is_not_copied_whole(tmp_path):
    stack = np.memmap(tmp_path / "stack", float, "w+", shape=(12, 500_000))
    x0 = CENTRES.copy()
    x0[0] += 1
    solve(x0=x0)
    tracemalloc.start()
    solve(lambda x, c, _: bowls(x, c), x0, data=(CENTRES, stack), gtol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 4


@on("cupy", "torch", "strict")
@pytest.mark.parametrize("form", ["list", "list of arrays", "frame"])
def test_data_that_is_no_array_arrives_in_the_library_of_x0(lib, form):
    data = {
        "list": CENTRES.tolist(),
        "list of arrays": list(map(lib.array, CENTRES)),
        "frame": pd.DataFrame(CENTRES),
    }[form]
    np.testing.assert_allclose(
        to_numpy(solve(x0=lib.array(X0), data=(data,)).x), CENTRES, atol=1e-6
    )


@on("numpy", "torch", "jax")
@pytest.mark.parametrize("n", [1, 2])
def test_an_objective_that_squeezes(lib, n):
    x0, centres = drawn(12, n)
    x0[1:] = centres[1:]
    result = solve(
        lambda x, c: [part.squeeze() for part in bowls(x, c)],
        lib.array(x0),
        data=lib.array(centres),
    )
    assert to_numpy(result.success).all()
