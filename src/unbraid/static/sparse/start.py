"""The start that a sparse polynomial's own terms give: exact, and with simple directions."""

from collections.abc import Iterator

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, IntArray, column_norms, safe_divisor
from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.descent import report
from unbraid.static.criterion import Accuracy
from unbraid.static.setup import Setup
from unbraid.static.sparse.exchange import input_groups, shortest_sum
from unbraid.static.sparse.ridges import ZERO, Ridges, concatenate, merge_parallel
from unbraid.tensor import waring
from unbraid.varpro import descent
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import MAX_UNKNOWNS
from unbraid.varpro.objective import Objective

# The share of the budget for exchanges. A chain of 100 inputs takes a sixth of it.
_EXCHANGE_SHARE = 0.2


def term_fits(accuracy: Accuracy, objective: Objective) -> Iterator[Fit]:
    """Yield ever simpler exact fits from the function's terms, if it is a sparse polynomial."""
    setup = accuracy.setup
    if (polynomial := setup.problem.sparse) is None or polynomial.degree > objective.basis.highest:
        return
    exponents, coefficients = _branch_terms(polynomial, objective.basis.lowest)
    if not 0 < sum(map(waring.monomial_size, exponents.tolist())) <= MAX_UNKNOWNS:
        return
    for units in _input_units(setup):
        scaled = coefficients * monomials.Monomials(exponents)(units[None])
        levels = safe_divisor(np.abs(scaled).max(axis=1))
        exact = False
        for ridges in _ridge_sums(exponents, scaled / levels[:, None], objective):
            V, W = ridges.V / units[:, None], ridges.W * levels[:, None]
            if exact := accuracy.is_exact(fit := _fit_directions(V, W, setup, objective)):
                yield fit
        if exact:
            return


def _branch_terms(polynomial: Polynomial, lowest: int) -> tuple[IntArray, Array]:
    """Return the exponents and coefficients of the terms of degree `lowest` or more."""
    kept = (polynomial.exponents.sum(axis=1) >= lowest) & polynomial.coefficients.any(axis=0)
    return polynomial.exponents[kept], polynomial.coefficients[:, kept]


def _input_units(setup: Setup) -> Iterator[Array]:
    """Yield units for the inputs, in which the directions are to be whole numbers.

    The first differ by powers of 10, and so stay close to the user's own. Branches cancel if their
    inputs differ much in size, so the second follow the inputs' ranges to a power of 2.
    """
    sizes = safe_divisor(setup.problem.input_spread)
    ratios = sizes / (middle := np.median(sizes))
    yield (decimal := middle * 10.0 ** np.trunc(np.log10(ratios)))
    if not np.array_equal(binary := middle * 2.0 ** np.rint(np.log2(ratios)), decimal):
        yield binary


def _ridge_sums(exponents: IntArray, coefficients: Array, objective: Objective) -> Iterator[Ridges]:
    """Yield the plain sum of the terms, in case time runs out, and then the shortest one found."""
    budget, size = objective.budget, objective.basis.size
    starts = [merge_parallel(Ridges.of_terms(exponents, coefficients))]
    if starts[0].rank * size <= DENSE_LIMIT:
        yield starts[0]
    quadratic = exponents.sum(axis=1) == 2
    if (exponents[quadratic] == 1).any():
        rest = Ridges.of_terms(exponents, coefficients * ~quadratic)
        squares = _squares(exponents[quadratic], coefficients[:, quadratic], rest.C.shape[1])
        starts.insert(0, merge_parallel(concatenate([rest, *squares])))
    with budget.limit_to(_EXCHANGE_SHARE):
        affordable = [start for start in starts if start.rank <= DENSE_LIMIT]
        best = shortest_sum(affordable, input_groups(exponents, coefficients), budget)
    if best is not None and best.rank * size <= min(MAX_UNKNOWNS, objective.equations):
        yield best


def _squares(exponents: IntArray, coefficients: Array, orders: int) -> Iterator[Ridges]:
    """Yield each output's quadratic terms as a sum of the fewest squares."""
    for w, row in zip(np.eye(len(coefficients)), coefficients, strict=True):
        form = (exponents.T * row @ exponents - np.diag(row @ exponents)) / 2
        V, c = waring.decompose_quadratic_form(form)
        yield Ridges.of(V, np.outer(w, c**0), np.outer(c, np.arange(orders) == 2))


def _fit_directions(V: Array, W: Array, setup: Setup, objective: Objective) -> Fit:
    """Return the fit along directions in the user's units, less any that the function ignores."""
    scaling = setup.scaling
    V = scaling.directions.T @ (V / column_norms(V * scaling.input_scale[:, None]))
    W = W / safe_divisor(scaling.output_scale)[:, None]
    W = scaling.output_inverse.T @ (W / column_norms(W))
    kept = np.minimum(column_norms(V), column_norms(W)) > ZERO
    report(fit := Fit(objective, V[:, kept], W[:, kept]), setup.budget)
    # Directions that were computed, and not merely chosen, may have lost some digits.
    close = setup.tolerance < fit.error < setup.tolerance**0.5
    return descent.descend(fit, goal=objective.goal) if close else fit
