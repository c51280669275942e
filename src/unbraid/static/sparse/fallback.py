"""Keeps a fit from a polynomial's terms as the answer, until a search has a better one."""

import numpy as np

from unbraid.search.driver import Stage, State
from unbraid.static.criterion import accuracy_of
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit

# In a plain direction, every entry is a multiple of the largest over this.
_DENOMINATOR = 6
# With more unknowns, forward selection seldom gets past the diverging fits within its budget.
_WITHIN_REACH = 400


def likely_beaten(written: Fit, setup: Setup) -> bool:
    """Whether a search deserves its whole budget to find fewer branches than these.

    Any polynomial has a model with about as many parameters as coefficients. A smaller one needs
    structure. Many terms for each branch are a sign of it, and if the directions are not plain,
    exchanges may have found only a part. They also miss some of the ways in which outputs can
    share branches, which the search finds in a small problem.
    """
    if written.parameters > written.objective.coefficients:
        return True
    if written.objective.n > 1 and written.unknowns <= _WITHIN_REACH:
        return True
    assert setup.problem.sparse is not None
    if np.count_nonzero(setup.problem.sparse.coefficients) <= 2 * written.rank:
        return False
    multiples = _DENOMINATOR * setup.model(written).V
    return not np.allclose(multiples, np.rint(multiples))


def falling_back_on(written: Fit, search: Stage[Fit]) -> Stage[Fit]:
    """A search that runs as it would alone, but whose states are all offered this fit."""
    try:
        while True:
            yield beside(next(search), written)
    except StopIteration as end:
        return beside(end.value, written)
    finally:
        search.close()


def beside(state: State[Fit], written: Fit) -> State[Fit]:
    """The state with this fit on offer. Between exact fits of one rank, the sparser wins."""
    accuracy, fits = accuracy_of(state), (written, state.best)
    if state.best.rank != written.rank or not all(map(accuracy.exact, fits)):
        return state.offered(written)
    own, other = (
        np.count_nonzero(model.V) + np.count_nonzero(model.W)
        for model in map(accuracy.setup.model, fits)
    )
    return state.taking(written) if own <= other else state
