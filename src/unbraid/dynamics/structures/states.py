"""The states of a state-space model: subspace starts, a good basis, and more states or fewer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unbraid.dynamics.fitting.structure import STEEP_GAIN
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.equations import RIDGE
from unbraid.dynamics.output_error.frame import Frame, RunSetting, frame_of
from unbraid.dynamics.output_error.free_run import SAMPLED_ROWS, FreeRun
from unbraid.dynamics.output_error.records import Record, stretches_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.structures.dead_time import dead_times
from unbraid.dynamics.structures.subspace import Subspace
from unbraid.dynamics.systems import state_space_loop
from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.numerics.linalg import (
    Array,
    least_squares,
    mean_and_std,
    safe_divisor,
    symmetric_eigenpairs,
    thin_svd,
)
from unbraid.search.budget import Budget

ORDERS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36)
_HORIZONS, _MOST_COLUMNS = (5, 16, 50), 500
# The fewest windows (rows) for each column of a subspace analysis.
_WINDOWS_PER_COLUMN = 3
# A state counts as moving the outputs by at least this share of their variance.
_LEAST_EFFECT = 1e-3
# Every order up to this one is fitted, even if the next is far better.
_CHEAP_ORDER = 8


@dataclass(frozen=True)
class StateStructure:
    """The `Structure` of a state-space model. An `order` of None is searched."""

    records: tuple[Record, ...]
    order: int | None

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        """Yield subspace models of rising order, without and with any estimated dead times."""
        no_delays, p = (0,) * self.records[0].u.shape[1], self.records[0].y.shape[1]
        task = Task.of(state_space_loop(0, p, no_delays), self.records)
        # A state delays by one sample itself.
        estimated = tuple(max(lag - 1, 0) for lag in dead_times(task.records, budget))
        delays = [no_delays, estimated] if max(estimated) > 1 else [no_delays]
        analyses = {d: list(_analyses(_signal_stretches(task, d), budget)) for d in delays}
        limit = task.n_distinct // (2 * _WINDOWS_PER_COLUMN * (len(no_delays) + p))
        orders = [k for k in ORDERS if k <= max(limit, 1)] if self.order is None else [self.order]
        waiting = list[FreeRun]()
        for order in orders:
            tasks = {d: replace(task, loop=state_space_loop(order, p, d)) for d in delays}
            starts = [self._best_subspace_fit(tasks[d], analyses[d], budget) for d in delays]
            # Descents are costly at high orders, so skip an order if the next starts far better.
            if waiting and _least_error(starts) > (1 - STEEP_GAIN) * _least_error(waiting):
                yield waiting
            waiting = starts
            if order <= _CHEAP_ORDER or order == orders[-1]:
                yield starts
                waiting = []

    def _best_subspace_fit(
        self, task: Task, analyses: Sequence[Subspace], budget: Budget
    ) -> FreeRun:
        """Return the best subspace model, or a chain of first-order lags if samples are too few."""
        n, p = task.loop.hidden, len(task.spread)
        chain = np.diag(np.linspace(0.8, 0.2, n)) + np.eye(n, k=1) / 2, np.ones((p, n))
        models = [analysis.matrices(n) for analysis in analyses if analysis.max_order >= n]
        fits = (_fit_input_matrices(task, *matrices, budget) for matrices in models or [chain])
        return _with_own_frame(min(fits, key=lambda fit: fit.error), np.ones(n))

    def recondition(self, fit: FreeRun) -> FreeRun:
        """Return the model in uncorrelated states of unit variance, sorted by their effect.

        This is empirical balancing. A step is then measured by its effect on the outputs.
        """
        n = fit.task.loop.hidden
        if not n or not np.isfinite(fit.error):
            return fit
        rng, X = np.random.default_rng(0), fit.arguments[:, :n]
        noise: list[Array] = [rng.standard_normal(part.shape) for part in fit.residuals]
        with np.errstate(all="ignore"):
            mean, sizes = mean_and_std(X)
            _, lengths, axes = thin_svd(
                np.nan_to_num((X - mean) / safe_divisor(sizes) / len(X) ** 0.5)
            )
            if len(axes) < n:
                return fit
            basis = safe_divisor(sizes)[:, None] * axes.T * np.maximum(lengths, RIDGE**0.5)
            effects = fit.adjoint(noise)[:, :n] @ basis
            gramian = effects.T @ effects / len(effects)
        if not np.isfinite(gramian).all():
            return fit
        variances, turn = symmetric_eigenpairs(gramian)
        basis = basis @ turn[:, ::-1]
        scales = 1 / np.sqrt(np.abs(variances[::-1]) + _LEAST_EFFECT)
        try:
            other = _change_states(fit, (basis, mean), np.linalg.inv(basis), scales)
        except (InputError, np.linalg.LinAlgError):  # An unobservable state has diverged.
            return fit
        return other if np.isfinite(other.error) else fit

    def higher_orders(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        """Yield the model with added states: some fitted to the residuals, then a random one."""
        n, d, r = fit.task.loop.hidden, len(fit.model.V), fit.rank
        if self.order is not None or n >= ORDERS[-1] or fit.runs is None:
            return
        sources = np.c_[fit.arguments, fit.model.branch_values(fit.arguments, 0)]
        mean, sizes = mean_and_std(sources)
        stretches = _residual_stretches(fit, mean[n:], safe_divisor(sizes[n:]))
        if analysis := next(_analyses(stretches, fit.setting.budget, _HORIZONS[1:2]), None):
            k = min(4 if n >= 8 else 2, analysis.max_order)
            drive = np.c_[np.zeros((k, n)), analysis.input_matrix(k)] / safe_divisor(sizes)
            yield _add_states(fit, analysis.matrices(k)[0], drive, mean)
        drive = rng.standard_normal((1, d + r)) / safe_divisor(sizes)
        yield _add_states(fit, rng.uniform(0, 0.9, (1, 1)), drive, mean)

    def lower_orders(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield the model without its one or two weakest states, by balanced truncation."""
        fit, n = self.recondition(fit), fit.task.loop.hidden
        for kept in range(n - 1, max(n - 3, -1), -1) if self.order is None else ():
            scales = fit.setting.frame.scales[:kept]
            yield _change_states(fit, (np.eye(n, kept), np.zeros(n)), np.eye(kept, n), scales)


