"""Fixes a model's numbers at zero, at small whole numbers or at simple fractions.

A value is proposed if it lies within three standard errors, and if so simple a value would seldom
do so by chance. The other numbers follow by the conditional Gaussian. A refit then has to confirm
the proposals, or else each half of them in turn.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from unbraid.laws.draft import EXPONENT, SMOOTH, A, B, C, D, Draft
from unbraid.laws.fit import DraftFit
from unbraid.model.branch import PolynomialBranch
from unbraid.model.named import NamedBranch
from unbraid.numerics.linalg import Array

F = TypeVar("F", bound=DraftFit)

DEVIATIONS = 3
# A fraction p / q needs a standard error below this over q^3.
_CHANCE = 0.1
_NUMERATOR, DENOMINATOR = 100, 12


class Role(NamedTuple):
    """What a number may become."""

    zero: bool = True
    angle: bool = False  # whether a fraction of pi


def roles(draft: Draft, hidden: int, *, factors_only: bool) -> dict[int, Role]:
    """The numbers that may be rounded, first those that others can stand in for.

    Those of `hidden` states are left out, since the states' basis is arbitrary. So is the offset
    beside a branch that has no formula to read, which could take up any constant.
    """
    model, found, n = draft.model, dict[int, Role](), len(draft.model.W)
    readable = np.ones(n, bool)
    for g, w, (_, _, own) in zip(model.branches, model.W.T, draft.places, strict=True):
        if isinstance(g, NamedBranch):
            angle = g.form == "sin"
            own_roles = {D: Role(), EXPONENT: Role(False), C: Role(angle=angle)}
            own_roles |= {B: Role(False, angle), A: Role(False)}
            found |= {own.start + k: role for k, role in own_roles.items()}
        elif isinstance(g, PolynomialBranch) and not g.centre and g.degree <= SMOOTH:
            found |= dict.fromkeys(range(own.start, own.stop), Role())
        else:
            readable &= w == 0
    found = {} if factors_only else found
    for v, w, _ in () if hidden else draft.places:
        found |= dict.fromkeys(range(v.start, w.stop), Role())
    if not (factors_only or hidden):
        linear = range(n, n + (0 if model.linear is None else model.linear.size))
        found |= dict.fromkeys([*np.flatnonzero(readable).tolist(), *linear], Role())
    return {k: role for k, role in found.items() if draft.free[k]}


def simplest(value: float, error: float, role: Role) -> tuple[float, int] | None:
    """The simplest value that this standard error allows, and its denominator, or 0 for zero."""
    if abs(value) <= DEVIATIONS * error:
        return (0.0, 0) if role.zero else None
    for q in range(1, DENOMINATOR + 1):
        for unit in (1, math.pi)[: 1 + role.angle]:
            p = round(value * q / unit)
            close = abs(value - p * unit / q) <= DEVIATIONS * error
            if close and 0 < abs(p) <= _NUMERATOR and error * q**3 <= _CHANCE:
                return p * unit / q, q
    return None


def rounded(
    fit: F, allowed: dict[int, Role], confirm: Callable[[F, F, int], F | None]
) -> Iterator[F]:
    """Fits with ever more numbers fixed. `confirm` refits a start, and tests it against a fit."""
    allowed, most = dict(allowed), len(allowed)
    while allowed:
        fixed, numbers = _proposed(fit, allowed, most)
        if not fixed:
            return
        start = fit.having(fit.draft.at(numbers).fixing(fixed))
        if (better := confirm(fit, start, len(fixed))) is not None:
            yield (fit := better)
        if better is not None or len(fixed) == 1:
            allowed = {k: role for k, role in allowed.items() if k not in fixed}
        most = 2 * most if better is not None else max(len(fixed) // 2, 1)


def _proposed(fit: DraftFit, allowed: dict[int, Role], most: int) -> tuple[list[int], Array]:
    """Up to `most` places to fix, simplest first; and all the numbers after that."""
    free, numbers = np.flatnonzero(fit.draft.free), fit.draft.numbers.copy()
    covariance, fixed = fit.covariance.copy(), list[int]()
    rows = dict(zip(free.tolist(), range(len(free)), strict=True))

    def offer(k: int) -> tuple[float, int] | None:
        variance = covariance[rows[k], rows[k]]
        return simplest(numbers[k], math.sqrt(variance), allowed[k]) if variance > 0 else None

    def doubt(k: int, value: float, denominator: int) -> tuple[int, float]:
        # Less than one standard error is no evidence, and the order of the roles then stands.
        return denominator, max((numbers[k] - value) ** 2 / covariance[rows[k], rows[k]], 1)

    doubts = {k: doubt(k, *found) for k in allowed if (found := offer(k))}
    for k in sorted(doubts, key=doubts.__getitem__):
        if len(fixed) < most and (found := offer(k)):
            column = covariance[:, rows[k]] / covariance[rows[k], rows[k]]
            before = numbers[fixed]
            numbers[free] += column * (found[0] - numbers[k])
            covariance -= np.outer(column, covariance[rows[k]])
            fixed.append(k)
            numbers[fixed] = [*before, found[0]]
    fit.budget.spend(10 * len(fixed) * covariance.size)
    return fixed, numbers
