"""Negative log-likelihoods of simulated data."""

import numpy as np

from xcg_problems.arrays import Array
from xcg_problems.endings.case import Case, Draw, double, kind, single
from xcg_problems.endings.parts import (
    box,
    moved,
    solved,
)

SCALE = 100  # so that a log-likelihood is wrong if it is short by 0.1


def _design(draw: Draw, m: int, n: int) -> tuple[Array, Array]:
    """An intercept and features in unlike units, and the sizes of their coefficients."""
    units = single(np.r_[1, draw.decades(-2, 3, n - 1)])
    return single(np.c_[np.ones(m), draw.normal(m, n - 1) + 0.5] * units), 1 / units


@kind
def poisson_regression(draw: Draw) -> Case:
    design, sizes = _design(draw, 80, n := draw.size(2, 6))
    truth = sizes * np.r_[draw.uniform(1, 4), 0.3 * draw.normal(n - 1)]
    counts = single(draw.rng.poisson(np.exp(design @ truth)))

    def function(x: Array) -> tuple[Array, Array]:
        log_mean = design @ x
        mean = np.exp(log_mean)
        return np.sum(mean - counts * log_mean), (mean - counts) @ design

    return Case(function, np.zeros(n), solved(function, truth, sizes), scale=SCALE)


def logistic(draw: Draw, m: int, n: int) -> Case:
    design, sizes = _design(draw, m, n)
    truth = sizes * draw.signed(n) / n**0.5
    labels = single(draw.rng.logistic(size=m) < design @ truth)

    def function(x: Array) -> tuple[Array, Array]:
        odds = design @ x
        softplus = np.logaddexp(0, odds)
        return np.sum(softplus - labels * odds), (np.exp(odds - softplus) - labels) @ design

    return Case(function, np.zeros(n), solved(function, truth, sizes), scale=SCALE)


@kind
def logistic_regression(draw: Draw) -> Case:
    return logistic(draw, 120, draw.size(3, 7))


@kind
def unknown_sigma(draw: Draw) -> Case:
    m, sigma = 60, draw.decades(-6, 6)
    seen = sigma * (draw.normal(m) + draw.uniform(2, 30))

    def function(x: Array) -> tuple[Array, Array]:
        z = (seen - x[0]) / x[1]
        return m * np.log(x[1]) + z @ z / 2, np.array([-z.sum(), m - z @ z]) / x[1]

    answer = np.r_[double(seen).mean(), double(seen).std()]
    start, bounds = answer * draw.uniform(1.5, 3, 2), box(2, [-np.inf, 1e-6 * sigma])
    return Case(function, start, answer, bounds, SCALE, m * (1 + abs(np.log(answer[1]))))


@kind
def regression_with_log_sigma(draw: Draw) -> Case:
    design, sizes = _design(draw, m := 60, n := draw.size(2, 5))
    seen = design @ (sizes * draw.signed(n)) + draw.decades(-2, 0) * draw.normal(m)

    def function(x: Array) -> tuple[Array, Array]:
        weight = np.exp(-x[-1])
        z = (design @ x[:-1] - seen) * weight
        return m * x[-1] + z @ z / 2, np.append(weight * z @ design, m - z @ z)

    fit, squares = np.linalg.lstsq(double(design), double(seen))[:2]
    answer = np.r_[fit, np.log(squares / m) / 2]
    terms = float(abs(seen).sum() / np.exp(answer[-1]) / m**0.5)
    return Case(function, np.zeros(n + 1), answer, scale=SCALE, terms=terms)


@kind
def weibull(draw: Draw) -> Case:
    m, truth = 80, np.r_[draw.uniform(0.7, 4), draw.decades(-5, 6)]
    lives = single(truth[1] * draw.rng.weibull(truth[0], m))

    def function(x: Array) -> tuple[Array, Array]:
        shape, life = x
        logs = np.log(lives / life)
        hazards = np.exp(shape * logs)
        f = hazards.sum() - (shape - 1) * logs.sum() - m * np.log(shape / life)
        return f, np.array([(hazards - 1) @ logs - m / shape, shape * (m - hazards.sum()) / life])

    answer = solved(function, truth, truth, box(2, truth / 3, truth * 3))
    return Case(function, truth * [0.5, 3], answer, box(2, 1e-3 * truth), SCALE, 3 * m)


@kind
def gamma_regression(draw: Draw) -> Case:
    design, sizes = _design(draw, 60, n := draw.size(2, 5))
    truth = sizes * np.r_[8 * draw.signed(1), 0.3 * draw.normal(n - 1)]
    seen = single(np.exp(design @ truth) * draw.rng.gamma(3, 1 / 3, 60))

    def function(x: Array) -> tuple[Array, Array]:
        log_mean = design @ x
        ratio = seen * np.exp(-log_mean)
        return 3 * np.sum(ratio + log_mean), 3 * (1 - ratio) @ design

    return Case(function, np.zeros(n), solved(function, truth, sizes), scale=SCALE)


@kind
def mixture_of_means(draw: Draw) -> Case:
    """Two bells of known width. The unknowns are their centres and the log-odds of the first."""
    seen = single(np.repeat([-2, 2], [40, 70]) + draw.normal(110))

    def function(x: Array) -> tuple[Array, Array]:
        a, b = seen - x[0], seen - x[1]
        first, norm = x[2] - a * a / 2, np.logaddexp(0, x[2])
        both = np.logaddexp(first, -b * b / 2)
        share = np.exp(first - both)
        by_odds = np.sum(np.exp(x[2] - norm) - share)
        return np.sum(norm - both), np.array([-share @ a, (share - 1) @ b, by_odds])

    start = np.r_[-1, 1, 0] + 0.2 * draw.normal(3)
    case = Case(function, start, solved(function, double([-2, 2, -0.5])), scale=SCALE)
    width = draw.decades(-4, 4)
    return moved(case, [20 * width, 20 * width, 0], [width, width, 1])


@kind
def mixture_of_yields(draw: Draw) -> Case:
    """Counts from four known shapes, of which one is absent, so its yield may end on its bound."""
    shapes = np.exp(-(((np.linspace(0, 1, 40)[:, None] - [0.2, 0.4, 0.6, 0.8]) / 0.15) ** 2)) + 0.02
    shapes, total = single(shapes / shapes.sum(0)), draw.decades(2.5, 3.5)
    counts = single(draw.rng.poisson(shapes @ (total * np.r_[1, 0, 0.3, 2]) + 0.5))

    def function(x: Array) -> tuple[Array, Array]:
        mean = shapes @ x + 0.5
        return mean.sum() - counts @ np.log(mean), (1 - counts / mean) @ shapes

    start, bounds = np.full(4, total / 3), box(4, 0)
    return Case(function, start, solved(function, start, total, bounds), bounds, SCALE)
