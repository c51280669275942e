"""Removes from a model what only rounding or the choice of a start put there.

Rounding leaves entries such as 1e-17 where the answer has 0, and a start leaves arbitrary values
in whatever the function does not determine. Both differ from seed to seed. Each remedy here is a
proposal, which is kept only if the model's predictions stay the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.polynomial.polynomial import polyvander

from unbraid.model.branch import horner
from unbraid.numerics.linalg import (
    Array,
    column_norms,
    cosines,
    eigenvalues_exceed,
    least_squares,
    nonzero,
    rms,
)
from unbraid.varpro.identifiability import DEPENDENT, free_coefficients

# Entries that move the outputs by less than these are taken for zeros, boldest first.
_ZEROS = (1e-9, 1e-11, 1e-13, 1e-15)
# An entry is plainly none if a rough measure of its effect is above this.
_PLAIN = 1e-7
# High powers of x are nearly dependent, so their coefficients carry far more rounding.
_ZERO_POWERS = (1e-4, 1e-7, 1e-10)
# The change in the outputs that tidying may always cause, and that it may never exceed.
_ALLOWANCE = (1e-12, 1e-8)
# A pivot must be this large beside the rest, or elimination would magnify rounding.
_PIVOT = 1e-2


@dataclass(frozen=True)
class UntidyModel:
    """A model at points Z, whose inputs and outputs have about unit size.

    `powers` is (r, degree + 1).
    """

    Z: Array
    V: Array
    W: Array
    powers: Array
    offset: Array
    linear: Array

    @cached_property
    def curved(self) -> np.ndarray:
        """Which branches are not linear."""
        return np.array([any(row[2:]) for row in self.powers.tolist()], dtype=bool)

    @cached_property
    def arguments(self) -> Array:
        """(r, N), as are `values`."""
        return self.V.T @ self.Z.T

    @cached_property
    def values(self) -> Array:
        return horner(self.powers.T[:, :, None], self.arguments)

    @cached_property
    def varying(self) -> Array:
        """(N, n): the outputs less the offset."""
        return self.values.T @ self.W.T + self.Z @ self.linear.T

    @cached_property
    def alignment(self) -> Array:
        return cosines(self.V)

    @cached_property
    def power_effects(self) -> Array:
        reach = np.abs(self.arguments).max(axis=1)[:, None] ** np.arange(self.powers.shape[1])
        return np.abs(self.powers) * (column_norms(self.W)[:, None] * reach)

    @cached_property
    def effects(self) -> dict[str, Array]:
        """How far each number moves the outputs."""
        w, inputs, orders = column_norms(self.W), rms(self.Z), np.arange(self.powers.shape[1])
        slopes = horner((self.powers * orders).T[1:, :, None], self.arguments)
        return {
            "V": np.abs(self.V) * (inputs[:, None] * (w * rms(slopes.T))),
            "W": np.abs(self.W) * rms(self.values.T),
            "powers": self.power_effects,
            "offset": np.abs(self.offset),
            "linear": np.abs(self.linear) * inputs,
        }

    @cached_property
    def plainly_needed(self) -> bool:
        """Whether every number that is not 0 is, by a rough measure, far from negligible."""
        effects = self.power_effects
        sizes = effects.max(axis=1)
        parts = self.V * sizes, self.W * sizes, effects, self.offset, self.linear
        numbers = np.abs(np.concatenate(parts, axis=None))
        return np.count_nonzero(numbers > _PLAIN) == np.count_nonzero(numbers)


def tidied(draft: UntidyModel, values: Array, scale: Array | float = 1.0) -> UntidyModel:
    """Beside the error with which `draft` fits `values / scale`, a smaller change does no harm."""
    first = draft

    def harmless(proposal: UntidyModel) -> bool:
        change = rms(proposal.varying - first.varying + (proposal.offset - first.offset)).max()
        if change <= _ALLOWANCE[0]:
            return True
        error = ((values - values[0]) / scale - first.varying).std(axis=0).max()
        return bool(change <= min(error, _ALLOWANCE[1]))

    # Each may open the way for the other.
    structural = (_slopes_into_lines, _echelon_forms) * 2
    for remedy in (_least_free_coefficients, _zeros, *structural, _zeros, _zero_powers):
        draft = next(filter(harmless, remedy(draft)), draft)
    return draft


def _least_free_coefficients(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Where coefficients are free, keep each branch's degree low, and then take the least."""
    # By Schur's product theorem, no higher power is less independent than the first.
    if eigenvalues_exceed(cosines(draft.W) * draft.alignment, 2 * DEPENDENT * len(draft.powers)):
        return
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


def _slopes_into_lines(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Give the linear branches every other branch's slope that they can carry."""
    if all(draft.curved):
        return
    lines = np.flatnonzero(~draft.curved)
    V, powers = np.array(draft.V), np.array(draft.powers)
    shares = np.linalg.lstsq(draft.W[:, lines], draft.W, rcond=None)[0]
    outside = rms(draft.W[:, lines] @ shares - draft.W) / nonzero(rms(draft.W))
    moved = draft.curved & (outside < np.sqrt(DEPENDENT))
    V[:, lines] = V[:, lines] * powers[lines, 1] + V * (powers[:, 1] * moved) @ shares.T
    powers[lines, 1], powers[moved, 1] = 1.0, 0.0
    yield replace(draft, V=V, powers=powers)


def _echelon_forms(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Linear branches mix freely with each other, and so do branches that share a direction."""
    shared = np.count_nonzero(np.abs(draft.alignment) > 1 - DEPENDENT) > len(draft.powers)
    if all(draft.curved) and not shared:
        return
    V, W, powers = np.array(draft.V), np.array(draft.W), np.array(draft.powers)
    lines = np.flatnonzero(~draft.curved)
    if len(lines) > 1 and (found := _echelon(W[:, lines] * powers[lines, 1], V[:, lines].T)):
        W[:, lines], V[:, lines], powers[lines, 1] = found[0], found[1].T, 1.0
    for row in np.unique(np.abs(cosines(V)) > 1 - DEPENDENT, axis=0):
        group = np.flatnonzero(row)
        if len(group) > 1:
            v = V[:, group[0]].copy()
            lengths = v @ V[:, group] / (v @ v)
            rescaled = powers[group] * lengths[:, None] ** np.arange(powers.shape[1])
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


def _zeros(draft: UntidyModel) -> Iterator[UntidyModel]:
    for threshold in () if draft.plainly_needed else _ZEROS:
        kept = {k: getattr(draft, k) * (effect > threshold) for k, effect in draft.effects.items()}
        if all(np.count_nonzero(A) == np.count_nonzero(getattr(draft, k)) for k, A in kept.items()):
            return
        yield replace(draft, **kept)


def _zero_powers(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Drop small powers from each branch, and let its other powers make up for them."""
    effects = draft.power_effects
    for threshold in _ZERO_POWERS:
        kept = effects > threshold * effects.max(axis=1, keepdims=True)
        powers = draft.powers * kept
        if not np.count_nonzero(changed := powers != draft.powers):
            return
        for i in np.flatnonzero(changed.any(axis=1) & kept.any(axis=1)):
            table = polyvander(draft.arguments[i], powers.shape[1] - 1)[:, kept[i]]
            powers[i, kept[i]] = least_squares(table, draft.values[i])
        yield replace(draft, powers=powers)
