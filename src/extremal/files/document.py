"""The keys of a problem file, checked and spelled one way, with each formula split into tokens."""

import re
import tomllib
from dataclasses import dataclass
from typing import Any

from extremal.files.limits import quoted, suggestion
from extremal.files.syntax.tokens import NAME, Text, Token, tokenize
from extremal.model.errors import ProblemError

_LISTS = ("subject_to", "dynamics", "initial", "final")
KEYS = ("title", "minimize", "maximize", "variables", "data", "horizon", *_LISTS)
_SPELLINGS = {"minimise": "minimize", "maximise": "maximize", "subjectto": "subject_to"}
_SYNONYMS = {"constraints": "subject_to", "s.t.": "subject_to", "st": "subject_to", "objective": "minimize"}
_SYNONYMS |= {"min": "minimize", "max": "maximize", "terminal": "final", "t": "horizon", "parameters": "data"}
_LONG_KEY = re.compile(
    r"""(?:^|[{,\[])[ \t]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){20}""", re.MULTILINE
)


@dataclass(frozen=True)
class Document:
    title: str
    sense: str  # "minimize" or "maximize"
    objective: Text
    subject_to: list[Text]
    dynamics: list[Text]
    initial: list[Text]
    final: list[Text]
    variables: list[str] | None
    data: dict[str, Any]
    horizon: Any

    @property
    def formulas(self) -> list[Text]:
        return [self.objective, *self.subject_to, *self.dynamics, *self.initial, *self.final]


def read_document(text: str) -> Document:
    table = normal_keys(_toml(text), KEYS, "the problem")
    senses = [key for key in ("minimize", "maximize") if key in table]
    data = table.get("data", {})
    if not isinstance(data, dict):
        raise ProblemError("data must be a table: write [data] on a line, and name = value below it")
    for key, value in data.items():
        if _normal(key) in (*_LISTS, "minimize", "maximize", "variables") and _holds_text(value):
            raise ProblemError(f"{key} stands below [data], which makes it data; move it above that line")
    if len(senses) != 1:
        raise ProblemError("a problem needs exactly one of minimize and maximize")
    if not table.get("dynamics") and (keys := [key for key in ("horizon", "initial", "final") if key in table]):
        raise ProblemError(f"{keys[0]} belongs to a control problem, but there are no dynamics")
    if "dynamics" in table and "horizon" not in table and "horizon" in data:
        raise ProblemError("horizon stands below [data], which makes it data; move it above that line")

    counted = 0
    formulas: dict[str, list[Text]] = {key: [] for key in (senses[0], *_LISTS)}
    for key, texts in formulas.items():
        for source in _strings(table, key):
            texts.append(tokenize(source, counted))
            counted += len(texts[-1].tokens)
    if len(objective := formulas.pop(senses[0])) != 1:
        raise ProblemError(f'{senses[0]} takes one formula, as in {senses[0]} = "x + y"')
    formulas["dynamics"] = [_with_prime(each) for each in formulas["dynamics"]]
    if isinstance(title := table.get("title", ""), list | dict):
        raise ProblemError("the title must be text")
    return Document(
        title=str(title),
        sense=senses[0],
        objective=objective[0],
        variables=_strings(table, "variables") or None,
        data=data,
        horizon=table.get("horizon"),
        **formulas,
    )


def normal_keys(table: dict[str, Any], known: tuple[str, ...], owner: str) -> dict[str, Any]:
    """The table under the `known` spellings of its keys."""
    normal = {}
    for given, value in table.items():
        key = _normal(given)
        if key not in known:
            meant = _SYNONYMS.get(key, key)
            advice = suggestion(meant, known) or f"; the keys are {', '.join(known)}"
            raise ProblemError(f"{owner} has the unknown key {quoted(given)}{advice}")
        if key in normal:
            raise ProblemError(f"{owner} has the key {key} twice, in different spellings")
        normal[key] = value
    return normal


def _normal(key: str) -> str:
    key = re.sub(r"[\s-]+", "_", key.strip().lower())
    return _SPELLINGS.get(key, key)


def _toml(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):  # which tomllib would read in quadratic time
        raise ProblemError("the problem has a key with more than 20 dotted parts")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = _repaired(text)
            return tomllib.loads(text)
    except RecursionError:
        raise ProblemError("the problem's lists or tables are nested too deeply") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise ProblemError(f"the problem is not valid TOML: {error}, in {quoted(line)}{_toml_advice(line)}") from None


def _repaired(text: str) -> str:
    """The text without what a word processor puts in, and with quotes around keys such as α that TOML wants quoted."""
    text = text.translate(
        str.maketrans({"“": '"', "”": '"', "„": '"', "\xa0": " ", "\u3000": " ", "−": "-", "\u200b": ""})
    )
    text = re.sub(r"(?im)^([ \t]*+)subject to(?=[ \t]*+=)", r"\1subject_to", text)
    return re.sub(rf"(?m)^[ \t]*+({NAME})(?=[ \t]*+=)", lambda key: key[0] if key[1].isascii() else f'"{key[1]}"', text)


def _toml_advice(line: str) -> str:
    if "\\" in line:
        return "; write a path with / and a formula without LaTeX"
    if "=" in line and '"' not in line:
        return "; a formula needs quotes, and a number a decimal point with a digit on each side"
    return ""


def _holds_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and any(isinstance(each, str) for each in value))


def _strings(table: dict[str, Any], key: str) -> list[str]:
    given = table.get(key, [])
    if isinstance(given, str) and key not in ("minimize", "maximize"):
        # Lines are separate constraints if each is whole, and otherwise one long one.
        lines = [line.strip().removesuffix(",") for line in given.split("\n") if line.strip()]
        is_whole = (re.search("^[^=<>≤≥].*[=≤≥].*[^-+*/=≤≥]$", line) for line in lines if len(line) < 1000)
        return lines if key == "variables" or all(is_whole) else [given]
    strings = given if isinstance(given, list) else [given]
    for each in strings:
        if not isinstance(each, str):
            example = {"variables": '["x[3]", "y"]', "dynamics": '["x\' = u"]'}.get(key, '["x = 1", "y >= 0"]')
            wanted = f"a list of strings, such as {example}" if key not in ("minimize", "maximize") else "a formula"
            raise ProblemError(f"{key} must be {wanted}, but holds {quoted(each)}")
    return strings


def _with_prime(text: Text) -> Text:
    """An equation that starts with dx/dt, as one that starts with x'."""
    first, *rest = text.tokens
    if first.word[:1] == "d" and first.word[1:] and [each.word for each in rest[:3]] == ["/", "dt", "="]:
        name = Token("name", first.word[1:], first.start + 1, first.end)
        return Text(text.source, [name, rest[1]._replace(kind="'"), *rest[2:]])
    return text
