"""A result as HTML for a notebook. Every piece of text is escaped, since names are the user's."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from unbraid.importance.effects import descending_order
from unbraid.importance.equations import equations_by_effect
from unbraid.model.base import Decoupled
from unbraid.model.equations import join_sections
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict import answer, sentences
from unbraid.verdict.answer import Errors, Influence
from unbraid.verdict.facts import Facts
from unbraid.verdict.figures import condition_text, error_text, interval_text
from unbraid.verdict.terms import MOST_NAMED

# Long parts scroll, so that the whole stays about the size of a screen.
_SCROLLING = "max-height:22em;overflow:auto"
_CELL = "text-align:right;padding:0.15em 0.6em"


def result_html(facts: Facts) -> str:
    """Return the result as HTML, in the order of the printed summary."""
    model, exact, lead = facts.model, facts.provenance.rational, ""
    errors, last = answer.static_errors(facts), diagnostic_tables(facts)
    if facts.error.max() <= LOOSEST_EXACT:
        sections, last = model.equation_sections(6, exact), [error_table(errors), *last]
    else:
        found = equations_by_effect(answer.static_effects(facts), 6).sections
        sections = {heading: [line.text for line in lines] for heading, lines in found.items()}
        lead = f"<p>{errors.heading} (in percent of the standard deviation):</p>"
        lead += side_by_side([error_table(errors)])
        if (influence := answer.static_influence(model, facts)) is not None:
            lead += f"<p>{influence.heading}:</p>{side_by_side([influence_table(influence)])}"
    headline = escape(sentences.headline(facts.status, model))
    said = [
        *sentences.error_sentences(facts),
        *sentences.verdict_lines(facts, facts.notes),
    ]
    verdict = "".join(f"<li>{escape(line)}</li>" for line in said)
    equations = preformatted(join_sections(sections, headings=True))
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{headline}</strong></p>{lead}{equations}"
        f"<ul>{verdict}</ul>{side_by_side(last)}</div>"
    )


def preformatted(text: str) -> str:
    """Return the text, escaped, in a block that keeps its lines and scrolls."""
    return f'<pre style="white-space:pre;{_SCROLLING}">{escape(text)}</pre>'


def error_table(errors: Errors) -> str:
    """Return the errors as an HTML table. If the outputs are many, the worst come first."""
    count = len(errors.outputs)
    order = errors.worst_first if count > MOST_NAMED else range(count)
    rows = ([errors.outputs[j], *errors.cells(j)] for j in order)
    return html_table(["output", *errors.by_model], *zip(*rows, strict=True))


def influence_table(influence: Influence) -> str:
    """Return an HTML table of bars, with a row for each input and a column for each output.

    Of many outputs, only the mean is shown.
    """
    outputs, shares = influence.outputs, influence.shares
    if len(outputs) > MOST_NAMED:
        outputs, shares = (f"mean of {len(outputs)} outputs",), shares.mean(axis=0, keepdims=True)
    order, longest = descending_order(shares.max(axis=0)), max(shares.max(), 1)
    bars = ([_ShareCell(share, share / longest) for share in row[order]] for row in shares)
    return html_table(["input", *outputs], [influence.columns[k] for k in order], *bars)


def diagnostic_tables(facts: Facts) -> list[str]:
    """Return HTML tables of the inputs' ranges, the branches or blocks, and the ranks tried."""
    model: Any = facts.model
    found = [html_table(["input", "range"], model.inputs, map(interval_text, *facts.bounds))]
    if isinstance(model, Decoupled):
        columns = model.part_table()
        if model.univariate_branches:
            columns["condition"] = [*map(condition_text, facts.condition)]
        found.append(html_table(list(columns), *columns.values()))
    if len(facts.trials) > 1:
        rows = [
            (trial.rank, trial.n_parameters, error_text(trial.error.max()), trial.status)
            for trial in facts.trials
        ]
        found.append(
            html_table(["rank", "parameters", "error", "status"], *zip(*rows, strict=True))
        )
    return found


class _ShareCell(NamedTuple):
    """A table cell that shows a share as text over a bar."""

    share: float
    length: float  # of the bar, as a share of the cell's width


def side_by_side(tables: Iterable[str]) -> str:
    style = "display:flex;flex-wrap:wrap;gap:1.5em;align-items:start"
    return f'<div style="{style}">{"".join(tables)}</div>'


def _cell(tag: str, content: object) -> str:
    style = _CELL
    if isinstance(content, _ShareCell):
        bar = f"linear-gradient(90deg,#4393c366 {content.length:.1%},#0000 0)"
        style += f";min-width:4em;border-top:2px solid #0000;background:{bar} padding-box"
        content = sentences.share_text(content.share)
    return f'<{tag} style="{style}">{escape(str(content))}</{tag}>'


def html_table(headings: Sequence[str], *columns: Iterable[object]) -> str:
    """Return a scrolling HTML table of these columns, or "" if they are empty."""

    def row(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(_cell(tag, cell) for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns, strict=True))
    table = f"<table><thead>{row('th', headings)}</thead><tbody>{body}</tbody></table>"
    return f'<div style="{_SCROLLING};border:1px solid #8886">{table}</div>' if body else ""
