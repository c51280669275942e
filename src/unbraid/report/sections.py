"""The page's sections, in the order in which an engineer asks. Users' text is escaped."""

import re
from collections.abc import Iterable, Iterator
from html import escape

from unbraid import dynamics
from unbraid.dynamics import result as dynamic
from unbraid.dynamics.systems import System
from unbraid.functions.categories import described
from unbraid.functions.text import counted, listing, plural, symbols
from unbraid.importance.equations import Equation, PartEquations, ranked
from unbraid.model.equations import on_scales, symbols_of
from unbraid.model.model import Model
from unbraid.report import figures, linear
from unbraid.report.subject import Subject
from unbraid.verdict import answer, notebook, sentences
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


def body(subject: Subject, source: list[str]) -> Iterator[str]:
    """`source` has lines on where the data came from."""
    yield from _status(subject)
    yield '<div class="answer">'
    for section in (_error, _inputs, _fit):
        if content := "".join(section(subject)):
            yield f"<section>{content}</section>"
    yield "</div>"
    if isinstance(subject.result, dynamics.Result):
        yield f"<h2>Simulated against measured</h2>{''.join(figures.simulations(subject.result))}"
        yield _hint("The first record. Any close-up begins with its first held-out stretch.")
    yield from _branches(subject)
    if subject.system is not None:
        yield from _linear_part(subject.system)
    if diagnostics := "\n".join(_diagnostics(subject)):
        yield f"<h2>Diagnostics</h2>{diagnostics}"
    if source:
        yield f"<h2>Source</h2>{_bullets(source)}"


