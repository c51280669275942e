"""The start that a sparse polynomial's own terms give: exact, and with simple directions."""

from collections.abc import Iterator

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, IntArray, column_norms, nonzero
from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.descent import report
from unbraid.static.criterion import Accuracy
from unbraid.static.setup import Setup
from unbraid.static.sparse.exchange import groups_of, shortened
from unbraid.static.sparse.ridges import ZERO, Ridges, joined, merged
from unbraid.tensor import waring
from unbraid.varpro import descent
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import MAX_UNKNOWNS
from unbraid.varpro.objective import Objective

# The share of the budget for exchanges. A chain of 100 inputs takes a sixth of it.
_WORK = 0.2


def term_by_term(accuracy: Accuracy, objective: Objective) -> Iterator[Fit]:
    """Ever simpler exact fits, or none unless the function is a sparse polynomial."""
    setup = accuracy.setup
    if (polynomial := setup.problem.sparse) is None or polynomial.degree > objective.basis.highest:
        return
    exponents, coefficients = _varying_terms(polynomial, objective.basis.lowest)
    if not 0 < sum(map(waring.monomial_size, exponents.tolist())) <= MAX_UNKNOWNS:
        return
    for units in _units(setup):
        scaled = coefficients * monomials.Monomials(exponents)(units[None])
        levels = nonzero(np.abs(scaled).max(axis=1))
        exact = False
        for ridges in _sums(exponents, scaled / levels[:, None], objective):
            V, W = ridges.V / units[:, None], ridges.W * levels[:, None]
            if exact := accuracy.exact(fit := _fitted(V, W, setup, objective)):
                yield fit
        if exact:
            return


def _varying_terms(polynomial: Polynomial, lowest: int) -> tuple[IntArray, Array]:
    """Those that the offset and any linear term leave to the branches."""
    kept = (polynomial.exponents.sum(axis=1) >= lowest) & polynomial.coefficients.any(axis=0)
    return polynomial.exponents[kept], polynomial.coefficients[:, kept]


def _units(setup: Setup) -> Iterator[Array]:
    """Units in which directions are to be whole: the user's own, as far as the box allows.

    Branches cancel if the inputs within them differ much in size, so the second try is closer.
    """
    sizes = nonzero(setup.problem.input_spread)
    ratios = sizes / (middle := np.median(sizes))
    yield (decimal := middle * 10.0 ** np.trunc(np.log10(ratios)))
    if not np.array_equal(binary := middle * 2.0 ** np.rint(np.log2(ratios)), decimal):
        yield binary


def _sums(exponents: IntArray, coefficients: Array, objective: Objective) -> Iterator[Ridges]:
    """The plain sum, for a search that is stopped, and then the shortest that exchanges give."""
    budget, size = objective.budget, objective.basis.size
    starts = [merged(Ridges.of_terms(exponents, coefficients))]
    if starts[0].rank * size <= DENSE_LIMIT:
        yield starts[0]
    quadratic = exponents.sum(axis=1) == 2
    if (exponents[quadratic] == 1).any():
        rest = Ridges.of_terms(exponents, coefficients * ~quadratic)
        squares = _squares(exponents[quadratic], coefficients[:, quadratic], rest.C.shape[1])
        starts.insert(0, merged(joined([rest, *squares])))
    with budget.limited(_WORK):
        affordable = [start for start in starts if start.rank <= DENSE_LIMIT]
        best = shortened(affordable, groups_of(exponents, coefficients), budget)
    if best is not None and best.rank * size <= min(MAX_UNKNOWNS, objective.equations):
        yield best


def _squares(exponents: IntArray, coefficients: Array, orders: int) -> Iterator[Ridges]:
    """Each output's quadratic terms, as a sum of the fewest squares."""
    for w, row in zip(np.eye(len(coefficients)), coefficients, strict=True):
        form = (exponents.T * row @ exponents - np.diag(row @ exponents)) / 2
        V, c = waring.of_quadratic_form(form)
        yield Ridges.of(V, np.outer(w, c**0), np.outer(c, np.arange(orders) == 2))


def _fitted(V: Array, W: Array, setup: Setup, objective: Objective) -> Fit:
    """The fit with these directions in the user's units, less any that the function ignores."""
    scaling = setup.scaling
    V = scaling.directions.T @ (V / column_norms(V * scaling.input_scale[:, None]))
    W = W / nonzero(scaling.output_scale)[:, None]
    W = scaling.output_inverse.T @ (W / column_norms(W))
    kept = np.minimum(column_norms(V), column_norms(W)) > ZERO
    report(fit := Fit(objective, V[:, kept], W[:, kept]), setup.budget)
    # Directions that were computed, and not merely chosen, may have lost some digits.
    close = setup.tolerance < fit.error < setup.tolerance**0.5
    return descent.descend(fit, goal=objective.goal) if close else fit
