"""`extremal verify`: check a saved result against its problem."""

import argparse

from extremal.cli.output import OTHER_STATUS, SUCCESS, harmless
from extremal.files.problem_file import load
from extremal.files.result_file import read_result
from extremal.verify import verify
from extremal.verify.findings import Verification


def run(options: argparse.Namespace) -> int:
    found = verify(load(options.file), read_result(options.result))
    print(Verification(*([harmless(line) for line in lines] for lines in (found.passed, found.failed, found.trusted))))
    return SUCCESS if found.ok else OTHER_STATUS
