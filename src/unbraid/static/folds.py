"""Cross-validation of the whole search, for a table with few points or few groups of rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, join_samples, normalised_weights
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array
from unbraid.problem.definition import Problem
from unbraid.problem.holdout import group_count, other_folds
from unbraid.problem.scaling import apply_scaling
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.search.driver import run_tentatively
from unbraid.search.parallel import map_in_order
from unbraid.static.noisy import plane
from unbraid.static.noisy.criterion import LogEvidence
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.recipe import ROUGH_SHARE, rough_approximation
from unbraid.static.setup import Setup
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.sketch import Sketch
from unbraid.verdict.outcome import Unseen

# Folds are added until so many points have been held out: the first number if the model has under
# half the error of a linear fit, the second if it still beats that fit clearly, and else the third.
_HELD_OUT_TARGETS = 20, 30, 100
# A lead of less than this factor, on a few tens of points, may well be luck.
_CLEAR_LEAD = 1.1
# A search has failed if another fits its own points this many times better, parameters allowed for.
_FAILURE_RATIO = 1.5


class Predictions(NamedTuple):
    """A model's values at samples that it had not seen."""

    samples: Samples
    values: Array

    def join(self, other: "Predictions") -> "Predictions":
        """Return these predictions followed by the other's."""
        return Predictions(
            join_samples(self.samples, other.samples), np.vstack([self.values, other.values])
        )

    def relative_to(self, model: StaticModel, *, is_leave_one_out: bool) -> Unseen:
        """Return these predictions as changes to the values of a model that saw the samples."""
        changes = self.values - model.values_at(self.samples.points)
        return Unseen(replace_fields(self.samples, jacobians=None), changes, is_leave_one_out)

    @property
    def weight_roots(self) -> Array:
        """Return the square root of each sample's weight, scaled to a mean square of 1."""
        return np.sqrt(normalised_weights(self.samples) * len(self.samples))

    def relative_errors(self, setup: Setup) -> Array:
        """Return the weighted errors (K, n) in the user's units, over each output's spread."""
        return setup.problem.misses(self.values, self.samples.values) * self.weight_roots

    @property
    def residuals(self) -> Array:
        """Return the weighted residuals (K, n) on the model's own scales."""
        return (self.samples.values - self.values) * self.weight_roots


class Fold(NamedTuple):
    """A fit to all but some points, and its criterion, whose setup holds those points out."""

    criterion: LogEvidence
    fit: Posterior

    @property
    def predictions(self) -> Predictions:
        """Return the fit's predictions at the fold's held-out points."""
        held = self.criterion.setup.problem.held_out
        return Predictions(held, self.criterion.setup.model(self.fit).values_at(held.points))

    def restarted_if_failed(self, final: Posterior, context: Context) -> "Fold":
        """Return the fold, refitted from `final` if its own search has plainly failed.

        The answer is the best of all the folds' fits, so it does not share such a failure.
        """
        setup, fit = self.criterion.setup, self.fit
        if fit.unweighted_error > _FAILURE_RATIO * final.unweighted_error:
            family = NoisyFamily(self.criterion, context)
            again = family.settled(final.on(setup.data, context.budget))
            margin = 2 * np.log(_FAILURE_RATIO) * fit.objective.equations
            fit = again if self.criterion.is_better(again, fit, margin) else fit
        return self._replace(fit=fit)


def linear_predictions(held: Predictions, splits: list[Problem]) -> Predictions:
    """Return a linear fit's predictions at the samples of `held`, from the folds in `splits`."""
    values = [plane.predict_with_plane(part.fitted, part.held_out.points) for part in splits]
    return Predictions(held.samples, np.vstack(values))


def cross_validation(criterion: LogEvidence, held: Predictions, context: Context) -> list[Fold]:
    """Return further folds of a small table, each with the model that a search finds on it.

    Folds are added only until enough points have been held out, so there may be none. The closer a
    linear fit comes, the more points it takes to tell which is better.
    """
    setup, folds = criterion.setup, list[Fold]()
    # A group of several rows says more than one point does, but not much more.
    worth = 2 if held.samples.grouping else 1
    points_per_fold = min(len(held.samples), group_count(held.samples) * worth)
    if points_per_fold >= _HELD_OUT_TARGETS[-1]:
        return folds
    waiting, splits = other_folds(setup.problem), [setup.problem]
    while True:
        model_error, linear_error = (
            np.linalg.norm(p.relative_errors(setup))
            for p in (held, linear_predictions(held, splits))
        )
        closeness = sum(int(lead * model_error > linear_error) for lead in (2, _CLEAR_LEAD))
        wanted = max(math.ceil(_HELD_OUT_TARGETS[closeness] / points_per_fold) - len(splits), 0)
        if not (next_splits := [*islice(waiting, wanted)]):
            return folds
        new_folds = [*_search_folds(criterion, next_splits, context)]
        held = reduce(Predictions.join, (fold.predictions for fold in new_folds), held)
        folds, splits = folds + new_folds, splits + next_splits


def _search_folds(
    criterion: LogEvidence, splits: list[Problem], context: Context
) -> Iterator[Fold]:
    """Yield each of the `splits` of the rows with the fit that a rough search finds on it."""
    task = partial(_search_fold, criterion.portable(), splits)
    for fold, sketch in zip(splits, map_in_order(task, range(len(splits)), context), strict=True):
        fold_criterion = _criterion_for_fold(criterion, fold, context.budget)
        fit = sketch.fit(fold_criterion.setup.objective(1))
        assert isinstance(fit, Posterior)
        yield Fold(fold_criterion, fit)


def _search_fold(
    criterion: LogEvidence, splits: list[Problem], number: int, context: Context
) -> Sketch:
    """Run a rough search on one fold, and return its fit in a form that a worker can send."""
    inner = context.nested(ROUGH_SHARE)
    fold_criterion = _criterion_for_fold(criterion, splits[number], inner.budget)
    return Sketch.of(run_tentatively(rough_approximation(fold_criterion, inner)).best)


def _criterion_for_fold(criterion: LogEvidence, fold: Problem, budget: Budget) -> LogEvidence:
    """Return the criterion for another split of the rows, with the scaling unchanged."""
    setup, data = criterion.setup, apply_scaling(fold.fitted, criterion.setup.scaling)
    metric = EntryMetric(data, setup.request.linear)
    setup = replace(setup, problem=fold, data=data, metric=metric, budget=budget)
    return replace(criterion, setup=setup)
