"""The report's pictures, as HTML with the images embedded."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np

from unbraid import dynamics
from unbraid.dynamics.systems import System
from unbraid.importance.effects import descending_order
from unbraid.report import calibration, canvas, charts, diagram, effects, linear
from unbraid.report.subject import Scene, Subject

# Of more outputs than this, a page shows the worst or the first.
_MOST_OUTPUTS = 12
_MOST_EFFECTS = 24
_CLOSE_UP = 300
_BODE = 5.6, 4.6
# A phone's width in inches, at which a picture's text keeps its size.
_NARROW = 3.7
# The browser renders the text, so every alphabet shows. The salt makes the page reproducible.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "unbraid", "font.size": 9}
_PANEL_MARGINS = {"left": 0.22, "right": 0.96, "bottom": 0.21, "top": 0.9}


def image(
    alt: str,
    size: tuple[float, float],
    draw: Callable[[Any], None],
    *,
    panel: bool = False,
    rows: int = 1,
    narrow: bool = False,
) -> str:
    """Return an HTML image of what `draw` draws. `narrow` adds a version legible on a phone."""
    tag = f'<img alt="{escape(alt)}" src="{_svg_url(size, draw, panel, rows)}">'
    if not narrow:
        return tag
    small = _svg_url((_NARROW, size[1]), draw, panel, rows)
    return f'<picture><source media="(max-width: 640px)" srcset="{small}">{tag}</picture>'


def _svg_url(size: tuple[float, float], draw: Callable[[Any], None], panel: bool, rows: int) -> str:
    """Return the picture as an SVG data URL.

    `draw` is given the axes, or an array of them if there are several `rows`. A `panel` has fixed
    margins, which align it with others and take a third of the time.
    """
    import matplotlib.style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout=None if panel else "constrained")
        draw(figure.subplots(rows, gridspec_kw=_PANEL_MARGINS if panel else None))
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def branch_image(subject: Subject, index: int) -> str:
    draw = partial(charts.draw_branch, subject=subject, index=index, confidence=0.95)
    return image(f"branch {subject.functions[index]}", canvas.PANEL, draw, panel=True)


def fit_images(subject: Scene) -> str:
    """Return panels of predicted against measured values: for all outputs, or for the worst."""
    names = subject.whole.outputs
    errors = np.zeros(len(names)) if subject.result is None else subject.result.error
    panels = (
        image(
            f"fitted against measured {names[j]}",
            canvas.PANEL,
            partial(charts.draw_fitted, subject=subject, output=j, with_held_out=True),
            panel=True,
        )
        for j in sorted(descending_order(errors)[:_MOST_OUTPUTS])
    )
    more = f"<p>These are the {_MOST_OUTPUTS} outputs with the largest errors, of {len(names)}.</p>"
    html = f'<div class="panels">{"".join(panels)}</div>'
    return more + html if len(names) > _MOST_OUTPUTS else html


def calibration_images(subject: Scene) -> str:
    """Return panels of observed against predicted means, for the first outputs."""
    panels = (
        image(
            f"calibration of {name}",
            canvas.PANEL,
            partial(calibration.draw_calibration, subject=subject, output=j),
            panel=True,
        )
        for j, name in enumerate(subject.whole.outputs[:_MOST_OUTPUTS])
    )
    return f'<div class="panels">{"".join(panels)}</div>'


def effect_images(subject: Scene) -> str:
    """Return a panel for each input's effect on each of the first outputs."""
    names, inputs = subject.whole.outputs, effects.drawn_inputs(subject)
    pairs = [(j, k) for j in range(len(names)) for k in inputs]
    panels = (
        image(
            f"effect of {subject.whole.inputs[k]} on {names[j]}",
            canvas.PANEL,
            partial(effects.draw_effect, subject=subject, output=j, k=k),
            panel=True,
        )
        for j, k in pairs[:_MOST_EFFECTS]
    )
    more = f"<p>These are the first {_MOST_EFFECTS} pictures, of {len(pairs)}.</p>"
    html = f'<div class="panels">{"".join(panels)}</div>'
    return more + html if len(pairs) > _MOST_EFFECTS else html


def simulation_images(result: dynamics.Result) -> Iterator[str]:
    """Yield each output's whole simulation and, if that is long, a close-up of it."""
    whole = result.simulation_trace
    first = int(whole.held.argmax())
    rows = slice(first, first + _CLOSE_UP)
    near = whole._replace(
        target=whole.target[rows], simulated=whole.simulated[rows], held=whole.held[rows]
    )
    for j, name in enumerate(result.model.outputs[:_MOST_OUTPUTS]):
        for trace in [whole, near] if len(whole.held) > 2 * _CLOSE_UP else [whole]:
            draw = partial(
                charts.draw_simulation, trace=trace, output=j, name=name, horizon=result.horizon
            )
            yield image(f"simulation of {name}", charts.SIMULATION_SIZE, draw, narrow=True)


def pole_image(system: System, unit: str) -> str:
    return image("poles", linear.POLES_SIZE, partial(linear.draw_poles, system=system, unit=unit))


def response_images(system: System, unit: str) -> str:
    """Return a Bode plot for each output, with the gain above the phase to suit narrow screens."""
    response, count = linear.response_of(system), len(system.outputs)
    images = (
        image(
            f"frequency response of {name}",
            _BODE,
            partial(linear.draw_bode, response=response, output=j, dt=system.dt, unit=unit),
            rows=2,
            narrow=True,
        )
        for j, name in enumerate(system.outputs[:_MOST_OUTPUTS])
    )
    more = f"<p>These are the first {_MOST_OUTPUTS} outputs, of {count}.</p>"
    html = f'<div class="row">{"".join(images)}</div>'
    return more + html if count > _MOST_OUTPUTS else html


def block_diagram(subject: Subject) -> str:
    draw = partial(diagram.draw, subject=subject)
    return image("block diagram", diagram.figure_size(subject), draw)


def factor_images(subject: Subject) -> Sequence[str]:
    """Return heat maps of V and, unless it is all ones, of W."""
    V, W, (inputs, outputs) = subject.model.V, subject.model.W, subject.variables
    maps = [("V", charts.heat_map_size(V, inputs), charts.draw_directions)]
    if (W != 1).any():
        maps.append(("W", charts.heat_map_size(W, outputs), charts.draw_mixing))
    return [
        image(f"heat map of {name}", size, partial(draw, subject=subject))
        for name, size, draw in maps
    ]


def rank_image(subject: Scene) -> str:
    result = subject.result
    assert result is not None
    return image(
        "error against size" if result.provenance.is_selected else "error against rank",
        (5.0, 3.2),
        partial(charts.draw_ranks, result=result),
        narrow=True,
    )
