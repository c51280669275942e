"""Cross-validation of the whole search, for a table with few points or few groups of rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from unbraid.functions.samples import Samples, joined, shares
from unbraid.numerics.linalg import Array
from unbraid.problem.definition import Problem
from unbraid.problem.holdout import folds, group_count
from unbraid.problem.scaling import scaled
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.search.driver import tentatively
from unbraid.search.parallel import in_order
from unbraid.static.noisy import plane
from unbraid.static.noisy.criterion import LogEvidence
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.recipe import rough_approximation
from unbraid.static.setup import Setup
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.sketch import Sketch

# Folds are added until so many points or groups have been held out: for a model with under half
# the error of a linear fit, for a better one than that fit, and for a worse one.
_CHECKED = 20, 30, 100
# The share of the budget for each.
_FOLDS_SHARE = 0.1
# A search has failed if another fits its own points this many times better, parameters allowed for.
_FAILED = 1.5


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


class Fold(NamedTuple):
    """A fit to all but some points, and its criterion, whose setup holds those out."""

    criterion: LogEvidence
    fit: Posterior

    @property
    def predictions(self) -> Predictions:
        """At the held-out points."""
        held = self.criterion.setup.problem.held_out
        return Predictions(held, self.criterion.setup.model(self.fit).values_at(held.points))

    def mended(self, final: Posterior, context: Context) -> "Fold":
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


def plane_on(held: Predictions, parts: list[Problem]) -> Predictions:
    values = [plane.predictions(part.fitted, part.held_out.points) for part in parts]
    return Predictions(held.samples, np.vstack(values))


def cross_validation(criterion: LogEvidence, held: Predictions, context: Context) -> list[Fold]:
    """Return the other folds of a small table, each with the model that a search finds on it.

    The closer a linear fit comes, the more points it takes to tell which is better.
    """
    setup, found = criterion.setup, list[Fold]()
    # A group of several rows says more than one point does, but not much more.
    each = min(len(held.samples), group_count(held.samples) * (2 if held.samples.grouping else 1))
    if each >= _CHECKED[-1]:
        return found
    waiting, parts = folds(setup.problem), [setup.problem]
    while True:
        own, line = (np.linalg.norm(p.misses(setup)) for p in (held, plane_on(held, parts)))
        closeness = int(2 * own > line) + int(own > line)
        wanted = max(math.ceil(_CHECKED[closeness] / each) - len(parts), 0)
        if not (more := [*islice(waiting, wanted)]):
            return found
        new = [*_searched(criterion, more, context)]
        held = reduce(Predictions.plus, (fold.predictions for fold in new), held)
        found, parts = found + new, parts + more


def _searched(criterion: LogEvidence, others: list[Problem], context: Context) -> Iterator[Fold]:
    """A rough search on each of these folds."""
    task = partial(_searched_fold, criterion.portable(), others)
    for fold, sketch in zip(others, in_order(task, range(len(others)), context), strict=True):
        judge = _on_fold(criterion, fold, context.budget)
        fit = sketch.fit(judge.setup.objective(1))
        assert isinstance(fit, Posterior)
        yield Fold(judge, fit)


def _searched_fold(
    criterion: LogEvidence, others: list[Problem], number: int, context: Context
) -> Sketch:
    inner = context.nested(_FOLDS_SHARE)
    judge = _on_fold(criterion, others[number], inner.budget)
    return Sketch.of(tentatively(rough_approximation(judge, inner)).best)


def _on_fold(criterion: LogEvidence, fold: Problem, budget: Budget) -> LogEvidence:
    setup, data = criterion.setup, scaled(fold.fitted, criterion.setup.scaling)
    metric = EntryMetric(data, setup.request.linear)
    own = replace(setup, problem=fold, data=data, metric=metric, budget=budget)
    return replace(criterion, setup=own)
