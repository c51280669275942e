"""Multistart: descents from many starts, until enough of them agree on the lowest minimum."""

from collections.abc import Callable, Iterable, Iterator

from unbraid.search.budget import Budget
from unbraid.search.criterion import SAME_MINIMUM, Criterion, F

# Takes the best fit so far, if any, and the number of restarts made. Yields the fit of each further
# restart, and whether its starting point was independent of that best fit.
Restarts = Callable[[F | None, int], Iterable[tuple[F, bool]]]
# The share of the best fit's branches or blocks that a restart from it keeps.
KEPT_SHARE = 0.7


def multistart(
    first: Iterable[F],
    restarts: Restarts[F],
    criterion: Criterion[F],
    budget: Budget,
    *,
    confirmations: Callable[[F], int],
    share: float = 1.0,
) -> Iterator[F]:
    """Yield each fit that is the best so far, from `first` and then from `restarts`.

    The search ends at a sufficient fit, once `confirmations(best)` independent restarts have agreed
    with the best fit, when the restarts or the budget run out, or when over `share` of it is used.
    """
    best: F | None = None
    agreed = needed = 0

    def attempts() -> Iterator[tuple[F, bool]]:
        """Yield `first`, then restarts, which begin anew whenever the best fit clearly improves."""
        yield from ((fit, False) for fit in first)
        made, improved = 0, True
        while improved:
            origin, improved = best, False
            for attempt in restarts(origin, made):
                made += 1
                yield attempt
                assert best is not None
                if improved := origin is None or criterion.is_better(best, origin, SAME_MINIMUM):
                    break

    for fit, independent in attempts():
        agrees = best is not None and criterion.confirms(fit, best)
        agreed += agrees and independent
        if best is None or criterion.is_better(fit, best):
            yield (best := fit)
            if criterion.is_sufficient(fit):
                return
            agreed, needed = agreed if agrees else independent, confirmations(fit)
        if agreed >= needed or budget.exhausted or budget.used > share:
            return
