import itertools
from types import SimpleNamespace

import pytest

from benchmarks.ranks import dense
from tests.helpers import true_error
from unbraid import decouple
from unbraid.search import budget


def interrupting(*calls):
    count = itertools.count(1)

    def listener(state):
        if next(count) in calls:
            raise KeyboardInterrupt

    return listener


@pytest.mark.parametrize("step", [1, 2, 30, 200])
@pytest.mark.parametrize("options", [{}, {"rank": 6}, {"tol": 1e-3}, {"max_rank": 6}])
def test_ctrl_c_returns_the_best_model_so_far(step, options):
    source = dense(5, 2, 3, 0)
    result = decouple(source, bounds=(-1, 1), progress=interrupting(step), **options)
    assert (result.status, result.uniqueness) == ("stopped", "unknown")
    assert 1 <= result.model.rank <= (6 if "rank" in str(options) else 99)
    assert result.error == pytest.approx(true_error(result.model, source), rel=0.05)
    assert "Ctrl-C" in str(result)


@pytest.mark.parametrize("method", ["auto", "cpd"])
def test_max_time_stops_the_work(monkeypatch, method):
    ticks = itertools.count()
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    result = decouple(dense(5, 5, 2, 0), max_time=300, tol=1e-3, method=method)
    assert (result.status, next(ticks) < 310) == ("stopped", True)
    assert "max_time" in result.notes[0]


def test_time_that_is_not_needed_changes_nothing(cubics):
    assert decouple(cubics, max_time=1e6) == decouple(cubics)


def test_a_second_ctrl_c_aborts():
    work = budget.Budget()
    with work.stoppable():
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt), work.stoppable():
        raise KeyboardInterrupt


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_long_work_between_models_still_shows_progress(clock):
    seen = []
    work = budget.Budget(seen.append)
    work.report(3, 2, 0.5)
    for clock.now in (0.5, 1.5, 2.0):
        work.spend(1e9)
    assert [(state.rank, state.error) for state in seen] == [(3, 0.5)] * 2
    assert seen[1].spent > seen[0].spent


def test_a_search_without_a_model_gets_a_little_longer_and_one_with_it_a_little_less(clock):
    work = budget.Budget(max_time=9)
    work.reserve(100)
    clock.now = 9.1
    assert not work.is_overdue
    clock.now = 9.5
    assert work.is_overdue
    work.report(1, 1, 0.5)
    for clock.now in (5.9, 6.1):
        assert work.is_overdue == (clock.now > 6)
