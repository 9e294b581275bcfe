"""What the answer on one mesh tells the program on the next."""

from collections.abc import Callable
from dataclasses import dataclass

from extremal.model.arrays import Array
from extremal.model.piecewise import Piecewise

Path = Callable[[Array], Array]
Motion = tuple[Path, Path]  # a state and a control


@dataclass(frozen=True)
class Hints:
    motion: Motion | None = None  # about which whatever is not linear or quadratic is expanded
    kinks: Array | None = None  # where the control should meet or leave a bound without a jump
    minimiser: Path | None = None  # of the Hamiltonian, which tells on what side of a kink the control is free
    excess: Piecewise | None = None  # over each limit; where it is far below zero, the limit is left out
    overshoot: Piecewise | None = None  # of the control beyond its set
    safe: bool = False  # keep every constraint strictly, though the multipliers then prove nothing
