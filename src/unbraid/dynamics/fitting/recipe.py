"""Finds the order, the rank and the branches' shapes, by the free run on held-out stretches."""

import bisect
import itertools
import math
from collections.abc import Generator, Iterator
from functools import cmp_to_key

from unbraid.dynamics.fitting.criterion import LEAST_INDEPENDENT, advantage
from unbraid.dynamics.fitting.family import FULL, TRIAL, DynamicFamily
from unbraid.dynamics.fitting.seeds import one_step_model
from unbraid.dynamics.fitting.structure import STEEP_GAIN
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.errors import InputError
from unbraid.search.criterion import DEGENERACY_PENALTY
from unbraid.search.driver import Stage, State, offer
from unbraid.search.stepwise import (
    PATIENCE,
    backward_elimination,
    forward_selection,
    iterated_local_search,
)

# Shares of the budget: for linear models, unless they still gain steeply; and for all growth.
_LINEAR_SHARE, GROWTH_SHARE = 0.25, 0.8
# Shares of the budget used, if neither rank nor tol is given. Past the first, perturbation ends,
# and growth goes on only while it gains. Once an attempt has ended in a stable model, no other
# begins past the first, and one that has begun ends at the second.
_EXPLORING = 0.3, 0.45
_ATTEMPTS = 8
# The orders of the usual process models, whose dead times are searched; and the work for each.
_TEXTBOOK_ORDERS, _DEAD_TIME_SHARE = (1, 2), 0.01
# Attempts agree if their scores are this close, relatively.
_AGREED = 0.03


def recipe(family: DynamicFamily, *, refine: bool) -> Stage[FreeRun]:
    """Fit linear models of rising order, grow branches on the best few, and prune the winner.

    Before pruning, the winner is perturbed and brought to any rank that was asked for. Without
    `refine`, the search only chooses among fits to single steps.
    """
    criterion, budget = family.criterion, family.context.budget
    whole = budget.left
    with budget.limit_to(GROWTH_SHARE * whole):
        state, linear = yield from _linear_models(family, refine)
    if not refine:
        return (yield from _select_one_step_fits(state, family))
    with budget.limit_to(budget.left - (1 - GROWTH_SHARE) * whole):
        if not criterion.is_sufficient(state.best):
            state = yield from _grow_branches(state, linear, family)
        share, _ = _exploration_shares(family)
        state = yield from iterated_local_search(
            state, family.perturb, margin=FULL.min_relative_gain, share=share
        )
    state = yield from _reach_requested_rank(state, family)
    state = yield from backward_elimination(state, family.prune)
    smaller = (state.trials[rank].fit() for rank in sorted(state.trials) if rank < state.best.rank)
    as_good = (fit for fit in smaller if not criterion.fixed and family.is_as_good(fit, state.best))
    best = next(as_good, state.best)
    with budget.extend_to_finish():
        return state.with_incumbent(family.without_needless_terms(best))


def _linear_models(
    family: DynamicFamily, refine: bool
) -> Generator[State[FreeRun], None, tuple[State[FreeRun], list[FreeRun]]]:
    """Fit linear models until orders stop gaining or work runs out; return the state and fits."""
    criterion, budget = family.criterion, family.context.budget
    state, linear, idle = None, list[FreeRun](), 0
    for starts in family.structure.linear_starts(budget):
        if not (allowed := [start for start in starts if criterion.allowed(start)]):
            if state is None:
                fewest = starts[0].parameters
                raise InputError(f"max_parameters is below the {fewest} that the linear part has")
            break
        yield (state := state or State.at(criterion, budget, allowed[0]))
        new = list[FreeRun]()
        for start in allowed:
            for fit in family.fit_linear(start) if refine else [start]:
                # Later starts have dead times, which cannot be undone, so they must gain clearly.
                if _beats_all(fit, new, TRIAL.min_relative_gain):
                    new.append(fit)
        state = yield from offer(state, [_best_first(new)[0]])
        gained = any(_beats_all(fit, linear, FULL.min_relative_gain) for fit in new)
        steep = not linear or advantage(_best_first(new)[0], _best_first(linear)[0]) > STEEP_GAIN
        idle, linear = 0 if gained else idle + 1, linear + new
        spent = budget.exhausted or (budget.used > _LINEAR_SHARE and not steep)
        if idle > PATIENCE or spent or criterion.is_sufficient(state.best):
            break
    assert state is not None
    # A linear model spends states on a dead time that was misjudged, so the smallest get a chance.
    for order in _TEXTBOOK_ORDERS if refine else ():
        if fits := [
            fit for fit in linear if fit.task.loop.hidden == order and fit.error < math.inf
        ]:
            with budget.limit_to(_DEAD_TIME_SHARE):
                moved = family.with_best_dead_times(_best_first(fits)[0])
            if moved not in linear and _beats_all(moved, linear, 0):
                linear.append(moved)
                state = yield from offer(state, [moved])
    return state, linear


def _best_first(fits: list[FreeRun]) -> list[FreeRun]:
    """Return the fits sorted by their score on the fitted samples, best first."""

    def order(a: FreeRun, b: FreeRun) -> int:
        return 1 if advantage(a, b) < 0 else -1

    return sorted(fits, key=cmp_to_key(order))


