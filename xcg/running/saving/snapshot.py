"""Converts a solve to a snapshot, which is a description and named arrays, and back."""

from typing import Any, NamedTuple

import numpy as np

from xcg.algorithm.directions.auto import Auto, Schedule
from xcg.algorithm.iteration.reports import HISTORY_COLUMNS
from xcg.algorithm.objective.differences import Differences
from xcg.algorithm.objective.value_cache import ValueCache
from xcg.algorithm.preconditioning.learner import Learner
from xcg.algorithm.status import Status
from xcg.call.options import SOLVE_NUMBERS
from xcg.call.settings import RunKind, Settings, checked_settings
from xcg.running.host.curvature import Curvature
from xcg.running.host.engine import STOP
from xcg.running.host.learning import first_learner
from xcg.running.host.solve import Solve
from xcg.running.saving import descriptions
from xcg.running.saving.archive import (
    FORMAT,
    Arrays,
    CannotLoad,
    Description,
    check_version,
    upgraded,
)
from xcg_backends.arrays import Array, Box
from xcg_backends.arrays.host import HostAdapter
from xcg_backends.arrays.layout import Layout
from xcg_backends.choose import host_adapter
from xcg_backends.memory import refuse_large_matrices
from xcg_backends.scalars.records import builder, flattened, named_leaves, replace
from xcg_backends.sweeps import Storage
from xcg_backends.sweeps.matrices import Matrices
from xcg_backends.sweeps.vectors import DOUBLE_DIAGONAL_UP_TO, ROWS, Vectors

SINGLE_VECTORS = (
    "x",
    "gradient",
    "d",
    "best_x",
    "best_gradient",
    "diagonal",
    "diagonal_weight",
    "z",
)
DENSE_PARTS = {"symmetric": 2, "projector": 2, "s": 1, "y": 1}  # their numbers of axes
MATRICES = "vectors.matrices.symmetric", "vectors.matrices.projector"
SIDES = "box.lower", "box.upper"
LEARNER = "learner."
SCALARS_IN_VECTORS = ("step", "bound_margin")


class Given(NamedTuple):
    """The arguments of `Solver.load`, which a file cannot hold."""

    method: Any
    line_search: Any
    precondition: Any
    like: Any


class Pickled(NamedTuple):
    """What `Solver.__getstate__` gives. The adapters and the command read solvers in this form."""

    version: int
    description: Description
    arrays: Arrays
    given: tuple[Any, ...]  # a `Given`
    aux: tuple[Any, Any] = ({}, None)  # by evaluation id, and that of the value cache

    def upgraded(self) -> "Pickled":
        return Pickled(FORMAT, *upgraded(*self[:3]), *self[3:])


def to_snapshot(solve: Solve) -> tuple[Description, Arrays]:
    """The arrays may be views of the solve's own."""
    (settings, adapter, box, *_), current = solve.setup, solve.current
    contents, kept, value_cache = current.engine.sweeps.contents(), current.kept, solve.value_cache
    differences, shows_norm, tracks_stretch = current.kind
    learner, learned = current.learner.described() if current.learner else (None, {})
    whole = (settings.learned_schedule if solve.learned else settings.schedule)(adapter.size)
    description = {
        "x0": descriptions.of_layout(adapter.layout, getattr(adapter, "committed_device", None)),
        "method": descriptions.of_method(settings.method),
        "options": {name: getattr(settings, name) for name in SOLVE_NUMBERS},
        "is_tolerance_given": settings.is_tolerance_given,
        "is_preconditioned": settings.precondition is not None,
        "storage": current.schedule.first.storage._asdict(),
        "has_switched": bool(whole.later and not current.schedule.later),
        "switch_at": current.schedule.switch_at,
        "learner": learner,
        "central_differences": differences and differences.central,
        "shows_norm": shows_norm,
        "tracks_stretch": tracks_stretch,
        "state": _as_lists(named_leaves(current.engine.state)),
        "vectors": _as_lists({name: getattr(contents, name) for name in SCALARS_IN_VECTORS}),
        "kept": kept and [list(kept.storage), kept.pairs, _as_lists(kept.leaves)],
        "is_warm": current.is_warm,
        "reason": current.reason.value,
        "has_asked": current.asked == solve.evaluation_id,
        "journal_dtype": value_cache and value_cache.dtype,
    }
    vectors = {"vectors": contents, "kept": kept and kept.vectors}
    leaves = named_leaves(vectors | {"box": box, "origin": current.origin}).items()
    arrays = {
        k: _on_host(v, adapter) for k, v in leaves if k.rpartition(".")[2] not in SCALARS_IN_VECTORS
    }
    arrays |= {LEARNER + name: array for name, array in learned.items()}
    if value_cache is not None:
        arrays["journal"] = np.array(value_cache.values, float)
    if (history := solve.history()) is not None:
        arrays["history"] = np.array(history, float).reshape(-1, len(HISTORY_COLUMNS))
    return description | {"arrays": sorted(arrays)}, arrays


