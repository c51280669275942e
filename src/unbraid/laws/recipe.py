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
from unbraid.laws.draft import Draft
from unbraid.laws.fit import DraftFit
from unbraid.laws.merging import merge_pair, parallel_pairs
from unbraid.laws.pairs import fit_pair_of_forms
from unbraid.laws.rounding import DEVIATIONS, F, round_stepwise, roundable_parameters
from unbraid.laws.shapes import fit_cubic, fit_named_forms
from unbraid.numerics.linalg import least_squares, rms
from unbraid.numerics.optimiser import minimise

# The most steps of the optimiser in one refit.
_STEPS = 30
# This many forms are refitted, of those that follow a branch's curve best.
_RIVALS = 4
# A term is not taken for a zero if its effect is over this many times the curve's own spread.
_LARGE_CHANGE = 3
# Dropping or merging a branch is tried if it leaves at most this many times the error, unrefitted.
_TRIAL_ERROR_RATIO = 3
# A lead of this much in the information criterion is strong evidence for one form over another.
_STRONG_EVIDENCE = 6
# Two slow sines imitate other curves, but not with a relative error as small as this.
_BEYOND_IMITATION = 1e-5


@dataclass
class Simplification(Generic[F]):
    """The state of a simplification, which changes as it runs. `fit` is the simplest so far."""

    fit: F
    has_hidden_states: bool = False
    needs_every_name: bool = False  # whether it is of no use unless every branch gets a name
    changes: int = 0
    rivals: list[list[str]] = field(default_factory=list)  # the forms that fit each branch well
    origins: list[int] = field(default_factory=list)  # each branch's place in the given model
    # For each branch of the given model that is gone, the one into which it was merged, if any.
    hosts: dict[int, int | None] = field(default_factory=dict)
    first: F = field(init=False)  # the model against which chance is judged, refitted
    removed: int = 0  # the degrees of freedom that `fit` has fewer than `first`

    def run(self) -> None:
        """Merge, name and drop branches, and then round the factors and the other numbers."""
        self.fit = self.first = refit(
            self.fit.with_draft(conventions.remove_centres(self.fit.draft))
        )
        self.rivals = [[] for _ in self.fit.model.branches]
        self.origins = list(range(self.fit.model.rank))
        while self._merge():
            pass
        # A second pass finds what other branches, while still flexible, were hiding.
        for _ in range(2):
            for i in reversed(self._branches_by_effect()):
                self._choose_form(i)
                if self.needs_every_name and (self.fit.budget.exhausted or self._lacks_a_name(i)):
                    self.changes = 0
                    return
            self._prune()
            if not self.changes or self.fit.error < self.fit.floor:
                break
        for i in range(self.fit.model.rank):
            self._split(i)
        for factors_only in (True, False, False):
            self.fit = self.fit.with_draft(conventions.normalise_draft(self.fit.draft))
            allowed = roundable_parameters(
                self.fit.draft, self.has_hidden_states, factors_only=factors_only
            )
            changes = self.changes
            for self.fit in round_stepwise(self.fit, allowed, self._confirm_rounding):  # noqa: B020
                self.changes += 1
            # Rounding can show that two directions are one.
            if self.changes > changes:
                self._prune()
            if not factors_only:
                self.fit = self.fit.with_draft(conventions.use_twin_forms(self.fit.draft))

    def refit_without_rounding(self) -> Draft:
        """Return the draft after a refit in which its rounded numbers are free again."""
        draft = self.fit.draft
        start = self.fit.with_draft(replace(draft, rounded=np.zeros_like(draft.rounded)))
        return refit(start, 1 if self.fit.budget.stop else _STEPS).draft

    def _branches_by_effect(self) -> list[int]:
        """Return the indices of the branches, from the least curved to the most."""
        return sorted(range(self.fit.model.rank), key=lambda i: self.fit.effect(i))

    def _passes(self, before: F, after: F, removed: int) -> bool:
        """Return whether `after`, with `removed` fewer numbers, passes the tests and the limits."""
        return (
            before.admits(after, removed)
            and self.first.admits(after, self.removed + removed)
            and bool((after.sample_errors() <= after.limits.measured).all())
        )

    def _confirm_rounding(self, before: F, start: F, removed: int) -> F | None:
        """Refit `start`, which has `removed` more numbers rounded, and return it if it passes."""
        if not self._passes(before, after := refit(start), removed):
            return None
        self.removed += removed
        return after

    def _prune(self) -> None:
        """Drop and merge branches for as long as any can go."""
        while any(map(self._drop, self._branches_by_effect())) or self._merge():
            pass

    @property
    def _largest_trial_error(self) -> float:
        """Return the error above which the loss of a branch is not worth a refit."""
        fit = self.fit
        return max(
            _TRIAL_ERROR_RATIO * max(fit.error, fit.floor), float(rms(fit.limits.negligible))
        )

    def _drop(self, i: int) -> bool:
        """Try to replace branch i by a line (a constant, without a linear term); say if it was."""
        fit = self.fit
        if fit.effect(i) > self._largest_trial_error:
            return False
        x = fit.curve(i)[0]
        slope, constant = least_squares(
            np.c_[x, np.ones(len(x))], fit.model.branches[i].evaluate(x)
        )
        return self._remove(i, None, fit.with_draft(fit.draft.without_branch(i, constant, slope)))

    def _merge(self) -> bool:
        """Merge one pair of branches that share a direction, and say whether there was one."""
        fit = self.fit
        for i, j in parallel_pairs(fit):
            starts = [
                (guest, host, fit.with_draft(draft))
                for guest, host in ((j, i), (i, j))
                if (draft := merge_pair(fit, guest, host)) is not None
            ]
            for guest, host, start in sorted(starts, key=lambda entry: entry[2].error):
                if start.error <= self._largest_trial_error and self._remove(guest, host, start):
                    self._choose_form(host - 1 if host > guest else host)
                    return True
        return False

    def _remove(self, i: int, host: int | None, start: F) -> bool:
        """Refit `start`, which lacks branch i, and take it if the loss is chance or negligible."""
        smaller, removed = refit(start), int(self.fit.draft.free.sum() - start.draft.free.sum())
        if self._passes(self.fit, smaller, removed):
            self.removed += max(removed, 0)
        elif (smaller.sample_errors() <= smaller.limits.negligible).all():
            self.first, self.removed = smaller, 0
        else:
            return False
        self.hosts[self.origins[i]] = None if host is None else self.origins[host]
        self.fit, self.changes = smaller, self.changes + 1
        del self.rivals[i], self.origins[i]
        return True

    def _choose_form(self, i: int) -> None:
        """Give branch i the simplest form of those that score near the best, and record them."""
        fit, old = self.fit, self.fit.model.branches[i]
        if old.degree < 3:
            return
        fits = {old.form_name: fit}
        for other in self._refit_other_forms(i):
            new = other.model.branches[i]
            if self._passes(fit, other, old.degrees_of_freedom - new.degrees_of_freedom):
                fits[new.form_name] = other
        scores = {
            form: fit.chi_square(other) + _complexity_penalty(other, i)
            for form, other in fits.items()
        }
        tied = [form for form in scores if scores[form] < min(scores.values()) + _STRONG_EVIDENCE]
        # Without strong evidence, zeros that may be chance do not favour a more flexible form.
        freedom = {form: fits[form].model.branches[i].degrees_of_freedom for form in tied}
        best = min(tied, key=lambda form: (freedom[form], scores[form]))
        self.rivals[i] = [form for form in tied if form]
        if fits[best] is not fit:
            self.removed += max(old.degrees_of_freedom - freedom[best], 0)
            self.fit, self.changes = fits[best], self.changes + 1

    def _lacks_a_name(self, i: int) -> bool:
        """Return whether branch i is a spline that can be neither dropped nor split in two."""
        is_needed = self.fit.effect(i) > self.fit.error
        return is_needed and self.fit.model.branches[i].has_knots and self._as_pair(i) is None

    def _as_pair(self, i: int) -> tuple[F, int] | None:
        """Return the fit with two named branches for the spline i, and the numbers saved."""
        fit = self.fit
        if not fit.model.branches[i].has_knots or not (pair := fit_pair_of_forms(*fit.curve(i))):
            return None
        draft = fit.draft.with_branch(i, pair.first, pair.constant)
        start = fit.with_draft(draft.with_parallel_branch(i, pair.second))
        removed = fit.model.branches[i].degrees_of_freedom - 2 * pair.first.degrees_of_freedom
        if not start.error <= self._largest_trial_error or removed <= 0:
            return None
        is_clear = (split := refit(start)).error < _BEYOND_IMITATION or not pair.is_like_a_series
        return (split, removed) if is_clear and self._passes(fit, split, removed) else None

    def _split(self, i: int) -> None:
        """Try two named branches in one direction in place of branch i, if that is a spline."""
        if found := self._as_pair(i):
            self.fit, removed = found
            self.changes, self.removed = self.changes + 1, self.removed + removed
            self.rivals[i] = [self.fit.model.branches[i].form_name]
            self.rivals.append([self.fit.model.branches[-1].form_name])
            self.origins.append(self.origins[i])

    def _refit_other_forms(self, i: int) -> Iterator[F]:
        """Yield the model refitted with each other form among those nearest to branch i."""
        fit, curve = self.fit, self.fit.curve(i)
        # By misfit alone, forms that can imitate a simpler one would crowd it out.
        penalty = len(curve[0]) ** (0.5 / len(curve[0]))
        ranked = sorted(
            fit_named_forms(*curve), key=lambda s: s.misfit * penalty**s.branch.degrees_of_freedom
        )
        close = [shape for shape in (*ranked[:_RIVALS], fit_cubic(*curve)) if shape is not None]
        for g, constant, _ in close:
            if g.form_name != fit.model.branches[i].form_name:
                yield refit(fit.with_draft(fit.draft.with_branch(i, g, constant)))


