"""The driver and its stages, on a kind of model that is only a rank and an error."""

from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from unbraid.search import budget as budgets
from unbraid.search.budget import Budget
from unbraid.search.criterion import Criterion
from unbraid.search.descent import report
from unbraid.search.driver import State, drive, offer, run_tentatively
from unbraid.search.multistart import multistart
from unbraid.search.stepwise import backward_elimination, forward_selection, iterated_local_search


@dataclass(frozen=True, eq=False)
class Toy:
    rank: int
    error: float
    cancels: bool = False
    degree = parameters = 1


class Close(Criterion):
    def is_sufficient(self, fit):
        return fit.error < 0.01 and not fit.cancels

    def degenerate(self, fit):
        return fit.cancels


def start(fit=None, **limits):
    return State.at(Close(**limits), Budget(), fit or Toy(0, 1.0))


def along(errors, step=1):
    """The move to the next rank of this error curve."""
    return lambda fit: [Toy(r, errors[r]) for r in [fit.rank + step] if 0 <= r < len(errors)]


toys = st.builds(Toy, st.integers(0, 5), st.floats(1e-6, 1), st.booleans())


@given(toys, toys, st.booleans())
def test_no_two_fits_are_each_better_than_the_other(a, b, fixed):
    criterion = Close(fixed=fixed)
    assert not (criterion.is_better(a, b) and criterion.is_better(b, a))
    assert not criterion.is_better(a, a)


@given(st.lists(toys, max_size=8), st.integers(0, 5))
def test_the_incumbent_is_the_best_allowed_offer_and_states_do_not_change(fits, most):
    first = start(most=most)
    last = run_tentatively(offer(first, fits))
    allowed = [fit for fit in (first.best, *fits) if fit.rank <= most]
    assert last.best in allowed
    assert not any(last.criterion.is_better(fit, last.best) for fit in allowed)
    assert set(last.trials) == {fit.rank for fit in allowed}
    assert (first.best.error, list(first.trials)) == (1.0, [0])


@pytest.mark.parametrize(
    ("errors", "limits", "rank", "tried"),
    [
        ([1, 0.5, 0.005, 0.001], {}, 2, 2),
        ([1, 0.5, 0.6, 0.3, 0.4, 0.4, 0.1], {}, 3, 5),
        ([1, 0.5, 0.4, 0.3], {"most": 2}, 2, 2),
        ([1, 0.5, 0.6, 0.7, 0.8], {"most": 4, "fixed": True}, 4, 4),
    ],
)
def test_forward_selection(errors, limits, rank, tried):
    state = run_tentatively(forward_selection(start(**limits), along(errors)))
    assert (state.best.rank, max(state.trials)) == (rank, tried)


def test_backward_elimination_remembers_the_rank_that_failed():
    errors = [1, 0.5, 0.009, 0.002, 0.001]
    state = run_tentatively(backward_elimination(start(Toy(4, 0.001)), along(errors, -1)))
    assert (state.best.rank, sorted(state.trials)) == (2, [1, 2, 3, 4])


def test_perturbation_begins_again_only_after_a_real_gain():
    origins = []

    def perturb(fit):
        origins.append(fit.error)
        return [Toy(1, 0.499), Toy(1, 0.25), Toy(1, 0.249)]

    state = run_tentatively(iterated_local_search(start(Toy(1, 0.5)), perturb, margin=0.01))
    assert (origins, state.best.error) == ([0.5, 0.25], 0.249)


def test_only_independent_restarts_confirm_a_minimum():
    attempts = [(0.5, True), (0.5, True), (0.3, False), (0.3, False), *[(0.3, True)] * 9]
    made = []

    def restarts(best, number):
        for error, independent in attempts[number:]:
            made.append(error)
            yield Toy(1, error), independent

    found = multistart([Toy(1, 0.9)], restarts, Close(), Budget(), confirmations=lambda _: 3)
    assert ([fit.error for fit in found], len(made)) == ([0.9, 0.5, 0.3], 7)


@pytest.mark.parametrize(("underway", "expected"), [(Toy(2, 0.1), 0.1), (Toy(2, 0.9), 0.5)])
def test_a_stop_keeps_the_better_of_the_last_state_and_the_last_iterate(underway, expected):
    first = start()

    def recipe():
        yield first.after_offer(Toy(1, 0.5))
        report(underway, first.budget)
        raise KeyboardInterrupt

    assert drive(recipe(), first.budget, lambda: first).best.error == expected
    assert first.budget.stop == "interrupt"


@given(st.floats(0.01, 1), st.lists(st.integers(0, 10**11), max_size=6))
def test_nested_work_is_charged_to_every_enclosing_budget(share, amounts):
    whole = Budget()
    inner = (middle := whole.nested(1)).nested(share)
    for amount in amounts:
        inner.spend(amount, overhead=False)
    assert whole.spent == middle.spent == inner.spent == sum(amounts)
    assert inner.exhausted == (sum(amounts) > share * budgets.WORK_LIMIT)


def test_a_stop_in_a_nested_search_ends_the_enclosing_one():
    whole, reached = Budget(), []
    with whole.stoppable():
        with whole.nested(0.1).stoppable():
            raise KeyboardInterrupt
        whole.spend(0)
        reached.append(True)
    whole.spend(0)
    assert (whole.stop, reached) == ("interrupt", [])
