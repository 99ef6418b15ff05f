"""What the default's heuristics are for. Each test fails if its heuristic is switched off.

A limit on the evaluations lies about midway, in ratio, between the counts with and without.
"""

import itertools

import numpy as np
import pytest

import xcg
import xcg_problems
from tests.support.objectives import Recorder, quadratic, scaled
from xcg.algorithm.directions import scales
from xcg_problems.raw_fits import raw_fit


def evaluations(name, n=None, method="auto"):
    """From a start that is off the standard one by a tenth."""
    problem = xcg_problems.get(name, n)
    x0, noise = problem.start(), np.random.default_rng(0).standard_normal(problem.n)
    x0 = x0 + 0.1 * noise * np.where(x0 == 0, 1, abs(x0))
    result = xcg.minimize(problem.value_and_grad, x0, jac=True, method=method, gtol=1e-6)
    assert result.success
    return result.nfev


def ill_conditioned(n, seed, condition):
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]
    root = turn * np.geomspace(1, condition**0.5, n)

    def fun(x):
        residual = (x - 1) @ root
        return residual @ residual / 2, root @ residual

    return fun


def test_conjugate_pairs_solve_a_quadratic_as_exact_searches_would():
    result = xcg.minimize(ill_conditioned(20, 0, 1e4), np.zeros(20), jac=True, gtol=1e-6)
    assert result.success and result.nfev < 40


def test_a_pair_is_not_corrected_down_to_its_rounding():
    results = [
        xcg.minimize(ill_conditioned(5, seed, 1e12), np.zeros(5), jac=True, gtol=1e-6)
        for seed in range(200)
    ]
    assert sum(result.success for result in results) > 125


def test_contradicted_pairs_do_not_mislead():
    assert evaluations("ext_powell", 3000) < 550


def test_a_middle_sized_problem_has_more_than_three_pairs():
    counts = [xcg.Solver(np.zeros(n))._solve.current.schedule.first.storage for n in (3000, 30_000)]
    assert [storage.pairs + 1 for storage in counts] == [10, 3]


def test_learned_scales_pay_on_a_badly_scaled_problem():
    plain = xcg.method(learn_scales=False)
    assert 5 * evaluations("raydan1", 5000) < evaluations("raydan1", 5000, plain)


def test_the_diagonal_follows_a_hessian_that_changes():
    assert evaluations("dixmaank", 3000) < 110


@pytest.mark.parametrize("name", ["ext_powell", "ext_white_holst"])
def test_the_diagonal_is_not_trusted_on_many_curved_blocks(name):
    assert evaluations(name, 4000) < 800


def test_unknowns_that_have_hardly_moved_keep_their_scale():
    problem = xcg_problems.get("word_counts")
    result = xcg.minimize(problem.value_and_grad, problem.start(), jac=True, gtol=1e-6)
    assert result.success and result.nfev < 170


def test_a_failed_search_ends_the_trust_in_the_diagonal():
    after = [scales.rescaled(scales.FROM_SIZES, 1.0, np.bool_(failed)) for failed in (0, 1)]
    assert [each.are_trusted for each in after] == [True, False]


def test_the_first_search_is_tight_and_the_later_ones_are_loose():
    problem, infos = xcg_problems.get("ext_powell", 4), []
    fun, x0 = problem.value_and_grad, problem.start()
    xcg.minimize(fun, x0, jac=True, maxiter=20, callback=infos.append)
    points = [x0, *(info.x for info in infos)]
    slopes_left = [
        abs(fun(b)[1] @ (b - a) / (fun(a)[1] @ (b - a))) for a, b in itertools.pairwise(points)
    ]
    assert slopes_left[0] <= 0.1 and 0.3 < max(slopes_left) <= 0.8


def test_a_first_trial_moves_x_at_most_ten_times_as_far_as_before():
    fun = Recorder(lambda x: (-x[0] + 1e-9 * x[0] ** 2, -1 + 2e-9 * x))
    xcg.minimize(fun, [1.0], jac=True, method="sd", line_search="armijo", gtol=0, maxiter=2)
    first, second = np.diff(np.ravel(fun.points))[:2]
    assert (first, second) == pytest.approx((0.1, 1))


@pytest.mark.parametrize(("x0", "move"), [(1e-6, 1e-7), (50.0, 0.1), (1e12, 1.5e4)])
def test_the_first_move_follows_the_size_of_x(x0, move):
    fun = Recorder(lambda x: (x[0] ** 2, 2 * x))
    xcg.minimize(fun, [x0], jac=True, gtol=0, maxiter=1)
    assert x0 - fun.points[1][0] == pytest.approx(move, rel=0.01)


def test_a_trial_that_meets_the_tolerance_ends_the_solve():
    fun = Recorder(quadratic)  # the slope falls from 0.5 to 0.45, which the search would refuse
    assert xcg.minimize(fun, [0.5], jac=True, gtol=0.47).success
    assert len(fun.points) == 2


@pytest.mark.parametrize(("gtol", "steps"), [(1e-6, 1), (1e-9, 0)])
def test_near_the_tolerance_a_point_with_the_same_f_is_accepted(gtol, steps):
    def fun(x):  # the gradient is all rounding, so no slope is flatter than the first
        return 1.0, np.where(x < 1.3, -5e-6, 5e-6)

    assert xcg.minimize(fun, [1.0], jac=True, gtol=gtol, maxiter=1).nit == steps


@pytest.mark.parametrize("offset", [0, 1e20])
def test_a_step_past_a_kink_of_the_path_is_accepted(offset):
    def fun(x):  # the slope along the path changes its sign where x[0] meets its bound
        return -2 * x[0] + 20 * (x[1] - 1.02) ** 2, np.array([-2, 40 * (x[1] - 1.02)])

    bounds = 0, np.array([1.095, 2])
    result = xcg.minimize(
        scaled(fun, offset=offset), np.ones(2), jac=True, bounds=bounds, gtol=0, maxiter=1
    )
    assert (result.nit, result.nfev) == (1, 2)


def test_among_many_unknowns_a_large_step_is_not_the_last():
    weights = np.repeat([1.0, 3.0], 50)

    def fun(x):  # so nearly quadratic that f falls from 8 to 1e-21 in one step
        return weights @ x**2 + 1e-11 * np.sum(x**4), 2 * weights * x + 4e-11 * x**3

    values = xcg.minimize(fun, np.ones(100), jac=True, history=True).history["fun"]
    assert values[-2] < 1e-10


def test_a_search_with_nothing_left_to_gain_gives_way_to_the_check():
    fits = [raw_fit("mri_t1", seed) for seed in range(20)]
    results = [
        xcg.minimize(fit.value_and_grad, fit.start, jac=True, bounds=fit.bounds) for fit in fits
    ]
    assert np.mean([result.nfev for result in results]) < 33
