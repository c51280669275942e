"""Removes from a model what only rounding or the choice of a start put there.

Rounding leaves entries such as 1e-17 where the answer has 0, and a start leaves arbitrary values
in whatever the function does not determine. Both differ from seed to seed. Each remedy here is a
proposal, which is kept only if the model's predictions stay the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from numpy.polynomial.polynomial import polyval, polyvander

from unbraid.numerics.linalg import Array, cosines, least_squares, nonzero, rms

# Entries that move the outputs by less than these are taken for zeros, boldest first.
_ZEROS = (1e-9, 1e-11, 1e-13, 1e-15)
# High powers of x are nearly dependent, so their coefficients carry far more rounding.
_ZERO_POWERS = (1e-4, 1e-7, 1e-10)
# The change in the outputs that tidying may always cause, and that it may never exceed.
_ALLOWANCE = (1e-12, 1e-8)
# Relative eigenvalues of a Gram matrix below this mean dependence.
_DEPENDENT = 1e-14
# A pivot must be this large beside the rest, or elimination would magnify rounding.
_PIVOT = 1e-2


@dataclass(frozen=True)
class Draft:
    """A model whose inputs Z and outputs have about unit size. `powers` is (r, degree + 1)."""

    V: Array
    W: Array
    powers: Array
    offset: Array
    linear: Array

    @property
    def curved(self) -> np.ndarray:
        """Which branches are not linear."""
        return np.count_nonzero(self.powers[:, 2:], axis=1) > 0

    def varying(self, Z: Array) -> Array:
        """The values less the offset."""
        return self.values(Z) @ self.W.T + Z @ self.linear.T

    def values(self, Z: Array) -> Array:
        return polyval(Z @ self.V, self.powers.T, tensor=False)

    def slopes(self, Z: Array) -> Array:
        derivatives = self.powers[:, 1:] * np.arange(1, self.powers.shape[1])
        return polyval(Z @ self.V, derivatives.T, tensor=False)


def free_coefficients(V: Array, W: Array, k: int) -> Array:
    """(r, count): orthonormal mixtures of the terms w_i x_i^k, at unit size, that are zero."""
    values, vectors = np.linalg.eigh(cosines(W) * cosines(V) ** k)
    return vectors[:, values < _DEPENDENT * values.max(initial=0.0)]


def tidied(draft: Draft, Z: Array, error: float) -> Draft:
    """`error` is that of the fit, beside which a smaller change does no harm."""
    before, offset, allowance = draft.varying(Z), draft.offset, np.clip(error, *_ALLOWANCE)
    structural = (_slopes_into_lines, _echelon_forms)
    for remedy in (_least_free_coefficients, _zeros, *structural, _zeros, _zero_powers):
        for proposal in remedy(draft, Z):
            if rms(proposal.varying(Z) - before + (proposal.offset - offset)).max() <= allowance:
                draft = proposal
                break
    return draft


def _least_free_coefficients(draft: Draft, Z: Array) -> Iterator[Draft]:
    """Where coefficients are free, keep each branch's degree low, and then take the least."""
    v, w = (nonzero(np.linalg.norm(F, axis=0)) for F in (draft.V, draft.W))
    norms = w[:, None] * v[:, None] ** np.arange(draft.powers.shape[1])
    powers = draft.powers * norms
    negligible = _ZEROS[0] * np.abs(powers).max(initial=0.0)
    for k in range(powers.shape[1] - 1, 0, -1):
        free = free_coefficients(draft.V, draft.W, k)
        ended = np.abs(powers[:, k + 1 :]).max(axis=1, initial=0.0) <= negligible
        for i in np.flatnonzero(ended & (k > 1)) if free.size else ():
            if (reach := free[i] @ free[i]) > _PIVOT**2:
                powers[:, k] -= free @ free[i] * (powers[i, k] / reach)
                free = free @ scipy.linalg.null_space(free[i : i + 1])
        powers[:, k] -= free @ (free.T @ powers[:, k])
    yield replace(draft, powers=powers / norms)


