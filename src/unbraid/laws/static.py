"""A static model's fit to samples, and the result for its simplified form."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples, joined, shares
from unbraid.laws.conventions import finished
from unbraid.laws.draft import SMOOTH, Draft
from unbraid.laws.fit import AMPLE, FLOOR, Fit, curved_part
from unbraid.laws.limits import Limits, limits_of, status_apart_from_tol, with_status
from unbraid.laws.recipe import descended
from unbraid.model.model import Model
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, column_norms, extremes, nonzero, rms
from unbraid.numerics.optimiser import DenseEquations
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.problem.holdout import split
from unbraid.search.budget import Budget
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Trial

_MOST_ROWS, _DRAWN_ROWS = 10_000, 1000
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
    limits: Limits
    problem: Problem  # the result's real samples
    sampled: bool = True  # whether U and Y are among those, and not drawn from the first model
    floor: float = FLOOR

    @cached_property
    def misses(self) -> Array:
        self.budget.spend(50 * self.Y.size * self.model.rank)
        return self.Y - self.model.values_at(self.U)

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return float(np.nan_to_num(np.sqrt(np.mean((self.misses * self.weights) ** 2)), nan=np.inf))

    def measured(self) -> Array:
        return _errors(self.model, self.problem)

    @property
    def redundancy(self) -> float:
        numbers = np.count_nonzero(self.draft.free | self.draft.rounded)
        return float(self.count / numbers) if self.sampled else np.inf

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
        return x, self.model.branches[i].evaluate(x) + self.misses @ along / (w @ along)

    def effect(self, i: int) -> float:
        x = self.U @ self.model.V[:, i]
        mixing = rms(self.model.W[:, i] * rms(self.weights))
        return float(curved_part(x, self.model.branches[i].evaluate(x)) * mixing)


def fit_of(result: Result, budget: Budget) -> StaticFit:
    """Return the fit to the result's samples, or to its model if it owed much to Jacobians.

    An exact model is not fitted to the held-out samples, since its status rests on those.
    """
    model, problem = result.model.unscaled, _problem_of(result)
    draft, exact = Draft.of(model), status_apart_from_tol(result) is Status.EXACT
    U, Y, weights = _rows(problem.fitted if exact else problem.everything, problem.spread)
    if Y.size < AMPLE * draft.free.sum() and (exact or result.provenance.with_jacobians):
        return _stand_in_fit(result, problem, U, budget)
    noise = rms((Y - model.values_at(U)) * weights)
    noise = np.maximum(noise, max(noise.max() / _WEIGHTS, FLOOR))
    weights, limits = weights * rms(noise) / noise, _limits(result, problem)
    return StaticFit(draft, U, Y, weights, Y.size, budget, limits, problem)


def _stand_in_fit(result: Result, problem: Problem, U: Array, budget: Budget) -> StaticFit:
    """Return the fit to the model's own values around the points U, weighted by how sure it is."""
    model, limits = result.model.unscaled, _limits(result, problem)
    drawn = np.random.default_rng(0).uniform(*extremes(U), (_DRAWN_ROWS, U.shape[1]))
    floor, weights = float(rms(result.error)), 1 / problem.spread[None]
    if status_apart_from_tol(result) is not Status.EXACT:
        variances = result.predictor.variances(drawn) * weights**2
        usual = max(float(np.median(variances)), FLOOR**2)
        floor = min(floor / len(U) ** 0.5, usual**0.5)
        weights = weights / np.sqrt(np.maximum(variances / usual, 1))
    # A fit to the stand-in is only as good as that is, until rounding makes it better.
    limits = limits._replace(measured=np.maximum(limits.measured, result.error))
    values, count = model.values_at(drawn), len(U) * len(model.W)
    fit = StaticFit(Draft.of(model), drawn, values, weights, count, budget, limits, problem)
    return replace(fit, sampled=False, floor=max(floor, FLOOR))


def _limits(result: Result, problem: Problem) -> Limits:
    measured, floor = _errors(result.model.unscaled, problem), max(10 * FLOOR, problem.rounding)
    return limits_of(result, measured, result.error_interval[1], floor)


def _problem_of(result: Result) -> Problem:
    """Return the result's samples, split as they were for its fit."""
    parts = result.provenance.samples
    samples = reduce(joined, parts)
    samples = revised(samples, values=samples.values + result.provenance.constant)
    held = np.arange(len(samples)) >= len(parts[0])
    return split(samples, held, ~held, samples.values, extremes(samples.points))


