"""Arrays with labels, in another layout, on other devices, or with a pending sign."""

import contextlib
import tracemalloc

import array_api_strict as strict
import jax
import numpy as np
import pandas as pd
import pytest

import xcg
from tests.support.batches import bowls, drawn

NAMES, TOWNS = ["height", "width", "base"], ["york", "bath", "hull"]
X0, CENTRES = drawn(3, 3)
TABLE = pd.DataFrame(X0, TOWNS, NAMES)
LOW = pd.Series([-9.0, 0.5, 1.0], NAMES)
SIDES = pd.DataFrame({"lower": LOW, "upper": LOW + 20})


def by_names(turn):
    """Each way to give bounds with labels. `turn` may reverse a Series, or a table's rows."""
    whole = TABLE * 0 + LOW
    return {
        "a Series": (turn(LOW), None),
        "the upper Series": (LOW.to_numpy(), turn(LOW + 20)),
        "a row for each unknown": turn(SIDES),
        "a column for each unknown": turn(SIDES).T,
        "columns with no names": turn(SIDES).set_axis([0, 1], axis=1),
        "a Series of pairs": turn(pd.Series(list(zip(LOW, LOW + 20, strict=True)), NAMES)),
        "a dict of Series": {"lower": turn(LOW), "upper": turn(LOW + 20)},
        "a table's columns": (turn(whole.T).T, None),
        "a table's rows": (turn(whole), None),
    }


def backwards(labelled):
    return labelled[::-1]


def batch(x0=TABLE, fun=bowls, **options):
    return xcg.minimize_batch(fun, x0, **{"data": CENTRES, "jac": True} | options)


@pytest.mark.parametrize("form", by_names(backwards))
def test_bounds_by_name_in_a_batch(form):
    found = batch(bounds=by_names(lambda same: same)[form])
    np.testing.assert_array_equal(found.x, batch(X0, bounds=(LOW.to_numpy(), None)).x)
    for call in (xcg.minimize_batch, xcg.uncertainty_batch):
        with pytest.raises(ValueError, match="labels of x0 in another order"):
            call(pytest.fail, TABLE, jac=True, bounds=by_names(backwards)[form])


@pytest.mark.parametrize("form", by_names(backwards))
def test_bounds_by_name_in_a_single_solve(form):
    bounds = by_names(backwards)[form]
    for x0 in [TABLE] + [TABLE.iloc[0]] * ("table" not in form):
        for call in (xcg.minimize, xcg.uncertainty, lambda _, x0, jac, **o: xcg.Solver(x0, **o)):
            with pytest.raises(ValueError, match="labels of x0 in another order"):
                call(pytest.fail, x0, jac=True, bounds=bounds)


def gradient_backwards(x, centres):
    f, gradient = bowls(x, centres)
    return f, pd.DataFrame(gradient, columns=NAMES)[NAMES[::-1]]


MISMATCHES = {
    "the two bounds": lambda: batch(X0, bounds=(LOW, backwards(LOW + 20))),
    "those of one solve": lambda: xcg.Solver(X0[0], bounds=(LOW, backwards(LOW + 20))),
    "a bound and the data": lambda: batch(X0, data=TABLE, bounds=(backwards(TABLE), None)),
    "the data's columns": lambda: batch(data=TABLE[NAMES[::-1]]),
    "a transposed bound": lambda: batch(bounds=(TABLE.T, None)),
    "a Series by member": lambda: batch(bounds=(TABLE["base"], None)),
    "a bound for one name": lambda: batch(bounds=(LOW[:1], None)),
    "some of the names": lambda: batch(bounds=(LOW.set_axis(["base", "w", "height"]), None)),
    "the gradient": lambda: batch(fun=gradient_backwards),
    "difference_step": lambda: batch(jac="2-point", difference_step=backwards(LOW)),
    "observations": lambda: xcg.uncertainty_batch(
        pytest.fail, X0, data=TABLE, observations=pd.Series([5, 6, 7], TOWNS[::-1])
    ),
}


@pytest.mark.parametrize("case", MISMATCHES)
def test_other_labels_that_disagree(case):
    with pytest.raises(ValueError, match="in another order"):
        MISMATCHES[case]()


def test_labels_that_say_nothing_of_x0_go_by_position():
    expected = batch(X0, bounds=(LOW.to_numpy(), None)).x
    for lower in (LOW.reset_index(drop=True), LOW.set_axis([*"abc"])):
        for x0 in (TABLE, TABLE.reset_index(drop=True)):
            np.testing.assert_array_equal(batch(x0, bounds=(lower, None)).x, expected)


def test_the_labels_of_xarray():
    labelled = pytest.importorskip("xarray").DataArray
    assert batch(labelled(TABLE), bounds=(labelled(LOW), None)).success.all()
    with pytest.raises(ValueError, match="labels of x0 in another order"):
        batch(labelled(TABLE), bounds=(labelled(backwards(LOW)), None))


