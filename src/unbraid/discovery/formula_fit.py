"""A formula's errors on a table, as a point for the optimiser, and its description length."""

import math
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from unbraid.discovery.table import LawTable
from unbraid.model.expression import Evaluation, Sum, fitted_numbers, with_fitted_numbers
from unbraid.numerics.linalg import Array, safe_divisor
from unbraid.numerics.optimiser import DenseEquations, cholesky_solver, minimise
from unbraid.search.budget import Budget

# A formula this close, relatively, matches to rounding.
EXACT_LAW_ERROR = 1e-12
# The code lengths in nats of a term, a named form, and a fitted number beyond its precision.
_NODE_COST, _FORM_COST, _NUMBER_COST = 2.0, 5.0, 2.5
# In the budget's units: the interpreter's work on one term, and that for each of its rows.
_TERM_WORK, _ROW_WORK = 8e5, 1e3
# This share of the diagonal keeps the Gram matrix of nearly equal terms definite.
_RIDGE = 1e-13


class FormulaFit:
    """A formula on a table. `error` is the RMS of its weighted residuals, or inf if undefined.

    With `projected`, the fitted coefficients of the outermost terms take their least-squares
    values. Every step does that, as in variable projection, which straightens narrow valleys.
    """

    def __init__(
        self, terms: Sum, table: LawTable, budget: Budget, *, projected: bool = False
    ) -> None:
        self.evaluation = Evaluation(terms, table.X, table.logs)
        if projected:
            _project(self.evaluation, table)
        self.terms, self.table, self.budget = self.evaluation.terms, table, budget
        self.residuals = table.weights * (table.y - self.evaluation.values)
        error = math.sqrt(self.residuals @ self.residuals / len(table.y))
        self.error = error if error < math.inf else math.inf
        budget.spend(count_terms(terms) * (_TERM_WORK + _ROW_WORK * len(table.y)), overhead=False)

    def having(self, terms: Sum) -> "FormulaFit":
        """Return another formula on the same table."""
        return FormulaFit(terms, self.table, self.budget)

    def on(self, table: LawTable) -> "FormulaFit":
        """Return this formula on another table in the same variables."""
        return FormulaFit(self.terms, table, self.budget)

    @cached_property
    def numbers(self) -> Array:
        """Return the fitted numbers (P,)."""
        return np.fromiter(fitted_numbers(self.terms), float)

    @cached_property
    def jacobian(self) -> Array:
        """Return the derivatives (P, N) of the weighted values by the fitted numbers."""
        rows = [*self.evaluation.number_derivatives(self.table.logs, self.table.weights)]
        J = np.array(rows).reshape(len(rows), len(self.residuals))
        return J if np.isfinite(J.sum()) else np.nan_to_num(J, posinf=0, neginf=0)

    def normal_equations(self) -> DenseEquations:
        J, count = self.jacobian, len(self.residuals)
        gram = J @ J.T / count
        return DenseEquations(gram, J @ self.residuals / count, safe_divisor(gram.diagonal()))

    def moved(self, step: Array) -> "FormulaFit":
        terms = with_fitted_numbers(self.terms, iter((self.numbers + step).tolist()))
        return FormulaFit(terms, self.table, self.budget, projected=True)

    def descend(self, steps: int, min_gain: float = 0.01) -> "FormulaFit":
        """Return the fit after at most this many Levenberg-Marquardt steps."""
        if not len(self.numbers) or self.error == math.inf:
            return self
        return minimise(self, steps=steps, progress=min_gain)

    @property
    def is_exact(self) -> bool:
        """Return whether the formula matches the values to rounding."""
        return self.error <= EXACT_LAW_ERROR

    @property
    def residual_length(self) -> float:
        """Return the nats that describe the values, given the formula."""
        noise = math.log(max(self.error, EXACT_LAW_ERROR)) - np.log(self.table.weights).mean()
        return float(len(self.residuals) * noise)

    @cached_property
    def length(self) -> float:
        """Return the nats that describe the formula and, given that, the values."""
        return self.residual_length + formula_length(self.terms, fitted_cost(len(self.residuals)))


def _project(evaluation: Evaluation, table: LawTable) -> None:
    """Give any outermost fitted terms the coefficients that fit the table best."""
    is_fitted = np.array([term.is_fitted for term in evaluation.terms])
    columns = (np.array(evaluation.term_values) * table.weights)[is_fitted]
    gram, residuals = columns @ columns.T, table.weights * (table.y - evaluation.values)
    if gram.size and (solve := cholesky_solver(gram, _RIDGE * gram.diagonal())):
        factors = np.ones(len(is_fitted))
        factors[is_fitted] += solve(columns @ residuals)
        if np.isfinite(factors).all():
            evaluation.rescale_terms(factors.tolist())


def fitted_cost(count: int) -> float:
    """Return the nats for a number that is fitted to this many values."""
    return _NUMBER_COST + math.log(count) / 2


@lru_cache(maxsize=1024)
def fraction_cost(value: float) -> float:
    """Return the nats for an exact exponent, which grow with its numerator and denominator."""
    fraction = Fraction(value).limit_denominator(100)
    return math.log1p(abs(fraction.numerator)) + 1.5 * math.log(fraction.denominator)


def formula_length(terms: Sum, number_cost: float) -> float:
    """Return the nats that describe a formula, if each fitted number takes `number_cost`."""
    total = 0.0
    for term in terms:
        total += _NODE_COST + (number_cost if term.is_fitted else 0)
        for k, power in enumerate(term.powers):
            total += number_cost if k in term.fitted_powers else power and fraction_cost(power)
        for factor in term.factors:
            total += _FORM_COST if factor.form else 0
            total += number_cost if factor.is_fitted else fraction_cost(factor.power)
            total += formula_length(factor.argument, number_cost)
    return total


def count_terms(terms: Sum) -> int:
    """Return the number of terms at all depths."""
    return sum(1 + sum(count_terms(f.argument) for f in term.factors) for term in terms)