def from_snapshot(description: Description, arrays: Arrays, given: Given) -> Solve:
    if sorted(arrays) != description["arrays"]:
        raise ValueError("it does not hold the arrays that it lists")
    if arrays["vectors.x"].shape != (descriptions.size_of(description["x0"]),):
        raise ValueError("x does not have the size that it claims")
    like = descriptions.example_from(description["x0"]) if given.like is None else given.like
    start = descriptions.checked_start(description["x0"], like)
    settings, size = _settings(description, start.layout, given), start.layout.size
    schedule = _schedule(description, settings, size)
    refuse_large_matrices(schedule.first.storage.matrices, start)
    adapter = host_adapter(start, settings.works_on_host(schedule, size))
    with adapter.on_device():
        sides = (Reader(arrays, adapter).vector(name, ()) for name in SIDES)
        box = Box(*sides) if SIDES[0] in arrays else None
    return _restored(description, arrays, settings, schedule, adapter, box)


def with_memory_from(solve: Solve, saved: Pickled) -> tuple[Solve, bool]:
    """The saved solve under this one's options and bounds; or this one, if the memory does not fit.

    The flag says that the saved solve had the same options and bounds.
    """
    (ours, own_arrays), (_, theirs, arrays, *_) = to_snapshot(solve), saved.upgraded()
    if _kind_of_memory(ours) != _kind_of_memory(theirs):
        return solve, False
    methods = [{**each["method"], "parameters": None} for each in (ours, theirs)]
    is_same = (ours["options"], methods[0]) == (theirs["options"], methods[1]) and all(
        np.array_equal(own_arrays.get(name, ()), arrays.get(name, ())) for name in SIDES
    )
    if not is_same:  # the line search may be of another kind
        state = {name: v for name, v in theirs["state"].items() if not name.startswith("search.")}
        theirs = theirs | {"state": state}
    settings, adapter, box, *_ = solve.setup
    schedule = _schedule(theirs, settings, adapter.size)
    return _restored(theirs, arrays, settings, schedule, adapter, box), is_same


def _kind_of_memory(description: Description) -> tuple[Any, ...]:
    """All that decides what a solver stores."""
    x0, method = description["x0"], description["method"]
    parameters = {k: v for k, v in (method["parameters"] or {}).items() if k != "bold"}
    return x0["shapes"], x0["dtypes"], method["name"], parameters, description["is_preconditioned"]


