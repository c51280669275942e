"""The notes of a static result: why it is not exact, and what to do about that."""

from itertools import compress

from unbraid.functions.text import listing
from unbraid.numerics.linalg import nonzero, rms, unit_columns
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.criterion import evidence_for
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.verdict import status
from unbraid.verdict.terms import Status, Trial

# A bias is worth a note if it makes up this share of the mean misfit, and this share of the slopes.
_CLEAR_SHARE, _CLEAR_SIZE = 0.9, 0.02


def degenerate(fit: Fit) -> str:
    advice = "A higher rank usually gives a sound model, and so may a looser tol."
    return f"{status.cancelling('branches', fit.cancellation)} {advice}"


def why_inexact(fit: Fit, bound: int, accuracy: Accuracy) -> list[str]:
    notes, setup = [], accuracy.setup
    request, needed = setup.request, setup.tensors.exact_degree
    if accuracy.within_noise(fit):
        notes.append(
            "The coefficients seem to be rounded, and the error is no more than that explains. "
            "If they are exact, give a small tol."
        )
    if needed is not None and request.basis != "spline" and fit.degree < needed and fit.rank:
        notes.append(f"An exact model needs branches of degree {needed}.")
    if fit.rank < bound:
        notes.append(f"An exact model needs at least {bound} branches.")
    if fit.rank == request.max_rank and not accuracy.sufficient(fit):
        notes.append(f"The search ended at max_rank = {request.max_rank}.")
    return notes + [status.OUT_OF_WORK] * setup.budget.exhausted


def on_the_answer(answer: Trial, problem: Problem, request: Request) -> list[str]:
    notes = []
    if answer.status is Status.EXACT and request.rank not in (None, answer.rank):
        notes.append(f"Rank {request.rank} was more than needed: {answer.rank} is enough.")
    if answer.status is Status.APPROXIMATE and validation.too_coarse(problem):
        notes.append(
            "The data vary little beside their level, so rounding alone leaves an error near "
            f"{problem.rounding:.0e}. Centre the inputs and the outputs to do better."
        )
    return notes + validation.on_inputs(problem)


def biases(fit: Fit, setup: Setup) -> list[str]:
    """Names the outputs whose gradients are clearly off by a steady amount."""
    metric = fit.objective.metric
    if not isinstance(metric, EntryMetric) or metric.biases is None:
        return []
    sizes = rms(metric.bias_of(fit.residual).T) / nonzero(
        rms(fit.objective.squares[:, 1:].T ** 0.5)
    )
    clear = (metric.bias_shares.mean(axis=1) > _CLEAR_SHARE) & (
        sizes * len(fit.X) ** 0.5 > _CLEAR_SIZE
    )
    names = [
        *compress(
            setup.problem.fitted.outputs,
            unit_columns(setup.scaling_of(fit).output_map.T).T ** 2 @ clear > 0.5,
        )
    ]
    if not names:
        return []
    return [f"The gradients of {listing(names)} have a steady bias, which the fit allows for."]


def unexplained(fit: Fit, accuracy: Accuracy) -> list[str]:
    if accuracy.setup.problem.covariance is None:
        return []
    noise = evidence_for(accuracy).noise_model
    if not isinstance(noise, KnownNoise) or noise.explains(fit):
        return []
    return [
        f"The covariance does not explain the misfit: chi-square is {noise.chi_square(fit):.3g}, "
        f"where about {noise.spare(fit)} is expected. The model has too few branches or the "
        "covariance is too small, and so are the standard errors."
    ]


def tails(error: float) -> str:
    return (
        f"Rare new points past the ends of the branches may raise the error to about {error:.0e}. "
        "Check them with model.outside, or sample nearer the corners."
    )
