"""The error of an inexact model that has been fitted to all the points, and its uncertainty.

Three things bear on the error at new points. Held-out points test the whole search, but are few, so
a small table is cross-validated. Leave-one-out residuals cover every point, but take the search's
choices as given. Neither sees the rare points past the ends of the branches.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from unbraid.functions.samples import Samples, joined, shares, subset
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, rms
from unbraid.problem import validation
from unbraid.problem.definition import Problem
from unbraid.problem.holdout import folds
from unbraid.problem.scaling import Scaling, scaled
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.search.driver import tentatively
from unbraid.search.parallel import in_order
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy import plane
from unbraid.static.noisy.criterion import Evidence, evidence_for
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.recipe import rough_approximation
from unbraid.static.noisy.refit import refitted
from unbraid.static.setup import Setup
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.bayes.predictive import Linearised, affordable, left_out
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.residuals import leverages, residuals_of
from unbraid.varpro.sketch import Sketch
from unbraid.varpro.stream import Stream
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.tails import tail_error

# Folds are added until so many points have been held out: for a model with under half the error of
# a linear fit, for a better one than that fit, and for a worse one.
_CHECKED = 20, 30, 100
# The share of the budget for each.
_FOLDS_SHARE = 0.1
# A search has failed if another fits its own points this many times better, parameters allowed for.
_FAILED = 1.5


class Appraisal(NamedTuple):
    fit: Fit
    stream: Stream | None
    model: Model
    scaling: Scaling
    measured: Array  # the error that the points show
    error: Array  # with the tails
    check: Check | None
    predictor: Predictor | None


class Predictions(NamedTuple):
    """A model's values at samples that it had not seen."""

    samples: Samples
    values: Array

    def plus(self, other: "Predictions") -> "Predictions":
        return Predictions(
            joined(self.samples, other.samples), np.vstack([self.values, other.values])
        )

    @property
    def roots(self) -> Array:
        """Of the weights, with a mean square of 1."""
        return np.sqrt(shares(self.samples) * len(self.samples))

    def misses(self, setup: Setup) -> Array:
        """(K, n): weighted, in the user's units, and relative to each output's spread."""
        return setup.problem.misses(self.values, self.samples.values) * self.roots

    @property
    def residuals(self) -> Array:
        """(K, n): weighted, in the model's own units."""
        return (self.samples.values - self.values) * self.roots


class _Fold(NamedTuple):
    """A fit to all but some points, and its criterion, whose setup holds those out."""

    criterion: Evidence
    fit: Posterior

    @property
    def predictions(self) -> Predictions:
        """At the held-out points."""
        held = self.criterion.setup.problem.held_out
        return Predictions(held, self.criterion.setup.model(self.fit)._values(held.points))

    def mended(self, final: Posterior, context: Context) -> "_Fold":
        """The fold, begun again from `final` if its search has plainly failed.

        The answer is the best of all the folds' fits, so it does not share such a failure.
        """
        setup, fit = self.criterion.setup, self.fit
        if fit.unweighted_error > _FAILED * final.unweighted_error:
            again = NoisyFamily(self.criterion, context).settled(
                final.on(setup.data, context.budget)
            )
            margin = 2 * np.log(_FAILED) * fit.objective.equations
            fit = again if self.criterion.better(again, fit, margin) else fit
        return self._replace(fit=fit)


def appraised(
    answer: Fit, checked: Model, error: Array, accuracy: Accuracy, context: Context
) -> Appraisal:
    """`answer`, whose model `checked` has this held-out `error`, fitted to all the points."""
    setup, problem, others = accuracy.setup, accuracy.setup.problem, list[_Fold]()
    held = Predictions(problem.held_out, checked._values(problem.held_out.points))
    close = False
    if isinstance(answer, Posterior) and problem.polynomial is None and setup.request.tol is None:
        others, close = _cross_validation(evidence_for(accuracy), held, context)
    with context.budget.extended():
        fit, stream = refitted(
            answer, accuracy, context, [fold.fit for fold in others], grow=not close
        )
        if others and isinstance(answer, Posterior) and isinstance(fit, Posterior):
            every = _Fold(evidence_for(accuracy), answer), *others
            held = reduce(
                Predictions.plus, (fold.mended(fit, context).predictions for fold in every)
            )
            error = rms(held.misses(setup))
        parts = [problem, *(fold.criterion.setup.problem for fold in others)]
        if isinstance(answer, Posterior) and (flat := _better_plane(fit, held, parts, setup)):
            setup = Setup.of(problem, setup.request, setup.budget)
            fit, stream = refitted(plane.fitted(setup), Accuracy.of(setup), context)
            held, error = flat, rms(flat.misses(setup))
    model = setup.model(fit, stream)
    if problem.whole_box:
        error = validation.held_out_error(model, problem)
        return Appraisal(fit, stream, model, setup.scaling_of(fit), error, error, None, None)

    own, predictor = validation.own_error(model, problem), _predictor(fit, stream, model, setup)
    measured = np.maximum(error, own)
    if affordable(fit):
        singly, variances = one_by_one(fit, model, problem.everything, setup.scaling_of(fit))
        variances /= stream.growth if stream else 1
        predictor = predictor.calibrated(singly.residuals, variances, rms(held.residuals))
        own = own if stream else np.maximum(own, rms(singly.misses(setup)))
    else:
        predictor = predictor.calibrated(held.residuals, np.zeros(1), rms(held.residuals))
    error = np.maximum(measured, np.hypot(own, tail_error(predictor, problem)))
    count = len(held.samples) if problem.bulk is None else int(problem.bulk.held.sum())
    check = Check.of(held.misses(setup), count, folds=1 + len(others))
    return Appraisal(fit, stream, model, setup.scaling_of(fit), measured, error, check, predictor)


