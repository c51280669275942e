"""The page's sections, in the order in which an engineer asks. Users' text is escaped."""

import re
from collections.abc import Iterable, Iterator
from html import escape

from unbraid import dynamics
from unbraid.dynamics import result as dynamic
from unbraid.dynamics.analysis.modes import is_unstable
from unbraid.dynamics.systems import System
from unbraid.functions.categories import describe_categories
from unbraid.functions.text import format_count, format_list, frequency_unit, plural, symbols
from unbraid.importance.equations import Equation, PartEquations, equations_by_effect
from unbraid.model.equations import scaled_names, symbols_of
from unbraid.model.informed import InformedModel
from unbraid.model.layered import LayeredModel
from unbraid.report import effects, figures, linear, trust
from unbraid.report.markup import bullets, hint
from unbraid.report.subject import Scene, Subject
from unbraid.verdict import answer, notebook, sentences
from unbraid.verdict.informed_result import InformedResult
from unbraid.verdict.layered_result import LayeredResult
from unbraid.verdict.notes.time import time_unit_in
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

_MOST_MODES, _MOST_DRAWN = 8, 60
_MEANINGS = {
    Status.EXACT: "It agrees with the function up to rounding, on points that were not fitted.",
    Status.APPROXIMATE: "It is the best model found, and the errors below say how good it is.",
    Status.DEGENERATE: "Its branches are large and cancel, so they mean nothing singly.",
    Status.MISSED: "It is the best model found, but it misses the tolerance that was asked for.",
    Status.STOPPED: "The work was ended early, so a better model may exist.",
}


def body(subject: Scene, source: list[str]) -> Iterator[str]:
    """Yield the HTML of the page's body. `source` has lines on where the data came from."""
    yield from _formula_section(subject)
    yield from _status_banner(subject)
    yield from _constraint_section(subject)
    yield '<div class="answer">'
    for section in (_error_section, _influence_section, _fit_section, _tradeoff_section):
        if content := "".join(section(subject)):
            yield f"<section>{content}</section>"
    yield "</div>"
    if isinstance(subject.result, dynamics.Result):
        yield from _simulation_section(subject.result)
        yield from trust.trust_section(subject.result)
    yield from (
        _branch_section(subject) if isinstance(subject, Subject) else _layer_sections(subject)
    )
    if subject.system is not None:
        yield from _linear_section(subject.system, _time_unit(subject))
        if subject.result is None:
            yield f"<h2>Step response</h2>{''.join(trust.step_section(subject.system))}"
    if diagnostics := "\n".join(_diagnostics_section(subject)):
        yield f"<h2>Diagnostics</h2>{diagnostics}"
    if source:
        yield f"<h2>Source</h2>{bullets(source)}"


def _time_unit(subject: Scene) -> str:
    """Return the unit of the sample time, which only a result may know."""
    return time_unit_in(subject.result.typed_notes if subject.result else ())


def _status_banner(subject: Scene) -> Iterator[str]:
    model, result = subject.whole, subject.result
    if result is None:
        size = f"{model.size_in_words} and {format_count(model.n_parameters, 'parameter')}"
        yield f'<p class="status">A model with {size}. It comes without a verdict.</p>'
        return
    unsound = "" if result.status in (Status.EXACT, Status.APPROXIMATE) else " unsound"
    meaning = _MEANINGS[result.status]
    if subject.system is not None and result.status is Status.EXACT:
        by_forecasts = isinstance(result, dynamics.Result) and result.horizon
        run = "forecasts match" if by_forecasts else "free run matches"
        meaning = f"Its {run} the records up to rounding."
    headline = escape(sentences.headline(result.status, model, result.model.n_parameters))
    yield f'<p class="status{unsound}"><strong>{headline}.</strong> {meaning}</p>'


def _constraint_section(subject: Scene) -> Iterator[str]:
    if isinstance(subject.whole, InformedModel):
        yield bullets(subject.whole.knowledge.sentences())


