"""A static model's fit to samples, and the result for its simplified form."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.laws.draft import Draft
from unbraid.laws.fit import FLOOR, Fit, curved_part
from unbraid.model.model import Model
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, extremes, nonzero, rms, variation
from unbraid.numerics.optimiser import DenseEquations
from unbraid.search.budget import Budget
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Trial

_MOST_ROWS, _DRAWN_ROWS = 10_000, 1000
# Values for each free number, below which the model itself stands in for its data.
_AMPLE = 2
# No output weighs more than this many times another, however well it is fitted.
_WEIGHTS = 1e3


@dataclass(frozen=True, eq=False)
class StaticFit(Fit):
    """Weighted least squares on the values Y at the points U. `weights` are (N, n) or (1, n)."""

    draft: Draft
    U: Array
    Y: Array
    weights: Array
    count: float
    budget: Budget
    floor: float = FLOOR

    @cached_property
    def misses(self) -> Array:
        self.budget.spend(50 * self.Y.size * self.model.rank)
        return self.Y - self.model._values(self.U)

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return float(np.nan_to_num(np.sqrt(np.mean((self.misses * self.weights) ** 2)), nan=np.inf))

    def having(self, draft: Draft) -> "StaticFit":
        return replace(self, draft=draft)

    def moved(self, step: Array) -> "StaticFit":
        return self.having(self.draft.moved(step))

    def normal_equations(self) -> DenseEquations:
        (F, vectors), squares = self.draft.derivatives(self.U), self.weights**2 / self.Y.size
        if len(squares) == 1:
            gram = (F.T @ F) * (vectors * squares @ vectors.T)
        else:
            pairs = zip(squares.T, vectors.T, strict=True)
            gram = np.sum([(F.T * w @ F) * np.outer(o, o) for w, o in pairs], axis=0)
        self.budget.spend(F.size * (F.shape[1] + 100) * min(len(squares), self.Y.shape[1]))
        descent = np.sum(F.T @ (self.misses * squares) * vectors, axis=1)
        return DenseEquations(gram, descent, nonzero(gram.diagonal()))

    def information(self) -> Array:
        return self.normal_equations().gram

    def curve(self, i: int) -> tuple[Array, Array]:
        """The values are the partial residuals."""
        x, w = self.U @ self.model.V[:, i], self.model.W[:, i]
        along = w * rms(self.weights) ** 2
        return x, self.model.branches[i]._at(x) + self.misses @ along / (w @ along)

    def effect(self, i: int) -> float:
        x = self.U @ self.model.V[:, i]
        mixing = rms(self.model.W[:, i] * rms(self.weights))
        return float(curved_part(x, self.model.branches[i]._at(x)) * mixing)


def fit_of(result: Result, budget: Budget) -> tuple[StaticFit, bool]:
    """The fit to the result's samples, or else to its model; and whether it is to the samples."""
    model, parts = result.model._inner, result._evidence.samples
    draft, step = Draft.of(model), -(-sum(map(len, parts)) // _MOST_ROWS)
    U = np.vstack([part.points for part in parts])[::step]
    Y = np.vstack([part.values for part in parts])[::step] + result._evidence.constant
    spread = np.where(variation(Y) > 0, variation(Y), nonzero(np.abs(Y[0])))
    if Y.size < _AMPLE * draft.free.sum():
        # The fit owed much to Jacobians, which a result does not keep.
        drawn = np.random.default_rng(0).uniform(*extremes(U), (_DRAWN_ROWS, U.shape[1]))
        count = 1 if result.status is Status.EXACT else len(U)
        floor = max(float(rms(result.error)) / count**0.5, FLOOR)
        values = model._values(drawn)
        return StaticFit(draft, drawn, values, 1 / spread[None], Y.size, budget, floor), False
    weights = np.ones((1, len(spread)))
    if given := [part.weights for part in parts if part.weights is not None]:
        weights = np.sqrt(np.vstack([w.reshape(len(w), -1) for w in given])[::step] * weights)
    weights = weights / nonzero(rms(weights)) / spread
    noise = rms((Y - model._values(U)) * weights)
    noise = np.maximum(noise, max(noise.max() / _WEIGHTS, FLOOR))
    return StaticFit(draft, U, Y, weights * rms(noise) / noise, Y.size, budget), True


def result_of(old: Result, fit: StaticFit, inner: Model, *, sampled: bool) -> Result:
    """The result for `inner`, which is the fit's model as it is to be shown.

    Its error is the old one, times the change in the fitted error. A gain counts only as far as it
    exceeds the optimism of Akaike's final prediction error.
    """
    before, spread = old.model._inner, nonzero(variation(fit.Y))
    own, theirs = rms(fit.misses) / spread, rms(fit.Y - before._values(fit.U)) / spread
    share = min(Draft.of(before).free.sum() / fit.Y.size, 1 / _AMPLE)
    ratio, optimism = own / nonzero(theirs), np.sqrt((1 + share) / (1 - share))
    error = old.error * np.maximum(ratio, np.minimum(ratio * optimism, 1))
    error = np.maximum(error, own * ~old.model._logs[1]) if sampled else np.hypot(old.error, own)
    # An error that was at rounding before had other reasons for not being called exact.
    proven = sampled and error.max() <= FLOOR < 1e-3 * old.error.max() and not len(old.outliers)
    proven = proven and old.status is Status.APPROXIMATE and not old._evidence.confounded
    status = Status.EXACT if proven else old.status
    if inner.spans is not None:
        inner = revised(inner, spans=_spans(inner, before, fit.U))
    model = ScaledModel(inner, old.model.scales) if old.model.scales else inner
    dropped = inner.rank < before.rank
    notes = (n for n in old.notes if not (proven or (dropped and re.search(r"\b[ghpq]\d", n))))
    trials = [trial for trial in old.trials if trial.rank != inner.rank]
    trials.append(Trial(model=model, status=status, error=error))  # type: ignore[arg-type]
    predictor = None if proven else old._evidence.predictor
    return revised(
        old,
        model=model,
        status=status,
        error=error,
        notes=tuple(notes),
        trials=tuple(sorted(trials, key=lambda trial: trial.rank)),
        uncertainty=None,
        lower_bound=min(old.lower_bound, inner.rank),
        n_coefficients=None,
        _evidence=replace(old._evidence, predictor=predictor and replace(predictor, model=inner)),
    )


def _spans(model: Model, before: Model, U: Array) -> Array:
    """The range of each argument: on the box if that was the old model's, or else at the points."""
    if before.bounds is not None and before.spans is not None:
        middle, half = before.bounds.mean(axis=0), np.ptp(before.bounds, axis=0) / 2
        if np.allclose(np.ptp(before.spans, axis=0), 2 * half @ np.abs(before.V)):
            return np.asarray(middle @ model.V + np.outer([-1, 1], half @ np.abs(model.V)))
    return np.array(extremes(U @ model.V))
