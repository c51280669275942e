"""Merges two branches that have the same direction in the inputs and in the outputs.

One branch takes up the other's curve by least squares in its own linear coefficients.
"""

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.laws.draft import Draft
from unbraid.laws.fit import DraftFit
from unbraid.model.branch import PolynomialBranch
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, cosines, least_squares, nonzero, rms

# Two branches may share a direction if their arguments, and their outputs, correlate this well.
_ALIKE = 0.99


def parallel_pairs(fit: DraftFit) -> list[tuple[int, int]]:
    """Return the pairs of branches in which one is the other's closest match, and close enough."""
    if fit.model.rank < 2:
        return []
    X = np.transpose([fit.curve(i)[0] for i in range(fit.model.rank)])
    likeness = np.abs(cosines(X - X.mean(axis=0)) * cosines(_mixing(fit)))
    np.fill_diagonal(likeness, 0)
    closest = enumerate(likeness.argmax(axis=1).tolist())
    return sorted({(min(pair), max(pair)) for pair in closest if likeness[pair] > _ALIKE})


def merged(fit: DraftFit, guest: int, host: int) -> Draft | None:
    """Return the draft in which branch `host` stands for `guest` too, or None if it cannot."""
    model, W = fit.model, _mixing(fit)
    g, x, other = model.branches[host], fit.curve(host)[0], fit.curve(guest)[0]
    stretch, middle = least_squares(np.c_[x - x.mean(), np.ones(len(x))], other)
    (share,) = least_squares(W[:, [host]], W[:, guest])
    at = np.linspace(g.low, g.high, 4 * g.pieces + 1) if isinstance(g, SplineBranch) else x
    values = share * model.branches[guest].evaluate(stretch * (at - x.mean()) + middle)
    if not np.isfinite(values).all():
        return None
    g, constant = _plus(g, at, values)
    level, slope, rest = g.split_at_anchor(model.linear is not None)
    draft = fit.draft.having(host, rest, constant + level - slope * g.anchor, slope)
    return draft.having(guest, None, 0, 0)


def _mixing(fit: DraftFit) -> Array:
    """Return W with each output in units of the size of its terms."""
    model = fit.model
    sizes = [np.ptp(g.evaluate(fit.curve(i)[0])) for i, g in enumerate(model.branches)]
    return model.W / nonzero(rms((model.W * sizes).T))[:, None]


def _plus(g: Branch, x: Array, y: Array) -> tuple[Branch, float]:
    """Return the branch of g's kind, and the constant, whose sum is nearest to g(x) + y."""
    if isinstance(g, SplineBranch):
        return g.plus_fitted_curve(x, y), 0.0
    if isinstance(g, NamedBranch):
        h = revised(g, coefficients=np.r_[1, g.coefficients[1:3], 0]).evaluate(x)
        a, d, constant = least_squares(np.c_[h, x, np.ones(len(x))], y)
        return revised(g, coefficients=g.coefficients + np.r_[a, 0, 0, d]), float(constant)
    assert isinstance(g, PolynomialBranch)
    return g.with_coefficients(g.coefficients + least_squares(g.design_matrix(x)[0], y), 0.0), 0.0
