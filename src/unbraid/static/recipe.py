"""The default method: an exact model wherever there may be one, and otherwise an approximation."""

import sys

from unbraid.model.basis import MAX_SAFE_DEGREE
from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.context import Context
from unbraid.search.driver import Attempt, Stage, State, run_tentatively
from unbraid.static.criterion import Accuracy, accuracy_of
from unbraid.static.degrees import reduce_degrees
from unbraid.static.exact import recipe as exact
from unbraid.static.noisy.recipe import refit_approximation, search_approximation
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.varpro import descent
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.whiteness import leaves_only_noise

# Shares of the budget for seeking an exact model that the samples do not show to exist. The first
# is for a given rank and degree. The others are for each degree when samples are few: with a rank
# or a degree from the user, and with neither.
_GIVEN_SIZE_SHARE, _GUIDED_SHARE, _UNGUIDED_SHARE = 0.6, 0.03, 0.003
# With this many values for each parameter, an approximation is stable without the Jacobians.
_AMPLE_VALUES = 5
# Equations count as few below twice the parameters plus the first number, and below the second.
_EXTRA_EQUATIONS, _MAX_FEW_EQUATIONS = 30, 300
# Above this many unknowns, a fit with priors is expensive.
_MANY_UNKNOWNS = 2 * DENSE_LIMIT