def refit(fit: F, steps: int = _STEPS) -> F:
    """Return the fit after a descent, which ends when recent steps gain about one in chi-square."""
    if not (math.isfinite(fit.error) and fit.draft.free.any()):
        return fit
    return minimise(fit, steps=steps, progress=1 / fit.count)


def _complexity_penalty(fit: DraftFit, i: int) -> float:
    """Return BIC's penalty for branch i, raised if its form is vague and cut for likely zeros."""
    g, price = fit.model.branches[i], math.log(max(fit.count, DEVIATIONS**2))
    free, start, values = fit.draft.free, fit.draft.places[i].own.start, fit.draft.unknowns.values

    def wald(k: int) -> float:
        """Return Wald's statistic against a zero for the branch's parameter k, if it is free."""
        row = free[: (at := start + k)].sum()
        return values[at] ** 2 / fit.covariance[row, row] if free[at] else math.inf

    cost = price * (g.degrees_of_freedom - (0 if fit.model.linear is None else 1))
    # A form whose size or rate is vague is near a limit in which it imitates another.
    if any(wald(k) < DEVIATIONS**2 for k in g.essential_parameters):
        cost += price
    # A number that is large and vague is no sign of a zero.
    x, y = fit.curve(i)
    optional = g.optional_parameters(float(x.std()), float(_LARGE_CHANGE * y.std()))
    return float(cost - sum(max(price - wald(k), 0) for k in optional))
