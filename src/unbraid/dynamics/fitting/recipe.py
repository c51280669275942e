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
# Once there is a stable model, no speculative work begins past the first share of the budget, and
# what has begun ends at the second.
_EXPLORING = 0.3, 0.45
_ATTEMPTS = 8
# Attempts agree if their scores are this close, relatively.
_AGREED = 0.03


def recipe(family: DynamicFamily, *, refine: bool) -> Stage[FreeRun]:
    """Fit linear models of rising order, grow branches on the best few, and prune the winner."""
    criterion, budget = family.criterion, family.context.budget
    whole = budget.left
    with budget.limit_to(GROWTH_SHARE * whole):
        state, linear = yield from _linear_models(family, refine)
    if not refine:
        return (yield from _select_one_step_fits(state, family))
    with budget.limit_to(budget.left - (1 - GROWTH_SHARE) * whole):
        if not criterion.is_sufficient(state.best):
            state = yield from _grow_branches(state, linear, family)
        state = yield from iterated_local_search(
            state, family.perturb, margin=FULL.progress, share=_exploration_shares(family)[0]
        )
    state = yield from _reach_requested_rank(state, family)
    return (yield from backward_elimination(state, family.prune))


def _linear_models(
    family: DynamicFamily, refine: bool
) -> Generator[State[FreeRun], None, tuple[State[FreeRun], list[FreeRun]]]:
    """Fit linear models until several orders in a row gain nothing; return the state and fits."""
    criterion, budget = family.criterion, family.context.budget
    state, linear, idle = None, list[FreeRun](), 0
    for starts in family.structure.linear_starts(budget):
        if not (allowed := [start for start in starts if criterion.allowed(start)]):
            if state is None:
                least = starts[0].parameters
                raise InputError(f"max_parameters is below the {least} that the linear part has")
            break
        yield (state := state or State.at(criterion, budget, allowed[0]))
        new = list[FreeRun]()
        for start in allowed:
            for fit in family.fit_linear(start) if refine else [start]:
                # A dead time cannot be undone later, so it must gain clearly.
                if all(advantage(fit, old) > TRIAL.progress for old in _same_weighting(new, fit)):
                    new.append(fit)
        state = yield from offer(state, [_best_first(new)[0]])
        gained = (
            all(advantage(fit, old) > FULL.progress for old in _same_weighting(linear, fit))
            for fit in new
        )
        steep = not linear or advantage(_best_first(new)[0], _best_first(linear)[0]) > STEEP_GAIN
        idle, linear = 0 if any(gained) else idle + 1, linear + new
        spent = budget.exhausted or (budget.used > _LINEAR_SHARE and not steep)
        if idle > PATIENCE or spent or criterion.is_sufficient(state.best):
            break
    assert state is not None
    return state, linear


def _best_first(fits: list[FreeRun]) -> list[FreeRun]:
    """Return the fits sorted by their score on the fitted samples, best first."""

    def order(a: FreeRun, b: FreeRun) -> int:
        return 1 if advantage(a, b) < 0 else -1

    return sorted(fits, key=cmp_to_key(order))


def _same_weighting(fits: list[FreeRun], fit: FreeRun) -> list[FreeRun]:
    """Return the `fits` that are prewhitened if `fit` is, and otherwise those that are not."""
    return [other for other in fits if other.is_prewhitened == fit.is_prewhitened]


def _growth_starts(linear: list[FreeRun], family: DynamicFamily) -> Iterator[FreeRun]:
    """Yield the best linear models in turn, every other prewhitened if errors are correlated.

    A prewhitened one comes first where the plain errors are too smooth to fit by.
    """
    plain = _rank_linear_fits([fit for fit in linear if not fit.is_prewhitened], family)
    white = _rank_linear_fits([fit for fit in linear if fit.is_prewhitened], family)
    correlated = plain[0].n_independent < plain[0].task.equations / 2
    smooth = plain[0].n_independent < LEAST_INDEPENDENT
    for k in itertools.count():
        fit = plain[k % len(plain)]
        if smooth and white:
            yield white[k % len(white)]
        yield fit
        if correlated and not smooth:
            yield family.descend(fit.prewhiten())


def _rank_linear_fits(linear: list[FreeRun], family: DynamicFamily) -> list[FreeRun]:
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
    ranked = _best_first([fit for fit in linear if loss(fit) <= DEGENERACY_PENALTY * loss(best)])
    close = [
        fit for fit in ranked if fit.is_prewhitened or advantage(ranked[0], fit) <= TRIAL.progress
    ]
    by_size = sorted(ranked, key=lambda fit: fit.parameters)
    lead = next(fit for fit in by_size if fit in (best, *close))
    return list(dict.fromkeys([lead, *itertools.chain(*zip(by_size, ranked, strict=True))]))


def _grow_branches(
    state: State[FreeRun], linear: list[FreeRun], family: DynamicFamily
) -> Stage[FreeRun]:
    """Run forward selection from the best linear models, until two stable results agree."""
    criterion, request, budget = family.criterion, family.request, family.context.budget
    patience = math.inf if request.rank else PATIENCE * (1 if request.tol is None else 2)
    losses, (begun, ended) = list[float](), _exploration_shares(family)
    for start in itertools.islice(_growth_starts(linear, family), _ATTEMPTS):
        found = [start]

        def grow(fit: FreeRun, found: list[FreeRun] = found) -> Iterator[FreeRun]:
            for larger in family.grow(fit):
                found[0] = criterion.better_of(found[0], larger)
                yield larger
                if criterion.loss(larger) > DEGENERACY_PENALTY**2 * criterion.loss(found[0]):
                    return  # Its held-out runs are far worse, so it is not worth adjusting.

        state = yield from forward_selection(
            state,
            grow,
            start=start,
            patience=patience,
            margin=FULL.progress,
            share=begun,
            until=lambda _: losses and budget.used > ended,
        )
        if found[0].rank and not criterion.diverges_on_larger_inputs(found[0]):
            bisect.insort(losses, criterion.loss(found[0]))
        agreed = len(losses) > 1 and losses[1] <= (1 + _AGREED) * losses[0]
        spent = budget.exhausted or (losses and budget.used > begun)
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
    request, setting = family.request, state.best.setting
    degrees: list[int | None] = [2, 3, 5] if request.allows_polynomials else []
    if request.degree:
        degrees = [request.degree]
    elif not request.basis_class.is_polynomial:
        degrees.append(None)
    ranks = iter([request.rank]) if request.rank else itertools.count(1)

    def grow(_: FreeRun) -> Iterator[FreeRun]:
        if (rank := next(ranks, 0)) and rank <= family.criterion.most:
            models = (
                one_step_model(setting, rank, d, family.coupled, family.context) for d in degrees
            )
            yield from (FreeRun(setting, model) for model in models if model)

    return forward_selection(state, grow, patience=2 * PATIENCE)
