"""The linear models from which the search for a state-space model starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.dynamics.noise import loop_with_noise
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.disturbances import (
    FIRST_POLES,
    stabilising_gain,
    with_innovation_gain,
)
from unbraid.dynamics.output_error.equations import RIDGE
from unbraid.dynamics.output_error.frame import Frame, RunSetting, blank_frame
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import stretches_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.structures.predictor_subspace import InnovationForm, PredictorSubspace
from unbraid.dynamics.structures.state_frames import with_own_frame
from unbraid.dynamics.structures.subspace import Subspace
from unbraid.dynamics.systems import state_space_loop
from unbraid.numerics.linalg import Array, mean_and_std, safe_divisor
from unbraid.numerics.optimiser import minimise
from unbraid.search.budget import Budget

HORIZONS, _MOST_COLUMNS = (5, 16, 50), 500
# The fewest windows (rows) for each column of a subspace analysis.
WINDOWS_PER_COLUMN = 3


class FreeRunStarts:
    """The starts of a free-run fit with given dead times, from MOESP."""

    def __init__(self, task: Task, delays: tuple[int, ...], budget: Budget) -> None:
        self._task, self._delays, self._budget = task, delays, budget
        stretches = _signal_stretches(task, delays)
        self._analyses = [Subspace(stretches, h, budget) for h in possible_horizons(stretches)]

    def best_of_order(self, n: int) -> FreeRun:
        """Return the best subspace model, or a chain of first-order lags if samples are too few."""
        p = len(self._task.spread)
        task = replace(self._task, loop=state_space_loop(n, p, self._delays))
        models = [analysis.matrices(n) for analysis in self._analyses if analysis.max_order >= n]
        fits = (_fit_input_matrices(task, *pair, self._budget) for pair in models or [_chain(n, p)])
        return with_own_frame(min(fits, key=lambda fit: fit.error), np.ones(n))


class PredictorStarts:
    """The starts of a prediction-error fit with given dead times, from PBSID.

    The signals are analysed as they are, and after a difference filter that takes out drift.
    """

    def __init__(self, task: Task, delays: tuple[int, ...], budget: Budget) -> None:
        self._task, self._delays, self._budget = task, delays, budget
        self._analyses, signals = {}, _signal_stretches(task, delays)
        for pole in FIRST_POLES:
            stretches = [(u[1:] - pole * u[:-1], y[1:] - pole * y[:-1]) for u, y in signals]
            horizons = possible_horizons(stretches)
            self._analyses[pole] = [PredictorSubspace(stretches, h, budget) for h in horizons]

    def best_of_order(self, n: int) -> FreeRun:
        """Return the model that predicts best after a few steps of descent."""
        m, p, fits = len(self._delays), len(self._task.spread), []
        A, C = _chain(n, p)
        chain = InnovationForm(A, np.zeros((n, m)), C, np.zeros((n, p)))
        for pole, analyses in self._analyses.items():
            forms = [analysis.matrices(n) for analysis in analyses if analysis.max_order >= n]
            # Records without noise tell nothing of K, which must still keep the run from diverging.
            forms += [form._replace(K=stabilising_gain(form.A, form.C)) for form in forms[-1:]]
            runs = (self._run(form, pole) for form in [*forms, chain])
            start = with_own_frame(min(runs, key=lambda fit: fit.error), np.ones(n))
            fits.append(minimise(start, steps=6, progress=0.02))
        return min(fits, key=lambda fit: fit.error)

    def _run(self, form: InnovationForm, pole: float) -> FreeRun:
        """Return the run of a model of the standardised signals, filtered by 1 - pole / q."""
        (A, B, C, K), spread = form, self._task.spread
        (p, n), (mean, sizes, y_mean) = C.shape, _signal_moments(self._task)
        linear = np.block([[A, B / sizes], [spread[:, None] * C, np.zeros((p, len(mean)))]])
        plant = moves.affine_model(np.r_[-(B / sizes) @ mean, y_mean], linear)
        task = replace(self._task, loop=loop_with_noise(state_space_loop(n, p, self._delays), 1))
        setting = RunSetting(task, blank_frame(task, np.ones(n)), self._budget)
        return FreeRun(setting, with_innovation_gain(plant, K / spread, pole)).on(task)


def _chain(n: int, p: int) -> tuple[Array, Array]:
    """Return A and C for a chain of first-order lags."""
    return np.diag(np.linspace(0.8, 0.2, n)) + np.eye(n, k=1) / 2, np.ones((p, n))


def _signal_moments(task: Task) -> tuple[Array, Array, Array]:
    """Return the inputs' means and standard deviations, and the outputs' means."""
    mean, sizes = mean_and_std(np.vstack([record.u for record in task.records]))
    return mean, safe_divisor(sizes), np.vstack([record.y for record in task.records]).mean(axis=0)


def _signal_stretches(task: Task, delays: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """Return the fitted stretches of the delayed inputs and of the outputs, standardised."""
    (mean, sizes, y_mean), stretches = _signal_moments(task), []
    for record in task.records:
        rows = np.arange(max(delays), len(record.y))
        u = (record.u[rows[:, None] - delays, np.arange(len(delays))] - mean) / sizes
        y = (record.y[rows] - y_mean) / task.spread
        stretches += [(u[some], y[some]) for some in stretches_of(record.fitted[rows])]
    return stretches


def possible_horizons(
    stretches: list[tuple[Array, Array]], horizons: Sequence[int] = HORIZONS
) -> list[int]:
    """Return the horizons of a subspace analysis, shortened as far as the stretches require."""
    lengths = np.array([len(u) for u, _ in stretches])
    width = 2 * sum(signal.shape[1] for pair in stretches[:1] for signal in pair)
    possible = [
        h
        for h in range(1, max(horizons) + 1)
        if 0 < WINDOWS_PER_COLUMN * h * width <= np.maximum(lengths - 2 * h + 1, 0).sum()
        and (h == 1 or h * width <= _MOST_COLUMNS)
    ]
    return sorted({min(h, max(possible)) for h in horizons} if possible else ())


def _fit_input_matrices(task: Task, A: Array, C: Array, budget: Budget) -> FreeRun:
    """Return the model with this A and C, for standardised signals, after fitting its B and D.

    The free run is linear in B, D, the offsets and the first states, so one step finds them all.
    """
    n, (mean, sizes, y_mean) = task.loop.hidden, _signal_moments(task)
    scales = np.r_[np.ones(n), task.spread]
    mean, sizes = np.r_[np.zeros(n), mean], np.r_[np.ones(n), sizes]
    linear = scales[:, None] * np.pad(np.r_[A, C], [(0, 0), (0, len(sizes) - n)])
    model = moves.affine_model(np.r_[np.zeros(n), y_mean] - linear @ mean, linear)
    fit = FreeRun(RunSetting(task, Frame(mean, np.diag(1 / sizes)[:, n:], scales), budget), model)
    if np.isfinite(fit.error):
        system = fit.normal_equations()
        steps = (system.solve(RIDGE**power * system.weights) for power in (1.5, 1, 0.5))
        trials = (fit.moved(step) for step in steps if step is not None)
        fit = next((trial for trial in trials if trial.error < fit.error), fit)
    return fit