def _least_error(fits: list[FreeRun]) -> float:
    return min(fit.error for fit in fits)


def _delays(loop: Loop) -> list[int]:
    return loop.wires[1][loop.hidden :].tolist()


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


def _residual_stretches(fit: FreeRun, mean: Array, sizes: Array) -> list[tuple[Array, Array]]:
    """Return the fitted stretches of the inputs and branch values, and of the errors, scaled."""
    task, loop, stretches = fit.task, fit.task.loop, list[tuple[Array, Array]]()
    for table, Z in zip(task.tables, fit.runs or (), strict=True):
        rows = np.arange(loop.memory, len(Z))
        arguments = loop.arguments(Z, rows)
        u = (
            np.c_[arguments[:, loop.hidden :], fit.model.branch_values(arguments, 0)] - mean
        ) / sizes
        y = (table.Z - Z)[rows, loop.observed] / task.spread / (fit.error or 1)
        stretches += [(u[some], y[some]) for some in stretches_of(table.fitted[rows])]
    return stretches


def _analyses(
    stretches: list[tuple[Array, Array]], budget: Budget, horizons: Sequence[int] = _HORIZONS
) -> Iterator[Subspace]:
    """Yield a subspace analysis for each horizon, shortened as far as the stretches require."""
    lengths = np.array([len(u) for u, _ in stretches])
    width = 2 * sum(signal.shape[1] for pair in stretches[:1] for signal in pair)
    possible = [
        h
        for h in range(1, max(horizons) + 1)
        if 0 < _WINDOWS_PER_COLUMN * h * width <= np.maximum(lengths - 2 * h + 1, 0).sum()
        and (h == 1 or h * width <= _MOST_COLUMNS)
    ]
    for horizon in sorted({min(h, max(possible)) for h in horizons} if possible else ()):
        yield Subspace(stretches, horizon, budget)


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


