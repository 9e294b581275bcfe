"""`extremal examples`: list the problems that ship with the package, or write one out."""

import argparse
import difflib
import sys
import tomllib
from importlib.resources import files

from extremal.cli.output import SUCCESS, check_writable, tell, write_whole
from extremal.model.errors import ProblemError


def run(options: argparse.Namespace) -> int:
    shipped = [each for each in (files("extremal") / "examples").iterdir() if each.name.endswith(".toml")]
    texts = dict(sorted((each.name.removesuffix(".toml"), each.read_text("utf-8")) for each in shipped))
    if options.name is None:
        for name, text in texts.items():
            print(f"{name:{max(map(len, texts))}}  {tomllib.loads(text)['title']}")
        tell("To write one out: extremal examples damper damper.toml")
        return SUCCESS
    name = options.name.lower().removesuffix(".toml")
    if name not in texts:
        close = difflib.get_close_matches(name, texts, n=1)
        advice = f"did you mean {close[0]}?" if close else f"choose from {', '.join(texts)}"
        raise ProblemError(f"there is no example {options.name!r}; {advice}")
    if options.out is None:
        sys.stdout.write(texts[name])
        return SUCCESS
    path = options.out / f"{name}.toml" if options.out.is_dir() else options.out
    if path.is_file():
        raise ProblemError(f"{path} exists already; give another name, or remove it first")
    check_writable(path)
    write_whole(path, texts[name].encode())
    tell(f"Wrote {path}. To solve it: extremal solve {path}")
    return SUCCESS
