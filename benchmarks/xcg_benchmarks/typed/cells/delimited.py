"""Cells between commas, semicolons, tabs or the bars of Markdown."""

import re

from xcg_benchmarks.results.text import Line, split
from xcg_benchmarks.typed.cells import Grid

NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
RULE = re.compile(r"[-=_:+|\s\u2500-\u257f]*")
EMPHASIS = re.compile(r"(\*{1,3}|_{1,3}|`|\$)([^*_`$]|[^*_`$].{0,200}[^*_`$])\1")
MARKUP = re.compile(r"</?(b|strong|i|em|u|ins)>|\\(?=[*_|>#$-])")
SIGNS = re.compile(r"[*_`$<&\\(\[]")  # without one, a line is plain
UNDER_HEADINGS = re.compile(r"(?m)^[ :|]*-[- :]*\|[- :|]*\r?$")
MARKDOWN = re.compile(r"(?m)(^[^|\n]*\|.*\n?)+")
BOLD_PART = re.compile(r"\*\*([^*]{1,200})\*\*")


def is_rule(text: str) -> bool:
    """A line drawn across the table."""
    return bool(RULE.fullmatch(text)) and sum(not letter.isspace() for letter in text) > 2


def plain(cell: str) -> str:
    """Without the marks of bold or italic type."""
    if cell.isalnum():
        return cell
    cell = BOLD_PART.sub(r"\1", MARKUP.sub("", cell.replace("<br>", " ").replace("&gt;", ">")))
    for _ in range(2):
        if found := EMPHASIS.fullmatch(cell):
            cell = found[2]
    return cell.strip()


def delimited(text: str, delimiter: str) -> Grid:
    if delimiter == "|":
        text = re.sub("[\u2502\u2503]", "|", text).replace("\\|", "\u2223")
    lines: list[Line] = []
    for number, cells in split(text, delimiter):
        first = cells[0] or (delimiter == "|" and cells[1])  # with no name, dashes are failures
        is_drawn = (
            first and (delimiter == "|" or len(first) > 1) and all(map(RULE.fullmatch, cells))
        )
        if is_drawn or cells[0].startswith(("# ", "```")):
            continue
        if SIGNS.search("".join(cells)):
            cells = list(map(plain, _rejoined(cells) if delimiter == "," else cells))
        lines.append((number, cells))
    return Grid(f"cells between {NAMES[delimiter]}", lines)


def markdown_tables(text: str) -> list[Grid]:
    """Each under the name of the heading above it; none unless there are several."""
    grids, end, name = [], 0, ""
    for table in MARKDOWN.finditer(text) if len(UNDER_HEADINGS.findall(text)) > 1 else ():
        name = [name, *re.findall(r"(?m)^#+ +(.*\S)", text[end : table.start()])][-1]
        above, end = text.count("\n", 0, table.start()), table.end()
        grid = delimited(table[0], "|")
        grids += [grid._replace(lines=[(above + k, c) for k, c in grid.lines], name=name)] * bool(
            grid.lines
        )
    return grids


def _rejoined(cells: list[str]) -> list[str]:
    """A point such as (1,2) is one cell, though it was typed with no quotes."""
    joined: list[str] = []
    opened = None
    for cell in cells:
        if cell.startswith(("(", "[")) and not cell.endswith((")", "]")):
            opened = len(joined)
        joined.append(cell)
        if opened is not None and ("(" not in cell and (")" in cell or "]" in cell)):
            joined[opened:], opened = [",".join(joined[opened:])], None
    return joined
