"""Records as pytrees, and a choice between two of them without a branch."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from xcg_backends.scalars import SELECTS
from xcg_backends.scalars.records import register_with_jax

T = TypeVar("T")


def select(condition: Any, if_true: T, if_false: T) -> T:
    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        if np.ndim(a) or np.ndim(b) or not is_one_flag:
            return jnp.where(condition, a, b)
        dtype = jnp.result_type(a, b)  # jnp.where is slower to trace, and stays a call in the jaxpr
        return lax.select_n(condition, *(lax.convert_element_type(side, dtype) for side in (b, a)))

    is_one_flag = np.shape(condition) == () and jnp.result_type(condition) == np.bool_
    chosen: T = jax.tree.map(choose, if_true, if_false)
    return chosen


register_with_jax()
SELECTS[jnp.__name__] = select