def _beats_all(fit: FreeRun, rivals: list[FreeRun], margin: float) -> bool:
    """Return whether the fit leads by `margin` each rival that is, like it, prewhitened or not."""
    alike = (rival for rival in rivals if rival.is_prewhitened == fit.is_prewhitened)
    return all(advantage(fit, rival) > margin for rival in alike)


def _growth_starts(linear: list[FreeRun], family: DynamicFamily) -> Iterator[FreeRun]:
    """Yield the best linear models in an endless cycle, and prewhitened ones if errors correlate.

    A prewhitened one comes first if fewer than `LEAST_INDEPENDENT` plain errors are independent.
    """
    plain = _promising_linear_fits([fit for fit in linear if not fit.is_prewhitened], family)
    white = _promising_linear_fits([fit for fit in linear if fit.is_prewhitened], family)
    is_free = not plain[0].task.loop.disturbances
    correlated = is_free and plain[0].n_independent < plain[0].task.equations / 2
    smooth = plain[0].n_independent < LEAST_INDEPENDENT
    for k in itertools.count():
        fit = plain[k % len(plain)]
        if smooth and white:
            yield white[k % len(white)]
        yield fit
        if correlated and not smooth:
            yield family.descend(fit.prewhiten())


def _promising_linear_fits(linear: list[FreeRun], family: DynamicFamily) -> list[FreeRun]:
    """Return the linear fits whose held-out score is near the best, in the order to try them.

    The smallest that fits about as well as the best comes first. Then the smallest and the best
    alternate, since a linear model spends orders on what a branch would do. Prewhitened errors
    favour orders that only follow fine detail, so all prewhitened fits count as equally good for
    the first place.
    """
    if not linear:
        return []
    loss = family.criterion.loss
    best = min(linear, key=loss)
    by_score = _best_first([fit for fit in linear if loss(fit) <= DEGENERACY_PENALTY * loss(best)])
    margin = TRIAL.min_relative_gain
    close = [fit for fit in by_score if fit.is_prewhitened or advantage(by_score[0], fit) <= margin]
    by_size = sorted(by_score, key=lambda fit: fit.parameters)
    lead = next(fit for fit in by_size if fit in (best, *close))
    return list(dict.fromkeys([lead, *itertools.chain(*zip(by_size, by_score, strict=True))]))


def _grow_branches(
    state: State[FreeRun], linear: list[FreeRun], family: DynamicFamily
) -> Stage[FreeRun]:
    """Run forward selection from a few linear models, at most until two stable results agree."""
    criterion, request, budget = family.criterion, family.request, family.context.budget
    patience = math.inf if request.rank else PATIENCE * (1 if request.tol is None else 2)
    losses, (stop_share, cutoff_share) = list[float](), _exploration_shares(family)
    for start in itertools.islice(_growth_starts(linear, family), _ATTEMPTS):
        leader = [start]

        def grow(fit: FreeRun, leader: list[FreeRun] = leader) -> Iterator[FreeRun]:
            for larger in family.grow(fit):
                leader[0] = criterion.better_of(leader[0], larger)
                yield larger
                if criterion.loss(larger) > DEGENERACY_PENALTY**2 * criterion.loss(leader[0]):
                    return  # Its held-out runs are far worse, so it is not worth adjusting.

        state = yield from forward_selection(
            state,
            grow,
            start=start,
            patience=patience,
            margin=FULL.min_relative_gain,
            share=stop_share,
            until=lambda _: losses and budget.used > cutoff_share,
        )
        if leader[0].rank and not criterion.diverges_on_slightly_larger_inputs(leader[0]):
            bisect.insort(losses, criterion.loss(leader[0]))
        agreed = len(losses) > 1 and losses[1] <= (1 + _AGREED) * losses[0]
        spent = budget.exhausted or (losses and budget.used > stop_share)
        if agreed or spent or criterion.is_sufficient(state.best):
            break
    return state


def _exploration_shares(family: DynamicFamily) -> tuple[float, float]:
    """Return the budget shares at which exploring stops and is cut off; inf given a rank or tol."""
    return _EXPLORING if family.request.is_open_ended else (math.inf, math.inf)


def _reach_requested_rank(state: State[FreeRun], family: DynamicFamily) -> Stage[FreeRun]:
    """Offer the refined one-step fit at a rank that was asked for and not reached."""
    best, rank = state.best, family.request.rank
    if not rank or rank == best.rank or family.criterion.is_sufficient(best):
        return state
    with family.context.budget.extend_to_finish():
        has_room = family.has_room(best, rank, family.first_shape)
        seeds = family.one_step_starts(best, rank) if has_room else []
        return (yield from offer(state, map(family.descend, seeds)))


def _select_one_step_fits(state: State[FreeRun], family: DynamicFamily) -> Stage[FreeRun]:
    """Choose among the static solver's one-step fits by their free runs, without refining them."""
    request, setting, source = family.request, state.best.setting, family.source_system
    degrees: list[int | None] = [2, 3, 5] if request.allows_polynomials else []
    if request.degree:
        degrees = [request.degree]
    elif not request.basis_class.is_polynomial:
        degrees.append(None)
    ranks = iter([request.rank]) if request.rank else itertools.count(1)

    def grow(_: FreeRun) -> Iterator[FreeRun]:
        if (rank := next(ranks, 0)) and rank <= family.criterion.most:
            models = (one_step_model(setting, rank, d, source, family.context) for d in degrees)
            yield from (FreeRun(setting, model) for model in models if model)

    return forward_selection(state, grow, patience=2 * PATIENCE)
