"""The command `extremal`: its arguments and exit codes. Numerical libraries load only once a command needs them."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from extremal import __version__
from extremal.cli.output import BAD_INPUT, FAULT, INTERRUPTED, tell
from extremal.model.errors import ProblemError

_METHODS = (
    "auto (the default), adaptive, level-set, conditional-gradient, dinkelbach, charnes-cooper, backward-flow, "
    "stationary, lagrange, kkt, graphical, wolfe or beale"
)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # importing Numba and SciPy otherwise spends a tenth of its time collecting
    options = _parser().parse_args(arguments)
    try:
        code: int = import_module(f"extremal.cli.{options.command}").run(options)
        sys.stdout.flush()
    except ProblemError as error:
        tell(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return FAULT
    except (MemoryError, OSError) as error:
        tell(f"error: {'there is not enough memory' if isinstance(error, MemoryError) else error}")
        return FAULT
    except Exception as error:
        if os.environ.get("EXTREMAL_DEBUG"):
            raise
        tell(f"error: a fault in extremal itself ({error!r}); set EXTREMAL_DEBUG=1 to see where")
        return FAULT
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="extremal",
        description="Global optima of linear control problems and of ratios, with a bound that proves them.",
        epilog="To start: extremal examples damper > damper.toml, then extremal solve damper.toml",
    )
    parser.add_argument("--version", action="version", version=f"extremal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    solve = commands.add_parser(
        "solve",
        help="solve problem files",
        description="Solve problem files. With several, {name} in the path of an output stands for each file's name.",
        epilog="Exit code: 0 if every result is optimal, 1 for any other status, 2 for bad input.",
    )
    solve.add_argument("files", nargs="+", type=Path, metavar="FILE", help="a TOML, MPS, QPS or LP file")
    solve.add_argument("--method", default="auto", metavar="M", help=_METHODS)
    solve.add_argument("--tol", type=float, default=1e-6, metavar="X", help="the gap that counts as optimal (1e-6)")
    solve.add_argument("--time-limit", type=float, default=60, metavar="S", help="seconds for each problem (60)")
    solve.add_argument("--grid", type=int, metavar="N", help="keep the controls constant on N equal steps")
    solve.add_argument("--seed", type=int, default=0, metavar="K", help="the seed of random searches (0)")
    solve.add_argument("--explain", action="store_true", help="show the method's steps")
    solve.add_argument("--json", action="store_true", help="print each result as one line of JSON")
    solve.add_argument("--csv", type=Path, metavar="OUT", help="write the trajectory, or the variables, as a table")
    solve.add_argument("--plot", type=Path, metavar="OUT", help="write a picture: .png, .svg or .pdf")
    solve.add_argument("--report", type=Path, metavar="OUT.html", help="write a page that works offline")

    verify = commands.add_parser(
        "verify",
        help="check a saved result against its problem",
        description="Recompute the value, the feasibility and the bound of a result that solve --json saved.",
        epilog="Exit code: 0 if the claim holds, 1 if it does not, 2 for bad input.",
    )
    verify.add_argument("file", type=Path, metavar="FILE", help="the problem")
    verify.add_argument("result", type=Path, metavar="RESULT.json", help="the result")

    about = "list the examples, or write one out to start from"
    examples = commands.add_parser("examples", help=about, description=f"{about.capitalize()}.")
    examples.add_argument("name", nargs="?", metavar="NAME", help="the example to print")
    examples.add_argument("out", nargs="?", type=Path, metavar="OUT", help="a new file, or a folder, to write it to")
    return parser
