"""The states of a state-space model: a good basis, more states or fewer, and dead times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unbraid.dynamics.fitting.structure import STEEP_GAIN, Method
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.noise import loop_with_noise
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.equations import RIDGE
from unbraid.dynamics.output_error.frame import blank_frame
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import Record, stretches_of
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.structures.dead_time import dead_times
from unbraid.dynamics.structures.state_frames import with_own_frame
from unbraid.dynamics.structures.state_starts import (
    HORIZONS,
    WINDOWS_PER_COLUMN,
    FreeRunStarts,
    PredictorStarts,
    possible_horizons,
)
from unbraid.dynamics.structures.subspace import Subspace
from unbraid.dynamics.systems import state_space_loop
from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.numerics.linalg import (
    Array,
    mean_and_std,
    safe_divisor,
    symmetric_eigenpairs,
    thin_svd,
)
from unbraid.search.budget import Budget

ORDERS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36)
# A state counts as moving the outputs by at least this share of their variance.
_LEAST_EFFECT = 1e-3
# Every order up to this one is fitted, even if the next is far better.
_CHEAP_ORDER = 8


@dataclass(frozen=True)
class StateStructure:
    """The `Structure` of a state-space model. An `order` of None is searched."""

    records: tuple[Record, ...]
    order: int | None
    method: Method

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        """Yield subspace models of rising order, without and with any estimated dead times."""
        no_delays, p = (0,) * self.records[0].u.shape[1], self.records[0].y.shape[1]
        static = state_space_loop(0, p, no_delays)
        task = Task.of(loop_with_noise(static, int(self.method.noise_model)), self.records)
        task = replace(task, feedthrough=self.method.feedthrough is not False)
        lags = dead_times(task.records, budget, 0 if task.feedthrough else 1)
        # A state delays by one sample itself.
        estimated = tuple(max(lag - 1, 0) for lag in lags)
        delays = [no_delays, estimated] if max(estimated) > 1 else [no_delays]
        kind = PredictorStarts if self.method.noise_model else FreeRunStarts
        sources = [kind(task, d, budget) for d in delays]
        limit = task.n_distinct // (2 * WINDOWS_PER_COLUMN * (len(no_delays) + p))
        orders = [k for k in ORDERS if k <= max(limit, 1)] if self.order is None else [self.order]
        waiting = list[FreeRun]()
        for order in orders:
            starts = [source.best_of_order(order) for source in sources]
            # Descents are costly at high orders, so skip an order if the next starts far better.
            if waiting and _least_error(starts) > (1 - STEEP_GAIN) * _least_error(waiting):
                yield waiting
            waiting = starts
            if order <= _CHEAP_ORDER or order == orders[-1]:
                yield starts
                waiting = []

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
        for horizon in possible_horizons(stretches, HORIZONS[1:2]):
            analysis = Subspace(stretches, horizon, fit.setting.budget)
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

    def other_dead_times(self, fit: FreeRun, size: int) -> Iterator[FreeRun]:
        """Yield the model with the dead time of one input `size` samples longer or shorter."""
        delays = _delays(fit.task.loop)
        for k, delay in enumerate(delays):
            for other in {max(delay - size, 0), delay + size} - {delay}:
                if other < fit.task.shortest_record / 2:
                    yield _with_delays(fit, np.array([*delays[:k], other, *delays[k + 1 :]]))

    def without_feedthrough(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield the model without feedthrough, and also with dead times that make up for it."""
        if fit.task.feedthrough and self.method.feedthrough is None and fit.task.loop.hidden:
            setting = replace(fit.setting, task=replace(fit.task, feedthrough=False))
            yield (proper := FreeRun(setting, fit.model, fit.starts))
            if any(delays := _delays(fit.task.loop)):
                yield _with_delays(proper, np.maximum(np.subtract(delays, 1), 0))


def _with_delays(fit: FreeRun, delays: np.ndarray) -> FreeRun:
    """Return the fit with these dead times, and the same function."""
    old = fit.task.loop
    plant = state_space_loop(old.hidden, len(fit.task.spread), delays.tolist())
    task = replace(fit.task, loop=loop_with_noise(plant, old.noise_order))
    return FreeRun(replace(fit.setting, task=task), fit.model, fit.starts)


def _least_error(fits: list[FreeRun]) -> float:
    return min(fit.error for fit in fits)


def _delays(loop: Loop) -> list[int]:
    return loop.plant.wires[1][loop.hidden :].tolist()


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


def _change_states(fit: FreeRun, old: tuple[Array, Array], new: Array, scales: Array) -> FreeRun:
    """Return the model in the states s = new (x - mean). `old` gives x = basis s + mean."""
    (basis, mean), task = old, fit.task
    p, m = task.loop.width - len(mean), len(fit.model.V) - len(mean)
    inner = _with_identity(basis, m), np.r_[mean, np.zeros(m)]
    outer = _with_identity(new, p), np.r_[-new @ mean, np.zeros(p)]
    model = moves.compose_affine(fit.model, inner, outer)
    if len(new) != len(mean):
        plant = state_space_loop(len(new), len(task.spread), _delays(task.loop))
        task = replace(task, loop=loop_with_noise(plant, task.loop.noise_order))
    starts = np.c_[(fit.starts[:, : len(mean)] - mean) @ new.T, fit.starts[:, len(mean) :]]
    other = FreeRun(replace(fit.setting, task=task, frame=blank_frame(task, scales)), model, starts)
    return with_own_frame(other, scales)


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
    return with_own_frame(wide.having(model), np.ones(n + k))