def recipe(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """Find a model directly if that is possible, and otherwise by a search."""
    return (yield from solve_directly(accuracy, context)) or (
        yield from solve_by_search(accuracy, context)
    )


def solve_directly(accuracy: Accuracy, context: Context) -> Attempt[Fit]:
    """Return the affine or the algebraic fit if one is sufficient, and otherwise None."""
    setup, request = accuracy.setup, accuracy.setup.request
    if accuracy.may_be_affine:
        affine = setup.affine()
        if accuracy.is_sufficient(affine) or affine.objective.m == 0:
            return State.at(accuracy, setup.budget, affine)
    # The Jacobian tensor alone solves most exact samples, before any coupled polynomial is fitted.
    if setup.problem.polynomial is None and request.allows_polynomials:
        max_rank = request.most or sys.maxsize
        degree = request.degree or setup.tensors.apparent_degree(max_rank, context.rng) or 0
        if degree >= setup.lowest_order:
            return (yield from _try_algebra(accuracy, degree, context))
    return None


def solve_by_search(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """Search for an exact model or an approximation, as the request and the function call for."""
    setup = accuracy.setup
    if setup.request.start is not None:
        state = yield from refit_approximation(accuracy, context, setup.request.start)
        return (yield from _try_without_priors(state, accuracy, context))
    if not setup.request.allows_polynomials or setup.problem.covariance is not None:
        state = yield from search_approximation(accuracy, context)
        return (yield from _try_without_priors(state, accuracy, context))
    known, degree = setup.tensors.exact_degree, setup.degree
    if known is not None and degree and (degree >= known or exact.rank_is_given(setup, degree)):
        return (yield from _search_polynomial(accuracy, degree, context))
    return (yield from _search_any_function(accuracy, context))


def _try_algebra(accuracy: Accuracy, degree: int, context: Context) -> Attempt[Fit]:
    """Return the finished search if the algebraic start at this degree is sufficient, or None."""
    family = exact.family_of(accuracy, degree, context)
    if (fit := exact.algebraic_fit(family)) is None:
        return None
    return (yield from exact.finish_algebraic_fit(State.at(accuracy, context.budget, fit), family))


def _search_polynomial(accuracy: Accuracy, degree: int, context: Context) -> Stage[Fit]:
    """Run the exact search on a known polynomial, and improve the best fit if it is inexact.

    An exact fit of a higher rank is sought first. Failing that, the fit is polished, its degrees
    are lowered, and at the user's own points it is refitted to the values alone.
    """
    family = exact.family_of(accuracy, degree, context)
    state = yield from exact.search_at_degree(family)
    accuracy, fit = accuracy_of(state), state.best
    if not accuracy.is_exact(fit):
        fit = exact.exact_fit_of_higher_rank(state, family) or descent.polish(fit, accuracy)
    if not (accuracy.is_exact(fit) or accuracy.degenerate(fit)):
        fit = reduce_degrees(fit, accuracy)
        fit = fit if accuracy.setup.problem.whole_box else _refit_to_values(fit, accuracy)
    return state.with_incumbent(fit)


def _refit_to_values(fit: Fit, accuracy: Accuracy) -> Fit:
    """Return the fit refitted to the values alone, if they are ample.

    At the user's own points the values are what matters, and not the Jacobians. A refit that is
    degenerate, or no longer sufficient, is discarded.
    """
    data, objective = accuracy.setup.data, fit.objective
    if data.J is None or data.Y.size < _AMPLE_VALUES * fit.parameters:
        return fit
    objective = Objective(data.values_only, objective.basis, objective.budget)
    refit = descent.polish(Fit(objective, fit.V, fit.W, fit.layout), accuracy)
    if accuracy.degenerate(refit) or accuracy.is_sufficient(fit) > accuracy.is_sufficient(refit):
        return fit
    return refit


def _search_any_function(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """Try exact fits at each possible degree, and then search for an approximation.

    Samples that determine no coupled polynomial may still determine a decoupled one.
    """
    setup, given_degree, start = accuracy.setup, accuracy.setup.request.degree, None
    all_degrees = range(setup.lowest_order, MAX_FOUND_DEGREE + 1)
    for degree in [given_degree] if given_degree else all_degrees:
        if setup.tensors.rules_out(degree) or not setup.has_enough_points(1, degree):
            continue
        if given_degree and exact.rank_is_given(setup, degree):
            with setup.budget.limit_to(_GIVEN_SIZE_SHARE):
                family = exact.family_of(accuracy, degree, context)
                state = yield from exact.search_at_degree(family)
            if accuracy.is_exact(start := state.best):
                return state
            # Priors would be expensive here, and could gain little on a fit that leaves only noise.
            if start.unknowns > _MANY_UNKNOWNS and leaves_only_noise(start):
                return state
        elif solved := (yield from _try_algebra(accuracy, degree, context)):
            return solved

    state = yield from search_approximation(accuracy, context, start)
    if start is None and not accuracy.is_sufficient(state.best):
        yield state
        state = _search_few_samples(state.best, accuracy, context) or state
    return (yield from _try_without_priors(state, accuracy, context))


def _try_without_priors(state: State[Fit], accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """Replace an approximation by an exact fit, if only its priors kept it from being one."""
    setup, fit = accuracy.setup, state.best
    if not isinstance(fit, Posterior) or not fit.is_polynomial or fit.rank == 0:
        return state
    is_full_size = fit.parameters >= fit.objective.coefficients
    can_fit_anything = setup.problem.covariance is not None and is_full_size
    if not can_fit_anything and fit.unweighted_error > setup.tolerance**0.5:
        return state
    family = exact.family_of(accuracy, int(fit.layout.kernels.max()), context)
    V, W = setup.scaling.taken_from(setup.scaling_of(fit), fit.V, fit.W)
    if not accuracy.is_exact(unpenalised := descent.descend(Fit(family.objective, V, W))):
        return state
    unpenalised = accuracy.better_of(unpenalised, family.drop_spare_branches(unpenalised))
    yield (state := state.with_criterion(accuracy).with_incumbent(unpenalised))
    return (yield from exact.minimise_rank(state, family))


def _search_few_samples(fit: Fit, accuracy: Accuracy, context: Context) -> State[Fit] | None:
    """Return an exact fit with nearly as many parameters as there are equations, or None.

    No information criterion leads there, since the fits on the way do not repay their size.
    """
    setup, request = accuracy.setup, accuracy.setup.request
    has_size = request.rank or request.degree
    few_equations = min(2 * fit.parameters + _EXTRA_EQUATIONS, _MAX_FEW_EQUATIONS)
    if (setup.data.J is None and not has_size) or fit.objective.equations >= few_equations:
        return None
    for degree in [request.degree] if request.degree else range(2, MAX_SAFE_DEGREE + 1):
        is_possible = not setup.tensors.rules_out(degree)
        if is_possible and setup.has_enough_points(request.rank or 1, degree):
            with setup.budget.limit_to(_GUIDED_SHARE if has_size else _UNGUIDED_SHARE):
                family = exact.family_of(accuracy, degree, context)
                state = run_tentatively(exact.search_at_degree(family))
            if accuracy.is_exact(state.best):
                return state
    return None
