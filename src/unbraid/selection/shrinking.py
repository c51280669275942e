"""Smaller versions of a one-layer model, by backward elimination of its branches.

The fit is resumed where its search ended. After each removal it is refitted with its priors, and
its branches are then coarsened. Leave-one-out residuals tell how much error that adds. They take
the search's choices as given, so they are never used to lower the error that was stated before.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import subset
from unbraid.model.coarsening import coarser_models
from unbraid.model.model import Model
from unbraid.model.parallel import add_parallel_splines
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, rms
from unbraid.search.context import Context
from unbraid.selection.criterion import Entrant
from unbraid.selection.ordering import in_order_of_effect
from unbraid.static.appraisal import leave_one_out_predictions, uncalibrated_predictor
from unbraid.static.criterion import accuracy_of
from unbraid.static.folds import Predictions
from unbraid.static.noisy import starts
from unbraid.static.noisy.criterion import evidence_criterion
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.setup import Setup
from unbraid.tabular.levels import with_error_between
from unbraid.varpro import moves
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.bayes.predictive import has_affordable_covariance
from unbraid.varpro.fit import Fit
from unbraid.varpro.stream import Stream, fit_whole_table
from unbraid.verdict.result import Result
from unbraid.verdict.terms import ERROR_FLOOR, Status
from unbraid.verdict.uncertainty import MAX_UNKNOWNS, Uncertainty

# Once the error has grown by this factor, a third of the branches go at each step.
_FAR_WORSE = 1.5


@dataclass(frozen=True, eq=False)
class _Reduction:
    """A fit on the way down, with its predictions at rows that are left out one at a time."""

    fit: Posterior
    setup: Setup
    stream: Stream | None = None  # the rest of a large table, if that was fitted too

    @cached_property
    def model(self) -> Model:
        """Return the fit in the user's units, with any parallel splines added up."""
        model, samples = self.setup.model(self.fit, self.stream), self.setup.problem.all_samples
        noise = rms(Predictions(samples, model.values_at(samples.points)).residuals)
        return add_parallel_splines(model, samples.points, noise / 5)

    @cached_property
    def left_out(self) -> tuple[Predictions, Array]:
        """Return the leave-one-out predictions, and the model's variances at them."""
        fit, samples = self.fit, self.setup.problem.all_samples
        if has_affordable_covariance(fit):
            return leave_one_out_predictions(fit, self.model, samples, self.setup.scaling)
        # As in generalised cross-validation, every row is given the mean leverage.
        samples = subset(samples, np.arange(len(samples)) < len(fit.X))
        spare = max(1 - fit.effective_parameters / fit.objective.equations, 0.1)
        residuals = (samples.values - self.model.values_at(samples.points)) / spare
        return Predictions(samples, samples.values - residuals), np.zeros(1)

    @cached_property
    def error(self) -> Array:
        """Return the relative leave-one-out error (n,)."""
        return rms(self.left_out[0].relative_errors(self.setup))

    def coarser(self) -> Iterator[tuple[Model, Array]]:
        """Yield ever smaller models, each with its leave-one-out error.

        The fine model is the posterior mean, so a distance from it adds to the error in quadrature.
        """
        rows, misses = self.left_out[0], self.setup.problem.misses
        U, roots = rows.samples.points, rows.weight_roots
        fine, unit = self.model.values_at(U), np.maximum(self.error, ERROR_FLOOR)

        def distance(change: Array) -> Array:
            return rms(misses(fine + change, fine) * roots)

        def loss(change: Array) -> float:
            return float(np.sum((distance(change) / unit) ** 2))

        for model in coarser_models(self.model, U, loss):
            yield model, np.hypot(self.error, distance(model.values_at(U) - fine))


