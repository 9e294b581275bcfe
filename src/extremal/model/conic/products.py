"""Products of variables are held back until their sum is known, since x*y has a curvature only within a quadratic."""

import numpy as np
from scipy import sparse

from extremal.model.arrays import Array, Indices, Matrix
from extremal.model.conic.affine import Affine, NotConvex, affine, from_matrix, stack, variables
from extremal.model.conic.atoms import Atoms
from extremal.model.definite import as_squares

_MOST_SHIFT = 1e4  # completing a square may make the constant term this many times greater


class Products:
    """A held product stands in an Affine as a negative column: product k is column -1 - k."""

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms
        self._factors: list[tuple[Affine, Affine]] = []
        self._starts = [0]

    def product(self, left: Affine, right: Affine) -> Affine:
        same = left is right or left.equals(right)
        length = max(len(left), len(right))
        left = self.settled(left).spread(length)
        self._factors.append((left, left if same else self.settled(right).spread(length)))
        self._starts.append(self._starts[-1] + length)
        return variables(-1 - np.arange(*self._starts[-2:]))

    def quadratic(self, A: Matrix, b: Array, k: float) -> Affine:
        """x·Ax + b·x + k as one held product for each variable."""
        own = variables(np.arange(len(b)))
        self._factors.append((own, from_matrix(A, 0.0)))
        self._starts.append(self._starts[-1] + len(b))
        return variables(-1 - np.arange(*self._starts[-2:])).summed() + from_matrix(b[None], k)

    def settled(self, u: Affine) -> Affine:
        """The same functions, with a new variable for the quadratic part of each."""
        if not np.any(u.columns < 0):
            return u
        entries = []
        for sign, squares, rest in self._split_entries(u, _MOST_SHIFT):
            entries.append(rest + self.atoms.squares_over(squares, affine(1.0)) * sign if len(squares) else rest)
        return stack(entries)

    def sums_of_squares(self, u: Affine) -> list[Affine] | None:
        """For each entry of u, a vector whose squared length it is; None if some entry is no such thing."""
        if not len(u.columns) or np.all(u.columns >= 0):
            return None
        vectors = []
        for sign, squares, rest in self._split_entries(u, np.inf):
            if sign < 0 or len(rest.merged().rows) or rest.offset[0] < 0:
                return None
            vectors.append(stack([squares, affine(np.sqrt(rest.offset[rest.offset > 0]))]))
        return vectors

    def _split_entries(self, u: Affine, most_shift: float) -> list[tuple[float, Affine, Affine]]:
        u = u.merged()
        ends = np.searchsorted(u.rows, np.arange(len(u) + 1))
        parts = map(slice, ends[:-1], ends[1:])
        return [self._split(u.columns[at], u.weights[at], k, most_shift) for at, k in zip(parts, u.offset, strict=True)]

    def _split(self, columns: Indices, weights: Array, k: float, most_shift: float) -> tuple[float, Affine, Affine]:
        """A scalar as sign · |squares|² + rest."""
        held = columns < 0
        rest = Affine(0 * columns[~held], columns[~held], weights[~held], np.array([k]))
        if not held.any():
            return 1.0, stack([]), rest
        left, right, only_squares = self._gather(-1 - columns[held][::-1])
        weights = weights[held][::-1]
        if only_squares and (np.all(weights > 0) or np.all(weights < 0)):
            return float(np.sign(weights[0])), left * np.sqrt(abs(weights)), rest
        size, left = len(self.atoms.bend), left * weights
        A = left.matrix(size).T @ right.matrix(size)
        A = sparse.csr_array((A + A.T) / 2)
        rest += (left * right.offset + right * left.offset).summed() - left.offset @ right.offset
        b, k = rest.matrix(size).toarray()[0], float(rest.offset[0])
        for sign in (1.0, -1.0):
            if found := as_squares(sign * A, sign * b, sign * k, most_shift * abs(k) if k else 0.0):
                linear = from_matrix(found.linear[None], found.constant) * sign
                return sign, from_matrix(found.factor, found.shift), linear
        raise NotConvex

    def _gather(self, numbers: Indices) -> tuple[Affine, Affine, bool]:
        """The two factors of the products with these rising numbers, and whether all are squares."""
        owners = np.searchsorted(self._starts, numbers, "right") - 1
        groups, firsts = np.unique(owners, return_index=True)
        lefts, rights = [], []
        for group, own in zip(groups, np.split(numbers, firsts[1:]), strict=True):
            left, right = self._factors[group]
            lefts.append(left.take(own - self._starts[group]))
            rights.append(lefts[-1] if left is right else right.take(own - self._starts[group]))
        return stack(lefts), stack(rights), all(a is b for a, b in zip(lefts, rights, strict=True))
