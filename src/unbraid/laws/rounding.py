"""Fixes a model's numbers at zero, at small whole numbers or at simple fractions.

A value is proposed if it lies within three standard errors, and if so simple a value would seldom
do so by chance. The other numbers move to their conditional means. A refit then has to confirm
the proposals, or else each half of them in turn.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from unbraid.laws.draft import Draft
from unbraid.laws.fit import DraftFit
from unbraid.model.parts import RoundingRule
from unbraid.numerics.linalg import Array

F = TypeVar("F", bound=DraftFit)

# A value is compatible with the data if it is within this many standard errors of the fitted one.
DEVIATIONS = 3
# A fraction p / q needs a standard error below this over q^3.
_CHANCE = 0.1
_MAX_NUMERATOR, MAX_DENOMINATOR = 100, 12


def roundable_parameters(
    draft: Draft, has_hidden_states: bool, *, factors_only: bool
) -> dict[int, RoundingRule]:
    """Return a rule for each free parameter that may be rounded, in the order in which to try.

    With hidden states only the branches are rounded, since the states' basis is arbitrary. The
    offset is left out beside a branch that is not rounded, which could take up any constant.
    """
    model, rules, n = draft.model, dict[int, RoundingRule](), len(draft.model.W)
    has_round_offset = np.ones(n, bool)
    for g, w, place in zip(model.branches, model.W.T, draft.places, strict=True):
        if not (branch_rules := g.rounding_rules()):
            has_round_offset &= w == 0
        elif not factors_only:
            rules |= {place.own.start + k: rule for k, rule in branch_rules.items()}
    if not has_hidden_states:
        others = [k for v, w, _ in draft.places for k in range(v.start, w.stop)]
        if not factors_only:
            others += np.flatnonzero(has_round_offset).tolist()
            others += range(n, model.mixing_layer.n_affine)
        rules |= dict.fromkeys(others, RoundingRule())
    return {k: rule for k, rule in rules.items() if draft.free[k]}


def simplest_value(value: float, error: float, rule: RoundingRule) -> tuple[float, int] | None:
    """Return the simplest value within `DEVIATIONS` errors and its denominator (0 for zero).

    Return None if there is none, if chance could give it, or if the rule forbids a zero that fits.
    """
    if abs(value) <= DEVIATIONS * error:
        return (0.0, 0) if rule.may_be_zero else None
    for q in range(1, MAX_DENOMINATOR + 1):
        for unit in (1, math.pi) if rule.is_angle else (1,):
            p = round(value * q / unit)
            close = abs(value - p * unit / q) <= DEVIATIONS * error
            if close and 0 < abs(p) <= _MAX_NUMERATOR and error * q**3 <= _CHANCE:
                return p * unit / q, q
    return None


def round_stepwise(
    fit: F, allowed: dict[int, RoundingRule], confirm: Callable[[F, F, int], F | None]
) -> Iterator[F]:
    """Yield fits in which ever more of the allowed parameters are rounded.

    `confirm(fit, start, count)` refits a start that has `count` more of them rounded than `fit`,
    and returns None if the loss is too large.
    """
    allowed, batch_size = dict(allowed), len(allowed)
    while allowed:
        fixed, numbers = _propose_rounding(fit, allowed, batch_size)
        if not fixed:
            return
        start = fit.with_draft(fit.draft.with_parameters(numbers).with_rounded(fixed))
        if (confirmed := confirm(fit, start, len(fixed))) is not None:
            yield (fit := confirmed)
        if confirmed is not None or len(fixed) == 1:
            allowed = {k: rule for k, rule in allowed.items() if k not in fixed}
        batch_size = 2 * batch_size if confirmed is not None else max(len(fixed) // 2, 1)


def _propose_rounding(
    fit: DraftFit, allowed: dict[int, RoundingRule], batch_size: int
) -> tuple[list[int], Array]:
    """Return up to `batch_size` indices to round, and all the parameters after rounding them."""
    free, numbers = np.flatnonzero(fit.draft.free), fit.draft.unknowns.values.copy()
    covariance, fixed = fit.covariance.copy(), list[int]()
    rows = dict(zip(free.tolist(), range(len(free)), strict=True))

    def offer(k: int) -> tuple[float, int] | None:
        """Return the simple value for parameter k, given those that are rounded so far."""
        variance = covariance[rows[k], rows[k]]
        return simplest_value(numbers[k], math.sqrt(variance), allowed[k]) if variance > 0 else None

    def sort_key(k: int, value: float, denominator: int) -> tuple[int, float]:
        """Return the key that sorts simpler values first, and then those that move less."""
        # A move below one standard error is no evidence, so the order of `allowed` then stands.
        return denominator, max((numbers[k] - value) ** 2 / covariance[rows[k], rows[k]], 1)

    keys = {k: sort_key(k, *proposal) for k in allowed if (proposal := offer(k))}
    for k in sorted(keys, key=keys.__getitem__):
        if len(fixed) < batch_size and (proposal := offer(k)):
            value, _ = proposal
            column = covariance[:, rows[k]] / covariance[rows[k], rows[k]]
            before = numbers[fixed]
            numbers[free] += column * (value - numbers[k])
            covariance -= np.outer(column, covariance[rows[k]])
            fixed.append(k)
            numbers[fixed] = [*before, value]
    fit.budget.spend(10 * len(fixed) * covariance.size)
    return fixed, numbers
