"""The search for an inexact model: its rank, its zeros, its kind of branch, and the noise."""

from dataclasses import replace

import numpy as np

from unbraid.model.basis import TAME_DEGREE
from unbraid.model.model import Model
from unbraid.search.context import Context
from unbraid.search.driver import Stage, State, offer, tentatively
from unbraid.search.stepwise import (
    PATIENCE,
    backward_elimination,
    forward_selection,
    perturbation,
)
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy.criterion import evidence_for
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.noise import EstimatedNoise
from unbraid.varpro.fit import Fit
from unbraid.varpro.residuals import residuals_of

# Growth goes on for this gain for each equation, which is 1% of the error. Perturbation begins
# again only after a gain of the second in all.
_PROGRESS, _RENEWAL = 0.02, 10.0
# Beyond this share of the budget, nothing is tried on the mere chance that it gains.
_EXPLORING = 0.08
# Outputs get weights of their own if their variances differ by the first factor, and if no output's
# squared error then grows by the second.
_UNEQUAL, _SACRIFICE = 2.0, 1.2
# High powers replace splines only if the function is plainly a polynomial, by this factor in error.
# Low ones may, unless their error is larger by the second.
_PLAINLY, _FARTHEST = 30.0, 3.0


def rough_approximation(
    accuracy: Accuracy, context: Context, like: Model | None = None
) -> Stage[Fit]:
    """A short forward selection: from nothing, or from the directions of a model."""
    if _only_linear(accuracy):
        return State.at(accuracy, context.budget, accuracy.setup.affine())
    family = NoisyFamily(evidence_for(accuracy), context)
    yield (state := State.at(family.criterion, context.budget, empty := family.empty()))
    if like is not None and like.rank and empty.objective.U.size and empty.objective.n:
        V, W = family.criterion.setup.scaling.of_model(like.V, like.W)
        state = yield from offer(state, [family.settled(family.along(empty, V, W))])
    return (yield from _grown(state, family, patience=1))


def approximation(accuracy: Accuracy, context: Context, start: Fit | None = None) -> Stage[Fit]:
    """The whole search, from nothing or from the directions of a fit without priors."""
    family = NoisyFamily(evidence_for(accuracy), context)
    if _only_linear(accuracy):
        return State.at(accuracy, context.budget, accuracy.setup.affine())
    yield (state := State.at(family.criterion, context.budget, empty := family.empty()))
    if start is not None:
        V, W = family.criterion.setup.scaling.taken_from(
            accuracy.setup.tensors.scaling, start.V, start.W
        )
        state = yield from offer(state, [family.settled(family.along(empty, V, W))])

    state = yield from _grown(state, family)
    splines = state.best
    if (state := (yield from _as_polynomials(state, family))).best is not splines:
        state = yield from _grown(state, family)
    state = yield from _perturbed(state, family)
    state, family = _with_own_noise(state, family)
    yield state
    with context.budget.extended():
        state = yield from backward_elimination(state, family.prune)
        if state.best is not splines:
            state = yield from _as_polynomials(state, family)
    return state


def _only_linear(accuracy: Accuracy) -> bool:
    """Whether branches of the allowed degree could add nothing to the linear term."""
    return (accuracy.setup.degree or np.inf) <= accuracy.setup.request.linear


def _grown(state: State[Fit], family: NoisyFamily, patience: int = PATIENCE) -> Stage[Fit]:
    """Add smooth branches, and then seek short features, for as long as those gain."""
    request, margin = family.criterion.setup.request, _PROGRESS * state.best.objective.equations
    patience, share = (patience, _EXPLORING) if request.unaided else (2 * PATIENCE, 1.0)
    while True:
        state = yield from forward_selection(
            state, family.grow, patience=patience, margin=margin, share=share
        )
        smooth = state.best
        state = yield from offer(state, family.shorten(smooth))
        if not state.criterion.better(state.best, smooth, max(margin, _RENEWAL)):
            return state
        # Smooth branches may have stood in for a part of the feature.
        state = yield from backward_elimination(state, family.prune)


def _perturbed(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    # A given rank has no spare branches with which to get past a false minimum.
    share = 1 / 2 if family.criterion.fixed else _EXPLORING
    margin = max(_RENEWAL, family.pace.alike * state.best.objective.equations)
    return perturbation(state, family.perturb, margin=margin, share=share)


def _as_polynomials(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    """Offers polynomials along the splines' directions, if they are allowed."""
    fit, criterion = state.best, family.criterion
    if not fit.has_splines or criterion.setup.request.basis == "spline" or fit.rank == 0:
        return state
    other = family.as_polynomials(fit)
    plain = _PLAINLY * criterion.error(other) < criterion.error(fit) or criterion.exact(other)
    # Columns that a polynomial matches to the last digit must not make up for all the others.
    close = criterion.error(other) < _FARTHEST * criterion.error(fit)
    tame = close and other.layout.kernels.max(initial=0) <= TAME_DEGREE
    return (yield from offer(state, [other] * bool(tame or plain)))


def _with_own_noise(state: State[Fit], family: NoisyFamily) -> tuple[State[Fit], NoisyFamily]:
    """Searches again with more variances, unless that gives up one output for another."""
    pooled, left = family.criterion.noise_model, residuals_of(state.best)
    if not (isinstance(pooled, EstimatedNoise) and pooled.pooled):
        return state, family
    before, used = left.squares[:, 0], np.count_nonzero(state.best.V, axis=1) > 0
    alike = before.max() <= _UNEQUAL * before.min() and not left.has_noisy_columns(used)
    if alike or family.criterion.sufficient(state.best):
        return state, family
    criterion = replace(family.criterion, noise_model=replace(pooled, pooled=False))
    own = replace(family, criterion=criterion)
    other = state.judged_by(criterion).taking(own.settled(own.updated(state.best)))
    other = tentatively(_perturbed(tentatively(_grown(other, own)), own))
    harmless = np.all(residuals_of(other.best).squares[:, 0] <= _SACRIFICE * before)
    return (other, own) if harmless else (state, family)
