"""Decides which notes a static result gets: why it is not exact, and what its fit revealed."""

from itertools import compress

from unbraid.numerics.linalg import rms, safe_divisor, unit_columns
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.criterion import evidence_criterion
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.verdict.doubts import notes_on_inputs
from unbraid.verdict.notes import Note, static
from unbraid.verdict.notes.status import OutOfWork
from unbraid.verdict.terms import Status, Trial

# A bias is worth a note if it makes up this share of the mean misfit, and this share of the slopes.
_CLEAR_SHARE, _CLEAR_SIZE = 0.9, 0.02


def why_inexact(fit: Fit, bound: int, accuracy: Accuracy) -> list[Note]:
    """Return the known causes of a fit's error. An exact model has at least `bound` branches."""
    notes, setup = list[Note](), accuracy.setup
    request, needed = setup.request, setup.tensors.exact_degree
    if accuracy.within_noise(fit):
        notes.append(static.RoundedCoefficients())
    if needed is not None and request.allows_polynomials and fit.degree < needed and fit.rank:
        notes.append(static.DegreeTooLow(needed))
    if fit.rank < bound:
        notes.append(static.RankTooLow(bound))
    if fit.rank == request.max_rank and not accuracy.is_sufficient(fit):
        notes.append(static.ReachedMaxRank(fit.rank))
    if setup.budget.exhausted:
        advice = " To fit more branches, give rank (--rank)." if request.rank is None else ""
        notes.append(OutOfWork(advice))
    return notes


def notes_on_request(answer: Trial, problem: Problem, request: Request) -> list[Note]:
    """Return notes on what the user gave: a rank not needed, coarse data or odd inputs."""
    notes: list[Note] = []
    if answer.status is Status.EXACT and request.rank is not None and request.rank != answer.rank:
        notes.append(static.SpareRank(request.rank, answer.rank))
    if answer.status is Status.APPROXIMATE and validation.is_too_coarse(problem):
        notes.append(static.CoarseData(problem.rounding))
    return notes + notes_on_inputs(problem)


def notes_on_bias(fit: Fit, setup: Setup) -> list[Note]:
    """Return a note on the outputs, if any, whose gradients are clearly off by a steady amount."""
    metric = fit.objective.metric
    if not isinstance(metric, EntryMetric) or metric.biases is None:
        return []
    slopes = safe_divisor(rms(fit.objective.squares[:, 1:].T ** 0.5))
    sizes = rms(metric.bias_of(fit.residual).T) / slopes * len(fit.X) ** 0.5
    is_clear = (metric.bias_shares.mean(axis=1) > _CLEAR_SHARE) & (sizes > _CLEAR_SIZE)
    # The fit's outputs are mixtures of the user's.
    shares = unit_columns(setup.scaling_of(fit).output_map.T).T ** 2 @ is_clear
    names = tuple(compress(setup.problem.fitted.outputs, shares > 0.5))
    return [static.BiasedGradients(names)] if names else []


def notes_on_covariance(fit: Fit, accuracy: Accuracy) -> list[Note]:
    """Return a note if the misfit is larger than the coefficients' given covariance explains."""
    if accuracy.setup.problem.covariance is None:
        return []
    noise = evidence_criterion(accuracy).noise_model
    if not isinstance(noise, KnownNoise) or noise.explains(fit):
        return []
    return [static.UnexplainedMisfit(noise.chi_square(fit), noise.degrees_of_freedom(fit))]
