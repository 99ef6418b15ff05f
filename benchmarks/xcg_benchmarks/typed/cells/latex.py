"""The tabulars in LaTeX source. Layout is dropped, and any other macro stays as it is written."""

import re
import unicodedata
from collections.abc import Iterator

from xcg_benchmarks.results.text import Line
from xcg_benchmarks.typed.cells import Grid

# The arguments that each environment or macro has before any text that counts.
TABULARS = {
    "tabular": 1,
    "longtable": 1,
    "supertabular": 1,
    "array": 1,
    "tblr": 1,
    "NiceTabular": 1,
}
TABULARS |= {"tabular*": 2, "tabularx": 2, "tabulary": 2, "xltabular": 2}
PLAIN = [
    "textbf", "textit", "textrm", "textsf", "texttt", "textsc", "textnormal", "text", "emph",
    "underline", "uline", "mathbf", "mathit", "mathrm", "mathsf", "boldsymbol", "bm", "pmb", "bf",
    "it", "rm", "sc", "em", "bfseries", "itshape", "boldmath", "mbox", "num", "makecell", "thead",
    "shortstack", "small", "footnotesize", "scriptsize", "tiny", "normalsize", "large", "centering",
    "raggedright", "hfill", "hline", "toprule", "midrule", "bottomrule", "addlinespace", "endhead",
    "endfirsthead", "endfoot", "endlastfoot", "left", "right", "strut", "relax", "ensuremath",
    "displaystyle", "mathversion",
]  # fmt: skip
WITH_A_SETTING = [
    "cline", "cmidrule", "hhline", "noalign", "cellcolor", "rowcolor", "color", "textcolor",
    "colorbox", "label", "cite", "citep", "hspace", "vspace", "phantom", "hphantom", "rotatebox",
    "parbox", "Xhline",
]  # fmt: skip
DROPPED = dict.fromkeys(PLAIN, 0) | dict.fromkeys(WITH_A_SETTING, 1)
DROPPED |= {"rule": 2, "specialrule": 3, "multicolumn": 2, "multirow": 2, "caption": 1}
SYMBOLS = {
    "times": "\u00d7", "cdot": "\u00d7", "infty": "inf", "geq": ">=", "ge": ">=", "gt": ">",
    "textgreater": ">", "textendash": "-", "textemdash": "-", "ast": "*", "ldots": "...",
    "dots": "...", "cdots": "...", "quad": " ", "qquad": " ", "newline": " ",
    "slash": "/", "(": "", ")": "", "textbackslash": "\\", "textasciitilde": "~",
    "textasciicircum": "^", "|": "|",
}  # fmt: skip
ACCENTS = {'"': "\u0308", "'": "\u0301", "`": "\u0300", "^": "\u0302", "~": "\u0303"}
TOKEN = re.compile(
    r"%[^\n]*|\\(?:begin|end)\s?\{[\w*]{1,30}\}|\\[a-zA-Z]+|\\.|[^\\%&{}\[\]()\n]+|.", re.S
)
WIDEST_SPAN = 100  # columns
CLOSERS = {"{": "}", "[": "]", "(": ")"}


def is_latex(text: str) -> bool:
    if re.search(rf"\\begin\s?\{{({'|'.join(map(re.escape, TABULARS))})\}}", text):
        return True
    return sum("&" in line and "\\\\" in line for line in text[:20_000].splitlines()) > 1


class Tokens:
    def __init__(self, text: str) -> None:
        self._tokens, self._next, self.line = TOKEN.findall(text), 0, 1

    def __iter__(self) -> Iterator[str]:
        while self._next < len(self._tokens):
            token, self._next = self._tokens[self._next], self._next + 1
            self.line += token.count("\n")
            if not token.startswith("%"):
                yield token

    def group(self, opener: str) -> str | None:
        """The text within the brackets that come next, if any do."""
        ahead = self._next
        while opener == "{" and ahead < len(self._tokens) and self._tokens[ahead].isspace():
            ahead += 1
        if self._tokens[ahead : ahead + 1] != [opener]:
            return None
        depth, parts = 0, []
        for token in self:
            depth += (token == opener) - (token == CLOSERS[opener])
            parts.append(token)
            if depth == 0 and token == CLOSERS[opener]:
                break
        return "".join(parts).strip()[1:-1]

    def arguments(self, count: int) -> list[str]:
        """Optional ones are passed over, and so is the bare star of `\\multirow`."""
        found = []
        for _ in range(count):
            self.group("[")
            if (argument := self.group("{")) is None and self._tokens[
                self._next : self._next + 1
            ] == ["*"]:
                self._next += 1
            found.append(argument or "")
        self.group("[")
        return found


