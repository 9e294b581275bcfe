"""Exit codes, notes on standard error, and files that are written whole or not at all."""

import os
import sys
from pathlib import Path

from extremal.model.errors import ProblemError

SUCCESS, OTHER_STATUS, BAD_INPUT, FAULT, INTERRUPTED = 0, 1, 2, 3, 130


def harmless(text: object) -> str:
    """One line in which control characters are spelled out, so that a user's text cannot steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def tell(text: str) -> None:
    print(harmless(text), file=sys.stderr, flush=True)


def check_writable(path: Path) -> None:
    """Refuse before a long solve what would fail after it."""
    try:
        if path.is_dir():
            raise ProblemError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise ProblemError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ProblemError(f"cannot write {path}: permission denied")
    except OSError as error:
        raise ProblemError(f"cannot write {path}: {error.strerror}") from None


def write_whole(path: Path, content: bytes) -> None:
    """Write beside the file and then move into its place, so that a failure leaves what was there."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device, which cannot be replaced
            path.write_bytes(content)
            return
        target = path.resolve()
        draft = target.with_name(f".extremal-{os.urandom(6).hex()}.part")
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ProblemError(f"cannot write {path}: {error.strerror}") from None
