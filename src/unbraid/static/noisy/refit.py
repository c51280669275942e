"""The last step for an inexact model: once it has been checked, fit it to all the points."""

from typing import NamedTuple

from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.problem.scaling import scaled
from unbraid.static.noisy import smoothing
from unbraid.static.noisy.criterion import Likelihood
from unbraid.varpro.descent import regularised_descent
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.stream import Stream, fitted_to_the_bulk, reach

_STEPS, _PROGRESS = 12, 1e-6
# Knots that reach this near, relatively, to a branch's last argument were meant to cover them all.
_COVERING = 0.01


class Refit(NamedTuple):
    fit: Fit
    variance: float  # the squared error that one free parameter takes out of pure noise
    stream: Stream | None  # the rest of a large table, of which `fit` holds only a portion


def refitted(answer: Fit, criterion: Likelihood) -> Refit:
    """The rank, the degrees and the numbers of knots stay as they were chosen."""
    setup, noise, basis = criterion.setup, criterion.noise_model, answer.objective.basis
    problem, scaling = setup.problem, setup.scaling
    data = setup.data if problem.whole_box else scaled(problem.everything, scaling)
    data = data.values_only if answer.objective.data.J is None else data
    fit = Fit(Objective(data, basis, setup.budget), answer.V, answer.W, answer.layout)
    if fit.has_splines:
        spans, X = answer.layout.spans, answer.X
        margin = _COVERING * (spans[1] - spans[0])
        covering = (spans[0] - margin <= X.min(axis=0)) & (X.max(axis=0) <= spans[1] + margin)
        whole = fit.X if problem.bulk is None else reach(fit, problem, scaling)
        spans = spans + covering * (basis.layout(whole).spans - spans)
        fit = Fit(fit.objective, fit.V, fit.W, fit.layout._replace(spans=spans))
    # A second round mostly lets the smoothing settle, and a large fit does without it.
    for _ in range(2 if fit.has_splines or fit.unknowns <= DENSE_LIMIT else 1):
        fit = noise.reweighted(fit)
        if fit.rank:
            fit = smoothing.smoothed(fit, noise) if fit.has_splines else fit
            fit = regularised_descent(fit, _STEPS, _PROGRESS)
    stream = None if problem.bulk is None else fitted_to_the_bulk(fit, problem, scaling)
    return Refit(stream.fit if stream else fit, noise.unit_variance(fit), stream)
