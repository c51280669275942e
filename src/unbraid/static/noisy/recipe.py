"""The search for an inexact model: its rank, its zeros, its kind of branch, and the noise."""

from dataclasses import replace

import numpy as np

from unbraid.model.basis import MAX_SAFE_DEGREE
from unbraid.model.model import Model
from unbraid.search.context import Context
from unbraid.search.driver import Stage, State, offer, run_tentatively
from unbraid.search.stepwise import (
    PATIENCE,
    backward_elimination,
    forward_selection,
    iterated_local_search,
)
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy.criterion import evidence_criterion
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.noise import EstimatedNoise
from unbraid.static.noisy.pace import BRISK
from unbraid.varpro.fit import Fit
from unbraid.varpro.residuals import residuals_of

# Growth and perturbation go on while they gain this for each equation, which is 1% of the error.
_PROGRESS = 0.02
# Beyond this share of the budget, nothing is tried on the mere chance that it gains.
_EXPLORATION_SHARE = 0.08
# The share of the budget for a rough search, as on one fold or without suspect rows.
ROUGH_SHARE = 0.1
# Outputs get weights of their own if their variances differ by the first factor, and if no output's
# squared error then grows by the second.
_UNEQUAL_VARIANCES, _MAX_WORSENING = 2.0, 1.2
# Polynomials of high degree may replace splines only if exact, or more accurate by this factor.
_HIGH_DEGREE_GAIN = 30.0


def rough_approximation(
    accuracy: Accuracy, context: Context, like: Model | None = None
) -> Stage[Fit]:
    """Run a short forward selection, or only refit the directions of `like` if it has any."""
    if _is_linear_term_enough(accuracy):
        return State.at(accuracy, context.budget, accuracy.setup.affine())
    family = NoisyFamily(evidence_criterion(accuracy), context)
    yield (state := State.at(family.criterion, context.budget, empty := family.empty()))
    if like is not None and like.rank and empty.objective.U.size and empty.objective.n:
        V, W = family.criterion.setup.scaling.from_user_units(like.V, like.W)
        return (yield from offer(state, [family.settled(family.with_directions(empty, V, W))]))
    return (yield from _grow(state, family, is_rough=True))


def refit_approximation(accuracy: Accuracy, context: Context, like: Model) -> Stage[Fit]:
    """Fit again from the directions of a model, and add branches only if more are asked for."""
    family = NoisyFamily(evidence_criterion(accuracy), context)
    yield (state := State.at(family.criterion, context.budget, empty := family.empty()))
    if not (like.rank and empty.objective.U.size and empty.objective.n):
        return (yield from search_approximation(accuracy, context))
    V, W = family.criterion.setup.scaling.from_user_units(like.V, like.W)
    yield (state := state.with_incumbent(family.settled(family.with_directions(empty, V, W))))
    state = yield from offer(state, family.shorten(state.best))
    if state.best.rank < family.criterion.most:
        state = yield from _grow(state, family)
    return (yield from _offer_polynomials(state, family))


def search_approximation(
    accuracy: Accuracy, context: Context, start: Fit | None = None
) -> Stage[Fit]:
    """Run the whole search, from no branches or from the directions of a fit without priors."""
    family = NoisyFamily(evidence_criterion(accuracy), context)
    if _is_linear_term_enough(accuracy):
        return State.at(accuracy, context.budget, accuracy.setup.affine())
    yield (state := State.at(family.criterion, context.budget, empty := family.empty()))
    if start is not None:
        V, W = family.criterion.setup.scaling.taken_from(
            accuracy.setup.tensors.scaling, start.V, start.W
        )
        state = yield from offer(state, [family.settled(family.with_directions(empty, V, W))])

    state = yield from _grow(state, family)
    splines = state.best
    if (state := (yield from _offer_polynomials(state, family))).best is not splines:
        state = yield from _grow(state, family)
    grown = state.best
    state = yield from _perturb(state, family)
    is_pruned = state.best is not grown and family.pace is BRISK
    state, family = _unpool_noise(state, family)
    yield state
    with context.budget.extend_to_finish():
        if not is_pruned:
            state = yield from backward_elimination(state, family.prune)
        if state.best is not splines:
            state = yield from _offer_polynomials(state, family)
    return state


def _is_linear_term_enough(accuracy: Accuracy) -> bool:
    return (accuracy.setup.degree or np.inf) < accuracy.setup.lowest_order


def _grow(state: State[Fit], family: NoisyFamily, *, is_rough: bool = False) -> Stage[Fit]:
    """Add smooth branches, and then seek short features, for as long as those gain."""
    request, margin = family.criterion.setup.request, _PROGRESS * state.best.objective.equations
    patience, share = 1 if is_rough else family.pace.growths, _EXPLORATION_SHARE
    if not request.is_open_ended:
        patience, share = 2 * PATIENCE, 1.0
    while True:
        state = yield from forward_selection(
            state, family.grow, patience=patience, margin=margin, share=share
        )
        smooth = state.best
        state = yield from offer(state, family.shorten(smooth))
        if not state.criterion.is_better(state.best, smooth, margin):
            return state
        # Smooth branches may have stood in for a part of the feature.
        state = yield from backward_elimination(state, family.prune)


def _perturb(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    """Replace some of the best fit's branches at random, for as long as that gains."""
    # A given rank has no spare branches with which to get past a false minimum.
    share = 1 / 2 if family.criterion.fixed else _EXPLORATION_SHARE
    margin = max(_PROGRESS, family.pace.idle_gain) * state.best.objective.equations
    return iterated_local_search(state, family.perturb, margin=margin, share=share)


def _offer_polynomials(state: State[Fit], family: NoisyFamily) -> Stage[Fit]:
    """Offer polynomial branches, if allowed, and of low degree, exact or far more accurate."""
    fit, criterion = state.best, family.criterion
    if fit.is_polynomial or not criterion.setup.request.allows_polynomials or fit.rank == 0:
        return state
    other = family.as_polynomials(fit)
    error, spline_error = criterion.error(other), criterion.error(fit)
    is_far_better = _HIGH_DEGREE_GAIN * error < spline_error or criterion.is_exact(other)
    is_low_degree = other.layout.kernels.max(initial=0) <= MAX_SAFE_DEGREE
    if is_low_degree or is_far_better:
        state = yield from offer(state, [other])
    return state


def _unpool_noise(state: State[Fit], family: NoisyFamily) -> tuple[State[Fit], NoisyFamily]:
    """Search again with separate noise variances if they differ, unless an output gets worse."""
    noise_model, residuals = family.criterion.noise_model, residuals_of(state.best)
    if not (isinstance(noise_model, EstimatedNoise) and noise_model.pooled):
        return state, family
    before, used_inputs = (residuals.squares[:, 0], np.count_nonzero(state.best.V, axis=1) > 0)
    outputs_alike = before.max() <= _UNEQUAL_VARIANCES * before.min()
    alike = outputs_alike and not residuals.has_noisy_columns(used_inputs)
    if alike or family.criterion.is_sufficient(state.best):
        return state, family
    criterion = replace(family.criterion, noise_model=replace(noise_model, pooled=False))
    unpooled = replace(family, criterion=criterion)
    other = state.with_criterion(criterion).with_incumbent(
        unpooled.settled(unpooled.update_priors(state.best))
    )
    other = run_tentatively(_perturb(run_tentatively(_grow(other, unpooled)), unpooled))
    harmless = np.all(residuals_of(other.best).squares[:, 0] <= _MAX_WORSENING * before)
    return (other, unpooled) if harmless else (state, family)
