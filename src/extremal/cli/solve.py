"""`extremal solve`: solve one file while showing progress, or several side by side."""

import argparse
import glob
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

from extremal.cli.output import BAD_INPUT, FAULT, OTHER_STATUS, SUCCESS, check_writable, harmless, tell, write_whole
from extremal.cli.progress import watched
from extremal.files.problem_file import load
from extremal.model.errors import ProblemError
from extremal.model.result import Result
from extremal.solve import new_run, solve_within

_OUTPUTS = ("csv", "plot", "report")


def run(options: argparse.Namespace) -> int:
    settings = {"tol": options.tol, "time_limit": options.time_limit, "seed": options.seed, "grid": options.grid}
    settings["explain"] = options.explain or options.report is not None
    new_run(**settings)
    options.files = [path for given in options.files for path in _matching(given)]
    _check_outputs(options)
    if len(options.files) == 1:
        problem = load(options.files[0])
        for note in problem.source.notes:
            tell(f"note: {note}")
        search = new_run(**settings)
        with watched(search):
            result = solve_within(problem, options.method, search)
        return _deliver(result, options.files[0], options)

    from extremal.batch import in_order

    codes = []
    outcomes = in_order(options.files, None, {"method": options.method, **settings}, sys.stderr.isatty())
    for job, outcome in outcomes:
        path = Path(str(job))
        try:
            if isinstance(outcome, Exception):
                raise outcome
            for note in outcome.problem.source.notes if outcome.problem else ():
                tell(f"{path}: note: {note}")
            codes.append(_deliver(outcome, path, options))
        except (ProblemError, RuntimeError) as error:
            tell(f"{path}: error: {error}")
            codes.append(BAD_INPUT if isinstance(error, ProblemError) else FAULT)
            if options.json and error is outcome:
                print(json.dumps({"file": str(path), "error": str(error)}), flush=True)
    return max(codes)


def _matching(given: Path) -> list[Path]:
    """The files that a pattern such as *.toml stands for, since the shells of Windows pass it on as it is."""
    return [given] if os.path.exists(given) else sorted(map(Path, glob.glob(str(given)))) or [given]


def _outputs(options: argparse.Namespace, source: Path) -> dict[str, Path]:
    given = {kind: path for kind in _OUTPUTS if (path := getattr(options, kind))}
    return {kind: Path(str(path).replace("{name}", source.stem)) for kind, path in given.items()}


def _check_outputs(options: argparse.Namespace) -> None:
    inputs, taken = {source.resolve() for source in options.files}, set()
    for source in options.files:
        for kind, path in _outputs(options, source).items():
            check_writable(path)
            if path.resolve() in inputs:
                raise ProblemError(f"--{kind} would write over the problem {path}")
            if path.resolve() in taken:
                raise ProblemError(f"two outputs would go to {path}; put {{name}} in the path for each file's name")
            if kind == "plot":
                from extremal.report.plots import picture_format

                picture_format(path.suffix)
            taken.add(path.resolve())


def _deliver(result: Result, source: Path, options: argparse.Namespace) -> int:
    """Print the result, write the files that were asked for, and give the exit code."""
    is_one_of_many = len(options.files) > 1
    if options.json:
        saved = (result if options.explain else replace(result, steps=())).to_dict()
        print(json.dumps({"file": str(source), **saved} if is_one_of_many else saved, allow_nan=False), flush=True)
    else:
        from extremal.report.text import explanation, summary

        blocks = [explanation(result), summary(result)] if options.explain else [summary(result)]
        text = "\n\n".join(blocks)
        print(f"== {harmless(source)}\n{text}\n" if is_one_of_many else text, flush=True)
    for kind, path in _outputs(options, source).items():
        try:
            content = _content(kind, result, path)
        except ProblemError as error:
            tell(f"note: {path} is not written, since {error}")
        else:
            write_whole(path, content)
    return SUCCESS if result.status == "optimal" else OTHER_STATUS


def _content(kind: str, result: Result, path: Path) -> bytes:
    if kind == "csv":
        from extremal.report.table import trajectory_csv

        return trajectory_csv(result).encode()
    if kind == "plot":
        from extremal.report.plots import plot_bytes

        return plot_bytes(result, path.suffix.lower())
    from extremal.report.page import page

    return page(result).encode()
