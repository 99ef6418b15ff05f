"""The description of x0, and the checks that user code returns arrays like it."""

import functools
import math
import sys
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from xcg_backends.arrays.array_likes import as_numpy, fixed_leaves, type_name
from xcg_backends.arrays.labels import labels_of, refuse_misplaced
from xcg_backends.arrays.structure import TreeStructure, is_plain
from xcg_backends.scalars.precision import precision_of


def namespace_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else array_api_compat.array_namespace(array)


def is_library_array(value: Any) -> bool:
    """Whether this is an array of a library other than NumPy."""
    is_numpy = isinstance(value, np.ndarray | np.generic)
    return not is_numpy and bool(array_api_compat.is_array_api_obj(value))


def is_traced(tree: Any) -> bool:
    if (jax := sys.modules.get("jax")) is None:
        return False
    if type(tree) in (dict, list, tuple):  # JAX would sort a dict's keys, which not all allow
        return any(map(is_traced, tree.values() if type(tree) is dict else tree))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(array: Any) -> Any:
    """In NumPy, from any library and device, in one transfer where the library can."""
    if array_api_compat.is_cupy_array(array):
        return array.get()
    if array_api_compat.is_torch_array(array):
        return array.detach().cpu().resolve_neg().numpy()
    if not is_library_array(array) or array_api_compat.is_jax_array(array):
        return np.asarray(array)
    try:
        return np.from_dlpack(array, device="cpu")
    except (AttributeError, BufferError, RuntimeError, TypeError, ValueError):
        return np.reshape([float(array[k]) for k in np.ndindex(array.shape)], array.shape)


def entries_at(array: Any, index: tuple[Any, ...]) -> Any:
    """`array[index]`, also where JAX's explicit sharding asks how to shard the result."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(array, jax.Array) or not any(jax.typeof(array).sharding.spec):
        return array[index]
    kept = [None] * any(map(np.ndim, index)) + list(jax.typeof(array).sharding.spec[len(index) :])
    with jax.set_mesh(array.sharding.mesh):
        return array.at[index].get(out_sharding=jax.P(*kept))


def one_real_number(value: Any) -> Any:
    """The objective's value as an array, once it is known to be a single real number."""
    if isinstance(value, float):
        return value
    if isinstance(value, tuple):
        raise TypeError(
            "the objective returned a tuple, not a scalar; if that is (f, gradient), pass "
            "jac=True, and if it is (f, aux), has_aux=True"
        )
    if not (hasattr(value, "shape") or hasattr(value, "__array__") or is_plain(value)):
        raise TypeError(f"the objective must return a real scalar, not {type_name(value)}")
    array = value if is_library_array(value) else as_numpy(value, "the objective's value")
    if math.prod(array.shape) != 1:
        raise ValueError(
            f"the objective must return a scalar, not an array of shape {tuple(array.shape)}; "
            "sum it to one number"
        )
    if "complex" in str(array.dtype):
        raise TypeError("the objective must return a real scalar, not a complex one; take .real")
    return array.detach() if array_api_compat.is_torch_array(array) else array


