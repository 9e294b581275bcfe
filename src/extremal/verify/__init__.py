"""Check a result against its problem. This package imports only the model, so no method can sway it."""

from typing import Any

from extremal.model.control_problem import ControlProblem
from extremal.model.errors import ProblemError
from extremal.model.program import Program
from extremal.model.result import Result
from extremal.model.saved_result import result_from_dict
from extremal.verify.findings import Verification


def verify(problem: Program | ControlProblem, result: Result | dict[str, Any]) -> Verification:
    """Recompute the value, the feasibility and the bound of a result, or of its `to_dict()`."""
    if not isinstance(problem, Program | ControlProblem):
        raise ProblemError(f"verify takes a problem first, not a {type(problem).__name__}")
    # Only what a saved result holds is checked, so that a result and its file get the same verdict.
    saved = result_from_dict(result.to_dict() if isinstance(result, Result) else result)
    findings = Verification()
    try:
        if isinstance(problem, Program):
            from extremal.verify.programs.claims import check_program

            check_program(problem, saved, findings)
        else:
            from extremal.verify.control.claims import check_control

            check_control(problem, saved, findings)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        findings.failed.append(f"the result or its certificate does not fit this problem ({error!r})")
    return findings
