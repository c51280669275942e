"""Stepwise model selection: forward selection, backward elimination and iterated local search.

A kind of model supplies the moves. A move takes a fit, and lazily gives fitted neighbours of it,
or none if there is no room for any.
"""

import math
from collections.abc import Callable, Iterable, Iterator

from unbraid.search.criterion import Criterion, F
from unbraid.search.driver import Stage, State

Move = Callable[[F], Iterable[F]]

# A search gives up after this many successive sizes that bring no improvement.
PATIENCE = 2


def forward_selection(
    state: State[F],
    grow: Move[F],
    *,
    start: F | None = None,
    patience: float = PATIENCE,
    margin: float = 0.0,
    share: float = math.inf,
    until: Callable[[State[F]], object] = lambda _: False,
) -> Stage[F]:
    """Grow `start`, or the incumbent, one move at a time, and offer every neighbour.

    Each step continues from the best neighbour of the last. Growth ends at a sufficient fit, at the
    highest rank, without neighbours or budget, when `until(state)` is true, or after `patience`
    successive steps that gain no more than `margin`. One such step ends it if more than `share` of
    the budget is used.
    """
    criterion, failures = state.criterion, 0
    fit = best = start or state.best
    while failures < patience and fit.rank < criterion.most and not criterion.is_sufficient(fit):
        larger = None
        for neighbour in grow(fit):
            larger = neighbour if larger is None else criterion.better_of(larger, neighbour)
            yield (state := state.after_offer(neighbour))
        if larger is None or state.budget.exhausted or until(state):
            break
        fit = larger
        best, failures = (
            (fit, 0) if criterion.is_better(fit, best, margin) else (best, failures + 1)
        )
        if failures and state.budget.used > share:
            break
    return state


def backward_elimination(state: State[F], prune: Move[F]) -> Stage[F]:
    """Simplify the incumbent for as long as one of its simpler neighbours is better."""
    fit = None
    while state.best is not fit:
        for smaller in prune(fit := state.best):
            yield (state := state.after_offer(smaller))
            if state.best is not fit:
                break
    return state


def local_search(fit: F, move: Move[F], criterion: Criterion[F]) -> Iterator[F]:
    """Yield ever better fits, each of which is the first neighbour of the last to improve on it."""
    while better := next((other for other in move(fit) if criterion.is_better(other, fit)), None):
        yield (fit := better)


def iterated_local_search(
    state: State[F], perturb: Move[F], *, margin: float, share: float = 1.0
) -> Stage[F]:
    """Run an iterated local search: offer the incumbent's neighbours, and restart at a better one.

    A restart takes a gain of more than `margin`, so that neighbours can be computed in parallel.
    The search ends when the neighbours or the budget run out, or when `share` of it is used.
    """
    budget, start = state.budget, None
    while start is None or state.criterion.is_better(state.best, start, margin):
        neighbours = iter(perturb(start := state.best))
        while budget.used < share and not budget.exhausted and (fit := next(neighbours, None)):
            yield (state := state.after_offer(fit))
            if state.criterion.is_better(state.best, start, margin):
                break
    return state
