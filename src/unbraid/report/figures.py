"""The report's pictures, as HTML that holds them."""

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
from unbraid.importance.effects import descending
from unbraid.report import canvas, charts, diagram, linear
from unbraid.report.subject import Subject

# Of more outputs than this, a page shows the worst or the first.
_MOST_OUTPUTS = 12
_CLOSE_UP = 300
_BODE = 5.6, 4.6
# A phone's width in inches, at which a picture's text keeps its size.
_NARROW = 3.7
# The browser sets the text, so it has every script. The salt makes the same page each time.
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
    """With `narrow`, it is drawn a second time for a phone, where shrinking would lose its text."""
    tag = f'<img alt="{escape(alt)}" src="{_drawn(size, draw, panel, rows)}">'
    if not narrow:
        return tag
    small = _drawn((_NARROW, size[1]), draw, panel, rows)
    return f'<picture><source media="(max-width: 640px)" srcset="{small}">{tag}</picture>'


def _drawn(size: tuple[float, float], draw: Callable[[Any], None], panel: bool, rows: int) -> str:
    """A data URL. Panels have fixed margins, which align them and take a third of the time.

    `draw` is given the axes, or an array of them if there are several `rows`.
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


def branch(subject: Subject, index: int) -> str:
    draw = partial(charts.branch, subject=subject, index=index, level=0.95)
    return image(f"branch {subject.functions[index]}", canvas.PANEL, draw, panel=True)


def fits(subject: Subject) -> str:
    """A panel for each output, or for those with the largest errors."""
    names = subject.model.outputs
    errors = np.zeros(len(names)) if subject.result is None else subject.result.error
    panels = (
        image(
            f"fitted against measured {names[j]}",
            canvas.PANEL,
            partial(charts.fitted, subject=subject, output=j),
            panel=True,
        )
        for j in sorted(descending(errors)[:_MOST_OUTPUTS])
    )
    more = f"<p>These are the {_MOST_OUTPUTS} outputs with the largest errors, of {len(names)}.</p>"
    return f'{more * (len(names) > _MOST_OUTPUTS)}<div class="panels">{"".join(panels)}</div>'


def simulations(result: dynamics.Result) -> Iterator[str]:
    """Each output's whole trace, and a short stretch of it on which single cycles show."""
    whole = result.simulation_trace
    first = int(whole.held.argmax())
    near = whole._replace(
        **{
            key: getattr(whole, key)[first : first + _CLOSE_UP]
            for key in ("target", "simulated", "held")
        }
    )
    for j, name in enumerate(result.model.outputs[:_MOST_OUTPUTS]):
        for trace in (whole, near)[: 1 + (len(whole.held) > 2 * _CLOSE_UP)]:
            draw = partial(charts.simulation, trace=trace, output=j, name=name)
            yield image(f"simulation of {name}", charts.SIMULATION, draw, narrow=True)


def poles(system: System) -> str:
    return image("poles", linear.POLES, partial(linear.pole_map, poles=system.poles))


def responses(system: System) -> str:
    """Each output's gain above its phase, which keeps both legible on a narrow screen."""
    response, count = linear.response_of(system), len(system.outputs)
    images = (
        image(
            f"frequency response of {name}",
            _BODE,
            partial(linear.bode, response=response, output=j),
            rows=2,
            narrow=True,
        )
        for j, name in enumerate(system.outputs[:_MOST_OUTPUTS])
    )
    more = f"<p>These are the first {_MOST_OUTPUTS} outputs, of {count}.</p>"
    return f'{more * (count > _MOST_OUTPUTS)}<div class="row">{"".join(images)}</div>'


def block_diagram(subject: Subject) -> str:
    return image("block diagram", diagram.size(subject), lambda ax: diagram.draw(ax, subject))


def factors(subject: Subject) -> Sequence[str]:
    """Heat maps of V and of W, unless that is all ones."""
    V, W = subject.model.V, subject.model.W
    maps = [("V", V, charts.directions), *[("W", W, charts.mixing)] * bool((W != 1).any())]
    return [
        image(f"heat map of {name}", charts.heat_map_size(A), partial(draw, subject=subject))
        for name, A, draw in maps
    ]


def ranks(subject: Subject) -> str:
    result = subject.result
    assert result is not None
    return image(
        "error against rank", (5.0, 3.2), partial(charts.ranks, result=result), narrow=True
    )
