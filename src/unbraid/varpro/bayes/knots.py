"""Knot removal: writes each spline of a posterior on fewer pieces, if those fit as well."""

from functools import lru_cache
from typing import cast

import numpy as np

from unbraid.model import kernels
from unbraid.model.branch import PolynomialBranch
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array
from unbraid.varpro.bayes.gaps import bridge_gaps
from unbraid.varpro.bayes.posterior import Posterior

# Removing knots may add this share to the posterior variance of a branch.
_ADDED_VARIANCE = 0.1


def remove_knots(fit: Posterior, row_ratio: float = 1, *, lines: bool = True) -> tuple[Branch, ...]:
    """Return the fit's splines, with their gaps bridged and on coarser grids where possible.

    Bisection finds the fewest pieces that fit as well, among counts that rise by about sqrt(2).
    With `lines`, a straight branch becomes a polynomial. `row_ratio` is the number of rows to which
    the coefficients were fitted, over the number that `fit` holds.
    """
    basis, curves = fit.objective.basis, list[Branch]()
    parameters = np.maximum(fit.effective_dof.sum(axis=1) - 2, 1)
    allowed = _ADDED_VARIANCE * fit.variance * parameters / row_ratio
    splines = cast(tuple[SplineBranch, ...], basis.curves(fit.X, fit.C, fit.layout))
    for i, g in enumerate(splines):
        g = bridge_gaps(g, fit.X[:, i], kernels.length(fit.layout.kernels[i]))
        grid = np.linspace(g.low, g.high, 4 * g.pieces + 1)
        values = g.evaluate(grid)
        if lines and fit.layout.kernels[i] == basis.line:
            slope, intercept = np.polyfit(grid, values, 1)
            curves.append(PolynomialBranch([intercept, slope]))
        else:
            counts = np.unique((2 ** np.arange(0, np.log2(g.pieces), 0.5)).round().astype(int))
            coarsest, low, high = g, 0, len(counts)
            while low < high:
                middle = (low + high) // 2
                projection = _spline_projection(int(counts[middle]), len(grid))
                coarser = SplineBranch(projection @ values, low=g.low, high=g.high)
                if _replacement_error(fit, i, coarser) <= allowed[i]:
                    coarsest, high = coarser, middle
                else:
                    low = middle + 1
            curves.append(coarsest)
    return tuple(curves)


@lru_cache(maxsize=32)
def _spline_projection(pieces: int, points: int) -> Array:
    """Return the matrix from evenly spaced values to the coefficients of the nearest spline."""
    table = SplineBranch(np.zeros(pieces + 3), low=0, high=1).design_matrix(
        np.linspace(0, 1, points)
    )[0]
    return np.linalg.solve(table.T @ table, table.T)


def _replacement_error(fit: Posterior, i: int, other: SplineBranch) -> float:
    """Return the squared change, in the fit's metric, if `other` replaces branch i."""
    G = H = other.evaluate(fit.X[:, i]) - fit.branch_values[0][:, i]
    if fit.objective.data.J is not None:
        H = other.evaluate(fit.X[:, i], 1) - fit.branch_values[1][:, i]
    alone = np.arange(fit.rank) == i
    return fit.objective.metric.norm(fit.signal(G[:, None], H[:, None], alone)) ** 2
