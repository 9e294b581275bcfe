from pathlib import Path
from typing import Any

import numpy as np

from extremal.files.text import read_text


def read_table(path: Path, columns: Any = None) -> Any:
    lines = read_text(path, 2**28).replace(";", ",").replace('"', "").strip().splitlines()
    if not columns:
        return np.loadtxt(lines, delimiter=",")
    return np.loadtxt(lines[1:], delimiter=",", usecols=[lines[0].split(",").index(each) for each in columns])
