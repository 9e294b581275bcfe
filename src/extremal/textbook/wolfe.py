"""Wolfe's method: the simplex method on the optimality conditions, keeping each variable apart from its partner."""

from collections.abc import Iterator
from fractions import Fraction

from extremal.model.run import Run
from extremal.textbook.polyhedron import Row, Vector
from extremal.textbook.quadratic import QuadraticProgram
from extremal.textbook.tableau import Tableau

_MOST_PIVOTS_A_ROW = 4


def wolfe(program: QuadraticProgram, feasible: Tableau, run: Run) -> Vector | None:
    """Below, H and c are in the variables y >= 0 of the standard form."""
    form = program.form
    H = [form.spread([sign * entry for entry in program.H[j]]) for j, sign in form.columns]
    y = _restricted_entry(QuadraticProgram(H, form.spread(program.c), form), feasible, run)
    return y and form.gather(y)


def _restricted_entry(program: QuadraticProgram, feasible: Tableau, run: Run) -> Vector | None:
    """Drive the artificial variables A out of Hy + Σ λ a - μ ± A = -c, with μ y = 0 and λ s = 0."""
    run.record(
        "Optimality conditions",
        "The gradient, plus multipliers λ times the rows, less multipliers μ of the signs, must vanish. An artificial "
        "variable A takes up what each of these equations lacks, and the simplex method minimises their sum. Entry is "
        "restricted: a variable and its μ, or a slack and its λ, are never basic together.",
    )
    tableau, partner, artificial = _conditions(program, feasible)
    visited: set[frozenset[int]] = set()
    while tableau.cost[-1]:
        basis = frozenset(tableau.basis)
        visited.add(basis)
        pivots = _permitted_pivots(tableau, partner, artificial)
        pivot = next(((row, j) for row, j in pivots if basis - {tableau.basis[row]} | {j} not in visited), None)
        if pivot is None or len(visited) > _MOST_PIVOTS_A_ROW * len(basis):
            if run.explain:
                run.record("Restricted entry stalls", "No permitted pivot lowers the sum.", table=tableau.table())
            return _complementary_pivots(program, run)
        tableau.record_pivot(run, "Restricted entry", *pivot)
        tableau.pivot(*pivot)
    if run.explain:
        run.record("Final tableau", "The artificial variables are zero: the conditions hold.", table=tableau.table())
    return tableau.values()[: len(program.c)]


def _conditions(program: QuadraticProgram, feasible: Tableau) -> tuple[Tableau, dict[int, int], int]:
    """The starting tableau, each column's partner, and the first artificial column."""
    size, primal = len(program.c), len(feasible.names)
    names, normals, partner, slack = list(feasible.names), [], {}, size
    for i, row in enumerate(program.form.rows):
        if row.equality:
            names += [f"λ{i + 1}⁺", f"λ{i + 1}⁻"]
            normals += [row.a, [-entry for entry in row.a]]
        else:
            partner[slack], slack = len(names), slack + 1
            names.append(f"λ{i + 1}")
            normals.append(row.a)
    partner |= {j: len(names) + j for j in range(size)}
    artificial = len(names) + size
    names += [f"{letter}{j + 1}" for letter in "μA" for j in range(size)]

    rows: list[list[Fraction | int]] = [[*row[:-1], *[0] * (len(names) - primal), row[-1]] for row in feasible.rows]
    for j in range(size):
        unit = [int(j == k) for k in range(size)]
        pull = [normal[j] for normal in normals]
        rows.append([*program.H[j], *[0] * (primal - size), *pull, *(-one for one in unit), *unit, -program.c[j]])
    tableau = Tableau(names, rows, [*feasible.basis, *range(artificial, len(names))])
    for i, column in enumerate(feasible.basis):
        tableau.pivot(i, column)
    for line, column in zip(tableau.rows, tableau.basis, strict=True):
        if line[-1] < 0:  # this artificial variable enters its equation with a minus sign
            line[:] = [entry if j == column else -entry for j, entry in enumerate(line)]
    tableau.set_cost([0] * artificial + [1] * size)
    return tableau, partner | {b: a for a, b in partner.items()}, artificial


def _permitted_pivots(tableau: Tableau, partner: dict[int, int], artificial: int) -> Iterator[tuple[int, int]]:
    """First those that lower the sum; then those that leave it as it is, but fill a pair of which neither is basic."""
    level = [j for j in partner if not tableau.cost[j] and j not in tableau.basis and partner[j] not in tableau.basis]
    for column in (*(j for j in tableau.improving() if j < artificial), *sorted(level)):
        apart = partner.get(column) not in tableau.basis
        for row in reversed(tableau.blocking(column)):
            if apart or tableau.basis[row] == partner[column]:
                yield row, column


def _complementary_pivots(program: QuadraticProgram, run: Run) -> Vector | None:
    """Lemke's rule, which cannot stall on a convex program: the partner of the variable that left enters next."""
    title = "Complementary pivots"
    tableau = _complementarity_tableau(program)
    count = len(tableau.rows)
    artificial, size = 2 * count, len(program.c)
    run.record(
        title,
        "Restricted entry can stall when the objective is only semidefinite or a vertex is degenerate. Start again "
        "with one artificial variable A in every equation, and always let the partner of the variable that left "
        "enter. An equality counts as two inequalities.",
    )
    column, rows = artificial, [i for i, row in enumerate(tableau.rows) if row[-1] < 0]
    if not rows:
        return [Fraction(0)] * size
    while rows:
        row = _lexicographic_least(tableau, rows, column)
        left = tableau.basis[row]
        tableau.record_pivot(run, title, row, column)
        tableau.pivot(row, column)
        if left == artificial:
            if run.explain:
                run.record("Final tableau", "A has left: the conditions hold.", table=tableau.table())
            return tableau.values()[count : count + size]
        column = (left + count) % artificial
        rows = tableau.blocking(column)
    if run.explain:
        text = f"Nothing stops {tableau.names[column]} from growing, so the conditions have no solution."
        run.record(title, text, table=tableau.table())
    return None


def _complementarity_tableau(program: QuadraticProgram) -> Tableau:
    """μ - Hy - Σ λ a - A = c and s + a · y - A = b. Columns: μ, s, then their partners y, λ, then A."""
    rows = list(program.form.rows)
    rows += [Row([-entry for entry in row.a], -row.b) for row in rows if row.equality]
    size, count = len(program.c), len(program.c) + len(rows)
    lines = [[*(-h for h in program.H[j]), *(-row.a[j] for row in rows), -1, program.c[j]] for j in range(size)]
    lines += [[*row.a, *[0] * len(rows), -1, row.b] for row in rows]
    numbers = range(1, len(rows) + 1)
    names = [*(f"μ{j + 1}" for j in range(size)), *(f"{program.form.slack}{i}" for i in numbers)]
    names += [*program.form.names, *(f"λ{i}" for i in numbers), "A"]
    return Tableau(names, [[*(int(i == k) for k in range(count)), *line] for i, line in enumerate(lines)], range(count))


def _lexicographic_least(tableau: Tableau, rows: list[int], column: int) -> int:
    """Break ties as a tiny change of the right sides would, so that no basis comes twice."""
    for j in (-1, *range(len(tableau.rows))):
        ratios = {i: Fraction(tableau.rows[i][j], abs(tableau.rows[i][column])) for i in rows}
        least = min(ratios.values())
        rows = [i for i in rows if ratios[i] == least]
        if len(rows) == 1:
            break
    return rows[0]
