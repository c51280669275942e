"""The least-squares fit of a static model to its samples, as `simplify` refines it."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, join_samples, normalised_weights
from unbraid.laws.draft import Draft
from unbraid.laws.fit import LEAST_REDUNDANCY, DraftFit, rms_about_line
from unbraid.laws.limits import Limits, accuracy_limits, status_apart_from_tol
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, column_norms, min_and_max, rms, safe_divisor
from unbraid.numerics.optimiser import NormalEquations
from unbraid.problem.definition import Problem
from unbraid.problem.holdout import split_samples
from unbraid.refine.fit import ChainFit
from unbraid.refine.likelihood import Gaussian
from unbraid.search.budget import Budget
from unbraid.verdict.result import Result
from unbraid.verdict.terms import ERROR_FLOOR, Status

# The most samples that are fitted, and the number of points at which a model stands in for them.
_MOST_ROWS, _DRAWN_ROWS = 10_000, 1000
# No output weighs more than this many times another, however well it is fitted.
_MAX_WEIGHT_RATIO = 1e3


@dataclass(frozen=True, eq=False)
class StaticFit(DraftFit):
    """Weighted least squares on the values Y at the points U. `weights` are (N, n) or (1, n)."""

    draft: Draft
    U: Array
    Y: Array
    weights: Array
    count: float
    budget: Budget
    limits: Limits
    problem: Problem  # the result's real samples
    uses_samples: bool = True  # whether U and Y are real samples, and not the first model's values
    floor: float = ERROR_FLOOR

    @cached_property
    def refinement(self) -> ChainFit:
        """Return the refiner's fit of the draft, which supplies the error and the equations."""
        return ChainFit(self.draft.unknowns, self.U, Gaussian(self.Y, self.weights), self.budget)

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.refinement.error

    def sample_errors(self) -> Array:
        return errors_at_samples(self.model, self.problem)

    @property
    def redundancy(self) -> float:
        numbers = np.count_nonzero(self.draft.adjustable)
        return float(self.count / numbers) if self.uses_samples else np.inf

    def with_draft(self, draft: Draft) -> "StaticFit":
        return replace(self, draft=draft)

    def moved(self, step: Array) -> "StaticFit":
        return self.with_draft(self.draft.moved(step))

    def normal_equations(self) -> NormalEquations:
        return self.refinement.normal_equations()

    def information(self) -> Array:
        return self.refinement.unconstrained_equations().gram

    def curve(self, i: int) -> tuple[Array, Array]:
        """Return the arguments of branch i at the points, and its partial residuals there."""
        x, w = self.U @ self.model.V[:, i], self.model.W[:, i]
        along = w * rms(self.weights) ** 2
        residuals = self.Y - self.refinement.predictions
        return x, self.model.branches[i].evaluate(x) + residuals @ along / (w @ along)

    def effect(self, i: int) -> float:
        x = self.U @ self.model.V[:, i]
        mixing = rms(self.model.W[:, i] * rms(self.weights))
        return float(rms_about_line(x, self.model.branches[i].evaluate(x)) * mixing)


def first_static_fit(result: Result, budget: Budget) -> StaticFit:
    """Return the fit to the result's samples, or to its model's values as a stand-in for them.

    The stand-in serves an exact model, or one that was fitted to Jacobians, if the values are few.
    An exact model is not fitted to the held-out samples, since its status rests on those.
    """
    model, problem = result.model.unscaled, _problem_of(result)
    draft, exact = Draft.of(model), status_apart_from_tol(result) is Status.EXACT
    U, Y, weights = weighted_rows(problem.fitted if exact else problem.all_samples, problem.spread)
    if Y.size < LEAST_REDUNDANCY * draft.free.sum() and (exact or result.provenance.with_jacobians):
        return _stand_in_fit(result, problem, U, budget)
    noise = rms((Y - model.values_at(U)) * weights)
    noise = np.maximum(noise, max(noise.max() / _MAX_WEIGHT_RATIO, ERROR_FLOOR))
    weights, limits = weights * rms(noise) / noise, static_limits(result, problem)
    return StaticFit(draft, U, Y, weights, Y.size, budget, limits, problem)


def _stand_in_fit(result: Result, problem: Problem, U: Array, budget: Budget) -> StaticFit:
    """Return the fit to the model's own values in the box around U, weighted by their precision."""
    model, limits = result.model.unscaled, static_limits(result, problem)
    drawn = np.random.default_rng(0).uniform(*min_and_max(U), (_DRAWN_ROWS, U.shape[1]))
    floor, weights = float(rms(result.error)), 1 / problem.spread[None]
    if status_apart_from_tol(result) is not Status.EXACT:
        variances = result.predictor.variances(drawn) * weights**2
        median_variance = max(float(np.median(variances)), ERROR_FLOOR**2)
        floor = min(floor / len(U) ** 0.5, median_variance**0.5)
        weights = weights / np.sqrt(np.maximum(variances / median_variance, 1))
    # A fit to the stand-in is only as good as that is, until rounding makes it better.
    limits = limits._replace(measured=np.maximum(limits.measured, result.error))
    values, count = model.values_at(drawn), len(U) * len(model.W)
    fit = StaticFit(Draft.of(model), drawn, values, weights, count, budget, limits, problem)
    return replace(fit, uses_samples=False, floor=max(floor, ERROR_FLOOR))


def static_limits(result: Result, problem: Problem) -> Limits:
    """Return the highest errors that a simplified form of a static result may have."""
    measured = errors_at_samples(result.model.unscaled, problem)
    floor = max(10 * ERROR_FLOOR, problem.rounding)
    return accuracy_limits(result, measured, result.error_interval[1], floor)


def _problem_of(result: Result) -> Problem:
    """Return the result's samples, split as they were for its fit."""
    parts = result.provenance.samples
    samples = reduce(join_samples, parts)
    samples = replace_fields(samples, values=samples.values + result.provenance.constant)
    held = np.arange(len(samples)) >= len(parts[0])
    return split_samples(samples, held, ~held, samples.values, min_and_max(samples.points))


def weighted_rows(samples: Samples, spread: Array) -> tuple[Array, Array, Array]:
    """Return the points, values and residual weights of the samples, thinned if they are many."""
    rows = slice(None, None, -(-len(samples) // _MOST_ROWS))
    roots = (
        np.ones((1, 1)) if samples.weights is None else np.sqrt(normalised_weights(samples)[rows])
    )
    return samples.points[rows], samples.values[rows], roots / safe_divisor(rms(roots)) / spread


def errors_at_samples(model: Model, problem: Problem) -> Array:
    """Return each output's relative error at all the samples, on the model's own scales."""
    samples = problem.all_samples
    residuals = (samples.values - model.values_at(samples.points)) * np.sqrt(
        normalised_weights(samples)
    )
    return np.fmin(column_norms(residuals) / problem.spread, np.inf)
