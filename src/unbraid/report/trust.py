"""The page's section on whether a dynamic model can be trusted. Users' text is escaped."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from html import escape

from unbraid import dynamics
from unbraid.dynamics.analysis.modes import time_constants_of
from unbraid.dynamics.diagnosis.residuals import FALSE_ALARMS
from unbraid.dynamics.systems import System
from unbraid.functions.text import format_list, symbols
from unbraid.report import charts, figures, steps
from unbraid.report.markup import bullets, hint
from unbraid.verdict.notes.time import time_unit_in

NOT_TESTED = (
    "The residuals were not tested. They never are if a fit is exact or diverges, has under 20 "
    "measured samples, or comes from an earlier release."
)
# A page shows the pairs of this many outputs and inputs.
_MOST_SIGNALS = 6


def describe_noise(system: System, unit: str) -> str:
    """Return sentences on what the system's noise model is, and how long its disturbances last."""
    assert system.noise is not None
    slowest = time_constants_of(system.noise.poles, system.dt)[0]
    lasts = "never dies out, as with drift"
    if 0 <= slowest < math.inf:
        lasts = f"has a time constant of {slowest:.3g} {unit if system.dt else 'samples'}".rstrip()
    return (
        f"They describe the plant alone. Its noise model, of order {system.noise.order}, infers "
        "disturbances from past prediction errors, and forecasts use those too. The slowest "
        f"disturbance {lasts}."
    )


def trust_section(result: dynamics.Result) -> Iterator[str]:
    """Yield the findings on the records and the residuals, beside the step responses."""
    yield "<h2>How far to trust it</h2>"
    findings = [str(note) for note in result.typed_notes if note.is_finding]
    if result.residual_correlations is None:
        findings.append(NOT_TESTED)
    yield bullets(findings)
    yield f"<h3>Step response</h3>{''.join(step_section(result))}"
    if result.residual_correlations is not None:
        yield f"<h3>Residuals</h3>{''.join(_correlation_section(result))}"


def step_section(source: dynamics.Result | System) -> Iterator[str]:
    """Yield a picture of the steps for each output and input, and their caption."""
    if (responses := steps.step_responses(source)) is None:
        yield "<p>No equilibrium was found, so there is no rest from which to take a step.</p>"
        return
    system, rest = responses.system, responses.rest
    unit = "" if isinstance(source, System) else time_unit_in(source.typed_notes)
    yield from _panels(
        system,
        "step response",
        [*range(len(system.inputs))[:_MOST_SIGNALS]],
        partial(steps.draw_steps, steps=responses, unit=unit),
    )
    names = symbols(system.outputs + system.inputs)
    point = format_list(f"{name} = {x + 0:.4g}" for name, x in zip(names, rest, strict=True))
    yield hint(
        f"Each input steps up and down from rest at {escape(point)}.",
        "A dotted line mirrors the step down, where nonlinearity makes it differ from the step up."
        if system.rank
        else "",
        "" if responses.settles else "The plant does not settle, so only the start is shown.",
    )


def _correlation_section(result: dynamics.Result) -> Iterator[str]:
    """Yield the pictures of each residual's correlations, and their caption."""
    yield from _panels(
        result.model,
        "correlation of the residuals",
        [None, *range(len(result.model.inputs))[:_MOST_SIGNALS]],
        partial(charts.draw_correlation, result=result),
    )
    yield hint(
        "The residuals are the errors of predictions one step ahead."
        if result.model.noise
        else "The residuals are the errors of the free run, since there is no noise model.",
        f"For a right model, {1 - FALSE_ALARMS:.0%} of the correlations lie within the band. "
        "Correlations that explain under 1% of the variance are not reported as a finding.",
    )


def _panels(
    system: System, title: str, inputs: list[int | None], draw: Callable[..., None]
) -> Iterator[str]:
    """Yield a row for each of the first outputs, with a picture for each entry of `inputs`."""
    for j, name in enumerate(system.outputs[:_MOST_SIGNALS]):
        images = (
            figures.image(f"{title} of {name}", steps.SIZE, partial(draw, output=j, k=k))
            for k in inputs
        )
        yield f'<div class="row">{"".join(images)}</div>'
    if max(len(system.outputs), len(system.inputs)) > _MOST_SIGNALS:
        yield f"<p>Only the first {_MOST_SIGNALS} outputs and inputs are drawn.</p>"