class Layout:
    """Converts between trees like x0 and their parts, which are real arrays.

    A real leaf is one part, and a complex leaf is two. Booleans and leaves that are not numbers are
    not unknowns. They are put back unchanged.
    """

    def __init__(
        self, xp: Any, structure: TreeStructure, given: list[Any], device: Any = None
    ) -> None:
        """`given` holds the leaves of x0."""
        self.xp, self.structure, self.device = xp, structure, device
        self.is_jax = array_api_compat.is_jax_namespace(xp)
        self.is_torch = array_api_compat.is_torch_namespace(xp)
        if modules := [leaf for leaf in given if hasattr(leaf, "named_parameters")]:
            raise TypeError(
                f"x0 holds a {type_name(modules[0])}, which is a module and not an array; train it "
                "with xcg.torch_optimizer(module.parameters()), or pass "
                "dict(module.named_parameters())"
            )
        self.fixed = fixed_leaves(given, structure.settings)
        if given and len(self.fixed) == len(given):
            raise TypeError(
                "x0 must be an array, a list of numbers, or a dict, list or tuple of arrays, "
                f"not {type_name(given[0])}; convert it with numpy.asarray"
            )
        leaves = [self._floating(leaf) for leaf in self.unknowns_in(given)]
        self.labels = list(map(labels_of, self.unknowns_in(given)))
        self.shapes = [tuple(leaf.shape) for leaf in leaves]
        self.dtypes = [leaf.dtype for leaf in leaves]
        self.complex = [xp.isdtype(dtype, "complex floating") for dtype in self.dtypes]
        self.has_complex = any(self.complex)
        parts = self._split(leaves)
        self.part_shapes = [tuple(part.shape) for part in parts]
        self.part_dtypes = [part.dtype for part in parts]
        self.is_one_array = len(parts) == len(given) == 1 and structure.num_nodes == 1
        self.size = sum(map(math.prod, self.part_shapes))
        if not self.size:
            raise ValueError("x0 is empty; give at least one unknown")
        self.precision = precision_of(min(xp.finfo(dtype).bits for dtype in self.part_dtypes))
        precision_of(max(xp.finfo(dtype).bits for dtype in self.part_dtypes))  # refuses float128

    def unknowns_in(self, leaves: list[Any]) -> list[Any]:
        return [leaf for k, leaf in enumerate(leaves) if k not in self.fixed]

    def skeleton(self) -> Any:
        """A tree like x0, with the number of each leaf in its place."""
        return self.structure.unflatten(range(len(self.shapes) + len(self.fixed)))

    def parts(self, tree: Any, what: str) -> list[Any]:
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{what} must have the structure of x0: {error}") from None
        return self.parts_of_leaves(leaves, what)

    def parts_of_leaves(self, leaves: list[Any], what: str) -> list[Any]:
        unknowns = enumerate(self.unknowns_in(leaves))
        return self._split([self._like_leaf(k, leaf, what) for k, leaf in unknowns])

    def leaves(self, parts: Any) -> list[Any]:
        remaining = iter(parts)
        leaves = []
        for dtype, is_complex in zip(self.dtypes, self.complex, strict=True):
            leaf = self.cast(next(remaining), dtype)
            if is_complex:
                leaf = leaf + 1j * self.cast(next(remaining), dtype)
                leaf = np.asarray(leaf) if self.xp is np else leaf  # NumPy makes a 0-d one a number
            leaves.append(leaf)
        return leaves

    def tree(self, parts: Any, is_gradient: bool = False) -> Any:
        """A gradient has None for each fixed leaf."""
        leaves = self.leaves(parts)
        for index, leaf in self.fixed.items():
            leaves.insert(index, None if is_gradient else leaf)
        return self.structure.unflatten(leaves)

    def join(self, parts: Any) -> Any:
        """The parts end to end in one flat array, of the widest dtype among them."""
        dtype = self.xp.result_type(*self.part_dtypes) if len(parts) > 1 else parts[0].dtype
        flat = [self.cast(self.xp.reshape(part, (-1,)), dtype) for part in parts]
        return flat[0] if len(flat) == 1 else self.xp.concat(flat)

    def cut(self, flat: Any) -> list[Any]:
        """The inverse of `join`, except that dtypes are not restored."""
        parts, begin = [], 0
        for shape in self.part_shapes:
            end = begin + math.prod(shape)
            parts.append(self.xp.reshape(flat[begin:end], shape))
            begin = end
        return parts

    def cast(self, array: Any, dtype: Any) -> Any:
        return array if array.dtype == dtype else self.xp.astype(array, dtype)

    def adopt(self, leaf: Any, what: str, dtype: Any = None) -> Any:
        """The leaf as an array of x0's library. Other libraries' arrays are not copied silently.

        NumPy and JAX take each other's arrays, as they do in their own functions.
        """
        xp = self.xp
        is_lenient = xp is np or self.is_jax
        if is_library_array(leaf):
            if namespace_of(leaf) is xp:
                return leaf.detach().to_dense() if self.is_torch else leaf
            if xp is np and array_api_compat.is_jax_array(leaf):
                return np.asarray(leaf)
        elif is_plain(leaf) or (is_lenient and hasattr(leaf, "__array__")):
            array = as_numpy(leaf, what)
            if array.dtype.kind not in "biufc":
                raise TypeError(f"{what} must hold numbers, not {array.dtype}")
            if array.dtype.kind == "c" or xp is np:
                dtype = None
            return self.moved_in(array, dtype)
        elif hasattr(leaf, "toarray"):
            as_numpy(leaf, what)  # raises, with advice for a sparse array
        library = xp.__name__.removeprefix("array_api_compat.")
        raise TypeError(
            f"{what} has the array type {type_name(leaf)}, but the unknowns are {library} "
            f"arrays; convert it with {library}.asarray"
        )

    def moved_in(self, array: Any, dtype: Any = None) -> Any:
        """A NumPy array on x0's device. One that is there already stays as it is."""
        if is_library_array(array):
            return array
        if self.xp is not np:
            array = np.require(array, requirements=["C", "W"]).reshape(np.shape(array))
            if dtype is None and array.dtype == float:
                dtype = self.widest_float
        return self.xp.asarray(array, dtype=dtype, device=self.device)

    def _split(self, leaves: list[Any]) -> list[Any]:
        xp = self.xp
        return [
            part
            for leaf, is_complex in zip(leaves, self.complex, strict=True)
            for part in ((xp.real(leaf), xp.imag(leaf)) if is_complex else (leaf,))
        ]

    @functools.cached_property
    def widest_float(self) -> Any:
        try:
            return self.xp.asarray(np.zeros(1), device=self.device).dtype
        except (TypeError, ValueError, RuntimeError):  # some devices have no float64
            return self.xp.float32

    def _floating(self, leaf: Any) -> Any:
        array = self.adopt(leaf, "x0")
        if self.xp.isdtype(array.dtype, ("real floating", "complex floating")):
            return array
        return self.xp.astype(array, self.widest_float)

    def _like_leaf(self, index: int, leaf: Any, what: str) -> Any:
        if leaf is None:
            raise TypeError(
                f"{what} holds None where x0 has an array; if f does not depend on that array, "
                "pass zeros like it (torch.autograd.grad gives them with materialize_grads=True)"
            )
        if self.labels[index]:
            refuse_misplaced(self.labels[index], labels_of(leaf), what)
        array = self.adopt(leaf, what, self.dtypes[index])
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
        return self.cast(array, self.dtypes[index])


class Start(NamedTuple):
    """All that a solve knows of x0. `choose.read_x0` makes it, and nothing else reads x0."""

    layout: Layout
    parts: list[Any]  # its real arrays, which may be the user's own
    is_ndarray: bool = False  # then solves of one shape and dtype share their layout
    # For JAX:
    is_traced: bool = False
    is_on_one_cpu: bool = True
    committed_device: Any = None
