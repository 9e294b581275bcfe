"""Read a problem from a file or from text."""

import gc
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from extremal.files import limits
from extremal.files.algebra.constraints import program_constraints
from extremal.files.algebra.functions import function_of
from extremal.files.control.problem import control_problem
from extremal.files.data.sources import read_data
from extremal.files.document import Document, read_document
from extremal.files.names import build_scope
from extremal.files.syntax.relations import parse_equation, parse_objective, parse_relations
from extremal.files.syntax.scope import Scope
from extremal.files.syntax.tokens import Text
from extremal.files.text import GUESS, plain_lines, read_text
from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.expression import Relation, Written
from extremal.model.program import Program, Source
from extremal.model.region import Region


def load(path: str | os.PathLike[str]) -> Program | ControlProblem:
    """Read a TOML problem file, or an MPS, QPS or CPLEX LP file."""
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"load takes the path of a file, not a {type(path).__name__}")
    if isinstance(path, str) and "\n" in path:
        raise ProblemError("load takes the path of a file; read the text of a problem with parse")
    path = Path(path)
    if path.suffix.lower() in (".mps", ".qps", ".lp"):
        from extremal.files.solver_formats import load_solver_file

        return load_solver_file(path)
    text, is_guess = read_text(path, limits.PROBLEM_BYTES)
    try:
        return parse(text, folder=path.parent)
    except ProblemError as error:
        if is_guess and not str(error).isascii():
            raise ProblemError(f"{error} ({GUESS})") from None
        raise


def parse(text: str, *, folder: str | os.PathLike[str] = ".") -> Program | ControlProblem:
    """Read the text of a TOML problem file. The paths of its data files are relative to `folder`."""
    if not isinstance(text, str):
        raise ProblemError(f"parse takes the text of a problem, not a {type(text).__name__}; read a file with load")
    limits.within(len(text), limits.PROBLEM_BYTES, "the problem has {} characters")
    # A long formula makes millions of objects and no cycles, so looking for cycles would double the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with np.errstate(all="ignore"):
            return _build(plain_lines(text), Path(folder))
    except MemoryError:
        raise ProblemError("the problem does not fit in memory") from None
    finally:
        if was_collecting:
            gc.enable()


def _build(text: str, folder: Path) -> Program | ControlProblem:
    document = read_document(text)
    data = read_data(document.data, folder)
    try:
        return _problem(document, build_scope(document, data))
    except ProblemError as error:
        if data.notes and re.search("sizes|one number|out of range", str(error)):  # the notes may say why
            raise ProblemError(f"{error} ({'; '.join(data.notes[:3])})") from None
        raise


def _problem(document: Document, scope: Scope) -> Program | ControlProblem:
    def relations(texts: list[Text]) -> tuple[Relation, ...]:
        return tuple(relation for each in texts for relation in parse_relations(each, scope))

    written = Written(
        objective=parse_objective(document.objective, scope),
        subject_to=relations(document.subject_to),
        dynamics=tuple(parse_equation(each, scope) for each in document.dynamics),
        initial=relations(document.initial),
        final=relations(document.final),
    )
    if written.dynamics:
        return control_problem(document, written, scope)
    objective: dict[str, Any] = {document.sense: function_of(written.objective, scope.size)}
    region = Region(scope.size, program_constraints(written.subject_to, scope.size))
    source = Source(scope.variables, written=written, notes=tuple(scope.notes))
    return Program(**objective, over=region, title=document.title, _source=source)