def _restored(
    description: Description,
    arrays: Arrays,
    settings: Settings,
    schedule: Schedule,
    adapter: HostAdapter,
    box: Box | None,
) -> Solve:
    central = description["central_differences"]
    differences = None if central is None else Differences(bool(central))
    shows_norm, tracks_stretch = description["shows_norm"], description["tracks_stretch"]
    kind = RunKind(differences, bool(shows_norm), bool(tracks_stretch))

    with adapter.on_device():
        reader, numbers = Reader(arrays, adapter), description["vectors"]
        contents = replace(
            reader.vectors("vectors"), **{name: numbers[name] for name in SCALARS_IN_VECTORS}
        )
        held = sum(name in arrays for name in MATRICES)
        is_unallocated = not (held or description["state"].get("direction.memory.count"))
        if held != schedule.first.storage.matrices and not is_unallocated:
            raise ValueError("it does not hold the matrices that it claims")
        learner = _learner(description, arrays, settings, schedule, adapter.layout)
        solve = Solve(settings, adapter, box, contents.x, schedule, kind, learner=learner)
        engine, kept = solve.current.engine, None
        engine = engine.copied(engine.sweeps.with_contents(contents))
        saved = description["state"] | {"try_at": engine.count("try_at")}
        engine.state = _state(engine.state, saved)
        if description["kept"] is not None:
            storage, pairs, leaves = description["kept"]
            own = named_leaves(engine.state)
            leaves = {name: _typed_like(own.get(name), value) for name, value in leaves.items()}
            kept = Curvature(Storage(*storage), int(pairs), leaves, reader.vectors("kept"))
        solve.commit(engine=engine, kept=kept, origin=reader.vector("origin"))
    solve.commit(is_warm=bool(description["is_warm"]), reason=Status(description["reason"]))
    if description["has_asked"]:
        solve.commit(asked=solve.evaluation_id)
    if "journal" in arrays:  # the file's name for the value cache
        values, dtype = arrays["journal"].tolist(), description["journal_dtype"]
        solve.commit(value_cache=ValueCache(solve.evaluation_id, values, dtype))
    if "history" in arrays:
        key = HISTORY_COLUMNS.index("nfev")
        solve.commit(history={row[key]: tuple(row) for row in arrays["history"].tolist()})
    return solve


def pickled(solve: Solve) -> tuple[Any, ...]:
    """A pickle can also hold the user's functions, trees and aux."""
    (description, arrays), (settings, adapter, *_), like = to_snapshot(solve), solve.setup, None
    if descriptions.needs_example(description["x0"]):
        like = adapter.unpack(solve.current.engine.sweeps.point(at_best=False)[0])
    given = Given(settings.method, None, settings.precondition, like)
    aux = dict(solve.current.aux or {}), solve.value_cache and solve.value_cache.aux
    return FORMAT, description, {k: v.copy() for k, v in arrays.items()}, tuple(given), aux


def unpickled(state: tuple[Any, ...]) -> Solve:
    check_version(state[0])  # a later format may be of another length
    _, description, arrays, given, (aux, trial_aux) = Pickled(*state).upgraded()
    solve = from_snapshot(description, arrays, Given(*given))
    cache = solve.value_cache
    solve.commit(aux=aux, value_cache=cache and replace(cache, aux=trial_aux))
    return solve


def _settings(description: Description, layout: Layout, given: Given) -> Settings:
    if description["is_preconditioned"] and given.precondition is None:
        raise CannotLoad(
            "it was made with a preconditioner; pass that again, as load(precondition=...)"
        )
    if given.precondition is not None and not description["is_preconditioned"]:
        raise CannotLoad("it was made with no preconditioner, so leave out precondition")
    method = descriptions.method_from(description["method"], given.method, given.line_search)
    options = description["options"] | {"method": method, "precondition": given.precondition}
    settings, is_given = checked_settings(layout, options), bool(description["is_tolerance_given"])
    return settings._replace(keeps_curvature=True, is_tolerance_given=is_given)


def _schedule(description: Description, settings: Settings, size: int) -> Schedule:
    """Checks the stated storage first, since it decides how much memory is allocated."""
    storage, directions = Storage(**description["storage"]), settings.method.directions
    rows = description["state"].get("direction.memory.inverse_r", [])
    if isinstance(directions, Auto):
        asked = max(directions.memory - 1, 1) if directions.memory else storage.pairs
        fits = storage.pairs == asked and storage.matrices == 2 * (storage.pairs == 0)
    else:
        fits = storage == settings.schedule(size).first.storage
    is_learned = storage.operator and settings.precondition is None
    fits &= storage.operator or settings.precondition is None
    if not fits or np.size(rows) != storage.pairs**2:
        raise ValueError("it does not hold the memory that it claims")
    schedule = settings.learned_schedule(size) if is_learned else settings.schedule(size)
    schedule = schedule._replace(switch_at=int(description["switch_at"]))
    return schedule.with_saved_storage(storage, bool(description["has_switched"]))


