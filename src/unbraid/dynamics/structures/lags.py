"""The lags of a NARX model: least-squares ARX starts, and moves to more lags or fewer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unbraid.dynamics.fitting.structure import Method
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.noise import loop_with_noise
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.disturbances import (
    FIRST_POLES,
    with_measured_lags,
    with_whitened_arguments,
)
from unbraid.dynamics.output_error.frame import RunSetting, blank_frame, frame_of
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import Record
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.structures.dead_time import SAMPLES_PER_TERM, dead_times
from unbraid.dynamics.systems import narx_loop
from unbraid.numerics.linalg import least_squares
from unbraid.search.budget import Budget

LagLists = tuple[tuple[int, ...], ...]

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
MOST_REGRESSORS = 300


def lags_in(loop: Loop, channels: int) -> LagLists:
    """Return the lags at which the loop uses each of the first `channels` channels."""
    return tuple(tuple(lag for channel, lag in loop.taps if channel == k) for k in range(channels))


def without_lag_zero(u_lags: LagLists) -> LagLists:
    """Return the inputs' lags with 1 in place of 0."""
    return tuple(tuple(dict.fromkeys(max(lag, 1) for lag in lags)) for lags in u_lags)


def smallest_loop(
    outputs: int, inputs: int, y_lags: LagLists | None, u_lags: LagLists | None, method: Method
) -> Loop:
    """Return the plant's loop with the given lags, or else with the fewest that a search tries."""
    driven = (1,) if method.feedthrough is False else (0, 1)
    return narx_loop(
        ((1,),) * outputs if y_lags is None else y_lags,
        (driven,) * inputs if u_lags is None else u_lags,
    )


