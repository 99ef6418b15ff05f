import numpy as np
import pytest

from xcg_problems.endings import KINDS, build

pytestmark = pytest.mark.parametrize("kind", KINDS)
DTYPES = np.float32, np.float64


def test_gradient_integrates_to_the_change_in_f(kind):
    case, rng = build(kind, 0, np.float64), np.random.default_rng(0)
    way = np.ones(case.start.size) if case.answer is None else case.answer - case.start
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for _ in range(3):
        a, b = case.start + way * rng.uniform(0.2, 0.3, (2, way.size))
        parts = [case.function(a + (b - a) * (1 + t) / 2)[1] * (b - a) / 2 for t in nodes]
        f = case.true_value(a)
        allowed = 1e-5 * np.sum(weights @ np.abs(parts)) + 1e-14 * abs(f)
        assert abs(np.sum(weights @ parts) - (case.true_value(b) - f)) <= allowed


@pytest.mark.parametrize("dtype", DTYPES)
def test_f_and_gradient_have_the_dtype_of_x(kind, dtype):
    case = build(kind, 0, dtype)
    f, g = case.value_and_grad(case.start)
    assert case.start.dtype == f.dtype == g.dtype == dtype
    assert np.isfinite(f) and np.isfinite(g).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_judge_refuses_the_start_and_accepts_the_answer(kind, dtype):
    case = build(kind, 0, dtype)
    assert case.judge(case.start) == "wrong"
    assert (case.answer is None) == (case.flaw == "unbounded")
    if case.answer is not None:
        assert case.judge(case.answer.astype(dtype)) == "right"


def test_no_point_near_the_answer_is_lower(kind):
    case, rng = build(kind, 0, np.float64), np.random.default_rng(0)
    if case.answer is None:
        assert case.least == -np.inf
        return
    for share in np.geomspace(1e-6, 1e-2, 9):
        step = share * (case.start - case.answer) * rng.standard_normal(case.start.size)
        for x in (case.answer + step, case.answer - step):
            inside = np.clip(x, *(case.bounds or (-np.inf, np.inf)))
            assert case.excess(inside) >= -16 * case.rounding
