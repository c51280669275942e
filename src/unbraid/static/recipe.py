"""The default method: an exact model wherever there may be one, and otherwise an approximation."""

import sys

from unbraid.model.basis import TAME_DEGREE
from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.context import Context
from unbraid.search.driver import Attempt, Stage, State, tentatively
from unbraid.static.criterion import Accuracy, accuracy_of
from unbraid.static.degrees import lowest_degrees
from unbraid.static.exact import recipe as exact
from unbraid.static.noisy.recipe import approximation
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.varpro import descent
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.whiteness import leaves_only_noise

# Shares of the budget for an exact model that the samples do not show to exist: at a given size;
# and at each degree among samples that are too few to show anything, if the user expects
# polynomials of some size, and if not.
_HOPEFUL, _HUNTING, _GLANCING = 0.6, 0.03, 0.003
# With this many values for each parameter, an approximation needs no Jacobians to hold it steady.
_AMPLE_VALUES = 5
# Equations are few below twice the parameters and a handful more, up to a limit.
_HANDFUL, _MOST_HUNTED = 30, 300
_LARGE = 2 * DENSE_LIMIT


def recipe(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    return (yield from at_once(accuracy, context)) or (yield from searched(accuracy, context))


def at_once(accuracy: Accuracy, context: Context) -> Attempt[Fit]:
    """The answer, if it needs no search."""
    setup, request = accuracy.setup, accuracy.setup.request
    if accuracy.may_be_affine:
        affine = setup.affine()
        if accuracy.sufficient(affine) or affine.objective.m == 0:
            return State.at(accuracy, setup.budget, affine)
    # The Jacobian tensor alone solves most exact samples, before any coupled polynomial is fitted.
    if setup.problem.polynomial is None and request.basis != "spline":
        most = request.most or sys.maxsize
        degree = request.degree or setup.tensors.apparent_degree(most, context.rng) or 0
        if degree > request.linear:
            return (yield from _by_algebra(accuracy, degree, context))
    return None


def searched(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    setup = accuracy.setup
    if setup.request.basis == "spline" or setup.problem.covariance is not None:
        state = yield from approximation(accuracy, context)
        return (yield from _without_priors(state, accuracy, context))
    needed, wanted = setup.tensors.exact_degree, setup.degree
    if needed is not None and wanted and (wanted >= needed or exact.rank_is_given(setup, wanted)):
        return (yield from _of_a_polynomial(accuracy, wanted, context))
    return (yield from _of_any_function(accuracy, context))


def _by_algebra(accuracy: Accuracy, degree: int, context: Context) -> Attempt[Fit]:
    family = exact.family_of(accuracy, degree, context)
    if (fit := exact.by_algebra(family)) is None:
        return None
    return (yield from exact.from_algebra(State.at(accuracy, context.budget, fit), family))


def _of_a_polynomial(accuracy: Accuracy, degree: int, context: Context) -> Stage[Fit]:
    """The exact search for a function known to be a polynomial; an inexact best is polished."""
    family = exact.family_of(accuracy, degree, context)
    state = yield from exact.at_degree(family)
    accuracy, fit = accuracy_of(state), state.best
    if not accuracy.exact(fit):
        fit = exact.exact_after_all(state, family) or descent.converged(fit, accuracy)
    if not (accuracy.exact(fit) or accuracy.degenerate(fit)):
        fit = lowest_degrees(fit, accuracy)
        fit = fit if accuracy.setup.problem.whole_box else _for_the_values(fit, accuracy)
    return state.taking(fit)


def _for_the_values(fit: Fit, accuracy: Accuracy) -> Fit:
    """The fit to the values alone, which are what matters at the user's own points."""
    data, objective = accuracy.setup.data, fit.objective
    if data.J is None or data.Y.size < _AMPLE_VALUES * fit.parameters:
        return fit
    objective = Objective(data.values_only, objective.basis, objective.budget)
    other = descent.converged(Fit(objective, fit.V, fit.W, fit.layout), accuracy)
    worse = accuracy.degenerate(other) or accuracy.sufficient(fit) > accuracy.sufficient(other)
    return fit if worse else other


def _of_any_function(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """The search where no coupled polynomial is determined, though a decoupled one may be."""
    setup, given, start = accuracy.setup, accuracy.setup.request.degree, None
    for degree in [given] if given else range(1 + setup.request.linear, MAX_FOUND_DEGREE + 1):
        if setup.tensors.rules_out(degree) or not setup.determined(1, degree):
            continue
        if given and exact.rank_is_given(setup, degree):
            with setup.budget.limited(_HOPEFUL):
                state = yield from exact.at_degree(exact.family_of(accuracy, degree, context))
            if accuracy.exact(start := state.best):
                return state
            # Priors would be dear here, and could gain little on a fit that leaves only noise.
            if start.unknowns > _LARGE and leaves_only_noise(start):
                return state
        elif found := (yield from _by_algebra(accuracy, degree, context)):
            return found

    state = yield from approximation(accuracy, context, start)
    if start is None and not accuracy.sufficient(state.best):
        yield state
        state = _among_few_samples(state.best, accuracy, context) or state
    return (yield from _without_priors(state, accuracy, context))


def _without_priors(state: State[Fit], accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """An exact fit near an approximation that only its priors may keep from matching."""
    setup, fit = accuracy.setup, state.best
    if not isinstance(fit, Posterior) or fit.has_splines or fit.rank == 0:
        return state
    roomy = setup.problem.covariance is not None and fit.parameters >= fit.objective.coefficients
    if not roomy and fit.unweighted_error > setup.tolerance**0.5:
        return state
    family = exact.family_of(accuracy, int(fit.layout.kernels.max()), context)
    V, W = setup.scaling.taken_from(setup.scaling_of(fit), fit.V, fit.W)
    if not accuracy.exact(plain := descent.descend(Fit(family.objective, V, W))):
        return state
    plain = accuracy.preferred(plain, family.without_spares(plain))
    yield (state := state.judged_by(accuracy).taking(plain))
    return (yield from exact.fewest(state, family))


def _among_few_samples(fit: Fit, accuracy: Accuracy, context: Context) -> State[Fit] | None:
    """An exact fit with nearly as many parameters as there are equations, if one is found.

    No information criterion leads there, since the fits on the way do not repay their size.
    """
    setup, request = accuracy.setup, accuracy.setup.request
    guided = setup.data.J is not None or request.rank or request.degree
    if not guided or fit.objective.equations >= min(2 * fit.parameters + _HANDFUL, _MOST_HUNTED):
        return None
    for degree in [request.degree] if request.degree else range(2, TAME_DEGREE + 1):
        if not setup.tensors.rules_out(degree) and setup.determined(request.rank or 1, degree):
            with setup.budget.limited(_HUNTING if request.rank or request.degree else _GLANCING):
                state = tentatively(exact.at_degree(exact.family_of(accuracy, degree, context)))
            if accuracy.exact(state.best):
                return state
    return None
