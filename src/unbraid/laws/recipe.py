"""Simplifies a fit by backward elimination: fewer branches, named ones, and round numbers.

The whole model is refitted after each change. The change stays only if a likelihood-ratio test
allows it, against the model before it and against the first. Among forms that pass, the Bayesian
information criterion chooses.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from unbraid.laws import conventions
from unbraid.laws.draft import A, B, C, D
from unbraid.laws.fit import Fit
from unbraid.laws.rounding import DEVIATIONS, F, roles, rounded
from unbraid.laws.shapes import cubic, shapes
from unbraid.model.branch import PolynomialBranch
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import least_squares
from unbraid.numerics.optimiser import minimise

_STEPS = 30
# So many forms are refitted, of those that miss a branch's curve by at most this times the best.
_RIVALS, _FAR = 4, 3
# A spline counts as having at most so many degrees of freedom, since its penalty takes the rest.
_FLEXIBLE = 20
# A branch is tried without if its curved part is at most this many times the model's error.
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
    first: F = field(init=False)  # the unchanged model, refitted
    removed: int = 0  # degrees of freedom, since then

    def run(self) -> None:
        self.fit = self.first = _descended(self.fit.having(conventions.uncentred(self.fit.draft)))
        self.rivals = [[] for _ in self.fit.model.branches]
        # A second pass finds what other branches, while still flexible, were hiding.
        for _ in range(2):
            for i in reversed(self._by_size()):
                self._name(i)
            while any(map(self._drop, self._by_size())):
                pass
            if not self.changes or self.fit.error < self.fit.floor:
                break
        for factors_only in (True, False, False):
            self.fit = self.fit.having(conventions.tidied(self.fit.draft))
            allowed = roles(self.fit.draft, self.hidden, factors_only=factors_only)
            for self.fit in rounded(self.fit, allowed, self._confirmed):  # noqa: B020
                self.changes += 1
            if not factors_only:
                self.fit = self.fit.having(conventions.with_logistics(self.fit.draft, 0.5))

    def _by_size(self) -> list[int]:
        return sorted(range(self.fit.model.rank), key=lambda i: self.fit.effect(i))

    def _passes(self, before: F, after: F, removed: int) -> bool:
        return before.admits(after, removed) and self.first.admits(after, self.removed + removed)

    def _confirmed(self, before: F, start: F, removed: int) -> F | None:
        if not self._passes(before, after := _descended(start), removed):
            return None
        self.removed += removed
        return after

    def _drop(self, i: int) -> bool:
        fit = self.fit
        if fit.effect(i) > _FAINT * fit.error:
            return False
        x = fit.curve(i)[0]
        slope, constant = least_squares(np.c_[x, x * 0 + 1], fit.model.branches[i]._at(x))
        start = fit.having(fit.draft.having(i, None, constant, slope))
        removed = int(fit.draft.free.sum() - start.draft.free.sum())
        if (smaller := self._confirmed(fit, start, removed)) is not None:
            self.fit, self.changes = smaller, self.changes + 1
            del self.rivals[i]
        return smaller is not None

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
        best = min(scores, key=scores.__getitem__)
        self.rivals[i] = [form for form in scores if form and scores[form] < scores[best] + _STRONG]
        if found[best] is not fit:
            self.removed += max(_freedom(old) - _freedom(found[best].model.branches[i]), 0)
            self.fit, self.changes = found[best], self.changes + 1

    def _reshaped(self, i: int) -> Iterator[F]:
        """The model refitted with each other form that follows branch i closely."""
        fit, curve = self.fit, self.fit.curve(i)
        close = [*shapes(*curve)[:_RIVALS], cubic(*curve)]
        limit = _FAR * min(shape.misfit for shape in close)
        for g, constant, misfit in close:
            if misfit <= limit and _form(g) != _form(fit.model.branches[i]):
                level, slope, rest = g._anchored(fit.model.linear is not None)
                constant += level - slope * g._anchor
                yield _descended(fit.having(fit.draft.having(i, rest, constant, slope)))


def _form(g: Branch) -> str:
    """Empty for a spline, or a polynomial past the cubic."""
    if isinstance(g, PolynomialBranch) and g.degree <= 3:
        return "cubic"
    return g.form if isinstance(g, NamedBranch) else ""


def _descended(fit: F) -> F:
    """After a descent, which ends when recent steps gain about a unit of chi-square or less."""
    if not (math.isfinite(fit.error) and fit.draft.free.any()):
        return fit
    return minimise(fit, steps=_STEPS, progress=1 / fit.count)


def _freedom(g: Branch) -> int:
    if isinstance(g, NamedBranch):
        return 3 + (g.form not in ("exp", "log", "abs"))
    return min(len(g.coefficients) - 1, _FLEXIBLE)


def _cost(fit: Fit, i: int) -> float:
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
