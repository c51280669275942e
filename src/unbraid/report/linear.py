"""The linear part of a dynamic model: its poles and its frequency response, and their charts.

The response is solved from the model's own lags. With F(z) and G(z) the slopes of its function
towards its fed-back values and its inputs, each times z^-lag, those values are (I - F)^-1 G u. So a
long delay costs nothing, where a state-space realisation would need a state for each sample of it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unbraid.dynamics.analysis.modes import is_integrator, is_unstable, modes_of
from unbraid.dynamics.systems import System
from unbraid.functions.text import format_duration, frequency_unit
from unbraid.numerics.linalg import Array, row_chunks
from unbraid.report import canvas
from unbraid.report.canvas import BLUE, GREY, INK, RED, Axes, label

POLES_SIZE, RESPONSE_SIZE = (3.8, 3.8), (4.8, 2.8)
# The grid's lowest start, usual start and end, in cycles per sample. It stops short of 1/2, where a
# pole or a zero at -1 has no phase.
_LOWEST, _USUAL, _HIGHEST = 1e-7, 1e-3, 0.4999
_GRID = 400
# Steps across a resonance, in its half-widths. None is 0, where an undamped one is infinite.
_ACROSS = np.array([-4, -2, -1, -0.5, -0.1, 0.1, 0.5, 1, 2, 4])
# A gain this far below the largest is only rounding.
_FAINTEST = 1e-12
# A colour for each input. People with red-green blindness tell them apart.
_COLOURS = BLUE, "#e69f00", "#009e73", RED, "#56b4e9", "#cc79a7", INK


class Response(NamedTuple):
    """The frequency response from each input to each output."""

    frequencies: Array  # (F,), in cycles per sample
    values: np.ndarray  # (F, outputs, inputs), complex, without the dead times
    dead_times: np.ndarray  # (inputs,), in samples
    inputs: Sequence[str]
    outputs: Sequence[str]


def response_of(system: System) -> Response:
    """Return the frequency response about rest, on a grid that resolves each resonance."""
    loop = system.feedback_loop
    (channels, lags), n, m = loop.wires, loop.width, len(system.inputs)
    shortest = np.array([min(lags[channels == n + k], default=0) for k in range(m)])
    # A single step is the usual lag of a sampled system, and no dead time.
    dead_times = np.where(shortest > 1, shortest, 0)
    lags = lags - np.r_[np.zeros(n, int), dead_times][channels]
    frequencies = _frequency_grid(system.poles, int(lags.max(initial=0)))
    values = np.empty((len(frequencies), len(system.outputs), m), complex)
    for some in row_chunks(len(frequencies), 2 * n * (n + m + len(lags))):
        shifts = np.exp(-2j * np.pi * np.outer(frequencies[some], lags))
        gains = (system.jacobian_at_rest * shifts[:, None]) @ np.eye(n + m)[channels]
        solved = np.linalg.solve(np.eye(n) - gains[..., :n], gains[..., n:])
        values[some] = solved[:, loop.observed]
    return Response(frequencies, values, dead_times, system.inputs, system.outputs)


def _frequency_grid(poles: np.ndarray, lag: int) -> Array:
    """Return frequencies from a decade below the slowest corner, of a pole or a lag, up to 1/2."""
    s = np.log(poles[(poles != 0) & ~is_integrator(poles)]) / (2 * np.pi)
    low = max(np.min(np.abs(s) / 10, initial=min(_USUAL, 0.02 / max(lag, 1))), _LOWEST)
    ringing = s[s.imag > 0]
    widths = np.maximum(np.abs(ringing.real), 1e-4 * ringing.imag)
    peaks = (ringing.imag[:, None] + widths[:, None] * _ACROSS).ravel()
    # The phase can be unwrapped only if the longest lag turns it little from point to point.
    even = np.linspace(low, _HIGHEST, max(_GRID, 4 * lag))
    grid = np.r_[np.geomspace(low, _HIGHEST, _GRID), even, peaks]
    return np.unique(grid[(grid >= low) & (grid <= _HIGHEST)])


def modes(poles: np.ndarray, dt: float | None = None) -> list[tuple[str, str, str, str]]:
    """Return the value, radius, frequency and damping of each real pole or pair, as text."""
    rows = []
    for mode in modes_of(poles, dt):
        if is_integrator(np.array(pole := mode.pole)):
            rows.append(("1", "1", "0", "integrator"))
            continue
        value = f"{pole.real:.4g} ± {pole.imag:.4g}j" if pole.imag else f"{pole.real + 0.0:.6g}"
        rows.append((value, f"{abs(pole):.6g}", f"{mode.frequency:.4g}", f"{mode.damping:.3g}"))
    return rows


def time_constant_texts(system: System, unit: str) -> list[str]:
    """Return the time constant of each real pole or pair, with its unit."""
    every = modes_of(system.poles, system.dt)
    return [format_duration(mode.time_constant, system.dt, unit) for mode in every]


def draw_poles(ax: Axes, system: System, unit: str = "") -> None:
    """Draw the poles and the unit circle, with unstable poles in red and the slowest described."""
    poles = system.poles
    circle, beyond = np.exp(1j * np.linspace(0, 2 * np.pi, 200)), is_unstable(poles)
    ax.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
    for group, colour, text in ((poles[~beyond], BLUE, None), (poles[beyond], RED, "unstable")):
        ax.plot(group.real, group.imag, "x", color=colour, markersize=6, mew=1.3, label=text)
    for line in (ax.axhline, ax.axvline):
        line(0, color=GREY, linewidth=0.4, zorder=1)
    if beyond.any():
        ax.legend(**canvas.LEGEND_ABOVE)
    if not len(poles):
        canvas.draw_message(ax, "no poles")
    reach = 1.1 * np.abs(poles).max(initial=1)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    caption = ""
    for mode in modes_of(poles, system.dt)[:1]:
        caption = f"\nslowest time constant: {format_duration(mode.time_constant, system.dt, unit)}"
        if mode.pole.imag:
            caption += f"\nat {mode.frequency:.4g} {frequency_unit(system.dt, unit)}"
    ax.set(xlabel=f"real part{caption}", ylabel="imaginary part")
    canvas.tidy_axes(ax)


def draw_bode(
    axes: np.ndarray, response: Response, output: int, dt: float | None = None, unit: str = ""
) -> None:
    """Draw one output's gain and phase on a pair of axes, with a line for each input."""
    (gain, phase), name = axes, label(response.outputs[output])
    x, values = response.frequencies / (dt or 1), response.values[:, output]
    sizes = np.abs(values)
    acting = np.flatnonzero(sizes.max(axis=0) > 0)
    for k in acting:
        late, named = response.dead_times[k], k < len(_COLOURS)
        style: dict[str, Any] = {
            "color": _COLOURS[k] if named else GREY,
            "lw": 1.3 if named else 0.5,
        }
        dead_time = format_duration(late * (dt or 1), dt, unit)
        text = f"from {label(response.inputs[k])}" + (f", dead time {dead_time}" if late else "")
        rest = "from the other inputs" if k == acting[-1] else None
        shown = np.where(sizes[:, k] > _FAINTEST * sizes[:, k].max(), sizes[:, k], np.nan)
        gain.plot(x, 20 * np.log10(shown), label=text if named else rest, **style)
        phase.plot(x, _phase_degrees(values[:, k]), **style)
    if len(acting):
        gain.legend(ncols=2, **canvas.LEGEND_ABOVE)
    less = ",\nwithout dead time" if response.dead_times[acting].any() else ""
    for ax, text, min_span in ((gain, f"gain of {name} (dB)", 6), (phase, f"phase (°){less}", 45)):
        canvas.tidy_axes(ax)
        low, high = ax.get_ylim()
        if high - low < min_span:
            # A flat line must not be magnified until its rounding shows.
            ax.set_ylim((low + high - min_span) / 2, (low + high + min_span) / 2)
        ax.set(xscale="log", xlim=(x[0], 0.5 / (dt or 1)), ylabel=text)
        ax.set_xlabel(f"frequency ({frequency_unit(dt, unit)})")
        ax.grid(color=GREY, linewidth=0.3, alpha=0.5)
        if not len(acting):
            ax.set_yticks([])
            canvas.draw_message(ax, "no linear response")
    if len(acting):
        phase.locator_params(axis="y", steps=[1, 1.5, 1.8, 3, 3.6, 4.5, 9, 10])


def _phase_degrees(values: np.ndarray) -> Array:
    """Return the unwrapped phase. It starts at 135° or less, so an inversion shows as -180°."""
    degrees = np.degrees(np.unwrap(np.angle(values)))
    return degrees - 360 if degrees[0] > 135 else degrees