def _error_section(subject: Scene) -> Iterator[str]:
    """Yield the table of errors, and the notes, since many of them qualify the error."""
    if (result := subject.result) is None:
        return
    if isinstance(result, InformedResult) and result.measures:
        yield f"<h2>Error</h2>{result.measures_html()}"
        yield hint(f"{result.measures_heading}. The linear model has the same family and link.")
        yield bullets(result.notes)
        return
    if isinstance(result, Result):
        errors, remarks = answer.static_errors(result), sentences.error_sentences(result)
    else:
        errors, remarks = dynamic.free_run_errors(result), []
    checked = "The linear fit is checked by leaving out each point, or group of rows, in turn."
    yield f"<h2>Error</h2>{notebook.error_table(errors)}"
    yield hint(
        f"{errors.heading}, in the output's own units and in percent of its standard deviation. "
        "A constant would have 100%.",
        checked if isinstance(result, Result) and len(errors.by_model) > 1 else "",
    )
    notes = (note for note in result.typed_notes if note.is_hazard or not note.is_finding)
    yield bullets([*remarks, *map(str, notes)])


def _influence_section(subject: Scene) -> Iterator[str]:
    result, influence = subject.result, None
    if isinstance(result, dynamics.Result):
        influence = dynamic.free_run_influence(result)
    elif subject.system is None:
        influence = answer.static_influence(subject.whole, result)
    if influence is not None:
        yield f"<h2>Which inputs matter</h2>{notebook.influence_table(influence)}"
        yield hint(
            f"{influence.heading}. Where inputs act or move together, the sum need not be 100%."
        )


def _fit_section(subject: Scene) -> Iterator[str]:
    if not len(subject.points):
        return
    if effects.has_labels(subject):
        yield f"<h2>Calibration</h2>{figures.calibration_images(subject)}"
        yield hint(
            "The rows are sorted by their",
            "predictions, which may include fitted ones,"
            if subject.unseen is None
            else "held-out predictions,",
            "and put in bins. A bar is the 95% range that a bin's mean has if those are right.",
        )
        return
    yield f"<h2>Fitted against measured</h2>{figures.fit_images(subject)}"
    if (unseen := subject.unseen) is None:
        yield hint(f"At {len(subject.points):,} points, which may include those that were fitted.")
        return
    how = "each was left out in turn" if unseen.is_leave_one_out else "they were not fitted"
    yield hint(
        f"The red dots are held-out predictions of {len(unseen.samples):,} rows: {how}. "
        "The grey ones are fitted values, which flatter the model."
    )


def _tradeoff_section(subject: Scene) -> Iterator[str]:
    if (result := subject.result) and result.provenance.is_selected and len(result.trials) > 1:
        yield f"<h2>Size against error</h2>{figures.rank_image(subject)}"
        yield hint(
            "No smaller model beats any of these. By default, the smallest within one standard "
            "error of the best is chosen; max_parameters picks another."
        )


def _simulation_section(result: dynamics.Result) -> Iterator[str]:
    """Yield the pictures of the free run, or of the forecasts by which the result is judged."""
    title, forecasts = "Simulated", ""
    if result.horizon:
        ahead = format_count(result.horizon, "sample")
        title, forecasts = "Forecast", f"Each forecast uses the outputs up to {ahead} before."
    yield f"<h2>{title} against measured</h2>{''.join(figures.simulation_images(result))}"
    yield hint("The first record. Any close-up begins with its first held-out stretch.", forecasts)


def _equation_lines(equations: Iterable[Equation], style: str = "") -> str:
    """Return equations as HTML that wraps only between terms, so signs stay with their numbers."""
    terms = (re.split(" (?=[+-] )", escape(equation.text)) for equation in equations)
    lines = "".join(f"<div><span>{'</span> <span>'.join(line)}</span></div>" for line in terms)
    return f'<div class="{f"equations {style}".strip()}">{lines}</div>'


def _is_formula(subject: Scene) -> bool:
    return isinstance(subject.whole, LayeredModel) and subject.whole.expressions is not None


def _formula_section(subject: Scene) -> Iterator[str]:
    if _is_formula(subject):
        yield _equation_lines(map(Equation, subject.whole.formula().splitlines()), "formula")


