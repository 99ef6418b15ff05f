"""The check's formulas, against dense algebra."""

import numpy as np
import pytest

import xcg
from xcg.algorithm.iteration.check import axes, samples
from xcg.algorithm.iteration.check.parabola import Parabola
from xcg.algorithm.iteration.check.state import Check, no_axes
from xcg.algorithm.iteration.plan import Plan
from xcg.algorithm.objective.differences import Differences
from xcg.call.settings import RunKind, checked_settings
from xcg_backends.choose import read_x0
from xcg_backends.scalars import FALSE, ONE, ZERO, ZERO_COUNT
from xcg_backends.sweeps import Entries


@pytest.mark.parametrize("shares", [samples.TWO_SIDED, samples.ONE_SIDED])
def test_four_values_give_the_slope_of_a_quartic(shares):
    quartic = np.polynomial.Polynomial([0, *np.random.default_rng(0).normal(size=4)])
    slope = samples._slope_at_zero(shares, quartic(shares))
    assert slope == pytest.approx(quartic.deriv()(0))


def test_a_parabola_promises_its_own_minimum():
    parabola = np.polynomial.Polynomial([0, -3, 0.5])
    (lowest,) = parabola.deriv().roots()
    found = Parabola(*parabola.coef[1:], parabola(1)).newton(Check(None))
    assert found == pytest.approx((lowest, -parabola(lowest)))


@pytest.mark.parametrize("n", [2, 5, 12])
@pytest.mark.parametrize("differences", [None, Differences(False)], ids=["slopes", "values"])
def test_the_axes_give_newtons_step(n, differences):
    random = np.random.default_rng(n)
    root, units = random.normal(size=(2 * n, n)), np.geomspace(1e-4, 1e4, n)
    hessian, x = root.T @ root / np.outer(units, units), units
    g = 1e-3 * random.normal(size=n) / units

    layout, schedule = read_x0(x).layout, xcg.method().schedule(n, False)
    settings = checked_settings(layout, {})
    config = settings.config(schedule.first, layout, False, RunKind(differences))
    plan = Plan(config, settings.parameters(schedule, n, differences))
    blank = no_axes(n, differences is not None)
    check = Check(blank, f=ONE, depth=ONE, negligible=1e-12 * ONE, aim=1e-6 * ONE)
    room, promised = np.full(n, 1e300), 0

    def entries(move):
        return Entries(x=x, p=g, g=g + hessian @ move, move=move, room_below=room, room_above=room)

    with np.errstate(all="ignore"):
        while check.index < n:
            move, check.trials = axes.first_move(plan, check, entries(0 * x)), ZERO_COUNT
            while True:
                rise = g @ move + move @ hessian @ move / 2
                step = axes.advance(plan, check, entries(move), rise, ZERO, FALSE)
                check.axes, move, promised = step.axes, step.move, promised + step.promised
                check.trials += step.is_measured
                if step.is_done:
                    break
            check.index += 1
    newton = -np.linalg.solve(root.T @ root, g * units) * units
    np.testing.assert_allclose(check.axes.newton / units, newton / units, atol=1e-9)
    assert promised == pytest.approx(-g @ newton / 2)
