"""The form of x0, and the checks that what user code returns has that form."""

import math
from typing import Any

import array_api_compat
import numpy as np

from xcg_backends.precision import precision_of
from xcg_backends.structure import is_plain


def type_name(value: Any) -> str:
    return f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}".removeprefix(
        "builtins."
    )


def one_real_number(value: Any) -> Any:
    """The objective's value, unchanged, once it is known to be a single real number."""
    if isinstance(value, tuple):
        raise TypeError(
            "the objective returned a tuple, not a scalar; if that is (f, gradient), pass jac=True"
        )
    if not hasattr(value, "shape") and not is_plain(value):
        raise TypeError(f"the objective must return a real scalar, not {type_name(value)}")
    array = value if hasattr(value, "shape") else np.asarray(value)
    if math.prod(array.shape) != 1:
        raise ValueError(
            f"the objective must return a scalar, not an array of shape {tuple(array.shape)}; "
            "sum it to one number"
        )
    if "complex" in str(array.dtype):
        raise TypeError("the objective must return a real scalar, not a complex one; take .real")
    return array


class Layout:
    """Converts between trees like x0 and their real parts: one for a real array, else two."""

    def __init__(self, xp: Any, structure: Any, x0: Any, device: Any = None) -> None:
        self.xp, self.structure, self.device = xp, structure, device
        leaves = [self._floating(leaf) for leaf in structure.flatten_up_to(x0)]
        self.shapes = [tuple(leaf.shape) for leaf in leaves]
        self.dtypes = [leaf.dtype for leaf in leaves]
        self.complex = [xp.isdtype(dtype, "complex floating") for dtype in self.dtypes]
        self.start = self._split(leaves)
        self.part_shapes = [tuple(part.shape) for part in self.start]
        self.part_dtypes = [part.dtype for part in self.start]
        self.size = sum(map(math.prod, self.part_shapes))
        if not self.size:
            raise ValueError("x0 is empty; give at least one unknown")
        self.precision = precision_of(min(xp.finfo(dtype).bits for dtype in self.part_dtypes))
        precision_of(max(xp.finfo(dtype).bits for dtype in self.part_dtypes))

    def parts(self, tree: Any, what: str) -> list[Any]:
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{what} must have the structure of x0: {error}") from None
        return self._split([self._like_leaf(k, leaf, what) for k, leaf in enumerate(leaves)])

    def leaves(self, parts: Any) -> list[Any]:
        remaining = iter(parts)
        leaves = []
        for dtype, is_complex in zip(self.dtypes, self.complex, strict=True):
            leaf = self._cast(next(remaining), dtype)
            if is_complex:
                leaf = self.xp.asarray(leaf + 1j * self._cast(next(remaining), dtype))
            leaves.append(leaf)
        return leaves

    def tree(self, parts: Any) -> Any:
        return self.structure.unflatten(self.leaves(parts))

    def cut(self, flat: Any) -> list[Any]:
        """The parts that lie end to end in a flat array."""
        parts, begin = [], 0
        for shape in self.part_shapes:
            end = begin + math.prod(shape)
            parts.append(self.xp.reshape(flat[begin:end], shape))
            begin = end
        return parts

    def _cast(self, array: Any, dtype: Any) -> Any:
        return array if array.dtype == dtype else self.xp.astype(array, dtype)

    def _split(self, leaves: list[Any]) -> list[Any]:
        xp = self.xp
        return [
            part
            for leaf, is_complex in zip(leaves, self.complex, strict=True)
            for part in ((xp.real(leaf), xp.imag(leaf)) if is_complex else (leaf,))
        ]

    def _adopt(self, leaf: Any, what: str) -> Any:
        """The leaf as an array of x0's library. Other libraries' arrays are not copied silently."""
        xp = self.xp
        if is_plain(leaf) or (
            isinstance(leaf, np.ndarray) and array_api_compat.is_jax_namespace(xp)
        ):
            try:
                return xp.asarray(np.asarray(leaf), device=self.device)
            except ValueError as error:
                raise ValueError(f"{what} is not a rectangular array: {error}") from None
        if not array_api_compat.is_array_api_obj(leaf) or namespace_of(leaf) is not xp:
            library = xp.__name__.removeprefix("array_api_compat.")
            raise TypeError(
                f"{what} has the array type {type_name(leaf)}, but the unknowns are {library} "
                f"arrays; convert it with {library}.asarray"
            )
        if array_api_compat.is_torch_array(leaf):
            return leaf.detach()
        return np.asarray(leaf) if xp is np else leaf

    def _floating(self, leaf: Any) -> Any:
        array = self._adopt(leaf, "x0")
        if self.xp.isdtype(array.dtype, ("real floating", "complex floating")):
            return array
        if not self.xp.isdtype(array.dtype, ("integral", "bool")):
            raise TypeError(f"x0 must hold numbers, not {array.dtype}")
        return self.xp.astype(array, self.xp.asarray(np.zeros(1), device=self.device).dtype)

    def _like_leaf(self, index: int, leaf: Any, what: str) -> Any:
        array = self._adopt(leaf, what)
        if tuple(array.shape) != self.shapes[index]:
            raise ValueError(
                f"{what} has shape {tuple(array.shape)}, but x0 has shape {self.shapes[index]}; "
                "reshape it to match"
            )
        if not self.complex[index] and self.xp.isdtype(array.dtype, "complex floating"):
            raise TypeError(
                f"{what} is complex, but x0 is real; take .real or start from complex x0"
            )
        if self.device is not None and array_api_compat.device(array) != self.device:
            raise ValueError(
                f"{what} is on {array_api_compat.device(array)}, but x0 is on {self.device}; "
                "keep them on one device"
            )
        return self._cast(array, self.dtypes[index])


def namespace_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)
