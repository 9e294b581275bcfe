"""Read a file within a limit, and decode it as the editor or spreadsheet saved it."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from extremal.files import limits
from extremal.files.limits import quoted, suggestion
from extremal.model.errors import ProblemError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
GUESS = "the file is not UTF-8, so it was read in the Western Windows code page; save it as UTF-8 if that is wrong"


class Decoded(NamedTuple):
    text: str
    is_guess: bool  # whether bytes that are not UTF-8 were taken for the Western Windows code page


@contextmanager
def reading(path: Path, most_bytes: int) -> Iterator[None]:
    """Refuse a file that is missing, no ordinary file, or too large. Then name it in any failure to read it."""
    name = quoted(path, 200)
    try:
        if not path.exists():
            nearby = (each.name for each in path.parent.iterdir()) if path.parent.is_dir() else ()
            raise ProblemError(f"the file {name} does not exist{suggestion(path.name, nearby)}")
        if not path.is_file():
            raise ProblemError(f"{name} is a folder, a pipe or a device, where a file is needed")
        limits.within(path.stat().st_size, most_bytes, f"{name} has {{}} bytes")
        yield
    except ProblemError:
        raise
    except MemoryError:
        raise ProblemError(f"{name} does not fit in memory") from None
    except Exception as error:  # the readers of binary formats fail on damage in every way there is
        cause = getattr(error, "strerror", None) or f"it is damaged, or not a {path.suffix} file ({quoted(error, 80)})"
        raise ProblemError(f"cannot read {name}: {cause}") from None


def read_text(path: Path, most_bytes: int) -> Decoded:
    with reading(path, most_bytes), path.open("rb") as file:
        return _decoded(file.read(path.stat().st_size), quoted(path.name))


def _decoded(content: bytes, name: str) -> Decoded:
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, is_guess = content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise ProblemError(f"{name} is not text, or is cut short; save it as UTF-8") from None
        text, is_guess = content.decode("utf-8", "surrogateescape").translate(_WINDOWS), True
    if text.startswith(("PK\3\4", "\x1f", "ÐÏ\x11")) or text[:2000].count("\0") > 20:
        raise ProblemError(f"{name} is a workbook, an archive or another binary file, where text is needed")
    return Decoded(plain_lines(text), is_guess)


def plain_lines(text: str) -> str:
    """With \\n for every line end, and without byte-order marks, the end mark of DOS or a Markdown fence."""
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```\w*$", "", text) if text.startswith("```") else text
