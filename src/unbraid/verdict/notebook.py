"""A result as HTML for a notebook. Every piece of text is escaped, since names are the user's."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from unbraid.model.equations import joined
from unbraid.model.model import Model
from unbraid.verdict import sentences
from unbraid.verdict.facts import Facts

# Long parts scroll, so that the whole stays about the size of a screen.
_SCROLLING = "max-height:22em;overflow:auto"
_CELL = "text-align:right;padding:0.15em 0.6em"


def html(facts: Facts) -> str:
    model = facts.model
    equations = joined(model._equations(6, facts._evidence.rational), headings=True)
    headline = escape(sentences.headline(facts.status, model))
    verdict = "".join(f"<li>{escape(line)}</li>" for line in sentences.verdict(facts))
    return (
        f"<div><p><strong>{headline}</strong></p><ul>{verdict}</ul>"
        f'<pre style="white-space:pre;{_SCROLLING}">{escape(equations)}</pre>'
        '<div class="tex2jax_ignore mathjax_ignore" '
        f'style="display:flex;flex-wrap:wrap;gap:1.5em;align-items:start">{"".join(tables(facts))}</div>'
        "</div>"
    )


def tables(facts: Facts) -> list[str]:
    model: Any = facts.model
    found = [
        _table(["output", "error"], model.outputs, map(sentences.error_text, facts.error)),
        _table(["input", "range"], model.inputs, map(sentences.interval_text, *facts.bounds)),
    ]
    if isinstance(model._inner, Model):
        degrees = [branch.degree for branch in model.branches]
        conditions = map(sentences.condition_text, facts.condition)
        found.append(
            _table(["branch", "degree", "condition"], model._names[1], degrees, conditions)
        )
    else:
        cells = ((", ".join(b.g.outputs), b.size, b.degree) for b in model.blocks)
        found.append(_table(["block", "variables", "degree"], *zip(*cells, strict=True)))
    if len(facts.trials) > 1:
        rows = [
            (trial.rank, trial.n_parameters, sentences.error_text(trial.error.max()), trial.status)
            for trial in facts.trials
        ]
        found.append(_table(["rank", "parameters", "error", "status"], *zip(*rows, strict=True)))
    return found


def _table(headings: Sequence[str], *columns: Iterable[object]) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        inner = "".join(f'<{tag} style="{_CELL}">{escape(str(cell))}</{tag}>' for cell in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns, strict=True))
    table = f"<table><thead>{row('th', headings)}</thead><tbody>{body}</tbody></table>"
    return f'<div style="{_SCROLLING};border:1px solid #8886">{table}</div>' if body else ""
