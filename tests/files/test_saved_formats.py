"""Problems and results that release 0.1 saved must stay readable, and true. Add files here; do not change these."""

from pathlib import Path

import pytest

import extremal as ex
from extremal.files.result_file import read_result
from extremal.model.saved_result import result_from_dict

FOLDER = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("name", ["damper", "sharpe", "convex-maximum"])
def test_format_1(name):
    problem, saved = ex.load(FOLDER / f"{name}.toml"), read_result(FOLDER / f"{name}.json")
    found = ex.verify(problem, saved)
    assert (found.ok, found.trusted) == (True, [])
    assert ex.solve(problem).value == pytest.approx(saved["value"], rel=1e-9)
    again = result_from_dict(saved).to_dict()
    assert {key: again[key] for key in saved} == saved
