"""Keeps the fit from a polynomial's terms as the answer, until a search finds a better one."""

import numpy as np

from unbraid.search.driver import Stage, State
from unbraid.static.criterion import accuracy_of
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit

# In a plain direction, every entry is a whole multiple of the largest entry divided by this.
_DENOMINATOR = 6
# With more unknowns, forward selection seldom gets past the diverging fits within its budget.
_MAX_SEARCHED_UNKNOWNS = 400


def is_likely_beaten(term_fit: Fit, setup: Setup) -> bool:
    """Return whether a search deserves its whole budget to find fewer branches than `term_fit`.

    Any polynomial has a model with about as many parameters as coefficients. A smaller one needs
    structure. Many terms for each branch are a sign of it, and if the directions are not plain,
    exchanges may have found only a part. They also miss some of the ways in which outputs can
    share branches, which the search finds in a small problem.
    """
    if term_fit.parameters > term_fit.objective.coefficients:
        return True
    if term_fit.objective.n > 1 and term_fit.unknowns <= _MAX_SEARCHED_UNKNOWNS:
        return True
    assert setup.problem.sparse is not None
    if np.count_nonzero(setup.problem.sparse.coefficients) <= 2 * term_fit.rank:
        return False
    multiples = _DENOMINATOR * setup.model(term_fit).V
    return not np.allclose(multiples, np.rint(multiples))


def with_fallback(term_fit: Fit, search: Stage[Fit]) -> Stage[Fit]:
    """Run a search unchanged, but offer `term_fit` to every state that it yields or returns."""
    try:
        while True:
            yield offer_term_fit(next(search), term_fit)
    except StopIteration as end:
        return offer_term_fit(end.value, term_fit)
    finally:
        search.close()


def offer_term_fit(state: State[Fit], term_fit: Fit) -> State[Fit]:
    """Offer `term_fit` to the state. Between two exact fits of one rank, the sparser wins."""
    accuracy, fits = accuracy_of(state), (term_fit, state.best)
    if state.best.rank != term_fit.rank or not all(map(accuracy.is_exact, fits)):
        return state.after_offer(term_fit)
    term_entries, best_entries = (
        np.count_nonzero(model.V) + np.count_nonzero(model.W)
        for model in map(accuracy.setup.model, fits)
    )
    return state.with_incumbent(term_fit) if term_entries <= best_entries else state
