"""A dynamic model's responses to steps up and down from rest, and their chart."""

from typing import NamedTuple

import numpy as np

from unbraid import dynamics
from unbraid.dynamics.analysis.equilibria import Balance
from unbraid.dynamics.analysis.linear import poles_of
from unbraid.dynamics.analysis.modes import time_constants_of
from unbraid.dynamics.ranges import channel_ranges, excess
from unbraid.dynamics.systems import System
from unbraid.numerics.linalg import Array, mean_and_std, min_and_max
from unbraid.report import canvas
from unbraid.report.canvas import BLUE, GREY, RED, Axes, label

SIZE = 3.7, 2.7
# The fewest and the most samples that a response lasts, after any dead time.
_SHORTEST, _LONGEST = 20, 20_000
# The time constants in which a mode dies out, and those for which a growing one is followed.
_DECAYS, _GROWTHS = 7, 3
# A step is halved, at most so often, while it takes an output this many widths beyond its range.
_HALVINGS, _BEYOND = 8, 0.1
# A difference of this share of a response is too small to see.
_INVISIBLE = 0.01


class StepResponses(NamedTuple):
    """The changes of the outputs after a step up and a step down of each input in turn."""

    system: System
    rest: Array  # the outputs and then the inputs, before the step
    sizes: list[float]  # of each input's steps; 0 if it never changed in the records
    changes: list[Array]  # (2, T, outputs) for each input, with NaN from any overflow on
    settles: bool  # whether the plant is stable at rest, and does not integrate


class _Region(NamedTuple):
    """Where the outputs and then the inputs usually are."""

    centre: Array
    spread: Array
    ranges: Array  # (2, signals), with NaN if unknown
    length: int = _LONGEST  # of the longest record; a mode that is slower counts as an integrator


def step_responses(source: dynamics.Result | System) -> StepResponses | None:
    """Return the responses from an equilibrium amid the records, or None if there is none."""
    system = source if isinstance(source, System) else source.model
    region, loop, p = _usual_region(source), system.feedback_loop, len(system.outputs)
    if (row := _find_rest(system, region.centre)) is None:
        return None
    slopes = system.function.jacobians_at(row[None, loop.wires[0]])[0]
    poles = poles_of(loop, np.nan_to_num(slopes, posinf=0, neginf=0))
    samples, settles = _duration(poles, region.length)
    rest, sizes, changes = row[loop.hidden :], [], []
    for k, spread in enumerate(region.spread[p:]):
        for halvings in range(_HALVINGS + 1):
            size = float(f"{spread / 2**halvings:.2g}")
            Y = np.array([_run_step(system, row, k, step, samples) for step in (size, -size)])
            if np.isfinite(Y).all() and excess(Y, region.ranges[:, :p]).max() <= _BEYOND:
                break
        sizes.append(size)
        changes.append(Y - rest[:p])
    return StepResponses(system, rest, sizes, changes, settles)


def _usual_region(source: dynamics.Result | System) -> _Region:
    """Return the region of a result's records, or else of the fitted range, or else about zero."""
    if isinstance(source, dynamics.Result):
        if (task := source.fitting_task) is None:
            return _usual_region(source.model)
        signals = np.vstack([np.c_[record.y, record.u] for record in task.full])
        return _Region(*mean_and_std(signals), np.array(min_and_max(signals)), task.longest_record)
    ranges = channel_ranges(source)[:, source.feedback_loop.hidden :]
    spread = np.nan_to_num(np.ptp(ranges, axis=0) / 4, nan=1)
    return _Region(np.nan_to_num(ranges.mean(axis=0)), spread, ranges)


def _find_rest(system: System, centre: Array) -> Array | None:
    """Return an equilibrium at the usual inputs or, as an integrator needs, the usual outputs."""
    loop, p, beyond = system.feedback_loop, len(system.outputs), []
    for fixed, values in ((slice(loop.width, None), centre[p:]), (loop.observed, centre[:p])):
        balance = Balance(system, fixed, values)
        rows = balance.solve()
        if within := [row for row in rows if balance.is_within_range(row)]:
            return max(within, key=balance.is_stable)
        beyond += list(rows)
    return min(beyond, key=lambda row: balance.distances(row[None])[0], default=None)


def _duration(poles: np.ndarray, slowest: int) -> tuple[int, bool]:
    """Return how many samples show the response of these poles, and whether it settles."""
    constants = time_constants_of(poles, None)
    decays = (constants >= 0) & (constants < slowest)
    samples = np.clip(_DECAYS * constants[decays].max(initial=0), _SHORTEST, _LONGEST) + len(poles)
    samples = min(samples, _GROWTHS * np.min(-constants[constants < 0], initial=np.inf))
    return int(samples) + 2, bool(decays.all())


def _run_step(system: System, row: Array, k: int, step: float, samples: int) -> Array:
    """Return the outputs from the sample at which input k steps away from the equilibrium `row`."""
    loop = system.feedback_loop
    Z = np.tile(row, (2 * loop.memory + samples, 1))
    Z[loop.memory :, loop.width + k] += step
    Z[loop.run(system.function, Z, loop.memory) :] = np.nan
    return Z[loop.memory :, loop.observed]


def draw_steps(ax: Axes, steps: StepResponses, output: int, k: int, unit: str) -> None:
    """Draw one output's change after each step of input k. `unit` is that of the sample time."""
    system, size, name = steps.system, steps.sizes[k], label(steps.system.inputs[k])
    times = "sample" if system.dt is None else f"time ({unit})" if unit else "time"
    ax.set(xlabel=times, ylabel=f"change of {label(system.outputs[output])}")
    canvas.tidy_axes(ax)
    if not size:
        ax.set(xticks=[], yticks=[])
        canvas.draw_message(ax, f"unknown, since\n{name} never changes")
        return
    changes = steps.changes[k][:, :, output]
    visible = _INVISIBLE * np.abs(changes[np.isfinite(changes)]).max(initial=0)
    # A slow mode that hardly shows must not squeeze the rest of the response.
    moving = np.flatnonzero(~(np.abs(changes - changes[:, -1:]) <= visible).all(axis=0))
    up, down = changes[:, : _SHORTEST // 2 + moving.max(initial=0) * 4 // 3]
    t = np.arange(len(up)) * (system.dt or 1)
    ax.axhline(0, color=GREY, linewidth=0.4)
    ax.step(t, up, where="post", color=BLUE, lw=1.3, label=f"{name} up by {size:g}")
    ax.step(t, down, where="post", color=RED, lw=1.3, label="down")
    if (np.abs(up + down) > visible).any():
        ax.step(t, -down, where="post", color=RED, lw=0.8, linestyle=":", label="mirrored")
    ax.legend(ncols=3, columnspacing=0.8, handlelength=1.2, **canvas.LEGEND_ABOVE)
