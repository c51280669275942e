"""Knot removal: writes each spline of a posterior on the fewest pieces that fit as well."""

from functools import cache

import numpy as np

from unbraid.model.branch import PolynomialBranch
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array
from unbraid.varpro.bayes.posterior import Posterior

_PIECES = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90)
# Where a spline is matched, across its span.
_GRID = np.linspace(0, 1, 513)
# The change may add this share to the variance with which the branch is known.
_UNSEEN = 0.1


def coarsened(fit: Posterior, growth: float = 1.0, *, lines: bool = True) -> tuple[Branch, ...]:
    """The branches. With `lines`, a straight one becomes a polynomial.

    `growth` is how many times more data stand behind the coefficients than the fit holds.
    """
    basis, found = fit.objective.basis, list[Branch]()
    allowed = _UNSEEN * fit.variance * np.maximum(fit.determined.sum(axis=1) - 2, 1) / growth
    for i, g in enumerate(basis.curves(fit.X, fit.C, fit.layout)):
        values = g._at(g.low + (g.high - g.low) * _GRID)
        if lines and fit.layout.kernels[i] == basis.line:
            slope, level = np.polyfit(g.low + (g.high - g.low) * _GRID, values, 1)
            found.append(PolynomialBranch([level, slope]))
        else:
            tried = (SplineBranch(_fitter(k) @ values, low=g.low, high=g.high) for k in _PIECES)
            found.append(next((h for h in tried if _change(fit, i, h) <= allowed[i]), g))
    return tuple(found)


@cache
def _fitter(pieces: int) -> Array:
    """The matrix that takes values on the grid to the coefficients of the nearest spline."""
    return np.linalg.pinv(SplineBranch(np.zeros(pieces + 3), low=0, high=1)._design(_GRID)[0])


def _change(fit: Posterior, i: int, other: SplineBranch) -> float:
    """The squared norm, in the fit's metric, of putting `other` in the place of branch i."""
    G = H = other._at(fit.X[:, i]) - fit.branch_values[0][:, i]
    if fit.objective.data.J is not None:
        H = other._at(fit.X[:, i], 1) - fit.branch_values[1][:, i]
    alone = np.arange(fit.rank) == i
    return fit.objective.metric.norm(fit.signal(G[:, None], H[:, None], alone)) ** 2
