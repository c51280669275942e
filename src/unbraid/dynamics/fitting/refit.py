"""Refits an earlier model to new records, without a search for its size."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.dynamics.fitting.family import DynamicFamily
from unbraid.dynamics.fitting.structure import Method
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.noise import join_noise, loop_with_noise
from unbraid.dynamics.output_error import disturbances, moves
from unbraid.dynamics.output_error.frame import RunSetting, blank_frame
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import Record
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.structures.lags import without_lag_zero
from unbraid.dynamics.systems import Narx, StateSpace, System, narx_loop
from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.search.budget import Budget
from unbraid.search.driver import Stage, State, offer

# A named branch has no derivatives in the compiled fit, so a spline replaces it. Noisy records
# call for the coarse one, and clean ones for the fine one.
_FOR_NAMED_BRANCHES = moves.BranchShape(6, spline=True), moves.BranchShape(15, spline=True)


def refit_recipe(family: DynamicFamily, starts: list[FreeRun]) -> Stage[FreeRun]:
    """Descend from each start, also with its knots spread over the new records' range."""
    yield (state := State.at(family.criterion, family.context.budget, starts[0]))
    for start in starts:
        state = yield from offer(state, family.fit_with_noise_order(start))
    best = state.best
    if splines := {i: moves.shape_of(g) for i, g in enumerate(best.model.branches) if g.has_knots}:
        spread = moves.reshape_branches(best, splines, widely=True)
        state = yield from offer(state, [family.descend(spread)])
    return state.with_incumbent(family.without_needless_terms(state.best))


def runs_of_earlier_model(
    system: System, records: tuple[Record, ...], method: Method, budget: Budget
) -> list[FreeRun]:
    """Return the model's runs through the records, best first, as starts for this method."""
    fits = []
    for loop, function in _functions(system, method):
        task = Task.of(loop, records)
        if isinstance(system, StateSpace):
            is_kept = method.feedthrough is None and bool(system.D.any())
            task = replace(task, feedthrough=bool(method.feedthrough) or is_kept)
        setting = RunSetting(task, blank_frame(task, np.ones(loop.hidden)), budget)
        prior = system.start if loop == system.forecast_loop else None
        fit = disturbances.with_whitened_arguments(FreeRun(setting, function).on(task, prior))
        named = [i for i, g in enumerate(function.branches) if not (g.has_knots or g.power_series)]
        if named and np.isfinite(fit.error):
            shapes = (dict.fromkeys(named, shape) for shape in _FOR_NAMED_BRANCHES)
            fits += [moves.reshape_branches(fit, each) for each in shapes]
        else:
            fits.append(fit)
    return sorted(fits, key=lambda fit: fit.error)


def _functions(system: System, method: Method) -> Iterator[tuple[Loop, Model]]:
    """Yield the plant alone, or with its own noise model, or with each first guess at one."""
    plant, loop, noise = system.function, system.feedback_loop, system.noise
    assert isinstance(plant, Model)
    linear = np.zeros((len(plant.W), len(plant.V))) if plant.linear is None else plant.linear
    plant = replace_fields(plant, linear=linear, bounds=None, spans=None)
    if isinstance(system, Narx) and method.feedthrough is False:
        old, loop = loop, narx_loop(system.y_lags, without_lag_zero(system.u_lags))
        P = np.eye(len(loop.taps))[[loop.taps.index((c, max(lag, 1))) for c, lag in old.taps]]
        identity = np.eye(loop.width), np.zeros(loop.width)
        plant = moves.compose_affine(plant, (P, np.zeros(len(P))), identity)
    if not method.noise_model:
        yield loop, plant
    elif noise is not None:
        yield loop_with_noise(loop, noise.order), join_noise(plant, noise)
    elif isinstance(system, StateSpace):
        for pole in disturbances.FIRST_POLES:
            joined = disturbances.with_innovation_gain(
                plant, disturbances.stabilising_gain(system.A, system.C), pole
            )
            yield loop_with_noise(loop, 1), joined
    else:
        longer = loop_with_noise(loop, loop.depth + 1)
        for pole in disturbances.FIRST_POLES:
            yield longer, disturbances.with_measured_lags(plant, longer, pole)
