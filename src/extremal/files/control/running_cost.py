"""Sort the terms of an integrand into the kinds of running cost that the methods know."""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.algebra.expansion import Atom, Expansion
from extremal.files.algebra.functions import radicand
from extremal.files.algebra.polynomials import Monomial, Terms, add_terms, multiply_terms
from extremal.files.control.coefficients import Gatherer
from extremal.files.limits import quoted
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.running_cost import NormTerm, PolynomialTerm, RunningCost

_ALLOWED = "an integrand may hold a quadratic in states and controls, a polynomial in the controls, abs(u) and norm(u)"


def running_cost(integrand: Expression, states: int, names: list[str]) -> RunningCost:
    expansion = Expansion(len(names), limits.DEGREE)
    sorter = _Sorter(expansion, states, names)
    for monomial, value in _multiplied_out(expansion, expansion.terms(integrand)).items():
        sorter.add(*expansion.split(monomial), value)
    return sorter.cost()


class _Sorter:
    def __init__(self, expansion: Expansion, states: int, names: list[str]) -> None:
        self.expansion, self.states, self.names = expansion, states, names
        self.parts: dict[str | Monomial, Gatherer] = defaultdict(lambda: Gatherer(expansion))  # a tuple for each norm
        self.powers: dict[Monomial, int] = {}

    def add(self, timed: Monomial, symbols: Monomial, value: float) -> None:
        n, size = self.states, self.expansion.size
        if not symbols:
            self.parts["constant"].add(timed, 0, value)
        elif symbols[-1] >= size:
            self._add_length(timed, symbols, value)
        elif len(symbols) == 1:
            kind, place = ("state", symbols[0]) if symbols[0] < n else ("control", symbols[0] - n)
            self.parts[kind].add(timed, place, value)
        elif symbols[0] >= n:
            self.parts["polynomial"].add(timed, self.powers.setdefault(symbols, len(self.powers)), value)
        elif len(symbols) == 2:
            for i, j in (symbols, symbols[::-1]):
                self.parts["quadratic"].add(timed, i * size + j, value / 2)
        else:
            raise self._refusal(symbols)

    def _add_length(self, timed: Monomial, symbols: Monomial, value: float) -> None:
        """A multiple of the absolute value of one control, or of the norm of several."""
        atom = self.expansion.atoms[symbols[-1]]
        if atom.node.op == "abs":
            inner = self.expansion.entry(atom.args[0], symbols[-1] - atom.first)
            square = multiply_terms(inner, inner) if len(inner) == 1 else None
        else:
            square = radicand(self.expansion, symbols[-1])
        square = square and _multiplied_out(self.expansion, square)
        controls = range(self.states, self.expansion.size)
        if len(symbols) > 1 or square is None or len(set(square.values())) > 1 or min(square.values(), default=0) < 0:
            raise self._refusal(symbols)
        if not all(len(each) == 2 and each[0] == each[1] and each[0] in controls for each in square):
            raise self._refusal(symbols)
        places = tuple(sorted(each[0] - self.states for each in square))
        value *= math.sqrt(min(square.values(), default=0))
        if len(places) == 1:
            self.parts["absolute"].add(timed, places[0], value)
        elif places:
            self.parts[places].add(timed, 0, value)

    def _refusal(self, symbols: Monomial) -> ProblemError:
        atoms = self.expansion.atoms
        term = "*".join(atoms[each].node.text if each in atoms else self.names[each] for each in symbols)
        return ProblemError(f"the running cost cannot hold {quoted(term)}: {_ALLOWED}, each times a function of t")

    def cost(self) -> RunningCost:
        n, size = self.states, self.expansion.size
        shapes = {"constant": (), "state": (n,), "control": (size - n,), "absolute": (size - n,)}
        shapes |= {"quadratic": (size, size), "polynomial": (len(self.powers),)}
        found = {
            key: part.coefficient("the running cost", shapes.get(str(key), ())) for key, part in self.parts.items()
        }
        norms = tuple(NormTerm(key, weight) for key, weight in found.items() if isinstance(key, tuple))
        limits.within(len(self.powers) * (size - n), limits.ENTRIES, "the running cost's terms times controls are {}")
        exponents = np.array([np.bincount(np.array(each) - n, minlength=size - n) for each in self.powers], np.intp)
        polynomial = PolynomialTerm(exponents, found["polynomial"]) if self.powers else None
        simple = {key: found.get(key) for key in ("constant", "state", "control", "absolute", "quadratic")}
        return RunningCost(norms=norms, polynomial=polynomial, **simple)


def _multiplied_out(expansion: Expansion, terms: Terms) -> Terms:
    """The polynomial with its large products written out, a whole matrix product at a time."""
    while True:
        plain: Terms = {}
        groups: dict[tuple[Atom, Monomial], dict[int, float]] = defaultdict(dict)
        for monomial, value in terms.items():
            products = (
                each for each in monomial if each in expansion.atoms and expansion.atoms[each].kind == "product"
            )
            if (symbol := next(products, None)) is None:
                plain[monomial] = value
            else:
                atom, place = expansion.atoms[symbol], monomial.index(symbol)
                groups[atom, monomial[:place] + monomial[place + 1 :]][symbol - atom.first] = value
        if not groups:
            return terms
        for (atom, rest), weights in groups.items():
            left, right = (factor.picked(np.array(list(weights))) for factor in atom.args)
            expansion.spend(min(left.counts @ right.counts, len(left.monomials) * len(right.monomials)), atom.node)
            block = sparse.coo_array(left.matrix.T @ right.scaled(np.array(list(weights.values()))).matrix)
            for i, j, value in zip(block.row.tolist(), block.col.tolist(), block.data.tolist(), strict=True):
                add_terms(plain, {tuple(sorted(rest + left.monomials[i] + right.monomials[j])): value})
        terms = plain
