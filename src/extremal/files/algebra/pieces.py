"""Write a convex piecewise linear formula, such as abs(u1) + abs(u2), as the greatest of linear pieces."""

import math

from extremal.files.algebra.expansion import Expansion
from extremal.files.algebra.polynomials import Terms, add_terms


def linear_pieces(expansion: Expansion, terms: Terms, most: int) -> list[Terms] | None:
    """Pieces that are linear in the variables, and whose greatest is `terms`.

    None if there are none, or if a sum of several kinked terms would make more than `most`.
    """
    pieces: list[Terms] = [{}]
    for monomial, factor in terms.items():
        timed, rest = expansion.split(monomial)
        if len(rest) > 1:
            return None
        if not rest or rest[0] < expansion.size:
            for piece in pieces:
                add_terms(piece, {monomial: factor})
            continue
        options = None if timed else _options(expansion, rest[0], factor, most)
        if options is None or (len(pieces) > 1 and len(pieces) * len(options) > most):
            return None
        expansion.spend(
            len(pieces) * sum(len(pieces[0]) + len(each) for each in options) / 10, expansion.atoms[rest[0]].node
        )
        pieces = [add_terms(dict(piece), option) for piece in pieces for option in options]
    return pieces


def _options(expansion: Expansion, symbol: int, factor: float, most: int) -> list[Terms] | None:
    """The pieces of factor · symbol."""
    atom = expansion.atoms[symbol]
    node, place = atom.node, symbol - atom.first
    op = "abs" if node.op == "norm" and math.prod(node.args[0].shape) == 1 else node.op
    if atom.kind != "function" or op not in (("abs", "max") if factor > 0 else ("min",)):
        return None
    if op == "abs":
        signed = [(expansion.entry(atom.args[0], place), sign) for sign in (factor, -factor)]
    elif len(atom.args) == 1:
        signed = [(expansion.entry(atom.args[0], i), factor) for i in range(math.prod(node.args[0].shape))]
    else:
        signed = [(expansion.entry(arg, place), factor) for arg in atom.args]
    options = []
    for terms, scale in signed:
        if (pieces := linear_pieces(expansion, add_terms({}, terms, scale), most)) is None:
            return None
        options += pieces
    return options