def smaller_models(result: Result, context: Context) -> Iterator[Entrant]:
    """Yield models with fewer parameters than that of a result, if it has kept its search."""
    state, reductions = result.provenance.search, list[_Reduction]()
    if state is None or not state.best.rank:
        return
    criterion = evidence_criterion(accuracy_of(state))
    family = NoisyFamily(criterion, context)
    with context.budget.stoppable():
        reductions.append(
            _Reduction(_with_priors(state.best, accuracy_of(state).setup, family), criterion.setup)
        )
        while (last := reductions[-1]).fit.rank > 1:
            is_far = bool((last.error > _FAR_WORSE * reductions[0].error).any())
            count = max(last.fit.rank // 3, 1) if is_far or context.budget.exhausted else 1
            reductions.append(
                _Reduction(_without_branches(last.fit, count, family), criterion.setup)
            )
    if not (reductions := [reduction for reduction in reductions if reduction.fit.rank]):
        return
    least = np.min([reduction.error for reduction in reductions], axis=0)
    least = least if isinstance(state.best, Posterior) else np.minimum(least, result.error)
    for reduction in reductions:
        for model, left_out in reduction.coarser():
            if model.n_parameters < result.model.n_parameters:
                error = np.sqrt(result.error**2 + left_out**2 - least**2)
                conclude = partial(_conclude, result, reduction, model, error)
                yield Entrant(_on_scales(model, result), error, Status.APPROXIMATE, conclude)


def _with_priors(fit: Fit, setup: Setup, family: NoisyFamily) -> Posterior:
    """Return the fit on the family's budget, refitted with priors if it has none."""
    if isinstance(fit, Posterior):
        return fit.on(fit.objective.data, family.context.budget)
    # A linear fit that replaced the search's answer is in coordinates of its own.
    setup = setup if setup.whitened else Setup.of(setup.problem, setup.request, setup.budget)
    V, W = family.criterion.setup.scaling.taken_from(setup.scaling, fit.V, fit.W)
    return family.settled(family.with_directions(family.empty(), V, W))


def _without_branches(fit: Posterior, count: int, family: NoisyFamily) -> Posterior:
    """Return the best refit after the weakest branches are dropped, or two alike are merged."""
    smaller: Fit = family.settled(moves.keep_strongest_branches(fit, fit.rank - count))
    merged = starts.merge_similar_branches(fit) if count == 1 else ()
    best = reduce(family.criterion.better_of, (family.settled(m, smaller) for m in merged), smaller)
    assert isinstance(best, Posterior)
    return family.drop_doubtful_entries(best)


def _on_scales(model: Model, like: Result) -> Model | ScaledModel:
    return ScaledModel(model, like.model.scales) if like.model.scales else model


def _conclude(old: Result, reduction: _Reduction, model: Model, error: Array) -> Result:
    """Return the result for a smaller model, with its own intervals and standard errors."""
    setup, problem, evidence = reduction.setup, reduction.setup.problem, old.provenance
    if problem.bulk is not None:
        stream, size = fit_whole_table(reduction.fit, problem, setup.scaling), model.n_parameters
        assert isinstance(stream.fit, Posterior)
        reduction = _Reduction(stream.fit, setup, stream)
        model = next(each for each, _ in reduction.coarser() if each.n_parameters <= size)
    fit, (rows, variances) = reduction.fit, reduction.left_out
    U = rows.samples.points
    rows = rows._replace(values=rows.values + model.values_at(U) - reduction.model.values_at(U))
    predictor, uncertainty, unseen = None, None, evidence.unseen
    if unseen is None or unseen.is_leave_one_out:
        unseen = rows.relative_to(model, is_leave_one_out=True)
    if problem.polynomial is None:
        # The intervals keep their allowance for what leave-one-out residuals hide.
        held_out = rms(rows.residuals) * (evidence.predictor.factor if evidence.predictor else 1)
        predictor = uncalibrated_predictor(fit, reduction.stream, model, setup)
        predictor = predictor.calibrated(rows.residuals, variances, held_out)
        if model.rank == fit.rank and fit.unknowns <= MAX_UNKNOWNS:
            uncertainty = Uncertainty(fit, reduction.stream, model, setup.scaling)
    result = replace_fields(
        old,
        model=_on_scales(model, old),
        status=Status.APPROXIMATE,
        error=error,
        uncertainty=uncertainty,
        typed_notes=tuple(n for n in old.typed_notes if n.explains is not Status.DEGENERATE),
        provenance=replace(
            evidence, predictor=predictor, unseen=unseen, rational=None, within_noise=False
        ),
    )
    if (levels := evidence.levels) is not None:
        at_levels = np.sqrt(np.abs(levels.at_levels**2 + error**2 - old.error**2))
        result = with_error_between(result, levels._replace(at_levels=at_levels, between=error))
    return in_order_of_effect(result)
