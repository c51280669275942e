import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import cube, planted_narx, planted_state_space, spring
from unbraid.dynamics.fitting.structure import Method
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.frame import RunSetting, frame_of
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import record_of, search_pieces, stretches_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.structures.lags import LagStructure
from unbraid.dynamics.structures.states import StateStructure
from unbraid.search.budget import Budget

pytest.importorskip("numba")


def point_of(system, lengths=(150, 40)):
    rng, records = np.random.default_rng(0), []
    for length in lengths:
        u = 0.4 * cube(length, len(system.inputs), length)
        y = system.simulate(u).reshape(length, -1)
        records.append(record_of(y + 0.1 * y.std() * rng.standard_normal(y.shape), u))
    task = Task.of(system.feedback_loop, tuple(records))
    frame = frame_of(*task.points(task.runs(system.function)))
    return FreeRun(RunSetting(task, frame, Budget()), system.function, task.measured_starts + 0.01)


def of_high_order(point):
    structure, rng = StateStructure(point.task.full, None, Method()), np.random.default_rng(0)
    while point.task.loop.hidden < 10:
        point = next(structure.higher_orders(point, rng))
        point = point.moved(1e-3 * rng.standard_normal(point.n_unknowns + point.starts.size))
    point = structure.recondition(point)
    assert point.setting.frame.directions is not None
    return point


@pytest.mark.parametrize("case", ["narx", "splines", "state space", "many states"])
def test_the_sensitivities_are_those_of_the_free_run(case, monkeypatch):
    monkeypatch.setattr("unbraid.dynamics.output_error.free_run._BLOCK", 2000)
    point = point_of(planted_state_space()[0] if "state" in case else planted_narx())
    point = moves.reshape_branches(point, {0: moves.FIRST_SPLINE}) if case == "splines" else point
    point = of_high_order(point) if case == "many states" else point
    descent = point.normal_equations().descent
    steps = 1e-7 * np.eye(len(descent))
    slopes = [(point.moved(-s).error ** 2 - point.moved(s).error ** 2) / 4e-7 for s in steps]
    np.testing.assert_allclose(descent, slopes, atol=1e-5 * np.abs(descent).max())


def test_eliminating_the_first_states_gives_the_full_step():
    system = point_of(planted_narx()).normal_equations()
    cross, (one, other) = np.vstack(system.cross), system.own
    own = np.block([[one, 0 * one], [0 * other, other]])
    full = np.block([[system.gram, cross.T], [cross, own]]) + np.diag(0.01 * system.weights)
    step = system.solve(0.01 * system.weights)
    np.testing.assert_allclose(step, np.linalg.solve(full, system.descent), rtol=1e-6, atol=1e-10)


def test_a_step_that_diverges_is_only_a_worse_point():
    point = point_of(spring())
    assert point.moved(np.full(point.n_unknowns + point.starts.size, 50.0)).error == np.inf


def test_a_change_of_basis_or_a_higher_order_leaves_the_run_as_it_is():
    point, rng = point_of(planted_state_space()[0]), np.random.default_rng(0)
    structure = StateStructure(point.task.full, None, Method())
    for other in (structure.recondition(point), *structure.higher_orders(point, rng)):
        assert other.error == pytest.approx(point.error, rel=1e-9)
    point = point_of(spring())
    longer, far = LagStructure(point.task.full, None, None, Method()).higher_orders(point, rng)
    assert (longer.task.loop.depth, far.task.loop.depth, far.task.loop.lead) == (3, 2, 5)
    np.testing.assert_allclose(longer.runs[0], point.runs[0], atol=1e-12)


def test_a_repeated_input_is_held_out_at_the_same_phases():
    held = record_of(np.zeros((602, 1)), np.zeros((602, 1)), 2, period=200).held[2:].reshape(3, 200)
    assert (held == held[0]).all()
    assert held.mean() == pytest.approx(0.2)


@given(st.lists(st.integers(5, 3000), min_size=1, max_size=6), st.integers(500, 2000))
def test_pieces_keep_their_samples_in_order_and_their_masks(lengths, most):
    rng = np.random.default_rng(0)
    records = tuple(
        record_of(rng.standard_normal((T, 1)), np.c_[np.full(T, k), np.arange(T)])
        for k, T in enumerate(lengths)
    )
    pieces = search_pieces(records, most)
    assert 0 < sum(piece.fitted.sum() for piece in pieces) <= 2 * most
    for piece in pieces:
        record, first = records[piece.u[0, 0]], piece.u[0, 1]
        assert np.array_equal(piece.held, record.held[first : first + len(piece.u)])
    assert all(stretches_of(record.held) for record in records)
