"""Finds the fewest polynomial branches that are exact, meet `tol`, or are within the rounding.

Algebra usually gives the rank at once. Otherwise forward selection goes up to a sufficient fit,
each rank starting from the last, and backward elimination comes down while fits stay sufficient.
A sparse polynomial's own terms give an exact fit first, the term fit, which the search has to beat.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.context import Context
from unbraid.search.criterion import FitSummary
from unbraid.search.driver import Stage, State, offer
from unbraid.search.stepwise import PATIENCE, backward_elimination, forward_selection
from unbraid.static.criterion import Accuracy, accuracy_of
from unbraid.static.exact.family import CHEAP_ALGEBRA_RANK, ExactFamily, free_branches
from unbraid.static.exact.rational import is_provably_exact
from unbraid.static.setup import Setup
from unbraid.static.sparse.fallback import is_likely_beaten, offer_term_fit, with_fallback
from unbraid.static.sparse.start import term_fits
from unbraid.varpro import descent, moves
from unbraid.varpro.fit import Fit

# The error has met a noise floor if one rank lowered it by the first factor, and higher ranks lower
# the error per degree of freedom by less than the second.
_FLOOR_DROP, _FLOOR_FLATNESS = 10.0, 4.0
# Above this ratio of parameters to coefficients, a model can fit nearly anything.
_FULL_SIZE = 0.9
# The share of the budget, about two seconds, for a search that is unlikely to beat the term fit.
_BRIEF_SHARE = 0.06


def family_of(accuracy: Accuracy, degree: int, context: Context) -> ExactFamily:
    """Return the moves of an exact search with branches of this degree."""
    return ExactFamily(accuracy, accuracy.setup.objective(degree), context)


def rank_is_given(setup: Setup, degree: int) -> bool:
    """Return whether the user's rank is the one to fit, and not merely a limit.

    It is only a limit with `tol`, or if it gives over twice as many parameters as a coupled
    polynomial of this degree has coefficients.
    """
    if setup.request.rank is None or setup.request.tol is not None:
        return False
    objective = setup.objective(degree)
    per_branch = objective.m + objective.n - 2 + objective.basis.size
    return setup.request.rank * per_branch <= 2 * (objective.coefficients + objective.n)


def search_at_degree(family: ExactFamily) -> Stage[Fit]:
    """Search for the smallest sufficient fit, or else the most accurate one."""
    accuracy, setup = family.accuracy, family.accuracy.setup
    state = State(accuracy, setup.budget, moves.empty_fit(family.objective))
    if family.objective.basis.size == 0:
        return state
    rank = setup.request.rank if rank_is_given(setup, family.objective.basis.highest) else None
    starts = family.algebraic_starts(rank, rough=True) if rank else []
    solved = next(filter(accuracy.is_exact, starts[:1]), None) if rank else algebraic_fit(family)
    if solved:
        return (yield from finish_algebraic_fit(state.with_incumbent(solved), family))

    term_fit = None
    for term_fit in term_fits(accuracy, family.objective):
        yield offer_term_fit(state, term_fit)
    if term_fit is not None and accuracy.allowed(term_fit):
        return (yield from _search_below(term_fit, state, family))
    search = (
        _search_at_rank(state, family, rank, starts) if rank else _search_stepwise(state, family)
    )
    if term_fit is None:
        return (yield from search)
    with setup.budget.limit_to(_BRIEF_SHARE):
        cut = moves.keep_strongest_branches(term_fit, int(accuracy.most))
        cut = descent.local_minimum(cut, accuracy)
    yield offer_term_fit(state, cut)
    if accuracy.is_sufficient(cut):
        return (yield from _search_below(cut, state, family))
    return (yield from with_fallback(cut, search))


def finish_algebraic_fit(state: State[Fit], family: ExactFamily) -> Stage[Fit]:
    """Finish a search whose algebraic start is sufficient, by pruning and simplifying it.

    Algebra leaves the directions of quadratic and straight branches to chance, so the term fit is
    offered if there are any, the polynomial is sparse, and the fit is not provably exact.
    """
    yield state
    state = yield from minimise_rank(state, family)
    fit, setup = state.best, family.accuracy.setup
    high = np.abs(fit.C[:, 3 - fit.objective.basis.lowest :]).max(axis=1, initial=0.0)
    has_low_degree = fit.rank > 1 and high.min() <= setup.tolerance**0.5 * np.abs(fit.C).max()
    if has_low_degree and setup.problem.sparse and not is_provably_exact(fit, setup):
        for term_fit in term_fits(family.accuracy, family.objective):
            yield (state := offer_term_fit(state, term_fit))
    return state


def _search_at_rank(
    state: State[Fit], family: ExactFamily, rank: int, starts: list[Fit]
) -> Stage[Fit]:
    """Fit a given rank from these starts and from restarts, and then prune the result."""
    state = yield from offer(state, family.fit_at_rank(rank, starts, decisive=True))
    return (yield from minimise_rank(state, family))


def _search_stepwise(
    state: State[Fit], family: ExactFamily, max_rank: float = math.inf, share: float = math.inf
) -> Stage[Fit]:
    """Run forward selection, up to this rank and budget share, and then backward elimination.

    Selection also ends at a noise floor, and a fit within twice that error is then sufficient.
    """
    find_floor = _noise_floor_finder(family)
    with state.budget.limit_to(share):
        state = yield from forward_selection(
            state,
            family.grow,
            patience=math.inf,
            until=lambda state: find_floor(state) or max(state.trials) >= max_rank,
        )
    if (at_floor := find_floor(state)) is not None:
        # A rank that only fits noise has an error within twice that of the next lower one.
        family = replace(family, accuracy=replace(family.accuracy, noise=2 * at_floor.loss))
        state = state.with_criterion(family.accuracy).with_incumbent(at_floor.fit())
    return (yield from minimise_rank(state, family))


def _search_below(term_fit: Fit, state: State[Fit], family: ExactFamily) -> Stage[Fit]:
    """Search for a sufficient fit with fewer branches than the term fit, or else keep that fit."""
    accuracy, setup = family.accuracy, family.accuracy.setup
    if setup.bound.reaches(term_fit.rank, accuracy.max_sufficient_error):
        return offer_term_fit(state, term_fit)
    # If rounding hides no structure, the coefficients only looked rounded.
    if accuracy.noise and setup.bound.greatest(accuracy.noise) == setup.bound.greatest():
        family = replace(family, accuracy=(accuracy := replace(accuracy, noise=0.0)))
        state = state.with_criterion(accuracy)
    is_full_search = accuracy.max_sufficient_error or is_likely_beaten(term_fit, setup)
    # The full search may go past that rank, and come back below it.
    limits = () if is_full_search else (term_fit.rank - 1, _BRIEF_SHARE)
    searched = yield from with_fallback(term_fit, _search_stepwise(state, family, *limits))
    if searched.best is not term_fit or term_fit.unknowns > DENSE_LIMIT:
        return searched

    def prune(fit: Fit) -> list[Fit]:
        with setup.budget.limit_to(_BRIEF_SHARE / 2):
            return [*islice(filter(accuracy.is_sufficient, family.prune(fit, searched.trials)), 1)]

    pruned = yield from backward_elimination(searched, prune)
    fit = pruned.best
    if fit is term_fit or is_full_search or setup.bound.reaches(fit.rank):
        return pruned
    # The term fit had branches to spare after all, so the full search may find fewer still.
    return (yield from with_fallback(fit, _search_stepwise(state, family, fit.rank - 1)))


def algebraic_fit(family: ExactFamily) -> Fit | None:
    """Return a sufficient fit from the algebraic start alone, or None."""
    accuracy, bound = family.accuracy, family.accuracy.setup.bound
    max_rank = accuracy.setup.request.most or sys.maxsize
    if bound.is_known_above(max_rank, accuracy.noise):
        return None
    if not accuracy.noise:
        fits = family.algebraic_starts(max_rank, rough=False)
        return fits[0] if fits and accuracy.is_exact(fits[0]) else None
    rank = min(max_rank, max(1, bound.greatest(accuracy.noise)))
    fits = family.algebraic_starts(rank, rough=False)
    fit = descent.local_minimum(fits[0], accuracy) if fits else None
    return fit if fit and accuracy.is_sufficient(fit) else None


def minimise_rank(state: State[Fit], family: ExactFamily) -> Stage[Fit]:
    """Run backward elimination from a sufficient fit; at a given rank, only if a branch is free."""
    fit, accuracy = state.best, family.accuracy
    if not accuracy.is_sufficient(fit) or accuracy.setup.bound.reaches(
        fit.rank, accuracy.max_sufficient_error
    ):
        return state
    if rank_is_given(accuracy.setup, fit.degree) and not free_branches(fit).any():
        return state
    return (yield from backward_elimination(state, partial(family.prune, trials=state.trials)))


def exact_fit_of_higher_rank(state: State[Fit], family: ExactFamily) -> Fit | None:
    """Return a provably exact fit of up to about twice the rank of one within the noise.

    Such a fit shows that the coefficients only looked rounded. Return None if algebra finds none.
    """
    fit, accuracy = state.best, accuracy_of(state)
    max_rank = int(min(2 * fit.rank + 2, CHEAP_ALGEBRA_RANK, accuracy.most))
    if not (
        accuracy.setup.request.is_open_ended and accuracy.noise and accuracy.is_sufficient(fit)
    ):
        return None
    if accuracy.setup.bound.reaches(max_rank + 1):
        return None
    fits = family.algebraic_starts(max_rank, rough=False)
    is_proved = fits and accuracy.is_exact(fits[0]) and is_provably_exact(fits[0], accuracy.setup)
    return fits[0] if is_proved else None


def _noise_floor_finder(family: ExactFamily) -> Callable[[State[Fit]], FitSummary[Fit] | None]:
    """Return a function that finds the trial at the noise floor, if there can be such a floor.

    Coefficients with all their digits may be measurements. Short ones are taken to be exact.
    """
    setup = family.accuracy.setup
    measured = setup.problem.polynomial is not None and setup.problem.fractions is None
    if not (measured and setup.request.is_open_ended) or family.accuracy.noise:
        return lambda state: None
    return partial(_noise_floor, max(family.objective.coefficients, 1), setup.tolerance)


def _noise_floor(coefficients: int, tolerance: float, state: State[Fit]) -> FitSummary[Fit] | None:
    """Return the trial at the elbow of error against rank, after which branches fit only noise."""
    trials = [(trial, trial.parameters / coefficients) for _, trial in sorted(state.trials.items())]
    # No noise is fitted exactly by fewer parameters than it has numbers.
    if any(trial.loss <= tolerance and size < 1 for trial, size in trials):
        return None
    per_dof = [
        t.loss / math.sqrt(1 - size) if size < _FULL_SIZE else math.inf for t, size in trials
    ]
    previous_error = 1.0
    for index, (trial, size) in enumerate(trials):
        later = per_dof[index + 1 :]
        cliff = trial.loss < previous_error / _FLOOR_DROP and size < _FULL_SIZE
        tried = len(later) >= PATIENCE or math.inf in later
        is_floor = cliff and tried and min(later) > per_dof[index] / _FLOOR_FLATNESS
        if is_floor and not trial.degenerate:
            return trial
        previous_error = trial.loss
    return None
