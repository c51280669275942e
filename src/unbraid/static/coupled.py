"""The coupled polynomial that fits samples: their values, or their Jacobians if they have any."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array, column_means, safe_divisor
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.search.stepwise import PATIENCE

# A coupled polynomial needs spare points for its residual to mean anything, and a limit on cost.
SPARE_POINTS = 5
_MAX_TERMS = 2000
_MAX_CONDITION = 1e7
# A higher degree that leaves more than this share of the misfit has fitted only noise.
NO_GAIN_RATIO = 0.98
# The last degree of an exact polynomial lowers the misfit by at least this factor.
EXACT_DROP = 1e3
# Where there are very many columns, the degree is found from this many random mixtures of them.
_MIXTURES = 16
# From this many terms on, the normal equations are far quicker than an SVD.
_MANY_TERMS = 100


class CoupledFit(NamedTuple):
    """A least-squares polynomial in all the inputs, for the values or the flattened Jacobians."""

    polynomial: Polynomial
    degree: int  # that of the function, even where `polynomial` is its Jacobian
    misfit: float  # the least over the degrees tried, which need not be that of `polynomial`
    exact: bool
    highest_tried: int  # the highest degree tried, less one if that only approximates the function


def coupled_fit(
    data: Data, max_degree: int, tolerance: float, budget: Budget, *, series: bool = False
) -> CoupledFit | None:
    """Return the polynomial of lowest degree that meets the tolerance, or else the best predictor.

    Degrees are tried up to `max_degree`, while the misfit falls. A polynomial that only
    approximates a smooth function to the tolerance counts as exact only with `series`. The result
    is None if the points determine no polynomial, or if time runs out.
    """
    U, order = data.U, int(data.J is not None)
    targets = probes = data.Y if data.J is None else data.J.reshape(len(U), -1)
    if targets.size > CHUNK_ELEMENTS and targets.shape[1] > 2 * _MIXTURES:
        mixing = np.random.default_rng(0).standard_normal((targets.shape[1], _MIXTURES))
        probes = targets @ mixing / _MIXTURES**0.5
    best, least_risk, idle = None, np.inf, 0
    for degree in range(1, max_degree + 1) if targets.size else ():
        terms = monomials.count(U.shape[1], degree - order)
        if terms > min(len(U) - SPARE_POINTS, _MAX_TERMS) or idle == PATIENCE:
            break
        if budget.is_overdue:
            return None
        if (regression := _regression(U, probes, degree - order)) is None:
            break
        if regression.misfit <= tolerance and probes is not targets:
            regression = _regression(U, targets, degree - order) or regression
        polynomial, misfit, risk = regression
        if misfit <= tolerance:
            misfit = max(misfit, _value_misfit(polynomial, U, data.Y)) if order else misfit
            # The misfit of a polynomial drops at its degree. That of any smooth function dwindles.
            if not series and best and best.misfit < EXACT_DROP * misfit <= EXACT_DROP * tolerance:
                return CoupledFit(polynomial, degree, misfit, False, degree - 1)
            return CoupledFit(polynomial, degree, misfit, misfit <= tolerance, degree)
        idle = 0 if best is None or misfit < NO_GAIN_RATIO * best.misfit else idle + 1
        if risk < least_risk or best is None:
            best, least_risk = CoupledFit(polynomial, degree, misfit, False, degree), risk
        best = best._replace(misfit=min(best.misfit, misfit), highest_tried=degree)
    if best is None or probes is targets:
        return best
    on_all_columns = None if budget.is_overdue else _regression(U, targets, best.degree - order)
    return on_all_columns and best._replace(polynomial=on_all_columns.polynomial)


class _Regression(NamedTuple):
    """A least-squares polynomial of one degree, and its errors."""

    polynomial: Polynomial
    misfit: float
    risk: float  # the squared misfit to expect at new points


def _regression(U: Array, targets: Array, degree: int) -> _Regression | None:
    """Return a least-squares polynomial on a subsample of rows, or None if it is undetermined."""
    exponents = monomials.up_to(U.shape[1], degree)
    count = min(len(U), 2 * len(exponents) + 2000)
    rows = np.linspace(0, len(U) - 1, count).astype(int)
    table = monomials.table(U[rows], degree)
    norms = safe_divisor(np.linalg.norm(table, axis=0))
    if (solution := _solve_full_rank(table / norms, targets[rows])) is None:
        return None
    polynomial = Polynomial(exponents, solution.T / norms)
    values = table @ (solution.T / norms).T if count == len(U) else polynomial(U)
    inflation = count / (count - len(exponents))
    misfit = float(np.linalg.norm(values - targets) * np.sqrt(inflation))
    return _Regression(polynomial, misfit, misfit**2 * inflation)


def _solve_full_rank(A: Array, B: Array) -> Array | None:
    """Solve A X = B by least squares, or return None if A's unit columns are nearly dependent."""
    if A.shape[1] >= _MANY_TERMS:
        gram = A.T @ A
        factor, failed = lapack.dpotrf(gram)
        # The squared condition must leave some digits, which refinement then multiplies.
        if not failed and lapack.dpocon(factor, 1.0)[0] > 1e4 / _MAX_CONDITION**2:
            X = lapack.dpotrs(factor, A.T @ B)[0]
            for _ in range(2):
                if np.linalg.norm(residual := B - A @ X) > 1e-3 * np.linalg.norm(B):
                    break
                X += lapack.dpotrs(factor, A.T @ residual)[0]
            return X
    solution, _, rank, _ = np.linalg.lstsq(A, B, 1 / _MAX_CONDITION)
    return solution if rank == A.shape[1] else None


def _value_misfit(jacobian: Polynomial, U: Array, Y: Array) -> float:
    """Return the misfit to the values Y of a flattened Jacobian's integral along rays from 0."""
    means = Polynomial(jacobian.exponents, jacobian.coefficients / (1 + jacobian.exponents.sum(1)))
    residual = Y - np.einsum("kja,ka->kj", means(U).reshape(len(U), -1, U.shape[1]), U)
    return float(np.linalg.norm(residual - column_means(residual)))
