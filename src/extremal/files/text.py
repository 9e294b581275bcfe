"""Read a file's bytes within a limit, and decode them as the editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from extremal.files import limits
from extremal.files.limits import quoted, suggestion
from extremal.model.errors import ProblemError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse a file that is missing, is no ordinary file, or is too large."""
    name = quoted(path, 200)
    try:
        if not path.exists():
            nearby = (each.name for each in path.parent.iterdir()) if path.parent.is_dir() else ()
            raise ProblemError(f"the file {name} does not exist{suggestion(path.name, nearby)}")
        if not path.is_file():
            raise ProblemError(f"{name} is a folder or a device, where a file is needed")
        limits.within(path.stat().st_size, most_bytes, f"{name} has {{}} bytes")
    except OSError as error:
        raise ProblemError(f"cannot read {name}: {error.strerror}") from None


def read_text(path: Path, most_bytes: int) -> str:
    check_file(path, most_bytes)
    try:
        with path.open("rb") as file:
            content = file.read(path.stat().st_size + 1)
    except OSError as error:
        raise ProblemError(f"cannot read {quoted(path, 200)}: {error.strerror}") from None
    return decoded(content, quoted(path.name))


def decoded(content: bytes, name: str) -> str:
    """Text with \\n for every line end. What is neither marked nor UTF-8 is taken for the Western Windows code page."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ProblemError(f"{name} is not text, or is cut short; save it as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ProblemError(f"{name} is not a text file")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    """Without byte-order marks, the end-of-file mark of DOS, or any line end but \\n."""
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