def _change_states(fit: FreeRun, old: tuple[Array, Array], new: Array, scales: Array) -> FreeRun:
    """Return the model in the states s = new (x - mean). `old` gives x = basis s + mean."""
    (basis, mean), task = old, fit.task
    p, m = len(task.spread), len(fit.model.V) - len(mean)
    inner = _with_identity(basis, m), np.r_[mean, np.zeros(m)]
    outer = _with_identity(new, p), np.r_[-new @ mean, np.zeros(p)]
    model = moves.compose_affine(fit.model, inner, outer)
    if len(new) != len(mean):
        task = replace(task, loop=state_space_loop(len(new), p, _delays(task.loop)))
    other = FreeRun(replace(fit.setting, task=task), model, (fit.starts - mean) @ new.T)
    return _with_own_frame(other, scales)


def _with_identity(matrix: Array, size: int) -> Array:
    """Return the block-diagonal matrix of `matrix` and an identity of the given size."""
    joined = np.pad(matrix, (0, size))
    joined[len(matrix) :, matrix.shape[1] :] = np.eye(size)
    return joined


def _add_states(fit: FreeRun, A: Array, drive: Array, mean: Array) -> FreeRun:
    """Add states s(t+1) = A s + drive ((x, u, branches) - mean), which affect no output yet."""
    n, k, d = fit.task.loop.hidden, len(A), len(fit.model.V)
    wide = _change_states(fit, (np.eye(n, n + k), np.zeros(n)), np.eye(n + k, n), np.ones(n + k))
    model, added = wide.model, slice(n, n + k)
    assert model.linear is not None
    W, linear, offset = model.W.copy(), model.linear.copy(), model.offset.copy()
    W[added], offset[added] = drive[:, d:], -drive @ mean
    linear[added] = np.c_[drive[:, :n], A, drive[:, n:d]]
    model = replace_fields(model, W=W, linear=linear, offset=offset)
    return _with_own_frame(wide.having(model), np.ones(n + k))


def _with_own_frame(fit: FreeRun, scales: Array) -> FreeRun:
    """Return the fit with a frame from its run, unless that diverged, and these state scales."""
    task, n = fit.task, len(scales)
    if np.isfinite(fit.error) and np.abs(fit.arguments).max() < 1e100:
        frame = frame_of(fit.arguments, fit.arguments)._replace(scales=np.r_[scales, task.spread])
        if 2 * n * n > fit.parameters > 100:
            frame = frame._replace(directions=_local_coordinates(fit, frame))
    else:
        size = len(task.loop.taps)
        frame = Frame(np.zeros(size), np.eye(size), np.r_[scales, task.spread])
    return FreeRun(replace(fit.setting, frame=frame), fit.model, fit.starts)


def _local_coordinates(fit: FreeRun, frame: Frame) -> Array:
    """Return a basis of the affine part's steps that are orthogonal to changes of state basis.

    These are data-driven local coordinates. They leave about n^2 fewer unknowns.
    """
    n, some = fit.task.loop.hidden, fit.arguments[: SAMPLED_ROWS // 3]
    white = np.c_[np.ones(len(some)), frame.whiten(some)]
    states, values = np.c_[some[:, :n], np.ones(len(some))], fit.model.values_at(some)
    J = fit.model.jacobians_at(some).mean(axis=0)[:, :n]
    now, then = (least_squares(white, X).T for X in (states, np.c_[values[:, :n], states[:, -1]]))
    # The change x -> x + e_i x_j adds x_j(t+1) to row i, and takes J[:, i] x_j(t) from all.
    tangents = np.einsum("oi,jk->okij", np.eye(len(J), n), then) - np.einsum("oi,jk->okij", J, now)
    tangents = tangents * frame.scales[:n, None] / frame.scales[:, None, None, None]
    tangents = tangents.reshape(-1, n * (n + 1))
    fit.setting.budget.spend(10 * len(tangents) ** 3)
    rest = np.linalg.qr(tangents, mode="complete")[0][:, tangents.shape[1] :]
    return frame.scales[:, None, None] * rest.reshape(len(J), white.shape[1], -1)
