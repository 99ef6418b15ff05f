"""The words that the field uses in headings, for failures, and on lines that sum up."""

import functools
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from pathlib import Path

WORDS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
ROLE_OF: dict[str, str] = {name: role for role, names in WORDS["roles"].items() for name in names}
MEASURE_OF: dict[str, str] = {name: by for by, names in WORDS["measures"].items() for name in names}
FILLERS = {"test", "of", "the", "total", "avg", "average", "mean", "in", "anzahl", "der"}
COUNTING = {"no", "number", "num", "nr", "#", "n"}  # before a measure
SUMMING = set(WORDS["summing"])
AROUND_SUMMING = FILLERS | COUNTING | set(WORDS["around_summing"])
UNIT = re.compile(
    r"[\s_/]*[(\[]\s*(?:in )?([mu\u00b5]?s|sec(?:ond)?s?|min|h)\.?\s*[)\]]$"
    r"|[\s_/]+(?:in )?(m?s|sec(?:ond)?s?)\.?$",
    re.I,
)
SURE_FAILURE = re.compile(
    r"f\.?|fail(ed|s|ure)?\.?|dnf|\+?inf|\u221e|overflow|diverge[ds]?|time[ -]?out|max[ _-]?iter"
    r"|nc|n\.c\.|not converged|no convergence|(>=?|\u2265|\u2a7e) ?\d[\d.,e+^ ]{0,20}s?|\d{1,20}\+"
)
FAILURE = re.compile(rf"|{SURE_FAILURE.pattern}|nan|n/?a|#n/a|x|\u00d7|[-*\u2010-\u2015\u2212]+")
BETWEEN_PARTS = re.compile(r"(?<![nN])/|/(?![aA])|\(|(?<=[A-Z\d])(?<!\d[DE])-(?=[A-Z\d])")
GOOD_STATUS = re.compile(
    r"ok|(locally )?solved|converged|success(ful)?|succeeded|optimal|first order|solve succeeded"
)
FAILING = re.compile(
    r"fail|limit|exceed|time.?out|timed.out|diverg|(?<!no.)error|stall|infeas|unbound|unsolved|abort"
    r"|interrupt|exception|crash|unsuccess|too.many|\b(not|no|non)[ _-]?(conv|solv)"
    r"|out.of.(mem|time)|max(imum)?[ _-]?(iter|time|cpu|f?ev|num)",
    re.I,
)
WORD = re.compile(r"[#%]|(?:[^\W_]|[|+])+")
LONGEST = 80  # letters in anything that could be a known heading


def words_in(text: str) -> list[str]:
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.replace("\u2016", "||"))
        text = "".join(c for c in letters if not unicodedata.combining(c))
    return WORD.findall(text.casefold())


@functools.lru_cache(maxsize=4096)
def role_of(heading: str) -> str | None:
    """What the column says about a run, if it holds no costs."""
    if len(heading) > LONGEST:
        return None
    for text in (heading, re.sub(r"/s$|\(.*\)$", "", heading.strip())):
        words = words_in(text)
        for phrase in (words, [word for word in words if word not in ("test", "of", "the")]):
            if role := ROLE_OF.get(" ".join(phrase).replace("x 0", "x0")):
                return role
            if phrase[1:] in (["variables"], ["unknowns"]) and phrase[0] in COUNTING:
                return "n"
    return None


@functools.lru_cache(maxsize=4096)
def measure_of(heading: str) -> str | None:
    if len(heading) > LONGEST or heading.strip().lower() in ("f", "n"):  # a failure, and a size
        return None
    words = words_in(UNIT.sub("", heading) or heading)
    words = [word for word in words if word not in FILLERS]
    counted = words[1:] if words and words[0] in COUNTING else words
    if counted != words and counted in (["f"], ["g"], ["functions"], ["function"]):
        return "gradients" if counted == ["g"] else "evaluations"
    return MEASURE_OF.get(" ".join(words)) or MEASURE_OF.get(" ".join(counted))


def is_cost(heading: str) -> bool:
    return measure_of(heading) not in (None, "f", "gradient norm")


def verdict_of(status: str) -> bool | None:
    """Whether a word says that a run was solved. None if it could mean either."""
    if GOOD_STATUS.fullmatch(" ".join(words_in(status[:LONGEST]))):
        return True
    return (
        False if status and (FAILING.search(status) or FAILURE.fullmatch(status.lower())) else None
    )


def parts_of(cell: str) -> list[str]:
    """Of 45/120/0.03, 45(120) or 45-120."""
    return [part.strip() for part in BETWEEN_PARTS.split(cell.removesuffix(")"))]


def measures_in(text: str, own: Sequence[str] = ()) -> tuple[str, ...]:
    """The measures that the text names, if it names no more. Of several, one may be unknown."""
    text = text.strip()
    if len(text) > LONGEST:
        return ()
    if text in own or measure_of(text):
        return (text,)
    unit = UNIT.search(text)
    parts = parts_of(text[: unit.start()] if unit else text.removeprefix("("))
    known = sum(part in own or measure_of(part) is not None for part in parts)
    is_list = known >= max(2, len(parts) - 1) and (parts[0] in own or measure_of(parts[0]))
    return tuple(parts) if is_list else ()


def unit_of(heading: str) -> str:
    found = UNIT.search(heading[-LONGEST:])
    return "" if found is None else re.sub("^sec.*", "s", (found[1] or found[2]).lower())


def is_summing(name: str) -> bool:
    """True of "Total NOI", but not of "Sum Squares"."""
    words = words_in(name[:LONGEST])
    if SUMMING.isdisjoint(words):
        return False
    rest = " ".join(word for word in words if word not in SUMMING and word not in AROUND_SUMMING)
    return all(map(measure_of, rest.split())) or measure_of(rest) is not None