LAYOUTS = {
    "a DataFrame": pd.DataFrame,
    "by columns": np.asfortranarray,
    "every other column": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "broadcast": lambda a: np.broadcast_to(a[0], a.shape),
    "masked": lambda a: np.ma.array(np.asfortranarray(a), mask=np.asfortranarray(a > 9)),
    "unaligned": lambda a: np.frombuffer(b" " + a.tobytes(), offset=1).reshape(a.shape),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_last_members_copy_only_their_rows(layout):
    data = LAYOUTS[layout](np.random.default_rng(0).uniform(size=(300, 2000)))
    x0, sums = np.zeros((300, 1)), np.asanyarray(data).sum(axis=1)
    x0[[7, 200, 290]] = 5

    def fun(x, rows, own_sums):
        assert not 1 < len(x) < 9 or (rows.sum(axis=1) == own_sums).all()
        return np.cosh(x[:, 0]), np.sinh(x)

    batch(x0, fun, data=(data, sums), gtol=1e-6)
    tracemalloc.start()
    found = batch(x0, fun, data=(data, sums), gtol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.success.all()
    assert peak < 300 * 2000 * 8 / 4


def slow_for_two(x, centres):
    u = x - centres
    return ((u**2).sum(axis=1) ** 2 + 1e-3 * u[:, 0] ** 2) + 1e3 * (u[:, 1] - u[:, 0] ** 2) ** 2


@pytest.mark.skipif(jax.device_count() < 4, reason="it needs four devices")
@pytest.mark.parametrize(
    ("axis", "is_set", "jac"),
    [
        ("Explicit", False, None),
        pytest.param("Explicit", True, "2-point", marks=pytest.mark.slow),
        pytest.param("Auto", False, None, marks=pytest.mark.slow),
    ],
)
def test_sharded_members_are_dropped(axis, is_set, jac):
    """Three rows are left, which four devices cannot share."""
    mesh = jax.make_mesh((4,), ("rows",), (getattr(jax.sharding.AxisType, axis),))
    centres, sizes = np.zeros((40, 2)), set()
    centres[[1, 33]] = -30, 25

    def fun(x, centres):
        sizes.add(len(x))
        return slow_for_two(x, centres)

    x0, data, lower = jax.device_put(
        (0 * centres, centres, centres - 99), jax.NamedSharding(mesh, jax.P("rows"))
    )
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = xcg.minimize_batch(fun, x0, data=data, jac=jac, bounds=(lower, None))
    assert sizes == {40, 3}
    np.testing.assert_allclose(found.x, centres, atol=0.1)
    found.x = data
    assert "[0 0 -30 ... 0 0 0], shape (40, 2)" in repr(found)


def test_a_device_that_numpy_cannot_read():
    x0, centres, counts = (
        strict.asarray(a, device=strict.Device("device1")) for a in (X0, CENTRES, [9, 9, 2])
    )
    found = batch(x0, data=centres)
    assert found.message == "3 CONVERGED"
    assert found.message in repr(found)
    errors = xcg.uncertainty_batch(bowls, found.x, data=centres, jac=True, observations=counts)
    assert errors.message.startswith("In member 2, there is no estimate of the noise")


@pytest.mark.parametrize("native", ["1", "0"])
@pytest.mark.parametrize("form", ["negative bit", "sparse"])
def test_torch_tensors_that_numpy_cannot_view(form, native, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setenv("XCG_NATIVE", native)

    def odd(a):
        return a.to_sparse() if form == "sparse" else torch.complex(0 * a, -a).conj().imag

    def fun(x, centres):
        return (x - centres).cosh().sum(-1), odd((x - centres).sinh())

    x0, centres = torch.tensor(X0), torch.tensor(CENTRES)
    bounds = odd(x0 * 0 - 9), 9
    np.testing.assert_allclose(batch(odd(x0), fun, data=centres, bounds=bounds).x, CENTRES, 0, 1e-5)
    one = xcg.minimize(fun, odd(x0[0]), centres[0], jac=True)
    np.testing.assert_allclose(one.x, CENTRES[0], 0, 1e-5)
    assert xcg.check_gradient(lambda x: fun(x, centres[0]), x0[0]).ok
    errors = xcg.uncertainty_batch(fun, odd(centres), data=centres, jac=True).standard_errors
    np.testing.assert_allclose(errors, 1, 0.01)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@pytest.mark.parametrize("bound", [0.3, -0.3, 0.7, 1e-9, 1000.1])
@pytest.mark.parametrize("sign", [1, -1])
def test_torch_half_precision_keeps_within_its_bounds(dtype, bound, sign):
    torch = pytest.importorskip("torch")
    start = bound + sign * abs(bound) * torch.tensor([-1.0, 1.0])  # one is inside, and one outside
    half, wide = (start.to(getattr(torch, k)).requires_grad_() for k in (dtype, "float64"))
    optimizer = xcg.torch_optimizer([half, wide], bounds=(None, bound)[::sign])

    def closure():
        assert all(sign * (end - bound) <= 0 for end in half.tolist() + wide.tolist())
        optimizer.zero_grad()
        (loss := -sign * (half.float().sum() + wide.sum())).backward()
        return loss

    optimizer.step(closure)
    assert wide.tolist() == [bound] * 2
    further = half.detach().nextafter(torch.full_like(half, sign * np.inf))
    assert all(sign * (end - bound) > 0 for end in further.tolist())