@dataclass(frozen=True)
class LagStructure:
    """The `Structure` of a NARX model. Lags that are None are searched.

    The outputs' lags start from 1, and each input's from 0 or from its dead time.
    """

    records: tuple[Record, ...]
    y_lags: LagLists | None
    u_lags: LagLists | None
    method: Method
    refine: bool = True

    def loop(self, past: int, driven: int, delays: tuple[int, ...]) -> Loop:
        """Return the loop with output lags to `past`, and input lags to each delay + `driven`."""
        outputs = (tuple(range(1, past + 1)),) * self.records[0].y.shape[1]
        if self.method.feedthrough is not None:
            delays = tuple(0 if self.method.feedthrough else max(delay, 1) for delay in delays)
        inputs = tuple(tuple(range(delay, delay + driven + 1)) for delay in delays)
        return self._with_noise(
            narx_loop(
                outputs if self.y_lags is None else self.y_lags,
                inputs if self.u_lags is None else self.u_lags,
            )
        )

    def _with_noise(self, plant: Loop) -> Loop:
        """Return the loop with any noise model, long enough to correct all its past outputs."""
        return loop_with_noise(plant, plant.depth + 1 if self.method.noise_model else 0)

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        """Yield ARX models of each order, without and with any estimated dead times."""
        n, m = self.records[0].y.shape[1], self.records[0].u.shape[1]
        smallest = smallest_loop(n, m, self.y_lags, self.u_lags, self.method)
        task = Task.of(self._with_noise(smallest), self.records)
        yield [self._fit_arx(task, budget)]
        if self.y_lags is not None and self.u_lags is not None:
            return
        least = 1 if self.method.feedthrough is False else 0
        no_delays = (least,) * m
        estimated = dead_times(task.records, budget, least) if self.u_lags is None else no_delays
        for order in ORDERS:
            choices = dict.fromkeys([no_delays, estimated] if max(estimated) > 1 else [no_delays])
            loops = dict.fromkeys(self.loop(order, order - least, delays) for delays in choices)
            loops.pop(task.loop, None)  # The smallest loop was yielded above.
            tasks = [replace(task, loop=loop) for loop in loops if self._has_enough_rows(loop)]
            if tasks:
                yield [self._fit_arx(other, budget) for other in tasks]

    def _has_enough_rows(self, loop: Loop) -> bool:
        """Return whether the records give enough equations, and most of their samples take part."""
        lengths = np.array([len(record.y) for record in self.records])
        rows, size = np.maximum(lengths - loop.lead, 0).sum(), len(loop.taps)
        needed = max(SAMPLES_PER_TERM * (size + 1), lengths.sum() / 2)
        return size <= MOST_REGRESSORS and rows >= needed

    def _fit_arx(self, task: Task, budget: Budget) -> FreeRun:
        """Fit an ARX model by least squares, and shrink its poles if that improves the free run."""
        points, values = replace(task, loop=task.loop.plant).points()
        frame, mean = frame_of(points, values), values.mean(axis=0)
        slopes = (frame.whitening @ least_squares(frame.whiten(points), values - mean)).T
        budget.spend(20 * points.size * points.shape[1])
        if task.loop.disturbances:
            plant = moves.affine_model(mean - slopes @ frame.mean, slopes)
            setting = RunSetting(task, blank_frame(task, np.zeros(0)), budget)
            poles = FIRST_POLES if self.refine else FIRST_POLES[:1]
            fits = (FreeRun(setting, with_measured_lags(plant, task.loop, a)) for a in poles)
            return with_whitened_arguments(min(fits, key=lambda fit: fit.error))
        setting, (channels, lags), trials = RunSetting(task, frame, budget), task.loop.wires, []
        for radius in (1, 0.99, 0.9, 0.5, 0) if self.refine else (1,):
            shrunk = slopes * np.where(channels < task.loop.width, float(radius) ** lags, 1)
            trials.append(FreeRun(setting, moves.affine_model(mean - shrunk @ frame.mean, shrunk)))
        return min(trials, key=lambda point: point.error)

    def recondition(self, fit: FreeRun) -> FreeRun:
        return fit

    def higher_orders(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        """Yield the model with the next longer lags, and with far longer lags of the inputs."""
        past, driven, delays = self._orders(fit)
        more = [next((k for k in ORDERS if k > order), order) for order in (past, driven)]
        earlier = tuple(max(delay - 1, 0) for delay in delays)
        near = more[0], more[1] if earlier == delays else more[1] + 1, earlier
        # Where past outputs hide the state, only a far longer past of the inputs gains.
        far = past, min(4 * max(driven, 1), max(ORDERS[-1], driven)), delays
        yield from self._with_lags(fit, [near, far])

    def lower_orders(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield the model with fewer lags of outputs, inputs or both, or longer dead times."""
        past, driven, delays = self._orders(fit)
        y, u = (order - max(order // 4, 1) for order in (past, driven))
        later = tuple(delay + 1 for delay in delays)
        choices = [
            (y, u, delays),
            (past, u, delays),
            (y, driven, delays),
            (past, driven - 1, later),
        ]
        yield from self._with_lags(fit, [choice for choice in choices if min(choice[:2]) >= 0])

    def other_dead_times(self, fit: FreeRun, size: int) -> Iterator[FreeRun]:
        yield from ()

    def without_feedthrough(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield the model without the present inputs, unless the lags were given."""
        past, driven, delays = self._orders(fit)
        if not all(delays):
            later = tuple(max(delay, 1) for delay in delays)
            yield from self._with_lags(fit, [(past, max(driven - (not any(delays)), 0), later)])

    def _orders(self, fit: FreeRun) -> tuple[int, int, tuple[int, ...]]:
        """Return the fit's `past`, `driven` and `delays`, as the method `loop` takes them."""
        loop = fit.task.loop.plant
        driven = lags_in(loop, loop.width + self.records[0].u.shape[1])[loop.width :]
        return loop.depth, len(driven[0]) - 1, tuple(min(lags, default=0) for lags in driven)

    def _with_lags(
        self, fit: FreeRun, choices: list[tuple[int, int, tuple[int, ...]]]
    ) -> Iterator[FreeRun]:
        """Yield the model with each feasible choice of lags. Dropped lags are regressed on it."""
        old = fit.task.loop
        for loop in dict.fromkeys(self.loop(*choice) for choice in choices):
            if loop == old or not loop.taps or not self._has_enough_rows(loop) or fit.runs is None:
                continue
            task = replace(fit.task, loop=loop)
            longest = task if loop.memory > old.memory else fit.task
            runs = [table.Z.copy() for table in longest.tables]
            for Z, run in zip(runs, fit.runs, strict=True):
                Z[: len(run)] = run
            new, had = longest.sample(runs, loop.wires), longest.sample(runs, old.wires)
            P = np.array([[tap == other for other in loop.taps] for tap in old.taps], dtype=float)
            q, lost, mean = np.zeros(len(P)), ~P.any(axis=1), new.mean(axis=0)
            if lost.any():
                lost_mean = had[:, lost].mean(axis=0)
                P[lost] = least_squares(new - mean, had[:, lost] - lost_mean).T
                q[lost] = lost_mean - P[lost] @ mean
            identity = np.eye(old.width), np.zeros(old.width)
            model = moves.compose_affine(fit.model, (P, q), identity)
            fit.setting.budget.spend(20 * new.size * new.shape[1])
            frame = frame_of(*task.points())
            if loop.disturbances:  # They are not among the measurements.
                frame = frame_of(new, new)._replace(scales=fit.setting.frame.scales)
            yield FreeRun(replace(fit.setting, task=task, frame=frame), model, task.starts_in(runs))
