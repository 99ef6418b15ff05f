"""The forms of `precondition`: a function, or a matrix as SciPy's solvers take one."""

import contextvars
import functools
import itertools
import math
from typing import Any

from xcg.algorithm.objective.user_functions import Function
from xcg_backends.arrays import Array, ArrayAdapter, Tree, Vector
from xcg_backends.arrays.array_likes import type_name
from xcg_backends.arrays.layout import Layout
from xcg_backends.sweeps.vectors import Operator

RESULT = "the preconditioner's result"


def check_preconditioner(given: Any, layout: Layout) -> None:
    if not _is_matrix(given, layout):
        if not callable(given):
            raise TypeError(
                "precondition must be a function, a square matrix or a LinearOperator, not "
                f"{type_name(given)}; for a diagonal w, pass lambda g: w * g, and for a factor, "
                "its solve method"
            )
    elif tuple(given.shape) != (size := sum(map(math.prod, layout.shapes)),) * 2:
        raise ValueError(
            f"precondition has shape {tuple(given.shape)}, but a matrix acts on the flattened "
            f"unknowns, so it needs shape {(size, size)}; or pass a function of the gradient"
        )


def operator_of(adapter: ArrayAdapter, given: Any) -> Operator:
    """The user's preconditioner, from vector to vector."""
    if _is_matrix(given, adapter.layout):
        given = functools.partial(_on_flattened, flat_function(given), adapter.layout)
    context, function = contextvars.copy_context(), adapter.guarded(given)

    def apply(gradient: Vector) -> Vector:
        return adapter.pack(context.copy().run(function, adapter.unpack(gradient, True)), RESULT)

    return apply


def flat_function(given: Any) -> Function:
    """A preconditioner of any form as a function, where x is one flat array."""
    if callable(given):
        return given  # type: ignore[no-any-return]
    return getattr(given, "matvec", None) or (lambda vector: given @ vector)


def _is_matrix(given: Any, layout: Layout) -> bool:
    shape = getattr(given, "shape", None)
    if not isinstance(shape, tuple) or len(shape) != 2:
        return False
    if not callable(given):
        return hasattr(given, "matvec") or hasattr(given, "__matmul__")
    # Called as a function, a `LinearOperator` acts on each column of a two-dimensional x.
    first = layout.shapes[0]
    acts_on_columns = layout.is_one_array and len(first) == 2 and shape == (first[0],) * 2
    return hasattr(given, "matvec") and not acts_on_columns


def _on_flattened(function: Function, layout: Layout, gradient: Tree) -> Tree:
    xp, leaves = layout.xp, layout.structure.flatten_up_to(gradient)
    places = [k for k in range(len(leaves)) if k not in layout.fixed]
    flat = [xp.reshape(xp.asarray(leaves[k]), (-1,)) for k in places]
    answer: Array = function(flat[0] if len(flat) == 1 else xp.concat(flat))
    ends = [0, *itertools.accumulate(part.shape[0] for part in flat)]
    answer = layout.adopt(answer, RESULT)
    if math.prod(answer.shape) != ends[-1]:
        raise ValueError(f"{RESULT} has shape {tuple(answer.shape)}, but needs {ends[-1]} entries")
    answer = xp.reshape(answer, (-1,))
    for number, (k, (begin, end)) in enumerate(zip(places, itertools.pairwise(ends), strict=True)):
        part = xp.reshape(answer[begin:end], layout.shapes[number])
        is_real_among_complex = layout.has_complex and not layout.complex[number]
        leaves[k] = xp.real(part) if is_real_among_complex else part
    return layout.structure.unflatten(leaves)
