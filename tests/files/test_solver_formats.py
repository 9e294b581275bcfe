"""MPS, QPS and LP files."""

import pytest

import extremal as ex

# x² + xy + 2y² - 4x + 7 on x + y >= 3, x <= 2 is least at (2, 1), where it is 7.
QPS = """NAME small
ROWS
 N cost
 G floor
COLUMNS
 x cost -4 floor 1
 y floor 1
RHS
 rhs cost -7 floor 3
BOUNDS
 UP bound x 2
QUADOBJ
 x x 2
 x y 1
 y y 4
ENDATA
"""
LP = "Maximize\n gain: 3 x + 2 y\nSubject To\n room: x + y <= 4\nBounds\n x <= 3\nEnd\n"


def load(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ex.load(folder / name)


@pytest.mark.parametrize(
    "content", [QPS, QPS.encode("utf-16"), QPS.replace("\n", "\r").encode("utf-8-sig")], ids=range(3)
)
def test_qps(content, tmp_path):
    result = ex.solve(load(tmp_path, "é.QPS", content))
    assert (result.status, result.value) == ("optimal", pytest.approx(7))
    assert result.variables == pytest.approx({"x": 2, "y": 1})
    assert result.multipliers["floor"] == pytest.approx(6)


def test_lp(tmp_path):
    result = ex.solve(load(tmp_path, "a.lp", LP))
    assert (result.value, result.multipliers["room"]) == pytest.approx((11, 2))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.mps", QPS.replace("UP bound x 2", "BV bound x"), "integer: x"),
        ("a.mps", QPS.replace("4 floor", "4 flor"), "flor"),
        ("a.mps", QPS.replace("y floor 1", "y floor 1,5"), "1,5"),
        ("a.mps", QPS.removesuffix("ENDATA\n"), "cut short"),
        ("a.lp", LP.replace("2 y", "2 y z"), "line 2"),
        ("a.lp", "", "no variables"),
    ],
    ids=range(6),
)
def test_refusals_name_the_cause(name, content, words, tmp_path):
    with pytest.raises(ex.ProblemError, match=words):
        load(tmp_path, name, content)