def _layer_sections(subject: Scene) -> Iterator[str]:
    """Yield a formula's fitted constants, the effect of each input, and any smooth layers."""
    result = subject.result
    if isinstance(result, LayeredResult) and (lines := result.constant_lines()):
        yield f"<h2>Fitted constants</h2>{_equation_lines(map(Equation, lines))}"
        yield hint("The standard errors take the formula's form as right.")
    if effects.can_be_drawn(subject):
        yield f"<h2>The effect of each input</h2>{figures.effect_images(subject)}"
        yield hint(
            "One input varies, and the others stay at a typical point.",
            effects.DOTS[effects.has_labels(subject)] if len(subject.points) else "",
        )
    model, layers = subject.whole, [] if _is_formula(subject) else subject.layers
    before, after = (
        model.fixed_sections(6) if layers and isinstance(model, InformedModel) else ({}, {})
    )
    yield from _fixed_equations(before)
    for k, layer in enumerate(layers, start=1):
        yield from _branch_section(layer, f"Layer {k}" if len(layers) > 1 else "")
    yield from _fixed_equations(after)


def _fixed_equations(sections: dict[str, list[str]]) -> Iterator[str]:
    for heading, lines in sections.items():
        if lines:
            yield f"<h2>{heading.removesuffix(':')}</h2>{_equation_lines(map(Equation, lines))}"


def _branch_section(subject: Subject, title: str = "") -> Iterator[str]:
    """Yield the equations, a card for each branch or block, and the block diagram."""
    model, result = subject.model, subject.result
    exact = None if result is None else result.provenance.rational
    equations, parts = equations_by_effect(subject.effects, 6, exact), plural(model.part_noun)
    yield f"<h2>{title or (parts.capitalize() if equations.parts else 'Equations')}</h2>"
    yield from map("<p>{}</p>".format, map(escape, _reading_notes(subject)))
    if subject.system is None:
        yield _equation_lines(equations.outputs)
    hints = [f"The {parts} and the terms are in order of effect."] if equations.parts else []
    if subject.system is None and subject.effects.sizes.max(initial=0) > 1.005:
        hints.append("Effects that partly cancel can exceed 100%.")
    if exact is None:
        hints.append("Numbers have six digits; the model file and the exports have them all.")
    yield hint(*hints)
    if equations.parts and subject.branches:
        yield hint(*_picture_key(subject, len(equations.parts)))
    cards = (_card(subject, part, k < _MOST_DRAWN) for k, part in enumerate(equations.parts))
    yield f'<div class="cards">{"".join(cards)}</div>'
    if subject.system is not None:
        yield f"<h3>One step</h3>{_equation_lines(equations.outputs)}"
    yield from _structure_section(subject)


def _picture_key(subject: Subject, branches: int) -> Iterator[str]:
    """Yield the sentences that explain the pictures of the branches."""
    if subject.model.spans is not None:
        yield "Each branch is drawn over the range on which it was fitted."
    if subject.is_measured:
        yield "A dot is the value that one sample asks of the branch, given the other branches."
    if subject.result is not None and subject.result.uncertainty is not None:
        yield "The shaded band is a 95% interval."
    if branches > _MOST_DRAWN:
        yield f"Only the first {_MOST_DRAWN} are drawn."


def _reading_notes(subject: Subject) -> Iterator[str]:
    """Yield what a reader must know before interpreting the equations."""
    if subject.system is not None:
        yield (
            "The equations take one step, and their outputs return as past values or states. "
            f"The model is driven by {format_list(symbols(subject.system.inputs))}."
        )
    if subject.system is not None and subject.system.noise is not None:
        yield trust.describe_noise(subject.system, _time_unit(subject))
    if scales := subject.whole.scales:
        yield (
            f"The factors act on the natural logarithms of {format_list(symbols(scales))}. "
            "The model itself takes and gives values in their own units."
        )
    yield from describe_categories(subject.model.categories)
    if isinstance(subject.result, Result) and sentences.are_factors_in_doubt(subject.result):
        yield (
            "Other branches may fit as well, so read single ones with care. "
            "The diagnostics say which."
        )