def _slopes_into_lines(draft: Draft, Z: Array) -> Iterator[Draft]:
    """Give the linear branches every other branch's slope that they can carry."""
    lines = np.flatnonzero(~draft.curved)
    if len(lines) == 0:
        return
    V, powers = np.array(draft.V), np.array(draft.powers)
    shares = np.linalg.lstsq(draft.W[:, lines], draft.W, rcond=None)[0]
    outside = rms(draft.W[:, lines] @ shares - draft.W) / nonzero(rms(draft.W))
    moved = draft.curved & (outside < np.sqrt(_DEPENDENT))
    V[:, lines] = V[:, lines] * powers[lines, 1] + V * (powers[:, 1] * moved) @ shares.T
    powers[lines, 1], powers[moved, 1] = 1.0, 0.0
    yield replace(draft, V=V, powers=powers)


def _echelon_forms(draft: Draft, Z: Array) -> Iterator[Draft]:
    """Linear branches mix freely with each other, and so do branches that share a direction."""
    V, W, powers = np.array(draft.V), np.array(draft.W), np.array(draft.powers)
    lines = np.flatnonzero(~draft.curved)
    if len(lines) > 1 and (found := _echelon(W[:, lines] * powers[lines, 1], V[:, lines].T)):
        W[:, lines], V[:, lines], powers[lines, 1] = found[0], found[1].T, 1.0
    for row in np.unique(np.abs(cosines(V)) > 1 - _DEPENDENT, axis=0):
        group = np.flatnonzero(row)
        if len(group) > 1:
            v = V[:, group[0]].copy()
            rescaled = powers[group] * (v @ V[:, group] / (v @ v))[:, None] ** np.arange(
                powers.shape[1]
            )
            if found := _echelon(W[:, group], rescaled[:, ::-1]):
                V[:, group], W[:, group], powers[group] = v[:, None], found[0], found[1][:, ::-1]
    yield replace(draft, V=V, W=W, powers=powers)


def _echelon(left: Array, right: Array) -> tuple[Array, Array] | None:
    """The same product, with `right` in reduced row echelon form. None if it has too low a rank."""
    basis = np.linalg.qr(right.T)[0].T
    pivots: list[int] = []
    for column in range(right.shape[1]):
        trial = [*pivots, column]
        if len(trial) <= len(right) and np.linalg.svd(basis[:, trial])[1][-1] > _PIVOT:
            pivots = trial
    if len(pivots) < len(right):
        return None
    return left @ right[:, pivots], np.linalg.solve(basis[:, pivots], basis)


def _zeros(draft: Draft, Z: Array) -> Iterator[Draft]:
    w = np.linalg.norm(draft.W, axis=0)
    effects = {
        "V": np.outer(rms(Z), w * rms(draft.slopes(Z))),
        "W": rms(draft.values(Z)),
        "powers": _power_effects(draft, Z),
        "offset": np.ones(1),
        "linear": rms(Z),
    }
    parts = vars(draft)
    for threshold in _ZEROS:
        yield Draft(**{k: A * (np.abs(A) * effects[k] > threshold) for k, A in parts.items()})


def _zero_powers(draft: Draft, Z: Array) -> Iterator[Draft]:
    """Drop small powers from each branch, and let its other powers make up for them."""
    X, G = Z @ draft.V, draft.values(Z)
    effects = np.abs(draft.powers) * _power_effects(draft, Z)
    for threshold in _ZERO_POWERS:
        kept = effects > threshold * effects.max(axis=1, keepdims=True)
        powers = draft.powers * kept
        for i in np.flatnonzero((powers != draft.powers).any(axis=1) & kept.any(axis=1)):
            table = polyvander(X[:, i], powers.shape[1] - 1)[:, kept[i]]
            powers[i, kept[i]] = least_squares(table, G[:, i])
        yield replace(draft, powers=powers)


def _power_effects(draft: Draft, Z: Array) -> Array:
    reach = np.abs(Z @ draft.V).max(axis=0)[:, None] ** np.arange(draft.powers.shape[1])
    return np.linalg.norm(draft.W, axis=0)[:, None] * reach
