"""The units in which an engine sees a problem."""

from typing import NamedTuple

import numpy as np

from extremal.model.arrays import Array


class Frame(NamedTuple):
    """Bounds that the region keeps to, and the change of variables x = origin + scale·z that makes z of order one."""

    lower: Array
    upper: Array
    origin: Array
    scale: Array

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.upper - self.lower).any())
