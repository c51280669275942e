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
    ROUNDING_EIGENVALUE,
    Array,
    column_cosines,
    column_norms,
    eigenvalues_exceed,
    least_squares,
    rms,
    safe_divisor,
)
from unbraid.varpro.identifiability import free_coefficients

# Entries that move the outputs by less than these are tried as zeros, the largest threshold first.
_ZERO_EFFECTS = (1e-9, 1e-11, 1e-13, 1e-15)
# An entry is clearly not a zero if a rough measure of its effect is above this.
_CLEAR_EFFECT = 1e-7
# The thresholds for coefficients, which carry far more rounding since high powers of x are nearly
# dependent.
_ZERO_POWERS = (1e-4, 1e-7, 1e-10)
# The change in the outputs that tidying may always cause, and that it may never exceed.
_ALLOWANCE = (1e-12, 1e-8)
# A pivot must be this large beside the rest, or elimination would magnify rounding.
_PIVOT = 1e-2


@dataclass(frozen=True)
class UntidyModel:
    """A model with polynomial branches at points Z, with inputs and outputs of about unit size.

    `powers` is (r, degree + 1).
    """

    Z: Array
    V: Array
    W: Array
    powers: Array
    offset: Array
    linear: Array

    @cached_property
    def is_curved(self) -> np.ndarray:
        """Return a mask of the branches that are not linear."""
        return np.array([any(row[2:]) for row in self.powers.tolist()], dtype=bool)

    @cached_property
    def arguments(self) -> Array:
        """Return each branch's arguments (r, N)."""
        return self.V.T @ self.Z.T

    @cached_property
    def values(self) -> Array:
        """Return each branch's values (r, N)."""
        return horner(self.powers.T[:, :, None], self.arguments)

    @cached_property
    def outputs_less_offset(self) -> Array:
        return self.values.T @ self.W.T + self.Z @ self.linear.T

    @cached_property
    def direction_cosines(self) -> Array:
        """Return the cosines (r, r) between the columns of V."""
        return column_cosines(self.V)

    @cached_property
    def power_effects(self) -> Array:
        """Return the most that each coefficient (r, degree + 1) adds to the outputs."""
        reach = np.abs(self.arguments).max(axis=1)[:, None] ** np.arange(self.powers.shape[1])
        return np.abs(self.powers) * (column_norms(self.W)[:, None] * reach)

    @cached_property
    def effects(self) -> dict[str, Array]:
        """Return how far each number moves the outputs, by the name of its field."""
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
    def has_no_small_entries(self) -> bool:
        """Return whether every nonzero number is, by a rough measure, far from negligible."""
        effects = self.power_effects
        sizes = effects.max(axis=1)
        parts = self.V * sizes, self.W * sizes, effects, self.offset, self.linear
        numbers = np.abs(np.concatenate(parts, axis=None))
        return np.count_nonzero(numbers > _CLEAR_EFFECT) == np.count_nonzero(numbers)


def tidy_model(draft: UntidyModel, values: Array, scale: Array | float = 1.0) -> UntidyModel:
    """Return `draft` with exact zeros, and a fixed choice of what the function leaves free.

    The outputs may change by rounding, or by less than the error with which `draft` fits `values /
    scale`, up to a limit.
    """
    original = draft

    def is_harmless(proposal: UntidyModel) -> bool:
        difference = proposal.outputs_less_offset - original.outputs_less_offset
        change = rms(difference + (proposal.offset - original.offset)).max()
        if change <= _ALLOWANCE[0]:
            return True
        error = ((values - values[0]) / scale - original.outputs_less_offset).std(axis=0).max()
        return bool(change <= min(error, _ALLOWANCE[1]))

    # Each may open the way for the other.
    structural = (_move_slopes_to_lines, _echelon_forms) * 2
    remedies = _minimise_free_coefficients, _zero_small_entries, *structural
    for remedy in (*remedies, _zero_small_entries, _zero_small_powers):
        draft = next(filter(is_harmless, remedy(draft)), draft)
    return draft


