"""Finds the fewest polynomial branches that are exact, meet `tol`, or are within the rounding.

Algebra usually gives the rank at once. Otherwise forward selection goes up to a sufficient fit,
each rank starting from the last, and backward elimination comes down for as long as a fit is one.
A sparse polynomial's own terms give an exact fit before that, and the search only has to beat it.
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
from unbraid.static.exact.family import CHEAP_ALGEBRA, ExactFamily, free_branches
from unbraid.static.exact.rational import plainly_exact
from unbraid.static.setup import Setup
from unbraid.static.sparse.fallback import beside, falling_back_on, likely_beaten
from unbraid.static.sparse.start import term_by_term
from unbraid.varpro import descent, moves
from unbraid.varpro.fit import Fit

# The error has met a floor of noise if it fell by the first factor, to below the level, and the
# error for each remaining degree of freedom then falls by less than the second.
_CLIFF, _FLOOR_LEVEL, _FLAT = 10.0, 1e-2, 4.0
# Parameters over coefficients: beyond the first a floor means little, beyond the second all fits.
_SMALL, _FULL = 0.75, 0.9
# The share of the budget, about two seconds, for a search that is unlikely to beat the terms.
_BRIEF = 0.06


def family_of(accuracy: Accuracy, degree: int, context: Context) -> ExactFamily:
    return ExactFamily(accuracy, accuracy.setup.objective(degree), context)


def rank_is_given(setup: Setup, degree: int) -> bool:
    """Whether the user's rank is the one to fit, and not merely a limit.

    It is a limit if it gives twice the parameters that any function of the degree has.
    """
    if setup.request.rank is None or setup.request.tol is not None:
        return False
    objective = setup.objective(degree)
    each = objective.m + objective.n - 2 + objective.basis.size
    return setup.request.rank * each <= 2 * (objective.coefficients + objective.n)


def at_degree(family: ExactFamily) -> Stage[Fit]:
    """The smallest sufficient fit, or else the most accurate one."""
    accuracy, setup = family.accuracy, family.accuracy.setup
    state = State(accuracy, setup.budget, moves.empty(family.objective))
    if family.objective.basis.size == 0:
        return state
    rank = setup.request.rank if rank_is_given(setup, family.objective.basis.highest) else None
    starts = family.algebraic(rank, rough=True) if rank else []
    solved = next(filter(accuracy.exact, starts[:1]), None) if rank else by_algebra(family)
    if solved:
        return (yield from from_algebra(state.taking(solved), family))

    written = None
    for written in term_by_term(accuracy, family.objective):
        yield beside(state, written)
    if written is not None and accuracy.allowed(written):
        return (yield from _below(written, state, family))
    search = _at_rank(state, family, rank, starts) if rank else _up_and_down(state, family)
    if written is None:
        return (yield from search)
    with setup.budget.limited(_BRIEF):
        cut = descent.local_minimum(moves.cut_to(written, int(accuracy.most)), accuracy)
    yield beside(state, cut)
    if accuracy.sufficient(cut):
        return (yield from _below(cut, state, family))
    return (yield from falling_back_on(cut, search))


def from_algebra(state: State[Fit], family: ExactFamily) -> Stage[Fit]:
    """The end of a search whose algebraic start is sufficient.

    Algebra leaves the directions of quadratic and straight branches to chance.
    """
    yield state
    state = yield from fewest(state, family)
    fit, setup = state.best, family.accuracy.setup
    high = np.abs(fit.C[:, 3 - fit.objective.basis.lowest :]).max(axis=1, initial=0.0)
    loose = fit.rank > 1 and high.min() <= setup.tolerance**0.5 * np.abs(fit.C).max()
    if loose and setup.problem.sparse and not plainly_exact(fit, setup):
        for written in term_by_term(family.accuracy, family.objective):
            yield (state := beside(state, written))
    return state


def _at_rank(state: State[Fit], family: ExactFamily, rank: int, starts: list[Fit]) -> Stage[Fit]:
    state = yield from offer(state, family.at_rank(rank, starts, decisive=True))
    return (yield from fewest(state, family))


def _up_and_down(
    state: State[Fit], family: ExactFamily, highest: float = math.inf, share: float = math.inf
) -> Stage[Fit]:
    """Forward selection, up to that rank and share of the budget, and then backward elimination."""
    floor = _noise_floor_finder(family)
    with state.budget.limited(share):
        state = yield from forward_selection(
            state,
            family.grow,
            patience=math.inf,
            until=lambda state: floor(state) or max(state.trials) >= highest,
        )
    if (found := floor(state)) is not None:
        # A rank that only fits noise has an error within twice that of the next lower one.
        family = replace(family, accuracy=replace(family.accuracy, noise=2 * found.loss))
        state = state.judged_by(family.accuracy).taking(found.fit())
    return (yield from fewest(state, family))


def _below(written: Fit, state: State[Fit], family: ExactFamily) -> Stage[Fit]:
    """The search for fewer branches than those of an exact fit to the terms."""
    accuracy, setup = family.accuracy, family.accuracy.setup
    if setup.bound.reaches(written.rank, accuracy.leeway):
        return beside(state, written)
    # If rounding hides no structure, the coefficients only looked rounded.
    if accuracy.noise and setup.bound.greatest(accuracy.noise) == setup.bound.greatest():
        family = replace(family, accuracy=(accuracy := replace(accuracy, noise=0.0)))
        state = state.judged_by(accuracy)
    whole = accuracy.leeway or likely_beaten(written, setup)
    # The whole search may go past that rank, and come back below it.
    limits = () if whole else (written.rank - 1, _BRIEF)
    found = yield from falling_back_on(written, _up_and_down(state, family, *limits))
    if found.best is not written or written.unknowns > DENSE_LIMIT:
        return found

    def prune(fit: Fit) -> list[Fit]:
        with setup.budget.limited(_BRIEF / 2):
            return [*islice(filter(accuracy.sufficient, family.prune(fit, found.trials)), 1)]

    pruned = yield from backward_elimination(found, prune)
    fit = pruned.best
    if fit is written or whole or setup.bound.reaches(fit.rank):
        return pruned
    # The terms had branches to spare after all, so the whole search may find fewer still.
    return (yield from falling_back_on(fit, _up_and_down(state, family, fit.rank - 1)))


def by_algebra(family: ExactFamily) -> Fit | None:
    """A sufficient fit from the algebraic start alone, if there is one."""
    accuracy, bound = family.accuracy, family.accuracy.setup.bound
    most = accuracy.setup.request.most or sys.maxsize
    if bound.plainly_above(most, accuracy.noise):
        return None
    if not accuracy.noise:
        fits = family.algebraic(most, rough=False)
        return fits[0] if fits and accuracy.exact(fits[0]) else None
    fits = family.algebraic(min(most, max(1, bound.greatest(accuracy.noise))), rough=False)
    fit = descent.local_minimum(fits[0], accuracy) if fits else None
    return fit if fit and accuracy.sufficient(fit) else None


def fewest(state: State[Fit], family: ExactFamily) -> Stage[Fit]:
    """Backward elimination from a sufficient fit. At a given rank, only if a branch is free."""
    fit, accuracy = state.best, family.accuracy
    if not accuracy.sufficient(fit) or accuracy.setup.bound.reaches(fit.rank, accuracy.leeway):
        return state
    if rank_is_given(accuracy.setup, fit.degree) and not free_branches(fit).any():
        return state
    return (yield from backward_elimination(state, partial(family.prune, trials=state.trials)))


def exact_after_all(state: State[Fit], family: ExactFamily) -> Fit | None:
    """Coefficients only looked rounded if a few more branches with tiny factors are exact."""
    fit, accuracy = state.best, accuracy_of(state)
    most = int(min(2 * fit.rank + 2, CHEAP_ALGEBRA, accuracy.most))
    if not (accuracy.setup.request.unaided and accuracy.noise and accuracy.sufficient(fit)):
        return None
    fits = [] if accuracy.setup.bound.reaches(most + 1) else family.algebraic(most, rough=False)
    found = fits and accuracy.exact(fits[0]) and plainly_exact(fits[0], accuracy.setup)
    return fits[0] if found else None


def _noise_floor_finder(family: ExactFamily) -> Callable[[State[Fit]], FitSummary[Fit] | None]:
    """Coefficients of full length may be measured ones. Short ones mean what they say."""
    setup = family.accuracy.setup
    measured = setup.problem.polynomial is not None and setup.problem.fractions is None
    if not (measured and setup.request.unaided) or family.accuracy.noise:
        return lambda state: None
    return partial(_noise_floor, max(family.objective.coefficients, 1), setup.tolerance)


def _noise_floor(coefficients: int, tolerance: float, state: State[Fit]) -> FitSummary[Fit] | None:
    """The trial after which more branches fit only noise: the elbow of the error against rank."""
    trials = [(trial, trial.parameters / coefficients) for _, trial in sorted(state.trials.items())]
    # No noise is fitted exactly by fewer parameters than it has numbers.
    if any(trial.loss <= tolerance and size < 1 for trial, size in trials):
        return None
    levels = [t.loss / math.sqrt(1 - size) if size < _FULL else math.inf for t, size in trials]
    before = 1.0
    for index, (trial, size) in enumerate(trials):
        later = levels[index + 1 :]
        cliff = trial.loss < min(_FLOOR_LEVEL, before / _CLIFF) and size < _SMALL
        tried = len(later) >= PATIENCE or math.inf in later
        if cliff and tried and min(later) > levels[index] / _FLAT and not trial.degenerate:
            return trial
        before = trial.loss
    return None