class Tabular:
    """One table, as it is being read."""

    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.caption, self.depth = "", 0  # of braces and inner tabulars
        self._cells: list[str] = []
        self._parts: list[str] = []
        self._span, self._rise, self._number = 1, 0, 0

    def take(self, token: str, tokens: Tokens) -> None:
        name = token[1:] if token.startswith("\\") else ""
        if token in ("&", "\\\\", "\\tabularnewline"):
            if token != "&":
                tokens.group("[")
            if self.depth > 0:
                self._parts.append(" ")
            else:
                self._end_cell() if token == "&" else self.end_line()
        elif token in ("{", "}"):
            self.depth += 1 if token == "{" else -1
        elif name in DROPPED:
            if name == "cmidrule":
                tokens.group("[")
                tokens.group("(")
            first = [*tokens.arguments(DROPPED[name]), ""][0].strip()
            if name == "multicolumn" and first.isdecimal():
                self._span = min(int(first[:6]), WIDEST_SPAN)
            elif name == "multirow" and re.fullmatch(r"-\d{1,3}", first):  # it is printed higher up
                self._rise = -int(first) - 1
            elif name == "caption":
                self.caption = first
        else:
            self._parts.append(_letters(name) if name else token.replace("$", "").replace("~", " "))
            if token.strip():
                self._number = self._number or tokens.line

    def _end_cell(self) -> None:
        text = re.sub(r"\\([\"'`^~])(\w)", lambda m: m[2] + ACCENTS[m[1]], "".join(self._parts))
        text, column = " ".join(unicodedata.normalize("NFC", text).split()), len(self._cells)
        if 0 < self._rise <= len(self.lines) and self.lines[-self._rise][1][column:][:1] == [""]:
            self.lines[-self._rise][1][column], text = text, ""
        self._cells += [text] + [""] * (self._span - 1)
        self._parts, self._span, self._rise = [], 1, 0

    def end_line(self) -> None:
        is_one_cell = not self._cells
        self._end_cell()
        if any(self._cells):
            self.lines.append((self._number, self._cells[:1] if is_one_cell else self._cells))
        self._cells, self._number = [], 0


def _letters(name: str) -> str:
    if name in SYMBOLS or name in tuple("%&_#${}"):
        return SYMBOLS.get(name, name)
    if name in (",", ";", ":", "!") or name.isspace():
        return " "
    try:
        case = "SMALL" if name.islower() else "CAPITAL"
        return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('MBD', 'MD')}")
    except KeyError:
        return f"\\{name} " if name.isalpha() else f"\\{name}"


def tabulars(text: str) -> list[Grid]:
    tokens, found, caption = Tokens(text), list[Tabular](), ""
    table, nesting = (None, 0) if "\\begin" in text else (Tabular(), 1)  # or only its lines
    for token in tokens:
        edge, _, name = token.replace(" ", "").rstrip("}").partition("{")
        if edge == "\\begin" and name in TABULARS:
            tokens.arguments(TABULARS[name])
            table, nesting = table or Tabular(), nesting + 1
            table.depth += nesting > 1
        elif edge == "\\end" and name in TABULARS and table is not None:
            table.depth, nesting = table.depth - 1, nesting - 1
            if nesting == 0:
                found.append(table)
                table = None
        elif table is not None:
            table.take(token, tokens)
        elif token == "\\caption":
            (caption,) = tokens.arguments(1)
    found += [table] if table else []
    for table in found:
        table.end_line()
    sole = caption if len(found) == 1 else ""
    return [Grid("a LaTeX tabular", table.lines, caption=table.caption or sole) for table in found]
