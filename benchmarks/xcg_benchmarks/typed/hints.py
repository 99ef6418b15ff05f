"""What the user says about a table, where its own words would be misread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.typed.entries import value_in

FLAG_ROLES = ("solved", "failed", "status")
COLUMN_ROLES = ("problem", "n", "start", "method", "solver", *FLAG_ROLES, "ignore")
LINE_ROLES = ("problem", "ignore")


@dataclass(frozen=True)
class Hints:
    columns: Mapping[str, str] = field(default_factory=dict)  # from a heading to its role
    lines: Mapping[str, str] = field(default_factory=dict)  # from a name or a line's number
    measures: Sequence[str] = ()  # in the order in which a cell has them
    failures: Sequence[str] = ()
    decimal_mark: str | None = None
    sheet: str | int | None = None
    headings: Sequence[str] = ()  # for a table that has none
    method: str = ""  # for one that names none

    def marks_in(self, cell: str) -> list[str]:
        """The marks of failure that this cell equals, as text or as a number."""
        return [m for m in self.failures if m == cell or value_in(m) == value_in(cell)]

    def __post_init__(self) -> None:
        for what, given, roles in (
            ("column", self.columns, COLUMN_ROLES),
            ("line", self.lines, LINE_ROLES),
        ):
            if not isinstance(given, Mapping):
                raise UsageError(f"{what}s must map each name to one of {', '.join(roles)}")
            for name, role in given.items():
                if role not in roles:
                    raise UsageError(
                        f"the {what} {name} cannot be {role!r}; choose from {', '.join(roles)}"
                    )
        if self.decimal_mark not in (None, ".", ","):
            raise UsageError(f"the decimal mark is . or , and not {self.decimal_mark!r}")


class AmbiguousTable(ValueError):
    """The table cannot be read for sure. The message says why, and what to do."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line
