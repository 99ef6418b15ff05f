"""A file of perprof's: options between lines of dashes, and then `name flag cost` for each run."""

import re

from xcg_benchmarks.errors import UsageError
from xcg_benchmarks.results.text import is_number
from xcg_benchmarks.typed.cells import UNNAMED, Grid

HEADER = re.compile(r"\s*---[ \t\r]*\n((?:.*\n){1,99}?)---[ \t\r]*$", re.M)
PLACES = {"col_name": "1", "col_exit": "2", "col_time": "3"}
HARMLESS = ("algname", "success", "free_format", "maxtime")


def perprof(text: str, name: str) -> Grid | None:
    """`name` stands for the method if the file has no `algname`."""
    if not (header := HEADER.match(text)) or not re.search(r"(?m)^(algname|success) ?:", header[1]):
        return None
    written = re.sub(r"\r?\n\s*- ", ",", re.sub(r"(?m)(^| )#.*", "", header[1]))
    pairs = (line.partition(":") for line in written.splitlines() if line.strip())
    options = PLACES | {key.strip(): value.strip(" \"'") for key, _, value in pairs}
    numbers = [options[key] for key in PLACES], options.get("maxtime", "inf")
    unknown = [key for key in options if key not in HARMLESS and not key.startswith("col_")]
    if unknown or not all(map(str.isdecimal, numbers[0])) or not is_number(numbers[1]):
        option = unknown[0] if unknown else "a column's number or maxtime"
        raise UsageError(f"in the header of {name}, {option} cannot be read; remove it")
    successes = {flag.strip(" []\"'") for flag in options.get("success", "c").split(",")}
    places, limit = [int(place) - 1 for place in numbers[0]], float(numbers[1])

    first = header[0].count("\n") + 1
    lines = [(first, ["Problem", "Method", "Solved", UNNAMED])]
    for number, line in enumerate(text[header.end() :].splitlines(), first):
        if (words := line.split()) and not line.startswith("#"):
            problem, flag, cost = (words[k] if k < len(words) else "?" for k in places)
            is_solved = flag in successes and not (is_number(cost) and float(cost) >= limit)
            lines.append(
                (number, [problem, options.get("algname", name), str(int(is_solved)), cost])
            )
    return Grid("a file of perprof's", lines)
