"""`python -m extremal` is the command `extremal`."""

from extremal.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