def _minimise_free_coefficients(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Propose values for undetermined coefficients: the lowest degrees, and then the least norm."""
    # By Schur's product theorem, no higher power is less independent than the first.
    gram = column_cosines(draft.W) * draft.direction_cosines
    if eigenvalues_exceed(gram, 2 * ROUNDING_EIGENVALUE * len(draft.powers)):
        return
    v, w = (safe_divisor(np.linalg.norm(F, axis=0)) for F in (draft.V, draft.W))
    norms = w[:, None] * v[:, None] ** np.arange(draft.powers.shape[1])
    powers = draft.powers * norms
    negligible = _ZERO_EFFECTS[0] * np.abs(powers).max(initial=0.0)
    for k in range(powers.shape[1] - 1, 0, -1):
        free = free_coefficients(draft.V, draft.W, k)
        ended = np.abs(powers[:, k + 1 :]).max(axis=1, initial=0.0) <= negligible
        for i in np.flatnonzero(ended & (k > 1)) if free.size else ():
            if (reach := free[i] @ free[i]) > _PIVOT**2:
                powers[:, k] -= free @ free[i] * (powers[i, k] / reach)
                free = free @ scipy.linalg.null_space(free[i : i + 1])
        powers[:, k] -= free @ (free.T @ powers[:, k])
    yield replace(draft, powers=powers / norms)


def _move_slopes_to_lines(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Propose moving into the linear branches every other branch's slope that they can carry."""
    if all(draft.is_curved):
        return
    lines = np.flatnonzero(~draft.is_curved)
    V, powers = np.array(draft.V), np.array(draft.powers)
    shares = np.linalg.lstsq(draft.W[:, lines], draft.W, rcond=None)[0]
    outside = rms(draft.W[:, lines] @ shares - draft.W) / safe_divisor(rms(draft.W))
    moved = draft.is_curved & (outside < np.sqrt(ROUNDING_EIGENVALUE))
    V[:, lines] = V[:, lines] * powers[lines, 1] + V * (powers[:, 1] * moved) @ shares.T
    powers[lines, 1], powers[moved, 1] = 1.0, 0.0
    yield replace(draft, V=V, powers=powers)


def _echelon_forms(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Propose echelon forms for the linear branches, and for branches that share a direction.

    The branches within each such set can be mixed freely without changing the function.
    """
    shared = np.count_nonzero(np.abs(draft.direction_cosines) > 1 - ROUNDING_EIGENVALUE) > len(
        draft.powers
    )
    if all(draft.is_curved) and not shared:
        return
    V, W, powers = np.array(draft.V), np.array(draft.W), np.array(draft.powers)
    lines = np.flatnonzero(~draft.is_curved)
    if len(lines) > 1 and (factors := _echelon(W[:, lines] * powers[lines, 1], V[:, lines].T)):
        left, right = factors
        W[:, lines], V[:, lines], powers[lines, 1] = left, right.T, 1.0
    for row in np.unique(np.abs(column_cosines(V)) > 1 - ROUNDING_EIGENVALUE, axis=0):
        group = np.flatnonzero(row)
        if len(group) > 1:
            v = V[:, group[0]].copy()
            lengths = v @ V[:, group] / (v @ v)
            rescaled = powers[group] * lengths[:, None] ** np.arange(powers.shape[1])
            if factors := _echelon(W[:, group], rescaled[:, ::-1]):
                left, right = factors
                V[:, group], W[:, group], powers[group] = v[:, None], left, right[:, ::-1]
    yield replace(draft, V=V, W=W, powers=powers)


def _echelon(left: Array, right: Array) -> tuple[Array, Array] | None:
    """Return factors of `left @ right`, the second in reduced row echelon form.

    The result is None if the rows of `right` are nearly dependent.
    """
    basis = np.linalg.qr(right.T)[0].T
    pivots: list[int] = []
    for column in range(right.shape[1]):
        trial = [*pivots, column]
        if len(trial) <= len(right) and np.linalg.svd(basis[:, trial])[1][-1] > _PIVOT:
            pivots = trial
    if len(pivots) < len(right):
        return None
    return left @ right[:, pivots], np.linalg.solve(basis[:, pivots], basis)


def _zero_small_entries(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Propose zeros for the numbers that hardly move the outputs, the boldest proposal first."""
    for threshold in () if draft.has_no_small_entries else _ZERO_EFFECTS:
        kept = {k: getattr(draft, k) * (effect > threshold) for k, effect in draft.effects.items()}
        if all(np.count_nonzero(A) == np.count_nonzero(getattr(draft, k)) for k, A in kept.items()):
            return
        yield replace(draft, **kept)


def _zero_small_powers(draft: UntidyModel) -> Iterator[UntidyModel]:
    """Propose dropping small powers from each branch, with its other powers refitted."""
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
