"""The one gradient norm, on a vector in parts, against NumPy's."""

import numpy as np
import pytest

from xcg_backends.scalars.precision import PRECISIONS
from xcg_backends.sweeps.formulas import Formulas


@pytest.fixture(params=["numpy", "jax"])
def formulas_for(request):
    if request.param == "numpy":
        return lambda dtype: Formulas(np, dtype, PRECISIONS[np.finfo(dtype).bits])
    jnp = pytest.importorskip("jax.numpy")
    from xcg_backends.jax.sweeps import JaxFormulas

    return lambda dtype: JaxFormulas(jnp, dtype, PRECISIONS[np.finfo(dtype).bits])


@pytest.mark.parametrize("order", [-np.inf, 1, 2, 3.5, np.inf])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [0.0, 1e-30, 1.0, 1e30])
def test_the_powers_stay_in_range(formulas_for, order, dtype, unit):
    formulas, entries = formulas_for(dtype), np.array([3.0, 2, 0.5, 7, 1])
    parts = [formulas.xp.asarray(part, dtype) for part in np.split(unit * entries, [2])]
    with np.errstate(all="ignore"):
        found = float(formulas.norm(parts, order))
    assert found == pytest.approx(unit * np.linalg.norm(entries, order), rel=1e-6, abs=0)
