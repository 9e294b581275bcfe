"""Turn a scalar formula into the most specific kind of function that holds it."""

import math

import numpy as np
from scipy import sparse

from extremal.files import limits
from extremal.files.algebra.expansion import Atom, Expansion
from extremal.files.algebra.faithful import as_written
from extremal.files.algebra.polynomials import Rows, Terms, add_terms, as_slice, matrix_product
from extremal.files.limits import quoted
from extremal.files.syntax import trees
from extremal.model.arrays import Array, Indices, Matrix, dense
from extremal.model.errors import ProblemError
from extremal.model.expression import Expression
from extremal.model.functions import Formula, Function, Linear, Quadratic, Ratio, Root

_ALWAYS_DENSE = 64  # variables


def function_of(node: Expression, size: int) -> Function:
    """The formula as a function of the first `size` variables."""
    return ratio_of(node, size) or _whole(node, size)


def ratio_of(node: Expression, size: int) -> Ratio | None:
    """A ratio times constants or, where both parts are at most quadratic, also plus constants."""
    quotient, constants = None, []
    for factors, term in trees.scaled_terms(node):
        if trees.is_constant(term):
            constants.append(trees.scaled(factors, term))
        elif quotient is None and (parts := _quotient(term)):
            quotient = (trees.scaled(factors, parts[0]), parts[1])
        else:
            return None
    if quotient is None:
        return None
    above, below = quotient
    if constants:
        above = trees.summed([above, trees.scaled([trees.summed(constants)], below)])
    numerator = _whole(above, size)
    if constants and not isinstance(numerator, Linear | Quadratic):
        return None
    return Ratio(numerator, _whole(below, size))


def _quotient(node: Expression) -> tuple[Expression, Expression] | None:
    if node.op == "div":
        return node.args[0], node.args[1]
    if node.op == "mul":
        for quotient, factor in (node.args, node.args[::-1]):
            if quotient.op == "div" and not trees.is_constant(quotient.args[1]):
                return trees.scaled([factor], quotient.args[0]), quotient.args[1]
    return None


def _whole(node: Expression, size: int) -> Function:
    expansion = Expansion(size, degree=2)
    function = structured(expansion, expansion.terms(node), range(size), node.text) or Formula(node, size)
    return as_written(function, node) if expansion.has_shifted_product else function


def structured(expansion: Expansion, terms: Terms, variables: range, text: str) -> Function | None:
    """A Linear, Quadratic or Root in these variables, if the polynomial is one."""
    if not all(map(math.isfinite, terms.values())):
        raise ProblemError(f"the coefficients of {quoted(text)} are beyond the range of floating point")
    if len(terms) == 1:
        ((monomial, factor),) = terms.items()
        if len(monomial) == 1 and (square := radicand(expansion, monomial[0])) is not None:
            inner = _quadratic(expansion, add_terms({}, square, factor * factor), variables)
            return Root(inner, math.copysign(1.0, factor)) if isinstance(inner, Quadratic) else None
    return _quadratic(expansion, terms, variables)


def radicand(expansion: Expansion, symbol: int) -> Terms | None:
    """What stands under the root, if the symbol is a square root or a norm."""
    atom = expansion.atoms.get(symbol)
    if atom is None or atom.kind != "function":
        return None
    node, arg = atom.node, atom.args[0]
    if node.op == "sqrt" or (node.op == "pow" and isinstance(atom.args[1], float) and atom.args[1] == 0.5):
        return expansion.entry(arg, symbol - atom.first)
    if node.op != "norm":
        return None
    count = math.prod(node.args[0].shape)
    squares = expansion.product(node, arg, arg, count)
    return None if squares is None else squares.mixed(np.ones((1, count))).terms(0)


def _quadratic(expansion: Expansion, terms: Terms, variables: range) -> Linear | Quadratic | None:
    size, start = len(variables), variables.start
    b, k = np.zeros(size), 0.0
    pairs: Terms = {}
    products: dict[Atom, Array] = {}
    for monomial, value in terms.items():
        atom = expansion.atoms.get(monomial[-1]) if monomial else None
        if atom and (atom.kind != "product" or len(monomial) > 1):
            return None
        if atom:
            if atom not in products:
                products[atom] = np.zeros(len(atom.args[0]))
            products[atom][monomial[0] - atom.first] = value
        elif len(monomial) == 2:
            pairs[monomial] = value
        elif monomial:
            b[monomial[0] - start] = value
        else:
            k = value
    if not pairs and not products:
        return Linear(b, k)

    blocks = []
    for atom, weights in products.items():
        factors, used = atom.args, np.flatnonzero(weights)
        if len(used) < len(weights):
            factors, weights = tuple(factor.picked(used) for factor in factors), weights[used]
        most = min(factors[0].counts @ factors[1].counts, math.prod(len(each.monomials) for each in factors))
        limits.within(int(most), 2 * limits.ENTRIES, "has {} terms", atom.node.text)
        (L, left, l0), (R, right, r0) = (affine_parts(factor, variables) for factor in factors)
        # (L x + l0)·W (R x + r0), with the weights on the diagonal of W.
        weighted = matrix_product(sparse.diags_array(weights, format="csr"), R)
        blocks.append((left, matrix_product(L.T, weighted), right))
        b[left] += (weights * r0) @ L
        b[right] += (weights * l0) @ R
        k += float(weights * l0 @ r0)
    places = np.array(list(pairs), dtype=np.intp).reshape(-1, 2) - start
    written = sparse.coo_array((list(pairs.values()), tuple(places.T)), shape=(size, size), dtype=float)
    return Quadratic(_assembled(written, blocks), b, k)


def affine_parts(rows: Rows, variables: range) -> tuple[Matrix, Indices, Array]:
    """Affine entries as matrix @ x[places] + constants, where x is these variables."""
    linear = np.array(
        [j for j, monomial in enumerate(rows.monomials) if monomial and monomial[0] in variables], np.intp
    )
    places = np.array([rows.monomials[j][0] - variables.start for j in linear.tolist()], np.intp)
    if len(linear) == len(rows.monomials):
        return rows.matrix, places, np.zeros(len(rows))
    constants = rows.matrix @ np.array([float(not monomial) for monomial in rows.monomials])
    return rows.matrix[:, as_slice(linear)], places, constants


def _assembled(written: Matrix, blocks: list[tuple[Indices, Matrix, Indices]]) -> Matrix:
    """The sum of a sparse matrix and of blocks at the given rows and columns; dense if it is small or mostly full."""
    size = written.shape[0]
    if not written.nnz and len(blocks) == 1 and size > _ALWAYS_DENSE:
        rows, block, columns = blocks[0]
        if np.array_equal(rows, np.arange(size)) and np.array_equal(rows, columns):
            return block
    if size <= _ALWAYS_DENSE or 4 * (written.nnz + sum(block.size for _, block, _ in blocks)) >= size**2:
        total = written.toarray()
        for rows, block, columns in blocks:
            where = as_slice(rows), as_slice(columns)
            total[where if any(isinstance(each, slice) for each in where) else np.ix_(rows, columns)] += dense(block)
        return total
    parts = [(written.data, written.row, written.col)]
    for rows, block, columns in blocks:
        entries = sparse.coo_array(block)
        parts.append((entries.data, rows[entries.row], columns[entries.col]))
    values, *places = (np.concatenate(each) for each in zip(*parts, strict=True))
    return sparse.csr_array((values, tuple(places)), shape=(size, size))
