"""Text, CSV, plots and pages: what they show, and that a user's words stay words."""

import csv
import io
import os
import shutil
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from matplotlib.figure import Figure

import extremal as ex
from extremal.model.run import Step, Table
from extremal.report.plots import plot_bytes
from extremal.report.table import trajectory_csv

AWKWARD = r"<script>document.title = 'run'</script> $\frac{ $ & \u001b[31m"


@pytest.fixture(scope="module")
def cart():
    """Rest to rest over a distance of 3 in 4 units of time: push until 1, coast, and brake from 3."""
    system = ex.LinearSystem([[0, 1], [0, 0]], [0, 1])
    problem = ex.ControlProblem(
        system, horizon=4, initial=[0, 0], final=[3, 0], controls=ex.Box(-1, 1), minimize=ex.Fuel()
    )
    return ex.solve(problem, explain=True)


@pytest.fixture(scope="module")
def hill():
    title = AWKWARD.replace(r"\frac", r"\\frac")
    text = f'title = "{title}"\nmaximize = "2x1 + 3x2 - 2x1^2/1"\nsubject_to = ["x1 + 4x2 <= 4", "x1 >= 0", "x2 >= 0"]'
    return ex.solve(ex.parse(text), "wolfe", explain=True)


def test_summary(hill, cart):
    assert "409/128" in str(hill)
    assert "\x1b" not in str(hill)
    assert "switching times  [1, 3]" in str(cart)
    assert "x[1] = 3, x[2] = 0" in str(cart)


def test_like_steps_become_one_table_and_a_pivot_is_marked():
    rounds = [Step("Round", "Each q is better.", {"q": q, "x": np.array([1.5, 2.0])}) for q in (Fraction(7, 12), 0.25)]
    pivot = Step("Pivot", table=Table(["a", "b"], [[1, 2], [3, 4]], (1, 0)))
    lines = [" ".join(line.split()) for line in ex.Result("unknown", steps=(*rounds, pivot)).explanation().splitlines()]
    assert lines[:3] == ["1. Round", "Each q is better.", "q x"]
    assert lines[4:8] == ["7/12 [1.5, 2]", "0.25 [1.5, 2]", "", "2. Pivot"]
    assert lines[-1] == "[3] 4"


def test_text_loads_no_heavy_library():
    code = "import sys, extremal.report.text; sys.exit(bool({'sympy', 'matplotlib', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_csv_holds_both_sides_of_each_switch(cart):
    header, *rows = csv.reader(io.StringIO(trajectory_csv(cart)))
    t, u, position, speed = np.array(rows, dtype=float).T
    assert header == ["t", "u[1]", "x[1]", "x[2]"]
    assert [u[t == switch].tolist() for switch in cart.switching_times] == [[1, 0], [0, -1]]
    assert np.trapezoid(abs(u), t) == pytest.approx(2, abs=1e-12)
    assert speed == pytest.approx(np.minimum(np.minimum(t, 4 - t), 1), abs=1e-9)
    assert position[-1] == pytest.approx(3)


def test_csv_names_are_no_formulas(tmp_path):
    model = "NAME\nROWS\n N cost\nCOLUMNS\n =1+1 cost 1\n @x cost 2\nRHS\nENDATA\n"
    (tmp_path / "names.mps").write_text(model)
    text = trajectory_csv(ex.solve(ex.load(tmp_path / "names.mps"), "wolfe"))
    assert text == "variable,value\n'=1+1,0.0\n'@x,0.0\n"


def test_plot_takes_axes_or_a_figure(cart):
    figure = Figure()
    assert cart.plot(figure) is figure
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["Control", "State", "Switching function", "Phase plane"]
    times, rates = figure.axes[2].lines[0].get_data()
    assert rates == pytest.approx(times - 2, abs=1e-8)  # its size passes the price of fuel, 1, at the switches

    axes = Figure().subplots()
    cart.plot(ax=axes, panels="phase")
    assert axes.lines[0].get_xydata()[-1] == pytest.approx([3, 0], abs=1e-9)
    with pytest.raises(ex.ProblemError, match="control, state"):
        cart.plot(axes, panels="region")


