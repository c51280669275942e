"""The coupled polynomial that fits samples: their values, or their Jacobians if they have any."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import CHUNK_ELEMENTS, Array, average, nonzero
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.search.stepwise import PATIENCE

# A coupled polynomial needs spare points for its residual to mean anything, and a limit on cost.
SPARE_POINTS = 5
_MAX_TERMS = 2000
_MAX_CONDITION = 1e7
# A higher degree that keeps over this share of the misfit has fitted only noise.
GAINING = 0.98
# The last degree of an exact polynomial lowers the misfit by at least this factor.
ABRUPT = 1e3
# So many random mixtures of very many columns show their degree.
_MIXTURES = 16
# From this many terms on, the normal equations are far quicker than an SVD.
_MANY_TERMS = 100


class Coupled(NamedTuple):
    polynomial: Polynomial
    degree: int  # of the function itself
    misfit: float
    exact: bool
    tried: int  # the highest degree that was fitted


def coupled_fit(
    data: Data, most: int, tolerance: float, budget: Budget, *, series: bool = False
) -> Coupled | None:
    """The exact one of lowest degree, up to `most`; or else the one that would predict best.

    With `series`, one that only follows a smooth function to the tolerance counts as exact too.
    """
    U, order = data.U, int(data.J is not None)
    targets = some = data.Y if data.J is None else data.J.reshape(len(U), -1)
    if targets.size > CHUNK_ELEMENTS and targets.shape[1] > 2 * _MIXTURES:
        mixing = np.random.default_rng(0).standard_normal((targets.shape[1], _MIXTURES))
        some = targets @ mixing / _MIXTURES**0.5
    best, least, idle = None, np.inf, 0
    for degree in range(1, most + 1) if targets.size else ():
        terms = monomials.count(U.shape[1], degree - order)
        if terms > min(len(U) - SPARE_POINTS, _MAX_TERMS) or idle == PATIENCE:
            break
        if budget.overdue:
            return None
        if (found := _regression(U, some, degree - order)) is None:
            break
        if found.misfit <= tolerance and some is not targets:
            found = _regression(U, targets, degree - order) or found
        polynomial, misfit, risk = found
        if misfit <= tolerance:
            misfit = max(misfit, _value_misfit(polynomial, U, data.Y)) if order else misfit
            # The misfit of a polynomial drops at its degree. That of any smooth function dwindles.
            if (
                not series
                and best is not None
                and best.misfit < ABRUPT * misfit <= ABRUPT * tolerance
            ):
                return Coupled(polynomial, degree, misfit, False, degree - 1)
            return Coupled(polynomial, degree, misfit, misfit <= tolerance, degree)
        idle = 0 if best is None or misfit < GAINING * best.misfit else idle + 1
        if risk < least or best is None:
            best, least = Coupled(polynomial, degree, misfit, False, degree), risk
        best = best._replace(misfit=min(best.misfit, misfit), tried=degree)
    if best is None or some is targets:
        return best
    whole = None if budget.overdue else _regression(U, targets, best.degree - order)
    return whole and best._replace(polynomial=whole.polynomial)


class _Regression(NamedTuple):
    polynomial: Polynomial
    misfit: float
    risk: float  # the squared misfit to expect at new points


def _regression(U: Array, targets: Array, degree: int) -> _Regression | None:
    """The least-squares polynomial, unless the points do not determine it."""
    exponents = monomials.up_to(U.shape[1], degree)
    count = min(len(U), 2 * len(exponents) + 2000)
    rows = np.linspace(0, len(U) - 1, count).astype(int)
    table = monomials.table(U[rows], degree)
    norms = nonzero(np.linalg.norm(table, axis=0))
    if (solution := _solved(table / norms, targets[rows])) is None:
        return None
    polynomial = Polynomial(exponents, solution.T / norms)
    values = table @ (solution.T / norms).T if count == len(U) else polynomial(U)
    inflation = count / (count - len(exponents))
    misfit = float(np.linalg.norm(values - targets) * np.sqrt(inflation))
    return _Regression(polynomial, misfit, misfit**2 * inflation)


def _solved(A: Array, B: Array) -> Array | None:
    """Least squares for unit columns, or None if they are nearly dependent."""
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
    """What the integral of a flattened Jacobian, along rays from 0, leaves of the values."""
    means = Polynomial(jacobian.exponents, jacobian.coefficients / (1 + jacobian.exponents.sum(1)))
    residual = Y - np.einsum("kja,ka->kj", means(U).reshape(len(U), -1, U.shape[1]), U)
    return float(np.linalg.norm(residual - average(residual)))
