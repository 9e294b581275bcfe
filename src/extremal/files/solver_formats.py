"""Programs in the formats of other solvers: MPS, QPS and CPLEX LP."""

import re
from pathlib import Path
from typing import Any

from scipy import sparse

from extremal.engines.highs_reader import ReadModel, read_model
from extremal.files import limits
from extremal.files.limits import listed, quoted
from extremal.files.text import read_text
from extremal.model.constraints import LinearConstraint
from extremal.model.errors import ProblemError
from extremal.model.functions import Linear, Quadratic
from extremal.model.program import Program, Source, Variable
from extremal.model.region import Region

# HiGHS reads on after these, with a part of the problem left out.
_LOSS = re.compile(r"ignored|not defined|duplicate|same name", re.IGNORECASE)


def load_solver_file(path: Path) -> Program:
    text = read_text(path, limits.TABLE_BYTES).text.replace("\xa0", " ").replace("−", "-")
    try:
        return _program(read_model(text + "\n", "lp" if path.suffix.lower() == ".lp" else "mps"), path.stem)
    except ProblemError as error:
        raise ProblemError(f"cannot read {quoted(path.name)}: {quoted(error, 300)[1:-1]}") from None


def _program(model: ReadModel, title: str) -> Program:
    names, size = model.column_names, len(model.cost)
    limits.within(size, limits.VARIABLES, "it has {} variables")
    if not size:
        raise ProblemError("it has no variables")
    if model.discrete:
        discrete = listed(names[i] for i in model.discrete)
        raise ProblemError(f"only continuous variables are supported, and these are integer: {discrete}")
    if losses := [warning for warning in model.warnings if _LOSS.search(warning)]:
        raise ProblemError(f"a part of it would be lost ({losses[0]})")
    if len(set(names)) != size:
        raise ProblemError("two of its variables have one name, or the entries of one column do not stand together")
    row_names = model.row_names or [f"row {i + 1}" for i in range(len(model.low))]
    matrix, constraints = model.matrix, []
    for i, name in enumerate(row_names):
        part = slice(*matrix.indptr[i : i + 2])
        row = sparse.csr_array((matrix.data[part], matrix.indices[part], [0, part.stop - part.start]), (1, size))
        constraints.append(LinearConstraint(name, row, model.low[i : i + 1], model.high[i : i + 1]))
    constraints.append(LinearConstraint("the bounds", sparse.eye_array(size, format="csr"), model.lower, model.upper))
    linear = (model.cost, model.offset)
    objective = Linear(*linear) if model.hessian is None else Quadratic(model.hessian / 2, *linear)
    notes = tuple(quoted(warning, 300)[1:-1] for warning in model.warnings[:5])
    source = Source(tuple(Variable(name) for name in names), notes=notes)
    sense: dict[str, Any] = {"maximize" if model.maximize else "minimize": objective}
    return Program(**sense, over=Region(size, constraints), title=title, _source=source)
