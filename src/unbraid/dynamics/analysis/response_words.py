"""The lines of a summary that give a model's time constants, oscillations and gains."""

import numpy as np

from unbraid.dynamics.analysis import modes
from unbraid.dynamics.base import System
from unbraid.functions.text import format_duration, format_list, frequency_unit, symbols
from unbraid.numerics.linalg import Array
from unbraid.problem.validation import LOOSEST_EXACT

# A summary must fit a screen. The report lists more.
_MOST_MODES, _MOST_GAINS = 3, 6
# A mode that shrinks a hundredfold in one sample has no time constant that records could show.
_FAINTEST_POLE = 0.01


def response_lines(system: System, unit: str, points: Array | None) -> list[str]:
    """Return lines on the slowest modes and on the gains. `points` are the fitted arguments."""
    where, lines = " at rest" if system.rank != 0 else "", []
    # A negative pole changes sign at each sample, which no continuous plant does.
    every = modes.modes_of(system.poles, system.dt)
    shown = [m for m in every if abs(m.pole) > _FAINTEST_POLE and (m.pole.imag or m.pole.real > 0)]
    if shown:
        phrases = [_describe_mode(mode, system.dt, unit) for mode in shown[:_MOST_MODES]]
        slowest = f"Slowest {_MOST_MODES} modes" if len(shown) > _MOST_MODES else "Dynamics"
        lines.append(f"{slowest}{where}: {'; '.join(phrases)}.")
    if all(0 <= mode.time_constant < np.inf for mode in every):
        lines.append(f"Steady-state gain{where}: {_describe_gains(system, points)}.")
    if lines and where and system.ranges is not None:
        lines[-1] += f" Rest is at {_describe_rest(system)}; `linearize` takes any other point."
    return lines


def _describe_rest(system: System) -> str:
    """Return the inputs at rest, which may lie at the edge of the records."""
    pairs = zip(symbols(system.inputs), system.rest.row[system.feedback_loop.width :], strict=True)
    return format_list((f"{name} = {value:.4g}" for name, value in pairs), _MOST_GAINS)


def _describe_mode(mode: modes.Mode, dt: float | None, unit: str) -> str:
    if mode.pole.imag:
        frequency = f"{mode.natural_frequency:.3g} {frequency_unit(dt, unit)}"
        return f"natural frequency {frequency} with damping {mode.damping:.3g}"
    if np.isinf(mode.time_constant):
        return "an integrator"
    time = format_duration(abs(mode.time_constant), dt, unit)
    return (
        f"time constant {time}" if mode.time_constant > 0 else f"growth with time constant {time}"
    )


def _clean_jacobian(system: System, points: Array | None) -> Array:
    """Return the Jacobian at rest, with zeros for slopes whose effect is only rounding."""
    J = system.jacobian_at_rest
    if points is None or not len(points):
        return J
    ranges, spreads = np.ptp(points, axis=0), np.ptp(system.function(points), axis=0)
    return np.where((ranges > 0) & (np.abs(J) * ranges < LOOSEST_EXACT * spreads[:, None]), 0, J)


def _describe_gains(system: System, points: Array | None) -> str:
    """Return each gain with the names of its input and output, or alone if there is only one."""
    J = _clean_jacobian(system, points)
    gains = modes.steady_state_gains(system.feedback_loop, J, len(system.inputs)) + 0.0
    if gains.size == 1:
        return f"{gains.item():.4g}"
    inputs, outputs = symbols(system.inputs), symbols(system.outputs)
    phrases = (f"{g:.4g} from {inputs[k]} to {outputs[j]}" for (j, k), g in np.ndenumerate(gains))
    return format_list(phrases, _MOST_GAINS)
