"""Finds blind spots that the held-out samples share with the fitted ones.

Points in a plane, on a circle, on the axes or on a coarse grid are all zeros of some polynomial.
Any multiple of it could be added to the function unseen, so agreement there proves little.
"""

import numpy as np

from unbraid.fit.problem import Problem
from unbraid.fit.scaling import FLAT, variation
from unbraid.functions import monomials
from unbraid.functions.text import counted
from unbraid.numerics.linalg import Array, average, nonzero, unit_columns

# Limits on the search for a polynomial that vanishes at all the points. Beyond this degree,
# ordinary points with heavy tails would look like the zeros of one.
_MAX_DEGREE = 6
_MAX_TERMS = 300
_MAX_POINTS = 2000
_VANISHES = 1e-13
_TOGETHER = 0.05


def blind_spot(problem: Problem, degree: int) -> str | None:
    """What keeps the samples from checking a polynomial of this degree, if anything."""
    U, J = np.vstack([problem.fitted.points, problem.held_out.points]), problem.fitted.jacobians
    spread = variation(U)
    relevant = (spread > 0) | (J is not None and np.nan_to_num(J).any(axis=(0, 1)))
    # Jacobians with gaps may lack just the entries that would show what the values miss.
    J = None if J is None or np.isnan(J).any() else J
    Z = np.unique(((U - U[0]) / nonzero(spread))[:, relevant], axis=0)
    if Z.size == 0:
        return None
    for name, column in zip(np.array(problem.fitted.inputs)[relevant], Z.T, strict=True):
        levels = len(np.unique(column))
        if levels * (1 if J is None else 2) <= degree:
            return f"{name} takes only {counted(levels, 'value')}, too few for degree {degree}"
    white, sizes, _ = np.linalg.svd(Z - average(Z), full_matrices=False)
    spanned = int(np.sum(sizes > FLAT * np.sqrt(len(Z))))
    if spanned < min(Z.shape[1], len(Z) - 1):
        return f"they vary in only {spanned} of the {Z.shape[1]} input directions"
    order = min(degree, _MAX_DEGREE)
    while monomials.count(spanned, order) > _MAX_TERMS:
        order -= 1
    if order > 1 and _on_a_surface(white[:, :spanned], order, J is not None):
        return f"a polynomial of degree {order} or less vanishes at all of them"
    return None


def move_together(points: Array) -> bool:
    """Whether some input that varies is nearly a mixture of the others."""
    spread = variation(points)
    Z = ((points - average(points)) / nonzero(spread))[:, spread > 0]
    return bool(Z.size and np.linalg.svd(Z, compute_uv=False)[-1] < _TOGETHER * np.sqrt(len(Z)))


def _on_a_surface(Z: Array, degree: int, with_gradients: bool) -> bool:
    if len(Z) > _MAX_POINTS:
        Z = Z[np.random.default_rng(0).permutation(len(Z))[:_MAX_POINTS]]
    Z = Z / np.abs(Z).max()
    E = monomials.up_to(Z.shape[1], degree)
    table = monomials.Monomials(E)(Z)
    if _rank(table) == min(table.shape):
        return False
    if not with_gradients:
        return True
    lowered = (np.maximum(E - unit, 0) for unit in np.eye(Z.shape[1], dtype=np.int64))
    slopes = [monomials.Monomials(L)(Z) * powers for L, powers in zip(lowered, E.T, strict=True)]
    return _rank(np.vstack([table, *slopes])) < len(E)


def _rank(table: Array) -> int:
    values = np.linalg.svd(unit_columns(table), compute_uv=False)
    return int(np.sum(values > _VANISHES * values[0]))