def _better_plane(
    fit: Fit, held: Predictions, parts: list[Problem], setup: Setup
) -> Predictions | None:
    """A linear fit's predictions in the same folds, if they are better and it may be used."""
    request = setup.request
    if not request.unaided or request.basis == "spline" or setup.problem.polynomial is not None:
        return None
    flat = _plane_on(held, parts)
    return flat if plane.is_better(flat.misses(setup), held.misses(setup), fit) else None


def _plane_on(held: Predictions, parts: list[Problem]) -> Predictions:
    values = [plane.predictions(part.fitted, part.held_out.points) for part in parts]
    return Predictions(held.samples, np.vstack(values))


def _cross_validation(
    criterion: Evidence, held: Predictions, context: Context
) -> tuple[list[_Fold], bool]:
    """The other folds of a small table, and whether a linear fit comes close to their models.

    The closer it comes, the more points it takes to tell which is better.
    """
    setup, found = criterion.setup, list[_Fold]()
    if (each := len(held.samples)) >= _CHECKED[1]:
        return found, False
    waiting, parts = folds(setup.problem), [setup.problem]
    while True:
        own, line = (np.linalg.norm(p.misses(setup)) for p in (held, _plane_on(held, parts)))
        closeness = int(2 * own > line) + int(own > line)
        wanted = max(math.ceil(_CHECKED[closeness] / each) - len(parts), 0)
        if not (more := [*islice(waiting, wanted)]):
            return found, closeness > 0
        new = [*_searched(criterion, more, context)]
        held = reduce(Predictions.plus, (fold.predictions for fold in new), held)
        found, parts = found + new, parts + more


def _searched(criterion: Evidence, others: list[Problem], context: Context) -> Iterator[_Fold]:
    """A rough search on each of these folds."""
    task = partial(_searched_fold, criterion.portable(), others)
    for fold, sketch in zip(others, in_order(task, range(len(others)), context), strict=True):
        judge = _on_fold(criterion, fold, context.budget)
        fit = sketch.fit(judge.setup.objective(1))
        assert isinstance(fit, Posterior)
        yield _Fold(judge, fit)


def _searched_fold(
    criterion: Evidence, others: list[Problem], number: int, context: Context
) -> Sketch:
    inner = context.nested(_FOLDS_SHARE)
    judge = _on_fold(criterion, others[number], inner.budget)
    return Sketch.of(tentatively(rough_approximation(judge, inner)).best)


def _on_fold(criterion: Evidence, fold: Problem, budget: Budget) -> Evidence:
    setup, data = criterion.setup, scaled(fold.fitted, criterion.setup.scaling)
    metric = EntryMetric(data, setup.request.linear)
    own = replace(setup, problem=fold, data=data, metric=metric, budget=budget)
    return replace(criterion, setup=own)


def one_by_one(
    fit: Posterior, model: Model, samples: Samples, scaling: Scaling
) -> tuple[Predictions, Array]:
    """What `model` would predict at each of the fitted `samples` without it, and its variance."""
    rows, misses, variances = left_out(fit)
    samples = subset(samples, np.isin(np.arange(len(samples)), rows))
    mixing = scaling.output_map * scaling.output_scale[:, None]
    values = model._values(samples.points) - (misses - fit.residual.values[rows]) @ mixing.T
    return Predictions(samples, values), np.sum(mixing @ variances * mixing, axis=2)


def _predictor(fit: Fit, stream: Stream | None, model: Model, setup: Setup) -> Predictor:
    samples, counts = setup.problem.everything, residuals_of(fit).counts[:, 0]
    own = Predictions(samples, model._values(samples.points))
    used = 0.0 if stream else leverages(fit)[:, 0].sum()
    noise = rms(own.residuals) ** 2 * counts.sum() / max(counts.sum() - used, 1)
    growth = stream.growth if stream else 1.0
    predictor = replace(
        Predictor.at(model, samples.points, noise), count=round(len(samples) * growth)
    )
    if not affordable(fit):
        return predictor
    return replace(predictor, posterior=(Linearised(fit, growth), setup.scaling_of(fit)))
