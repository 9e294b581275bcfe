"""Split a formula into numbers, names and operators, however it was typed or typeset."""

import re
import unicodedata
from typing import NamedTuple

from extremal.files import limits
from extremal.files.limits import quoted
from extremal.model.errors import ProblemError

_SPELLINGS = {
    "<=": ("≤", "⩽", "≦", "=<"),
    ">=": ("≥", "⩾", "≧", "=>"),
    "=": ("==",),
    "-": ("−", "–", "‐", "‑"),
    "*": ("×", "∗", ".*"),
    "·": ("⋅", "∙", "•"),
    "/": ("÷", "∕", "⁄", "./"),
    "^": ("**", "ˆ", ".^"),
    "'": ("’", "′", "‘", "´", "ʼ", "ʹ"),
    "‖": ("∥",),
    "|": ("∣",),
}
_OPERATORS = {each: each for each in [*_SPELLINGS, *"+@()[],:√"]}
_OPERATORS |= {spelling: plain for plain, spellings in _SPELLINGS.items() for spelling in spellings}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LETTER = r"[^\W\dπ\u00b2\u00b3\u00b9\u00bc-\u00be\u02b0-\u02ff\u1d2c-\u1dbf\u2070-\u209f\u2150-\u218f\u2460-\u24ff]"
NAME = rf"{_LETTER}(?:{_LETTER}|[0-9])*+[₀-₉]*+"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u2060-\u2062\ufeff]+)"
    r"|(?P<number>(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+−]?[0-9]++)?)"
    rf"|(?P<name>{NAME}|π)"
    rf"|(?P<operator>{'|'.join(map(re.escape, sorted(_OPERATORS, key=len, reverse=True)))})"
    rf"|(?P<raised>[⁻⁺]?[{_RAISED}]++)"
    r"|(?P<fraction>(?<![0-9])[¼-¾⅐-⅞])"
    r"|(?P<other>.)",
    re.DOTALL,
)
_ADVICE = {
    "<": "a strict inequality has no optimum on its edge, so write <=",
    ">": "a strict inequality has no optimum on its edge, so write >=",
    "ᵀ": "vectors need no transpose: write x @ A @ x",
    "∞": "leave out a bound that is infinite",
    "∫": "write integral(...)",
    "∑": "write sum(...)",
    "{": "group with round brackets",
    ";": "give each constraint its own string, as in a list",
}


class Token(NamedTuple):
    kind: str  # "number", "name", "raised" (an exponent such as ²), "fraction" (such as ½), "end", or the operator
    word: str
    start: int
    end: int


class Text(NamedTuple):
    """A formula as the user wrote it, and its tokens."""

    source: str
    tokens: list[Token]


def plain_name(name: str) -> str:
    """One spelling for x₁ and x1, and for the two code points of a letter such as μ."""
    return name if name.isascii() else "pi" if name == "π" else unicodedata.normalize("NFKC", name)


def tokenize(source: str, counted: int = 0) -> Text:
    """The tokens of a formula. `counted` is the number that the problem's other formulas have."""
    source = unicodedata.normalize("NFC", source).strip()
    tokens: list[Token] = []
    for match in _TOKEN.finditer(source):
        kind, word = match.lastgroup or "", match.group()
        if kind == "operator":
            kind = _OPERATORS[word]
        elif kind == "space":
            continue
        elif kind == "other":
            advice = _ADVICE.get(word, "a formula holds only numbers, names, operators and brackets")
            raise ProblemError(f"{quoted(source)} holds {word!r} at character {match.start() + 1}; {advice}")
        elif not word.isascii():
            word = plain_name(word).replace("−", "-")
        tokens.append(Token(kind, word, match.start(), match.end()))
        if counted + len(tokens) > limits.SYMBOLS:
            raise ProblemError(f"the formulas pass the limit of {limits.SYMBOLS:,} symbols; use vectors and [data]")
    tokens.append(Token("end", "", len(source), len(source)))
    return Text(source, tokens)
