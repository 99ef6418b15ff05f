"""Records what a pure function does with its scalars, as a tape for the core to replay.

Every input, constant and result has a register of its own. The tapes of one recorder share them.
"""

import bisect
import contextlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from xcg_backends import native
from xcg_backends.native.symbol import NO_BRANCHES, Op, Symbol
from xcg_backends.scalars.records import flattened, map_leaves, named_leaves

T = TypeVar("T")
COMMUTATIVE = Op.ADD, Op.MULTIPLY, Op.EQUAL
RegisterMap = dict[str, list[int]]  # the registers of each leaf, by its path
# (operation, result, operands, the registers that it writes)
# A SKIP has its own steps for a result, and a CALL its site.
Step = tuple[Op, Any, tuple[int, ...], Sequence[int]]


class CallSite(NamedTuple):
    """A place where a tape calls out."""

    name: str
    argument: Any  # a tree of symbols and numbers
    inputs: RegisterMap
    outputs: RegisterMap
    fixed: dict[str, Any]  # more arguments for Python, which are not numbers


class Tape(NamedTuple):
    code: list[int]
    inputs: list[int]
    outputs: list[int]


class Recorder:
    __name__ = "tape"  # `scalars` treats the recorder as the array library of its symbols

    def __init__(self) -> None:
        self.registers: list[float] = []  # as they start
        self.sites: list[CallSite] = []
        self.has_branched = False
        self._constants: dict[str, int] = {}
        self._steps: list[Step] = []
        self._known: dict[tuple[int, ...], Symbol] = {}
        self._one = self._register_of(1.0)

    def inputs_like(self, tree: T) -> T:
        """A symbol for each number in the tree, in registers that follow each other."""

        def fresh(leaf: Any) -> Any:
            if type(leaf) is not np.ndarray:
                return self._new()
            return np.array([self._new() for _ in range(leaf.size)]).reshape(leaf.shape)

        return map_leaves(fresh, tree)

    def register_map(self, tree: Any) -> RegisterMap:
        leaves = named_leaves(tree).items()
        return {path: list(map(self._register_of, flattened([leaf]))) for path, leaf in leaves}

    def registers_of(self, tree: Any) -> list[int]:
        return list(itertools.chain(*self.register_map(tree).values()))

    # Operations

    def apply(self, op: Op, *operands: int) -> Symbol:
        key = op, *operands
        if (symbol := self._known.get(key)) is None:
            symbol = self._known[key] = self._new()
            self._steps.append((op, symbol.register, operands, (symbol.register,)))
        return symbol

    def binary(self, op: Op, a: Any, b: Any) -> Any:
        if type(a) is np.ndarray or type(b) is np.ndarray:
            return _entry_by_entry(lambda p, q: self.binary(op, p, q), a, b)
        left, right = self._register_of(a), self._register_of(b)
        if op is Op.MULTIPLY and self._one in (left, right):
            return b if left == self._one else a
        return self.apply(op, *(sorted if op in COMMUTATIVE else tuple)((left, right)))

    def where(self, condition: Symbol, a: Any, b: Any) -> Any:
        if a is b:
            return a
        if type(a) is np.ndarray or type(b) is np.ndarray:
            return _entry_by_entry(lambda p, q: self.where(condition, p, q), a, b)
        left, right = self._register_of(a), self._register_of(b)
        if self._known.get((Op.LESS, right, left)) is condition:  # a maximum
            return self.apply(Op.LARGER, left, right)
        return a if left == right else self.apply(Op.SELECT, condition.register, left, right)

    def sqrt(self, value: Symbol) -> Symbol:
        return self.apply(Op.SQRT, value.register)

    def log(self, value: Symbol) -> Symbol:
        return self.apply(Op.LOG, value.register)

    def binade(self, value: Symbol) -> Symbol:
        return self.apply(Op.BINADE, value.register)

    def call(self, name: str, argument: Any, answer_like: T, **fixed: Any) -> T:
        """Calls are never dropped, and keep their order."""
        inputs, first = self.register_map(argument), len(self.registers)
        operands, answer = tuple(itertools.chain(*inputs.values())), self.inputs_like(answer_like)
        self._steps.append((Op.CALL, len(self.sites), operands, range(first, len(self.registers))))
        self.sites.append(CallSite(name, argument, inputs, self.register_map(answer), fixed))
        return answer

    @contextlib.contextmanager
    def only_if(self, flag: Symbol) -> Iterator[None]:
        """Steps that a replay skips unless the flag is set. Their results are then stale."""
        outer, first, known, self._steps = self._steps, len(self.registers), len(self._known), []
        yield
        outer.append((Op.SKIP, self._steps, (flag.register,), range(first, len(self.registers))))
        self._steps = outer
        while len(self._known) > known:
            self._known.popitem()

    # Finishing

    def finish(self, argument: Any, carried: T, new: T, output: Any) -> Tape:
        """Returns the steps since the last tape. The last step copies `new` into `carried`."""
        inputs, targets, sources, outputs = map(self.registers_of, (argument, carried, new, output))
        moves = {to: source for to, source in zip(targets, sources, strict=True) if to != source}

        def saved(register: int) -> int:  # from the last step, which may overwrite it
            return self.apply(Op.COPY, register).register if register in moves else register

        outputs, sources = list(map(saved, outputs)), list(map(saved, moves.values()))
        code = _encoded(self.take_steps({*outputs, *sources}))
        code += Op.COPY, len(moves), *itertools.chain(*zip(moves, sources, strict=True))
        return Tape(code, inputs, outputs)

    def take_steps(self, needed: set[int]) -> list[Step]:
        """Returns the steps since the last tape on which the needed registers depend."""
        if self.has_branched:
            raise TypeError(NO_BRANCHES)
        steps, self._steps, self._known = self._steps, [], {}
        return _pruned(steps, needed)

    def program(self, tapes: list[Tape], carried: int, stage: Any) -> "native.core.Program":
        """A machine keeps the first `carried` registers. `stage` is the one that names a tape."""
        sites = [(s.name, list(s.inputs.items()), list(s.outputs.items())) for s in self.sites]
        return native.core.Program(self.registers, list(tapes), sites, carried, stage.register)

    def _new(self, value: float = 0.0) -> Symbol:
        self.registers.append(value)
        return Symbol(self, len(self.registers) - 1)

    def _register_of(self, value: Any) -> int:
        if type(value) is Symbol:
            return value.register
        key = float(value).hex()  # tells -0 from 0, and NaN equals itself
        if (register := self._constants.get(key)) is None:
            register = self._constants[key] = self._new(float(value)).register
        return register


