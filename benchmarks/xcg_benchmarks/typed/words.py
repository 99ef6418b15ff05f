"""A table with one space between its cells, as a PDF pastes it. Only the headings give columns."""

import re

from xcg_benchmarks.results.text import Line
from xcg_benchmarks.typed.cells import Grid
from xcg_benchmarks.typed.cells.aligned import WORD, text_lines
from xcg_benchmarks.typed.cells.delimited import plain
from xcg_benchmarks.typed.entries import is_failure, is_numeric
from xcg_benchmarks.typed.vocabulary import measures_in, role_of

LONGEST_PHRASE = 4  # words


def by_words(text: str) -> Grid:
    lines = [(k, list(map(plain, WORD.findall(line)))) for k, line in text_lines(text)]
    top = next((k for k, (_, words) in enumerate(lines[:50]) if _is_header(words)), None)
    if top is None:  # then only a table with as many words on each line can be read
        is_even = (
            len(lines) > 1
            and len({len(words) for _, words in lines}) == 1
            and not re.search(r"[;|\t]|,\D|\D,", text)
        )
        return Grid("words between spaces", lines if is_even else [])
    (number, words), *body = lines[top:]
    header, below = _phrases(words), _phrases(body[0][1]) if body else []
    grid: list[Line] = [(k, [" ".join(words)]) for k, words in lines[:top]]
    if len(below) > 1 and all(map(measures_in, below)):
        described = [heading for heading in header if role_of(heading)]
        methods = header[len(described) :]
        if not methods or len(below) % len(methods):
            return Grid("", [])
        gap = [""] * (len(below) // len(methods) - 1)
        header = described + [cell for method in methods for cell in (method, *gap)]
        grid += [(number, header), (body.pop(0)[0], [""] * len(described) + below)]
    else:
        grid.append((number, header := _paired(header)))
    named = next((k for k, heading in enumerate(header) if role_of(heading) == "problem"), 0)
    grid += [(k, _fitted(words, named, len(header))) for k, words in body]
    return Grid("words between spaces", grid)


def _is_header(words: list[str]) -> bool:
    is_text = len(words) > 1 and not any(map(is_numeric, words))
    return is_text and role_of(_phrases(words)[0]) is not None


def _phrases(words: list[str]) -> list[str]:
    """Known headings of several words are put together again."""
    found, begin = [], 0
    while begin < len(words):
        ends = range(min(begin + LONGEST_PHRASE, len(words)), begin + 1, -1)
        joined = ((end, " ".join(words[begin:end])) for end in ends)
        end = next((end for end, text in joined if role_of(text) or measures_in(text)), begin + 1)
        found.append(" ".join(words[begin:end]))
        begin = end
    return found


def _paired(header: list[str]) -> list[str]:
    """As in FR NI FR NF PRP NI PRP NF."""
    described = [heading for heading in header if role_of(heading)]
    methods, measures = header[len(described) :: 2], header[len(described) + 1 :: 2]
    if (
        len(methods) != len(measures)
        or any(map(measures_in, methods))
        or not all(map(measures_in, measures))
    ):
        return header
    return described + [f"{a} {b}" for a, b in zip(methods, measures, strict=True)]


def _fitted(words: list[str], named: int, width: int) -> list[str]:
    """Words beyond the count of columns belong to the problem's name."""
    are_costs = [is_numeric(word) or is_failure(word) for word in words]
    after = width - named - 1
    if len(words) == after and all(are_costs):  # the name stands on an earlier line
        return [""] * (named + 1) + words
    if not any(are_costs[-2:]) or (len(words) < width and sum(are_costs) <= 1):
        return [" ".join(words)]
    if len(words) < width:
        return words
    return [
        *words[:named],
        " ".join(words[named : len(words) - after]),
        *words[len(words) - after :],
    ]