def _learner(
    description: Description, arrays: Arrays, settings: Settings, schedule: Schedule, layout: Layout
) -> Learner | None:
    """A solve that was saved before xcg learned preconditioners begins to learn now."""
    learner = first_learner(schedule, layout)
    if (text := description["learner"]) is not None:
        own = {k.removeprefix(LEARNER): v for k, v in arrays.items() if k.startswith(LEARNER)}
        learner = Learner.from_described(text, own)
    is_learned = schedule.first.storage.operator and settings.precondition is None
    fits = not (learner and learner.operator) or learner.operator.fits(layout)
    if not fits or is_learned != bool(learner and learner.in_use):
        raise ValueError("it does not hold the preconditioner that it claims")
    return learner


def _as_lists(leaves: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(leaf).tolist() for name, leaf in leaves.items()}


def _typed_like(leaf: Any, value: Any) -> Any:
    return np.array(value, getattr(leaf, "dtype", float))[()]


def _state(blank: Any, saved: dict[str, Any]) -> Any:
    """A field that is newer than the file keeps its value from `blank`, which is a first state."""
    leaves = {k: np.array(saved.get(k, leaf), float) for k, leaf in named_leaves(blank).items()}
    if any(leaves[name].shape != np.shape(leaf) for name, leaf in named_leaves(blank).items()):
        raise ValueError("its state does not fit its method")
    if saved["stage"] not in range(STOP + 1):
        raise ValueError("it is at no known stage")
    return builder(blank)(iter(flattened(leaves.values())))


def _on_host(array: Array, adapter: HostAdapter) -> Any:
    if isinstance(array, np.ndarray):
        return array
    flat = adapter.read(adapter.xp.reshape(array, (-1,)))
    return flat.astype(f"float{adapter.xp.finfo(array.dtype).bits}").reshape(array.shape)


class Reader:
    """Checks each array of a snapshot, and moves it to the solver's device."""

    def __init__(self, arrays: Arrays, adapter: HostAdapter) -> None:
        self._arrays, self._adapter = arrays, adapter

    def vector(self, name: str, *other_shapes: tuple[int, ...]) -> Array:
        if (array := self._arrays.get(name)) is None:
            return None
        adapter = self._adapter
        dtype = np.dtype(f"float{adapter.xp.finfo(adapter.dtype).bits}")
        if name.endswith(("diagonal", "diagonal_weight")) and array.dtype.kind == "f":
            dtype = np.dtype("float32") if adapter.size > DOUBLE_DIAGONAL_UP_TO else dtype
            array = array.astype(dtype, copy=False)
        if "_rows." in name and array.dtype == np.float32:
            dtype = array.dtype
        if array.shape not in ((adapter.size,), *other_shapes) or array.dtype != dtype:
            raise ValueError(f"{name} does not fit x")
        return adapter.xp.asarray(array, device=adapter.device)

    def vectors(self, group: str) -> Vectors:
        found = Vectors(**{name: self.vector(f"{group}.{name}") for name in SINGLE_VECTORS})
        for name in ROWS:
            count = sum(key.startswith(f"{group}.{name}.") for key in self._arrays)
            setattr(found, name, [self.vector(f"{group}.{name}.{k}") for k in range(count)] or None)
        if f"{group}.matrices.s" in self._arrays:
            found.matrices = Matrices(*(self._dense(group, *part) for part in DENSE_PARTS.items()))
        return found

    def _dense(self, group: str, name: str, axes: int) -> Array:
        if name == "projector" and f"{group}.matrices.{name}" not in self._arrays:
            return None
        adapter, array = self._adapter, self._arrays[f"{group}.matrices.{name}"]
        if array.shape != (adapter.size,) * axes:
            raise ValueError("the matrices do not fit x")
        if adapter.xp is np:
            return array.astype(float, copy=False)
        return adapter.layout.moved_in(array)