def _bullets(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"


def _hint(text: str) -> str:
    return text and f'<p class="hint">{text.strip()}</p>'


def _status(subject: Subject) -> Iterator[str]:
    model, result = subject.model, subject.result
    if result is None:
        size = f"{model.size_in_words} and {counted(model.n_parameters, 'parameter')}"
        yield f'<p class="status">A model with {size}. It comes without a verdict.</p>'
        return
    unsound = " unsound" * (result.status not in (Status.EXACT, Status.APPROXIMATE))
    meaning = _MEANINGS[result.status]
    if subject.system is not None and result.status is Status.EXACT:
        meaning = "Its free run matches the records up to rounding."
    headline = escape(sentences.headline(result.status, model))
    yield f'<p class="status{unsound}"><strong>{headline}.</strong> {meaning}</p>'


def _error(subject: Subject) -> Iterator[str]:
    """The notes stand here too, since many of them say how far to believe the error."""
    if (result := subject.result) is None:
        return
    if isinstance(result, Result):
        errors, said = answer.errors_of(result), sentences.on_the_error(result)
    else:
        errors, said = dynamic.errors_of(result), []
    checked = " The linear fit is checked by leaving out each point, or group of rows, in turn."
    yield f"<h2>Error</h2>{notebook.error_table(errors)}"
    yield _hint(
        f"{errors.heading}, in the output's own units and in percent of its standard deviation. "
        "A constant would have 100%."
        + (checked if isinstance(result, Result) and len(errors.by_model) > 1 else "")
    )
    yield _bullets([*said, *result.notes])


def _inputs(subject: Subject) -> Iterator[str]:
    result, influence = subject.result, None
    if isinstance(result, dynamics.Result):
        influence = dynamic.influence_of(result)
    elif subject.system is None:
        influence = answer.influence_of(subject.whole, result)
    if influence is not None:
        yield f"<h2>Which inputs matter</h2>{notebook.influence_table(influence)}"
        yield _hint(
            f"{influence.heading}. Where inputs act or move together, the sum need not be 100%."
        )


def _fit(subject: Subject) -> Iterator[str]:
    if len(subject.points):
        yield f"<h2>Fitted against measured</h2>{figures.fits(subject)}"
        yield _hint(f"At {len(subject.points):,} points, which may include those that were fitted.")


def _lines(equations: Iterable[Equation]) -> str:
    """A line breaks between terms, so that no sign is parted from its number."""
    terms = (re.split(" (?=[+-] )", escape(equation.text)) for equation in equations)
    lines = "".join(f"<div><span>{'</span> <span>'.join(line)}</span></div>" for line in terms)
    return f'<div class="equations">{lines}</div>'


def _branches(subject: Subject) -> Iterator[str]:
    model, result = subject.model, subject.result
    exact = None if result is None else result.provenance.rational
    equations, parts = ranked(subject.effects, 6, exact), plural(model.part_noun)
    yield f"<h2>{parts.capitalize() if equations.parts else 'Equations'}</h2>"
    yield from map("<p>{}</p>".format, map(escape, _on_reading(subject)))
    if subject.system is None:
        yield _lines(equations.outputs)
    yield _hint(
        f"The {parts} and the terms are in order of effect. " * bool(equations.parts)
        + "Effects that partly cancel can exceed 100%. "
        * bool(subject.system is None and subject.effects.sizes.max(initial=0) > 1.005)
        + "Numbers have six digits; the model file and the exports have them all." * (exact is None)
    )
    if equations.parts and subject.branches:
        yield _hint(
            "Each branch is drawn over the range on which it was fitted. "
            * (model.spans is not None)
            + "A dot is the value that one sample asks of the branch, given the other branches. "
            * bool(len(subject.points))
            + "The shaded band is a 95% interval. "
            * (result is not None and result.uncertainty is not None)
            + f"Only the first {_MOST_DRAWN} are drawn." * (len(equations.parts) > _MOST_DRAWN)
        )
    cards = (_card(subject, part, k < _MOST_DRAWN) for k, part in enumerate(equations.parts))
    yield f'<div class="cards">{"".join(cards)}</div>'
    if subject.system is not None:
        yield f"<h3>One step</h3>{_lines(equations.outputs)}"
    yield from _structure(subject)


def _on_reading(subject: Subject) -> Iterator[str]:
    """What one must know before reading meaning into the equations."""
    if subject.system is not None:
        yield (
            "The equations take one step, and their outputs return as past values or states. "
            f"The model is driven by {listing(symbols(subject.system.inputs))}."
        )
    if scales := subject.whole.scales:
        yield (
            f"The factors act on the natural logarithms of {listing(symbols(scales))}. "
            "The model itself takes and gives values in their own units."
        )
    yield from described(subject.model.categories)
    if isinstance(subject.result, Result) and sentences.in_doubt(subject.result):
        yield (
            "Other branches may fit as well, so read single ones with care. "
            "The diagnostics say which."
        )


def _card(subject: Subject, part: PartEquations, drawn: bool) -> str:
    """A branch or a block: the size of its effect, its picture and its equations."""
    effects = subject.effects
    sizes = effects.sizes[:, part.place]
    title = ", ".join(subject.functions[effects.parts[part.place].functions])
    # The spread of a single step is mostly that of the past, so a share of it would mislead.
    if subject.system is None and (len(subject.points) or subject.model.bounds is not None):
        names = on_scales(subject.whole, symbols_of(subject.whole))
        output = escape(names[len(subject.model.V) + int(sizes.argmax())])
        share = escape(sentences.share_text(sizes.max()))
        title += f' <span class="hint">{share} of the standard deviation of {output}</span>'
    picture = figures.branch(subject, part.place) if drawn and subject.branches else ""
    return f"<div><h3>{title}</h3>{picture}{_lines([*part.arguments, *part.functions])}</div>"


def _structure(subject: Subject) -> Iterator[str]:
    model = subject.model
    variables = "one variable" if isinstance(model, Model) else "a few variables"
    linear = " + linear u" * (model.linear is not None)
    yield f'<h3>Structure</h3><div class="wide">{figures.block_diagram(subject)}</div>'
    yield _hint(
        f"f(u) = offset{linear} + W g(V<sup>T</sup>u), from {counted(len(model.V), 'input')} to "
        f"{counted(len(model.W), 'output')}. "
        f"Each {model.part_noun} of g is a function of {variables}. "
        "Wider lines have more effect; the faintest are left out. Blue is positive, red negative."
    )


def _diagnostics(subject: Subject) -> Iterator[str]:
    result = subject.result
    if isinstance(result, Result):
        yield _bullets(sentences.diagnostics(result))
        yield f'<div class="row">{"".join(notebook.tables(result))}</div>'
        yield _hint(
            "The model holds within the inputs' ranges."
            + " A condition number is the most that a change in the function is magnified in that "
            "branch." * bool(subject.branches)
        )
    elif result is not None:
        yield _bullets(dynamic.sizes(result))
    if subject.model.V.size:
        maps = "".join(f'<div class="wide">{image}</div>' for image in figures.factors(subject))
        yield f'<h3>Factors</h3><div class="maps">{maps}</div>'
        yield _hint(
            "Any numbers are the entries. Colours allow for units: the entry times its input's "
            "range, or over its output's spread, relative to the largest in its column."
        )
    if result is not None and len(result.trials) > 1:
        yield f"<h3>Error against rank</h3>{figures.ranks(subject)}"


def _linear_part(system: System) -> Iterator[str]:
    poles = system.poles
    yield "<h2>Linear part</h2>" + _hint(
        "How the model responds to small signals about rest. Larger ones may behave otherwise."
    )
    if beyond := int(linear.unstable(poles).sum()):
        yield (
            f'<p class="status unsound">With {counted(beyond, "pole")} outside the unit circle, '
            "the model is unstable at rest.</p>"
        )
    if modes := linear.modes(poles):
        columns = zip(*modes[:_MOST_MODES], strict=True)
        table = notebook.html_table(["pole", "radius", "frequency", "damping"], *columns)
        yield f'<h3>Poles</h3><div class="row">{figures.poles(system)}{table}</div>'
        yield _hint(
            f"The table has the slowest {_MOST_MODES} of {len(modes)} poles and pairs. "
            * (len(modes) > _MOST_MODES)
            + "Frequencies are in cycles per sample. The damping ratio is 1 for a plain decay, 0 "
            "on the unit circle, and negative outside it."
        )
    else:
        yield "<p>It has no poles, since nothing is fed back.</p>"
    yield f"<h3>Frequency response</h3>{figures.responses(system)}"
    yield _hint("A gain of 0 dB is one unit of the output for one of the input.")
