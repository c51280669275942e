"""The search for an inexact model: its rank, its kind of branch, and each output's noise."""

from dataclasses import replace

import numpy as np

from unbraid.model.basis import TAME_DEGREE, PolynomialBasis
from unbraid.search.context import Context
from unbraid.search.driver import Stage, State, offer, tentatively
from unbraid.search.stepwise import PATIENCE, forward_selection, perturbation
from unbraid.static.criterion import Accuracy
from unbraid.static.degrees import lowest_degrees
from unbraid.static.noisy import smoothing
from unbraid.static.noisy.criterion import likelihood_for
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.noise import EstimatedNoise
from unbraid.static.setup import Setup
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective
from unbraid.varpro.residuals import Residuals

# Outputs get weights of their own if their variances differ by the first factor, and if no output's
# squared error then grows by the second.
_UNEQUAL, _SACRIFICE = 2.0, 1.2
# High powers replace splines only if the function is plainly a polynomial, by this factor in error.
_PLAINLY = 30.0


def approximation(accuracy: Accuracy, context: Context, start: Fit | None = None) -> Stage[Fit]:
    criterion = likelihood_for(accuracy)
    family = NoisyFamily(criterion, context)
    fit = start or moves.empty(_first_basis(accuracy.setup))
    if fit.objective.basis.size == 0:
        return State.at(accuracy, context.budget, fit)
    fit = family.settled(criterion.noise_model.reweighted(fit))
    yield (state := State.at(criterion, context.budget, fit))

    state = yield from _grown(state, family)
    splines = state.best
    if (state := (yield from _as_polynomials(state, family))).best is not splines:
        state = yield from _grown(state, family)
    state = yield from _perturbed(state, family)
    state, family = _with_own_noise(state, family)
    yield state

    with context.budget.extended():
        state = yield from _as_polynomials(state, family)
        state = yield from _as_lines(state, family)
        return state.taking(_finished(state.best, family))


def _first_basis(setup: Setup) -> Objective:
    """Splines come first wherever they are allowed, since they can stand in for any polynomial."""
    request, rank = setup.request, setup.request.rank or 1
    degrees = range(smoothing.FIRST_DEGREE, request.linear, -1)
    degree = next((d for d in degrees if setup.determined(rank, d)), 1 + request.linear)
    objective = setup.objective(setup.degree or degree)
    free = request.basis == "auto" and not setup.degree
    if request.basis == "spline" or (free and setup.determined(rank, smoothing.FIRST_SIZE - 1)):
        return objective.with_basis(smoothing.first_splines(objective.basis.lowest))
    return objective


def _grown(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    patience = PATIENCE * (1 if family.criterion.setup.request.tol is None else 2)
    state = yield from forward_selection(state, family.grow, patience=patience)
    return (yield from offer(state, [family.settled(state.best)]))


def _perturbed(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    margin = 2 * family.criterion.noise_model.penalty(state.best)
    return perturbation(state, family.perturb, margin=margin, share=1 / 2)


def _as_polynomials(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    """Offers polynomials along the splines' directions, if they are allowed."""
    fit, criterion = state.best, family.criterion
    if not fit.has_splines or criterion.setup.request.basis == "spline" or fit.rank == 0:
        return state
    other = family.settled(family.as_polynomials(fit))
    plain = _PLAINLY * criterion.error(other) < criterion.error(fit) or criterion.exact(other)
    return (yield from offer(state, [other] * (other.degree <= TAME_DEGREE or plain)))


def _as_lines(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    """Offers linear models of low rank. Few samples of many inputs may support no more."""
    fit, criterion, request = state.best, family.criterion, family.criterion.setup.request
    if request.linear or request.basis == "spline" or criterion.sufficient(fit):
        return state
    objective = fit.objective.with_basis(PolynomialBasis(1, lowest=1))
    slopes = EntryMetric(objective.data, linear=True).affine(objective.observed)[:, 1:]
    W, _, V = np.linalg.svd(slopes, full_matrices=False)
    for rank in range(1, min(len(V), fit.rank + (not criterion.fixed), request.most or len(V)) + 1):
        if criterion.better(line := Fit(objective, V[:rank].T, W[:, :rank]), state.best):
            yield (state := state.taking(line))
    return state


def _with_own_noise(state: State[Fit], family: NoisyFamily) -> tuple[State[Fit], NoisyFamily]:
    """Searches again with a variance for each output, unless that gives one up for another."""
    pooled, before = family.criterion.noise_model, Residuals(state.best).squares[:, 0]
    alike = before.max() <= _UNEQUAL * before.min()
    if alike or not isinstance(pooled, EstimatedNoise) or family.criterion.sufficient(state.best):
        return state, family
    criterion = replace(family.criterion, noise_model=replace(pooled, pooled=False))
    own = replace(family, criterion=criterion)
    other = state.judged_by(criterion).taking(own.settled(state.best))
    other = tentatively(_perturbed(tentatively(_grown(other, own)), own))
    harmless = np.all(Residuals(other.best).squares[:, 0] <= _SACRIFICE * before)
    return (other, own) if harmless else (state, family)


def _finished(fit: Fit, family: NoisyFamily) -> Fit:
    """The fit with its smoothing settled, or with each polynomial at its lowest degree."""
    criterion, noise = family.criterion, family.criterion.noise_model
    if fit.degree == 1:
        return fit
    final = family.settled(fit, final=True)
    if fit.has_splines:
        return fit if criterion.sufficient(fit) > criterion.sufficient(final) else final
    fit = criterion.preferred(fit, final)
    if criterion.exact(fit) or criterion.degenerate(fit):
        return fit
    return lowest_degrees(fit, criterion, noise.penalty(fit) * noise.unit_variance(fit))
