from pathlib import Path
from typing import Any

import numpy as np

from extremal.files.text import check_file


def read_array(path: Path, key: str | None, name: str) -> Any:
    check_file(path, 2**30)
    if path.suffix == ".mat":
        from scipy.io import loadmat

        return loadmat(path)[key or name]
    loaded = np.load(path)
    return loaded if path.suffix == ".npy" else loaded[key or name]
