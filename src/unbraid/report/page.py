"""One HTML page that needs no other file, no network and no script. Users' text is escaped."""

import importlib
import os
from collections.abc import Iterable, Iterator
from html import escape

from unbraid import dynamics
from unbraid._version import __version__
from unbraid.dynamics import result as dynamic_words
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.functions.categories import described
from unbraid.functions.samples import Samples
from unbraid.functions.text import counted, listing, symbols
from unbraid.model import files
from unbraid.model.base import Decoupled
from unbraid.model.model import Model
from unbraid.report.subject import Subject, subject_of
from unbraid.verdict import notebook, sentences
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1160px;
  margin: 0 auto; padding: 1.5em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0.2em }
h2 { font-size: 1.2em; margin: 1.8em 0 0.4em; border-bottom: 1px solid #ddd; break-after: avoid }
h3 { font-size: 1em; margin: 1em 0 0.3em }
img { max-width: 100%; break-inside: avoid }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th { background: #f4f4f4; position: sticky; top: 0 }
.status { padding: 0.6em 1em; border-left: 5px solid #2166ac; background: #eef4fa }
.unsound { border-color: #b2182b; background: #fbeeee }
.hint, footer { color: #555; font-size: 0.9em }
footer { margin-top: 3em }
.row { display: flex; flex-wrap: wrap; gap: 1.5em; align-items: flex-start }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)) }
.panels img { width: 100% }
.equations { font: 13px/1.5 ui-monospace, monospace; background: #f7f7f7; padding: 0.5em 1em;
  max-height: 24em; overflow: auto }
.equations div { padding-left: 3em; text-indent: -3em }
/* Half a row shows that a table scrolls. */
@media screen { .row > div { max-height: 21em !important } }
@media print { div { max-height: none !important; overflow: visible !important } }
"""
_MOST_MODES = 8
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MEANINGS = {
    Status.EXACT: "It agrees with the function up to rounding, on points that were not fitted.",
    Status.APPROXIMATE: "It is the best model found, and the errors below say how good it is.",
    Status.DEGENERATE: "Its branches are large and cancel, so they mean nothing singly.",
    Status.MISSED: "It is the best model found, but it misses the tolerance that was asked for.",
    Status.STOPPED: "The work was ended early, so a better model may exist.",
}


def report(
    source: Result | Decoupled | dynamics.Result | System,
    path: str | os.PathLike[str] | None = None,
    *,
    data: Samples | None = None,
    title: str | None = None,
    notes: Iterable[str] = (),
) -> str:
    """The verdict, the pictures and the equations as one HTML page, also written to any `path`.

    `data` replaces a result's own points in the pictures. `notes` say where the data came from.
    """
    subject = subject_of(source, data)
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {type(title).__name__}")
    if path is not None:
        files.writable_target(path)
    outputs = symbols((subject.system or subject.model).outputs)
    title = escape(title or f"Decoupled model of {listing(outputs, 6)}")
    said = [notes] if isinstance(notes, str) else [*map(str, notes)]
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_CSS}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        + "\n".join([*_verdict(subject), *_pictures(subject), *_equations(subject)])
        + f"\n<h2>Source</h2>{_bullets(said)}" * bool(said)
        + f"\n<footer>Made with unbraid {__version__}.</footer>\n</body>\n</html>\n"
    )
    # A file's name may hold bytes that are no text.
    page = page.encode(errors="replace").decode()
    if path is not None:
        files.write_atomically(path, page)
    return page


def require_matplotlib() -> None:
    """Imports Matplotlib, which `from unbraid import *` must not need."""
    importlib.import_module("unbraid.report.canvas")


def _bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def _hint(text: str) -> str:
    return f'<p class="hint">{text}</p>'


def _verdict(subject: Subject) -> Iterator[str]:
    model, result = subject.model, subject.result
    variables = "one variable" if isinstance(model, Model) else "a few variables"
    linear = " + linear u" * (model.linear is not None)
    yield (
        f"<p>f(u) = offset{linear} + W g(V<sup>T</sup>u), from {counted(len(model.V), 'input')} to "
        f"{counted(len(model.W), 'output')}. "
        f"Each {model._noun} of g is a function of {variables}.</p>"
    )
    if scales := subject.whole.scales:
        yield (
            f"<p>Here u and f hold the natural logarithms of {escape(listing(symbols(scales)))}. "
            "The model itself takes and gives values in their own units.</p>"
        )
    if subject.system is not None:
        yield (
            "<p>The model is dynamic: f takes one step, and its outputs return as past values "
            f"or states. It is driven by {escape(listing(symbols(subject.system.inputs)))}.</p>"
        )
    if result is None:
        size = f"{model._parts} and {counted(model.n_parameters, 'parameter')}"
        yield f'<p class="status">A model with {size}. It comes without a verdict.</p>'
        if model.categories:
            yield _bullets(described(model.categories))
        return
    unsound = " unsound" * (result.status not in (Status.EXACT, Status.APPROXIMATE))
    exact_run = subject.system is not None and result.status is Status.EXACT
    meaning = (
        "Its free run matches the records up to rounding."
        if exact_run
        else _MEANINGS[result.status]
    )
    status = escape(sentences.headline(result.status, model))
    headline = f"<strong>{status}.</strong> {meaning}"
    yield f'<p class="status{unsound}">{headline}</p>'
    if isinstance(result, dynamics.Result):
        yield _bullets(dynamic_words.verdict(result))
        yield _hint(
            "An error is the RMS error of a simulation over the output's standard deviation."
        )
        return
    yield _bullets(sentences.verdict(result))
    yield f'<div class="row">{"".join(notebook.tables(result))}</div>'
    yield _hint(
        "An error is the RMS error over the output's standard deviation, on points that the fit "
        "did not use. The model holds within the inputs' ranges."
        + " A condition number is the most that a change in the function is magnified in that "
        "branch." * bool(subject.branches)
    )


def _pictures(subject: Subject) -> Iterator[str]:
    from unbraid.report import figures

    model, result = subject.model, subject.result
    if isinstance(result, dynamics.Result):
        yield f"<h2>Simulation</h2>{''.join(figures.simulations(result))}"
        yield _hint("The first record. Any close-up begins with its first held-out stretch.")
    if subject.system is not None:
        yield from _linear_part(subject.system)
    yield f"<h2>Structure</h2>{figures.block_diagram(subject)}"
    yield _hint(
        "Wider lines have more effect; the faintest are left out. Blue is positive, red negative."
    )
    if model.V.size and subject.branches:
        dots = " A dot is the value that one sample asks of the branch, given the other branches."
        band = " The shaded band is a 95% interval."
        yield "<h2>Branches</h2>" + _hint(
            (
                "Each is drawn over the range on which it was fitted."
                if model.spans is not None
                else ""
            )
            + dots * bool(len(subject.points))
            + band * (result is not None and result.uncertainty is not None)
        )
        yield figures.branches(subject)
    if model.V.size:
        yield f'<h2>Factors</h2><div class="row">{"".join(figures.factors(subject))}</div>'
        yield _hint(
            "Any numbers are the entries. Colours allow for units: the entry times its input's "
            "range, or over its output's spread, relative to the largest in its column."
        )
    if len(subject.points):
        yield f"<h2>Fitted against actual</h2>{figures.fits(subject)}"
        yield _hint(f"At {len(subject.points):,} points, which may include those that were fitted.")
    if result is not None and result.trials:
        yield f"<h2>Error against rank</h2>{figures.ranks(subject)}"
        if len(result.trials) < 2:
            yield _hint("No other rank was tried.")


def _linear_part(system: System) -> Iterator[str]:
    from unbraid.report import figures, linear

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
        table = notebook._table(["pole", "radius", "frequency", "damping"], *columns)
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


def _equations(subject: Subject) -> Iterator[str]:
    exact = None if subject.result is None else subject.result._evidence.rational
    yield "<h2>Equations</h2>"
    if exact is None:
        yield _hint("To six digits. The model file and the exports have full precision.")
    for heading, lines in subject.whole._equations(6, exact).items():
        if lines:
            body = "".join(f"<div>{escape(line)}</div>" for line in lines)
            yield f'<h3>{heading.removesuffix(":")}</h3><div class="equations">{body}</div>'