def test_controls_priced_by_their_norm_switch_where_its_curve_meets_the_price():
    problem = ex.parse("""
        minimize = "integral(2 * norm(u))"
        horizon = 4
        variables = ["r[2]", "v[2]", "u[2]"]
        dynamics = ["r' = v", "v' = u"]
        initial = ["r = 0", "v = 0"]
        final = ["r = [1.8, 2.4]", "v = 0"]
        subject_to = ["norm(u) <= 1"]
    """)
    axes = Figure().subplots()
    ex.solve(problem).plot(axes, panels="switching")
    times, length = axes.lines[2].get_data()
    assert length == pytest.approx(2 * abs(times - 2), abs=1e-6)
    assert [set(line.get_ydata()) for line in axes.lines if line.get_linestyle() == "--"] == [{2}]


def test_an_empty_set_has_round_levels_and_nothing_feasible():
    axes = Figure().subplots()
    ex.solve(ex.parse('maximize = "x + y"\nsubject_to = ["x + y <= -1", "x, y >= 0"]'), "graphical").plot(axes)
    assert "feasible" not in [text.get_text() for text in axes.get_legend().texts]
    assert 0 < max(len(text.get_text()) for text in axes.texts) <= len("-0.25")


def test_the_reachable_set_is_drawn():
    problem = ex.parse("""
        maximize = "x^2 + 2y^2 + x"
        horizon = 1
        dynamics = ["x' = u", "y' = 3v"]
        initial = ["x = 0", "y = 0"]
        subject_to = ["-1 <= u <= 2", "0 <= v <= 1"]
    """)
    axes = Figure().subplots()
    ex.solve(problem).plot(axes, panels="reachable")
    assert axes.patches[0].get_path().get_extents().bounds == pytest.approx((-1, 0, 3, 3))


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".PDF", b"%PDF")])
def test_a_title_is_not_read_as_mathematics(hill, suffix, start):
    assert plot_bytes(hill, suffix).startswith(start)


def test_results_with_nothing_to_draw(hill):
    empty = ex.solve(ex.Program(minimize=ex.Linear([1, 1, 1]), over=ex.Polytope([1, 1, 1], -1, low=0)), "beale")
    assert plot_bytes(empty, ".png").startswith(b"\x89PNG")
    assert "<img" not in empty.to_html()
    with pytest.raises(ex.ProblemError, match="no point"):
        trajectory_csv(empty)
    with pytest.raises(ex.ProblemError, match=r"\.png"):
        plot_bytes(hill, ".doc")


def test_pages_escape_and_typeset(hill, cart):
    for html in (hill.to_html(), hill._repr_html_()):
        assert "<script" not in html
        assert "&lt;script&gt;" in html
        assert 'class="number pivot"' in html
    assert "<msubsup><mi>x</mi><mn>1</mn><mrow><mn>2</mn></mrow></msubsup>" in hill.to_html()
    page = cart.to_html()
    assert "<mo>∫</mo>" in page
    assert "The claim holds" in page
    assert "http" not in page.replace("http-equiv", "").partition("base64,")[0]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(hill, tmp_path):
    """A host page measures the report in a frame, since the report itself permits no script."""
    (tmp_path / "report.html").write_text(hill.to_html(), encoding="utf-8")
    (tmp_path / "host.html").write_text("""<iframe src="report.html" width="1000" onload="
        const page = this.contentDocument, box = selector => page.querySelector(selector).getBoundingClientRect();
        document.body.textContent = [
            'stacked', box('mfrac > :first-child').bottom <= box('mfrac > :last-child').top,
            'picture', page.querySelector('img').naturalWidth > 0,
            'text', page.querySelector('h1').textContent.startsWith('<' + 'script>') && !page.scripts.length,
            'requests', this.contentWindow.performance.getEntriesByType('resource').length].join(' ')"></iframe>""")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}"] + ["--no-sandbox"] * (
        hasattr(os, "geteuid") and not os.geteuid()
    )
    shown = subprocess.run(
        ["chromium", *flags, (tmp_path / "host.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "stacked true picture true text true requests 0" in shown.stdout