def _entry_by_entry(function: Any, a: Any, b: Any) -> Any:
    return np.frompyfunc(function, 2, 1)(np.asarray(a, object), np.asarray(b, object))


@dataclass(frozen=True)
class Recorded(Generic[T]):
    """A rule or a line search, with the key under which its tapes are cached.

    A user's code may read its constants from anywhere, so its key is what `operations_of` gives.
    """

    code: T = field(compare=False)
    key: Hashable


def operations_of(function: Callable[..., Any], *blanks: Any) -> Hashable:
    """A key for what the function computes from arguments like these, including its constants."""
    recorder = Recorder()
    answer = function(*recorder.inputs_like(blanks))
    tape = recorder.finish(None, None, None, answer)
    words = *tape.code, *tape.outputs, *recorder.register_map(answer)
    return words, np.array(recorder.registers).tobytes()


def _pruned(steps: list[Step], needed: set[int]) -> list[Step]:
    kept: list[Step] = []
    for op, result, operands, written in reversed(steps):
        if op is Op.SKIP:
            result = _pruned(result, needed)
        if result if op is Op.SKIP else op is Op.CALL or result in needed:
            needed.update(operands)
            kept.append((op, result, operands, written))
    return kept[::-1]


def _in_runs(steps: list[Step]) -> list[list[Step]]:
    """Runs of one operation. A replay spends more on starting a run than on two of its steps.

    Each step joins the first run that has its operands. A SKIP or a CALL keeps its place.
    """
    runs: list[list[Step]] = []
    places, written_by = defaultdict[Op, list[int]](list), defaultdict[int, int](int)
    for step in steps:
        op, _, operands, written = step
        first = max(map(written_by.__getitem__, operands)) if op < Op.SKIP else len(runs)
        if (k := bisect.bisect_left(places[op], first)) == len(places[op]):
            places[op].append(len(runs))
            runs.append([])
        runs[places[op][k]].append(step)
        written_by.update(dict.fromkeys(written, places[op][k]))
    return runs


def _encoded(steps: list[Step]) -> list[int]:
    """As `cpp/tape.hpp` reads them."""
    code: list[int] = []
    for run in _in_runs(steps):
        op, result, operands, _ = run[0]
        if op is Op.SKIP:
            inner = _encoded(result)
            code += op, *operands, len(inner), *inner
        elif op is Op.CALL:
            code += op, result
        else:
            code += op, len(run), *(word for step in run for word in (step[1], *step[2]))
    return code
