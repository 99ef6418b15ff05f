"""The learned preconditioner as the user gets it: a `Spectrum` for each real array of x."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import array_api_compat
import numpy as np

from xcg.algorithm.preconditioning.spectrum import Grid, Spectrum
from xcg.algorithm.preconditioning.transforms import KINDS
from xcg_backends.arrays import Array, Tree
from xcg_backends.arrays.layout import Layout, is_traced, namespace_of
from xcg_backends.choose import read_x0

Described = tuple[dict[str, Any], dict[str, Array]]  # for JSON, and named arrays of float64


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPreconditioner:
    """An estimate of the inverse Hessian, to pass as `precondition=`. It is symmetric and positive
    definite. It takes a gradient in the form of x0, or flattened, in any array library.
    """

    spectra: tuple[Spectrum, ...]
    names: tuple[str, ...]  # of the real arrays in x0; JAX takes a dict's in another order
    holds_zeros: bool = False  # it moves no unknown whose gradient is exactly 0
    _tables: dict[Any, Callable[[Array], Array]] = field(default_factory=dict, init=False)

    def __call__(self, gradient: Tree) -> Tree:
        layout, parts, *_ = read_x0(gradient)
        sizes = [math.prod(spectrum.grid.shape) for spectrum in self.spectra]
        if layout.part_shapes == [(sum(sizes),)]:
            return layout.tree([self.times(parts[0], may_round=False)], True)
        names, order = part_names(layout), list(range(len(sizes)))
        if sorted(names) == sorted(self.names):
            order = [self.names.index(name) for name in names]
        if [math.prod(shape) for shape in layout.part_shapes] != [sizes[k] for k in order]:
            raise ValueError(
                f"{self} cannot act on arrays of the shapes {layout.shapes}; pass it only to a "
                "solve whose x0 is like the one that it was learned on"
            )
        return layout.tree(
            [self._part(k, v, False) for k, v in zip(order, parts, strict=True)], True
        )

    def fits(self, layout: Layout) -> bool:
        sizes = [math.prod(spectrum.grid.shape) for spectrum in self.spectra]
        return sizes == [math.prod(shape) for shape in layout.part_shapes]

    def times(self, v: Array, may_round: bool = True) -> Array:
        """M v, in new memory, for the flat vectors of the solve that learned M."""
        cuts = slices([spectrum.grid.shape for spectrum in self.spectra])
        parts = [self._part(k, v[cut], may_round) for k, cut in enumerate(cuts)]
        return parts[0] if len(parts) == 1 else namespace_of(v).concat(parts)

    def _part(self, k: int, v: Array, may_round: bool) -> Array:
        if array_api_compat.is_jax_array(v) and is_traced(0 * v):  # tables must not outlive a trace
            function = self.spectra[k].function_for(v, may_round)
        elif (key := (k, type(v), v.dtype, str(v.device), may_round)) in self._tables:
            function = self._tables[key]
        else:
            function = self._tables[key] = self.spectra[k].function_for(v, may_round)
        return zero_unless(v != 0, function(v)) if self.holds_zeros else function(v)

    def release(self) -> None:
        """Frees the tables of L and d, which are as large as x. The next call makes them again."""
        self._tables.clear()

    def described(self) -> Described:
        grids = [[list(grid.shape), list(grid.edges)] for grid, *_ in self.spectra]
        arrays = {f"log_spectrum_{k}": s.log_spectrum for k, s in enumerate(self.spectra)}
        arrays |= {f"log_scale_{k}": s.log_scale for k, s in enumerate(self.spectra)}
        return {"names": list(self.names), "grids": grids, "holds_zeros": self.holds_zeros}, arrays

    def __reduce__(self) -> Any:
        return from_described, self.described()

    def __repr__(self) -> str:
        def text(name: str, grid: Grid) -> str:
            axes = zip(grid.shape, grid.edges, strict=True)
            sides = " by ".join(f"{n} {kind or 'fields'}" for n, kind in axes)
            return f"{name}: {sides}" if name else sides

        grids = [spectrum.grid for spectrum in self.spectra]
        return f"LearnedPreconditioner({', '.join(map(text, self.names, grids))})"


def from_described(text: Mapping[str, Any], arrays: Mapping[str, Array]) -> LearnedPreconditioner:
    """The inverse of `described`. It raises `ValueError` if the two do not agree."""
    spectra = []
    for k, (shape, edges) in enumerate(text["grids"]):
        grid = Grid(tuple(shape), tuple(edges))
        if not {*edges} <= {None, *KINDS} or Grid.of(grid.shape).axes != grid.axes:
            raise ValueError(f"the saved preconditioner has an unknown grid, {grid}")
        logs = [np.array(arrays[f"{name}_{k}"], float) for name in ("log_spectrum", "log_scale")]
        shapes = [grid.shape_at(grid.octaves()), grid.shape_at(grid.cells())]
        if [log.shape for log in logs] != shapes or not all(np.isfinite(v).all() for v in logs):
            raise ValueError(f"the saved preconditioner's arrays do not suit its grid, {grid}")
        spectra.append(Spectrum(grid, *logs))
    return LearnedPreconditioner(tuple(spectra), tuple(text["names"]), bool(text["holds_zeros"]))


def zero_unless(is_kept: Array, v: Array) -> Array:
    return v * namespace_of(v).astype(is_kept, v.dtype)


def slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    """Where each array lies in a flat vector."""
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def part_names(layout: Layout) -> tuple[str, ...]:
    def paths(node: Any, path: str) -> Iterator[tuple[int, str]]:
        if isinstance(node, dict | list | tuple):
            for key, branch in node.items() if isinstance(node, dict) else enumerate(node):
                yield from paths(branch, f"{path}[{key!r}]")
        elif isinstance(node, int):
            yield node, path

    found = dict(paths(layout.skeleton(), ""))
    count = len(layout.shapes) + len(layout.fixed)
    leaves = layout.unknowns_in([found.get(k, f"leaf {k}") for k in range(count)])
    return tuple(
        name + suffix
        for name, is_complex in zip(leaves, layout.complex, strict=True)
        for suffix in ((".real", ".imag") if is_complex else ("",))
    )