def _card(subject: Subject, part: PartEquations, drawn: bool) -> str:
    """Return the HTML for one branch or block: its effect, its picture and its equations."""
    sizes = subject.effects.sizes[:, part.place]
    title = ", ".join(subject.functions[subject.effects.parts[part.place].functions])
    # The spread of a single step is mostly that of the past, so a share of it would mislead.
    if subject.system is None and (len(subject.points) or subject.model.bounds is not None):
        names = scaled_names(subject.whole, symbols_of(subject.whole))
        output = escape(names[len(subject.model.V) + int(sizes.argmax())])
        share = escape(sentences.share_text(sizes.max()))
        title += f' <span class="hint">{share} of the standard deviation of {output}</span>'
    picture = figures.branch_image(subject, part.place) if drawn and subject.branches else ""
    equations = _equation_lines([*part.arguments, *part.functions])
    return f"<div><h3>{title}</h3>{picture}{equations}</div>"


def _structure_section(subject: Subject) -> Iterator[str]:
    model = subject.model
    linear = "" if model.linear is None else " + linear u"
    yield f'<h3>Structure</h3><div class="wide">{figures.block_diagram(subject)}</div>'
    yield hint(
        f"f(u) = offset{linear} + W g(V<sup>T</sup>u), from {format_count(len(model.V), 'input')} "
        f"to {format_count(len(model.W), 'output')}. "
        f"Each {model.part_noun} of g is a function of {model.part_variables}. "
        "Wider lines have more effect; the faintest are left out. Blue is positive, red negative."
    )


def _diagnostics_section(subject: Scene) -> Iterator[str]:
    result = subject.result
    if isinstance(subject, Subject):
        yield from _diagnostics_of_one_layer(subject)
    elif isinstance(result, LayeredResult):
        yield bullets(result.remarks())
        yield f'<div class="row">{"".join(notebook.diagnostic_tables(result))}</div>'
        yield hint("The model was checked only within the inputs' ranges.")
    if result is not None and len(result.trials) > 1 and not result.provenance.is_selected:
        yield f"<h3>Error against rank</h3>{figures.rank_image(subject)}"


def _diagnostics_of_one_layer(subject: Subject) -> Iterator[str]:
    result = subject.result
    if isinstance(result, Result):
        yield bullets(sentences.diagnostics(result))
        yield f'<div class="row">{"".join(notebook.diagnostic_tables(result))}</div>'
        key = (
            "A condition number is the most that a change in the function is magnified in that "
            "branch."
        )
        yield hint("The model holds within the inputs' ranges.", key if subject.branches else "")
    elif result is not None:
        yield bullets(dynamic.parameter_count_lines(result))
    if subject.model.V.size:
        maps = "".join(f'<div class="wide">{tag}</div>' for tag in figures.factor_images(subject))
        yield f'<h3>Factors</h3><div class="maps">{maps}</div>'
        yield hint(
            "Any numbers are the entries. Colours allow for units: the entry times its input's "
            "range, or over its output's spread, relative to the largest in its column."
        )


def _linear_section(system: System, unit: str) -> Iterator[str]:
    """Yield the poles and the frequency response of a dynamic model at rest."""
    poles = system.poles
    yield "<h2>Linear part</h2>" + hint(
        "How the model responds to small signals about rest. Larger ones may behave otherwise."
    )
    if beyond := int(is_unstable(poles).sum()):
        yield (
            f'<p class="status unsound">With {format_count(beyond, "pole")} outside the unit '
            "circle, the model is unstable at rest.</p>"
        )
    if modes := linear.modes(poles, system.dt):
        columns = zip(*modes[:_MOST_MODES], strict=True)
        headings = ["pole", "radius", "frequency", "damping", "time constant"]
        times = linear.time_constant_texts(system, unit)[:_MOST_MODES]
        table = notebook.html_table(headings, *columns, times)
        yield f'<h3>Poles</h3><div class="row">{figures.pole_image(system, unit)}{table}</div>'
        cut = f"The table has the slowest {_MOST_MODES} of {len(modes)} poles and pairs."
        yield hint(
            cut if len(modes) > _MOST_MODES else "",
            f"The sample time is {system.dt:.7g} {unit}".rstrip() + "." if system.dt else "",
            f"Frequencies are in {frequency_unit(system.dt, unit)}. The damping ratio is 1 for a "
            "plain decay, 0 on the unit circle, and negative outside it.",
        )
    else:
        yield "<p>It has no poles, since nothing is fed back.</p>"
    yield f"<h3>Frequency response</h3>{figures.response_images(system, unit)}"
    yield hint("A gain of 0 dB is one unit of the output for one of the input.")