def _rows(samples: Samples, spread: Array) -> tuple[Array, Array, Array]:
    """Return the points, the values and the weights of the residuals, for not too many rows."""
    rows = slice(None, None, -(-len(samples) // _MOST_ROWS))
    roots = np.ones((1, 1)) if samples.weights is None else np.sqrt(shares(samples)[rows])
    return samples.points[rows], samples.values[rows], roots / nonzero(rms(roots)) / spread


def _errors(model: Model, problem: Problem) -> Array:
    """Return each output's relative error at all the samples, on the model's own scales."""
    samples = problem.everything
    misses = (samples.values - model.values_at(samples.points)) * np.sqrt(shares(samples))
    return np.fmin(column_norms(misses) / problem.spread, np.inf)


def result_of(old: Result, fit: StaticFit) -> Result | None:
    """Return the result for the fit's model, or None if that does worse than its limits allow."""
    problem, status, before = fit.problem, status_apart_from_tol(old), old.model.unscaled
    proof, doubts = _exact_model(old, fit)
    inner = proof or finished(fit.model)
    if proof is not None:
        error = validation.held_out_error(inner, problem)
    else:
        error = _expected_error(old, fit, inner)
    error = np.maximum(error, validation.own_error(inner, problem))
    limits = _limits(old, problem)
    within = (error <= limits.stated) & (_errors(inner, problem) <= limits.measured)
    if not within.all() or (status is Status.EXACT and proof is None):
        return None
    notes, predictor = [*old.notes], old.provenance.predictor
    if proof is not None and status is not Status.EXACT:
        status, predictor = Status.EXACT, None
        notes = notes[: 1 if old.status is Status.STOPPED else 0] + validation.on_inputs(problem)
    if inner.rank < before.rank:
        notes = [note for note in notes if not re.search(r"\b[ghpq]\d", note)]
    if inner.spans is not None:
        inner = revised(inner, spans=_spans(inner, before, problem.points))
    model = ScaledModel(inner, old.model.scales) if old.model.scales else inner
    trials = [trial for trial in old.trials if trial.rank != inner.rank]
    trials.append(Trial(model=model, status=status, error=error))  # type: ignore[arg-type]
    result = revised(
        old,
        model=model,
        error=error,
        notes=tuple(dict.fromkeys([*notes, *doubts])),
        trials=tuple(sorted(trials, key=lambda trial: trial.rank)),
        uncertainty=None,
        lower_bound=min(old.lower_bound, inner.rank),
        n_coefficients=None,
        provenance=replace(old.provenance, predictor=predictor and replace(predictor, model=inner)),
    )
    return with_status(result, status)


def _expected_error(old: Result, fit: StaticFit, model: Model) -> Array:
    """Return the old error, times the change in the error at the samples.

    A gain counts only as far as it exceeds the optimism of Akaike's final prediction error.
    """
    before, floor = old.model.unscaled, max(FLOOR, fit.problem.rounding)
    if not fit.sampled:
        return np.hypot(old.error, rms((fit.Y - model.values_at(fit.U)) * fit.weights))
    own, theirs = (np.maximum(_errors(each, fit.problem), floor) for each in (model, before))
    if fit.problem.fitted.grouping:
        # Most of the error in a new group is that group's own, and does not grow with the misfit.
        return np.sqrt(old.error**2 + np.maximum(own**2 - theirs**2, 0))
    ratio, share = own / theirs, Draft.of(before).free.sum() / fit.count
    optimism = np.sqrt((1 + share) / (1 - share))
    return old.error * np.maximum(ratio, np.minimum(ratio * optimism, 1))


def _exact_model(old: Result, fit: StaticFit) -> tuple[Model | None, list[str]]:
    """Return the model if points that its numbers were not fitted to show it to be exact.

    Return also the reasons to doubt samples that it does match.
    """
    problem, model = fit.problem, finished(fit.model)
    tolerance = validation.exact_tolerance(problem)
    if not len(problem.held_out) or validation.own_error(model, problem).max() > tolerance:
        return None, []
    if status_apart_from_tol(old) is not Status.EXACT:
        # An error that was at rounding before had other reasons for not being called exact.
        if old.error.max() <= tolerance or len(old.outliers) or old.provenance.confounded:
            return None, []
        # A named form can hide between the levels of a grid as a polynomial of high degree can.
        request = Request(None, max(SMOOTH, old.model.highest_degree + 1), linear=False)
        if doubts := validation.doubts(model, fit.measured(), problem, request):
            return None, doubts
        # The fine shape of a spline or a long polynomial came from the held-out samples too.
        if old.provenance.warning or any(len(g.coefficients) > 1 + SMOOTH for g in model.branches):
            return None, []
        model = finished(_without_held_out(fit).model)
    return (model if validation.worst_error(model, problem) <= tolerance else None), []


def _without_held_out(fit: StaticFit) -> StaticFit:
    """Return the fit with its free numbers determined afresh from the fitted samples alone.

    Each number is first moved by far more than an exact model allows. So one that only the held-out
    samples had set stays wrong, and those samples then show it.
    """
    U, Y, weights = _rows(fit.problem.fitted, fit.problem.spread)
    sizes = np.sqrt(nonzero(fit.information().diagonal()))
    step = 100 * validation.LOOSEST_EXACT * np.random.default_rng(0).standard_normal(len(sizes))
    return descended(replace(fit.moved(step / sizes), U=U, Y=Y, weights=weights, count=Y.size))


def _spans(model: Model, before: Model, U: Array) -> Array:
    """The range of each argument: on the box if that was the old model's, or else at the points."""
    if before.bounds is not None and before.spans is not None:
        middle, half = before.bounds.mean(axis=0), np.ptp(before.bounds, axis=0) / 2
        if np.allclose(np.ptp(before.spans, axis=0), 2 * half @ np.abs(before.V)):
            return np.asarray(middle @ model.V + np.outer([-1, 1], half @ np.abs(model.V)))
    return np.array(extremes(U @ model.V))
