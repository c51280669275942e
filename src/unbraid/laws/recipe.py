"""Simplifies a fit by backward elimination: fewer branches, named ones, and round numbers.

The whole model is refitted after each change. The change stays only if a likelihood-ratio test
allows it, against the model before it and against the first, and if the errors at the samples stay
within their limits. Among forms that pass, the Bayesian information criterion chooses.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from unbraid.laws import conventions
from unbraid.laws.draft import A, B, C, D, Draft
from unbraid.laws.fit import DraftFit
from unbraid.laws.merging import merged, parallel_pairs
from unbraid.laws.rounding import DEVIATIONS, F, roles, rounded
from unbraid.laws.shapes import cubic, shapes
from unbraid.model.branch import PolynomialBranch
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import least_squares, rms
from unbraid.numerics.optimiser import minimise

_STEPS = 30
# So many forms are refitted, of those that miss a branch's curve by at most this times the best.
_RIVALS, _FAR = 4, 3
# A spline counts as having at most so many degrees of freedom, since its penalty takes the rest.
_FLEXIBLE = 20
# A branch is tried without if that leaves at most this many times the model's error before a refit.
_FAINT = 3
# A lead of this much in the information criterion is strong evidence for one form over another.
_STRONG = 6


@dataclass
class Simplification(Generic[F]):
    """`fit` is the simplest so far. `rivals` has, for each branch, the forms that fit it well."""

    fit: F
    hidden: int = 0
    changes: int = 0
    rivals: list[list[str]] = field(default_factory=list)
    origins: list[int] = field(default_factory=list)  # each branch's place in the given model
    # For each branch of the given model that is gone, the one into which it was merged, if any.
    hosts: dict[int, int | None] = field(default_factory=dict)
    first: F = field(init=False)  # the model against which chance is judged, refitted
    removed: int = 0  # degrees of freedom, since then

    def run(self) -> None:
        self.fit = self.first = descended(self.fit.having(conventions.uncentred(self.fit.draft)))
        self.rivals = [[] for _ in self.fit.model.branches]
        self.origins = list(range(self.fit.model.rank))
        while self._merge():
            pass
        # A second pass finds what other branches, while still flexible, were hiding.
        for _ in range(2):
            for i in reversed(self._by_size()):
                self._name(i)
            self._prune()
            if not self.changes or self.fit.error < self.fit.floor:
                break
        for factors_only in (True, False, False):
            self.fit = self.fit.having(conventions.tidied(self.fit.draft))
            allowed = roles(self.fit.draft, self.hidden, factors_only=factors_only)
            changes = self.changes
            for self.fit in rounded(self.fit, allowed, self._confirmed):  # noqa: B020
                self.changes += 1
            # Rounding can show that two directions are one.
            if self.changes > changes:
                self._prune()
            if not factors_only:
                self.fit = self.fit.having(conventions.with_logistics(self.fit.draft, 0.5))

    def unrounded(self) -> Draft:
        """Return the draft after a refit in which its rounded numbers are free again."""
        draft = self.fit.draft
        start = self.fit.having(replace(draft, free=draft.free | draft.rounded))
        return descended(start, 1 if self.fit.budget.stop else _STEPS).draft

    def _by_size(self) -> list[int]:
        return sorted(range(self.fit.model.rank), key=lambda i: self.fit.effect(i))

    def _passes(self, before: F, after: F, removed: int) -> bool:
        return (
            before.admits(after, removed)
            and self.first.admits(after, self.removed + removed)
            and bool((after.measured() <= after.limits.measured).all())
        )

    def _confirmed(self, before: F, start: F, removed: int) -> F | None:
        if not self._passes(before, after := descended(start), removed):
            return None
        self.removed += removed
        return after

    def _prune(self) -> None:
        while any(map(self._drop, self._by_size())) or self._merge():
            pass

    @property
    def _faint(self) -> float:
        """Return the error above which the loss of a branch is not worth a refit."""
        fit = self.fit
        return max(_FAINT * max(fit.error, fit.floor), float(rms(fit.limits.negligible)))

    def _drop(self, i: int) -> bool:
        fit = self.fit
        if fit.effect(i) > self._faint:
            return False
        x = fit.curve(i)[0]
        slope, constant = least_squares(np.c_[x, x * 0 + 1], fit.model.branches[i].evaluate(x))
        return self._remove(i, None, fit.having(fit.draft.having(i, None, constant, slope)))

    def _merge(self) -> bool:
        """Merge one pair of branches that share a direction, and say whether there was one."""
        fit = self.fit
        for i, j in parallel_pairs(fit):
            starts = [
                (guest, host, fit.having(draft))
                for guest, host in ((j, i), (i, j))
                if (draft := merged(fit, guest, host)) is not None
            ]
            for guest, host, start in sorted(starts, key=lambda entry: entry[2].error):
                if start.error <= self._faint and self._remove(guest, host, start):
                    self._name(host - 1 if host > guest else host)
                    return True
        return False

    def _remove(self, i: int, host: int | None, start: F) -> bool:
        """Refit `start`, which lacks branch i, and take it if the loss is chance or negligible."""
        smaller, removed = descended(start), int(self.fit.draft.free.sum() - start.draft.free.sum())
        if self._passes(self.fit, smaller, removed):
            self.removed += max(removed, 0)
        elif (smaller.measured() <= smaller.limits.negligible).all():
            self.first, self.removed = smaller, 0
        else:
            return False
        self.hosts[self.origins[i]] = None if host is None else self.origins[host]
        self.fit, self.changes = smaller, self.changes + 1
        del self.rivals[i], self.origins[i]
        return True

    def _name(self, i: int) -> None:
        fit, old = self.fit, self.fit.model.branches[i]
        if old.degree < 3:
            return
        found = {_form(old): fit}
        for other in self._reshaped(i):
            new = other.model.branches[i]
            if self._passes(fit, other, _freedom(old) - _freedom(new)):
                found[_form(new)] = other
        scores = {form: fit.chi_square(other) + _cost(other, i) for form, other in found.items()}
        tied = [form for form in scores if scores[form] < min(scores.values()) + _STRONG]
        # Without strong evidence, zeros that may be chance do not favour a more flexible form.
        best = min(tied, key=lambda form: (_freedom(found[form].model.branches[i]), scores[form]))
        self.rivals[i] = [form for form in tied if form]
        if found[best] is not fit:
            self.removed += max(_freedom(old) - _freedom(found[best].model.branches[i]), 0)
            self.fit, self.changes = found[best], self.changes + 1

    def _reshaped(self, i: int) -> Iterator[F]:
        """The model refitted with each other form that follows branch i closely."""
        fit, curve = self.fit, self.fit.curve(i)
        # By misfit alone, forms that can imitate a simpler one would crowd it out.
        penalty = len(curve[0]) ** (0.5 / len(curve[0]))
        ranked = sorted(shapes(*curve), key=lambda s: s.misfit * penalty ** _freedom(s.branch))
        close = [shape for shape in (*ranked[:_RIVALS], cubic(*curve)) if shape is not None]
        limit = _FAR * min((shape.misfit for shape in close), default=0)
        for g, constant, misfit in close:
            if misfit <= limit and _form(g) != _form(fit.model.branches[i]):
                level, slope, rest = g.split_at_anchor(fit.model.linear is not None)
                constant += level - slope * g.anchor
                yield descended(fit.having(fit.draft.having(i, rest, constant, slope)))


def _form(g: Branch) -> str:
    """Empty for a spline, or a polynomial past the cubic."""
    if isinstance(g, PolynomialBranch) and g.degree <= 3:
        return "cubic"
    return g.form if isinstance(g, NamedBranch) else ""


def descended(fit: F, steps: int = _STEPS) -> F:
    """After a descent, which ends when recent steps gain about a unit of chi-square or less."""
    if not (math.isfinite(fit.error) and fit.draft.free.any()):
        return fit
    return minimise(fit, steps=steps, progress=1 / fit.count)


def _freedom(g: Branch) -> int:
    if isinstance(g, NamedBranch):
        return 3 + (g.form not in ("exp", "log", "abs"))
    return min(len(g.coefficients) - 1, _FLEXIBLE)


def _cost(fit: DraftFit, i: int) -> float:
    """The information criterion's penalty for branch i, less what its likely zeros would save."""
    g, price = fit.model.branches[i], math.log(max(fit.count, DEVIATIONS**2))
    free, own = fit.draft.free, fit.draft.places[i].own
    optional = [1, 2, 3][: g.degree] if _form(g) == "cubic" else []
    if isinstance(g, NamedBranch):
        # A number that is large and vague is no sign of a zero.
        (_, b, c, d), (x, y) = np.abs(g.coefficients), fit.curve(i)
        optional = [C] * int(c < b * x.std()) + [D] * int(d * x.std() < _FAR * y.std())
    cost = price * (_freedom(g) - (fit.model.linear is not None))

    def wald(k: int) -> float:
        row = free[: (at := own.start + k)].sum()
        return fit.draft.numbers[at] ** 2 / fit.covariance[row, row] if free[at] else math.inf

    # A form whose size or rate is vague is near a limit in which it imitates another.
    cost += price * (isinstance(g, NamedBranch) and min(wald(A), wald(B)) < DEVIATIONS**2)
    return float(cost - sum(max(price - wald(k), 0) for k in optional))
