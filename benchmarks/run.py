"""Run the benchmarks: `python benchmarks/run.py [WORD ...]` keeps those whose file or name holds a WORD.

A benchmark is a function `bench_*` in a file `bench_*.py`. It returns False if it misses its target.
"""

import sys
from importlib import import_module
from pathlib import Path


def main(words: list[str]) -> int:
    missed = []
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        for name, benchmark in list(vars(import_module(path.stem)).items()):
            if not name.startswith("bench_") or (words and not any(word in f"{path.stem} {name}" for word in words)):
                continue
            try:
                if benchmark() is False:
                    missed.append(name)
            except FileNotFoundError as error:
                print(f"{name}: skipped, since {error} is not beside the checkout")
    print(f"Missed: {', '.join(missed)}" if missed else "Every target that was measured is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
