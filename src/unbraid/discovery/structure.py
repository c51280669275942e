"""Reads from a function's gradients which combinations of its inputs it depends on.

If y = M F(P_1, ..., P_k), where M and each P are products of powers, then the rows
[dy / dlog(u), y] span only k + 1 dimensions, and the echelon form of that span holds the exponents.
If two inputs act only through a weighted sum, their plain derivatives are proportional.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from unbraid.discovery.surrogate import fit_kriging
from unbraid.discovery.table import LawTable
from unbraid.numerics.linalg import Array, least_squares, rms, thin_svd, unit_columns

_MOST_GROUPS = 3
# Exponents are rounded to sixths, and the ratio within a sum of two inputs to one of these.
_DENOMINATOR, _RATIOS = 6, np.array([1, -1, 2, -2, 0.5, -0.5, 3, -3, 1 / 3, -1 / 3])
# Rows lie in a span if it leaves this share of them, and far less than the next smaller one does.
_IN_SPAN, _GAP = 0.15, 4
# A surrogate's derivatives count as proportional up to this sine of the angle between them.
_PROPORTIONAL = 0.4


class Groups(NamedTuple):
    """The exponents (m,) of the product M, and those (k, m) of the groups P."""

    prefactor: Array
    exponents: Array


def _gradient_rows(table: LawTable, gradients: Array | None) -> Array:
    """Return rows [dy / dx, y] of a table without merged inputs, each to its own factor.

    Without the true `gradients` by the inputs, those of a surrogate are taken where they are best:
    at the more central half of the points, and after a product of powers has been divided out.
    """
    X, y, positive = table.X, table.y, list(table.positive)
    if gradients is not None:
        return np.c_[gradients @ np.linalg.pinv(table.mixing).T, y]
    Z = X.copy()
    Z[:, positive] = table.logs[:, positive]
    trend, weights = np.zeros(X.shape[1]), np.abs(table.weights * y)
    design = np.c_[Z[:, positive], np.ones(len(y))]
    magnitudes = np.log(np.abs(y) + (y == 0))
    trend[positive] = least_squares(design * weights[:, None], magnitudes * weights)[:-1]
    rest = y / np.exp(Z @ trend)
    has_one_sign = (y > 0).all() or (y < 0).all()
    slopes, values, _ = fit_kriging(Z, np.log(np.abs(rest)) if has_one_sign else rest)
    values = np.ones(len(y)) if has_one_sign else values
    slopes = slopes + np.outer(values, trend)
    slopes[:, positive] /= X[:, positive]
    distances = rms(((Z - Z.mean(axis=0)) / Z.std(axis=0)).T)
    rows = np.c_[slopes, values]
    return np.where((distances <= np.median(distances))[:, None], rows, 0)


def merged_variables(table: LawTable, gradients: Array | None) -> Array | None:
    """Return a mixing that joins pairs of inputs which act through their sum, or else None."""
    used, pairs = table.mixing.any(axis=1), []
    U = table.U[:, used]
    G = fit_kriging(U, table.y).gradients if gradients is None else gradients[:, used]
    for i, j in combinations(range(G.shape[1]), 2):
        misfit, ratio = _proportion(G[:, i], G[:, j])
        as_product = _proportion(G[:, i] * U[:, i], G[:, j] * U[:, j])[0]
        simple = _RATIOS[np.abs(_RATIOS - ratio).argmin()]
        if misfit < min(_PROPORTIONAL, 0.7 * as_product) and abs(ratio / simple - 1) < _IN_SPAN:
            pairs.append((misfit, i, j, simple))
    mixing, merged, gone = (table.mixing != 0).astype(float), set[int](), []
    for _, i, j, ratio in sorted(pairs):
        if not merged & {i, j}:
            mixing[:, i] += ratio * mixing[:, j]
            merged |= {i, j}
            gone.append(j)
    return np.delete(mixing, gone, axis=1) if gone else None


def _proportion(first: Array, second: Array) -> tuple[float, float]:
    """Return the sine of the angle between two vectors, and the second's size over the first's."""
    cosine = float(np.prod(unit_columns(np.c_[first, second]), axis=1).sum())
    ratio = np.sign(cosine) * rms(second) / (rms(first) or 1)
    return max(1 - cosine**2, 0) ** 0.5, float(ratio)


def candidate_groups(table: LawTable, gradients: Array | None) -> list[tuple[Groups, bool]]:
    """Return the rounded groups for each number of them, and whether they show clearly."""
    rows = _gradient_rows(table, gradients)
    rows = unit_columns((rows * np.c_[table.X, np.ones(len(rows))]).T).T
    _, values, axes = thin_svd(rows)
    left = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / np.sum(values**2))
    found = []
    for size in range(2, min(_MOST_GROUPS + 2, len(values) + 1)):
        basis = _echelon_form(axes[:size])
        if basis is None:
            continue
        misfit = np.linalg.norm(rows - least_squares(basis.T, rows.T).T @ basis) / np.linalg.norm(
            rows
        )
        is_clear = size < len(values) and misfit < min(left[size - 1] / _GAP**2, _IN_SPAN)
        found.append((Groups(basis[0, :-1], basis[1:, :-1]), bool(is_clear)))
    return found


def _echelon_form(span: Array) -> Array | None:
    """Return a rounded basis of the span, in which only the first row has the last column."""
    last = span[:, -1]
    others = span - np.outer(last, last @ span) / (last @ last or 1)
    pivots = [-1, *qr(others[:, :-1], pivoting=True)[2][: len(span) - 1]]
    try:
        basis = np.round(_DENOMINATOR * np.linalg.solve(span[:, pivots], span)) / _DENOMINATOR
    except np.linalg.LinAlgError:
        return None
    # The pivots are the largest exponents, but whole numbers are easier to read.
    for row in basis[1:]:
        row *= next(k for k in (1, 2, 3, _DENOMINATOR) if np.allclose(k * row, np.round(k * row)))
    return basis + 0.0
