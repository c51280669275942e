"""Prints a result as text that fits on a screen.

An exact model's answer is its equations, so those come first. Any other opens with its error and
the inputs that matter. The diagnostics are last.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from unbraid.functions.text import plural, symbols
from unbraid.importance.effects import Effects, descending_order
from unbraid.importance.equations import Equation, equations_by_effect
from unbraid.model.base import StaticModel
from unbraid.model.equations import join_sections
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict import answer, sentences
from unbraid.verdict.answer import Errors, Influence
from unbraid.verdict.facts import Facts
from unbraid.verdict.figures import condition_text, error_text, interval_text
from unbraid.verdict.outcome import split_notes
from unbraid.verdict.terms import ERROR_FLOOR, MOST_NAMED, Attempt, Status

Trials = Sequence[Attempt[Any]]

_WIDTH = 100
# Equations that take more rows than this are cut to a few lines of each block.
_EQUATION_ROWS, _BLOCK_LINES = 28, 4
_MOST_TRIALS = 10
CUT_NOTICE = (
    "Equations are cut to their largest effects. --full, or summary(full=True), prints them all."
)
# This stands for a space at which a line must not break.
_NO_BREAK = "\0"


def summary(facts: Facts, digits: int | None, full: bool) -> str:
    """Return the summary of a static result. Unless `full`, long parts are cut."""
    model, exact, effects = facts.model, facts.provenance.rational, answer.static_effects(facts)
    headline = sentences.headline(facts.status, model)
    figures = _range_and_condition_lines(facts, full)
    trials = () if facts.provenance.is_selected else facts.trials
    if facts.error.max() <= LOOSEST_EXACT:
        verdict = sentences.verdict_lines(facts, facts.notes)
        lines = [headline, relative_errors(facts, full), *figures, *verdict]
        return exact_layout(effects, exact, lines, trials, digits, full)
    reason, other_notes = split_notes(facts)
    lead = [
        wrap_lines([headline, *reason]),
        "\n".join(
            [
                error_table(answer.static_errors(facts), full),
                wrap_lines(sentences.error_sentences(facts)),
            ]
        ).rstrip(),
        inputs_that_matter(answer.static_influence(model, facts), full),
        wrap_lines(answer.residual_sentences(facts)),
    ]
    lines = [*_effect_lines(effects, full), *figures, *sentences.verdict_lines(facts, other_notes)]
    return inexact_layout(lead, effects, lines, trials, digits, full)


def exact_layout(
    effects: Effects,
    exact: Rational | None,
    verdict: list[str],
    trials: Trials,
    digits: int | None,
    full: bool,
) -> str:
    """Lay out an exact model: its equations, the lines of the verdict, and the ranks tried."""
    model = effects.model
    if cut := not full and is_too_long(model, exact):
        equations = equations_text(effects, exact, digits, cut)
    else:
        equations = join_sections(model.equation_sections(digits, exact), headings=True)
    return paragraphs(
        [
            equations,
            wrap_lines([*verdict, CUT_NOTICE] if cut else verdict),
            trials_text(trials, model.rank, full),
        ]
    )


def inexact_layout(
    lead: list[str],
    effects: Effects,
    verdict: list[str],
    trials: Trials,
    digits: int | None,
    full: bool,
) -> str:
    """Lay out an inexact model: `lead`, its equations by effect, the verdict, the ranks tried."""
    cut = not full and is_too_long(effects.model, None)
    equations = equations_text(effects, None, digits, cut)
    ranks = trials_text(trials, effects.model.rank, full)
    return paragraphs(
        [*lead, equations, wrap_lines([*verdict, CUT_NOTICE] if cut else verdict), ranks]
    )


def wrap_lines(lines: Iterable[str], indent: str = "") -> str:
    """Join the lines, each wrapped to the screen's width with a hanging indent."""
    fill = textwrap.TextWrapper(_WIDTH, indent, indent + "  ", break_on_hyphens=False).fill
    return "\n".join(map(fill, lines)).replace(_NO_BREAK, " ")


def error_table(errors: Errors, full: bool) -> str:
    """Return a table with a row for each output, or the worst few, and a column for each model."""
    shown, rest = list(range(len(errors.outputs))), []
    if not full and len(shown) > _BLOCK_LINES + 1:
        shown = errors.worst_first[:_BLOCK_LINES]
        rest = [f"  ... and {len(errors.outputs) - _BLOCK_LINES} more, with no larger percentage"]
    names = symbols(errors.outputs)
    rows = [["", *errors.by_model], *([names[j], *errors.cells(j)] for j in shown)]
    heading = f"{errors.heading} (in percent of the standard deviation):"
    return "\n".join([wrap_lines([heading]), aligned_table(rows), *rest])


def aligned_table(rows: list[list[str]]) -> str:
    """Return these rows of cells as indented lines, with each column aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def inputs_that_matter(influence: Influence | None, full: bool) -> str:
    """Return the inputs in order of influence, for each output or for the mean of many."""
    if influence is None:
        return ""
    rows = dict(zip(symbols(influence.outputs), influence.shares, strict=True))
    if not full and len(rows) > _BLOCK_LINES:
        rows = {f"mean of {len(rows)} outputs": influence.shares.mean(axis=0)}
    names = symbols(influence.columns)
    lines = (_share_list(label, names, shares, full) for label, shares in rows.items())
    return f"{influence.heading}:\n{wrap_lines(lines, '  ')}"


def paragraphs(texts: Iterable[str]) -> str:
    return "\n\n".join(filter(None, texts))


def is_too_long(model: StaticModel, exact: Rational | None) -> bool:
    """Return whether the model's equations take too many rows to be printed in full."""
    six_digits = (line for lines in model.equation_sections(6, exact).values() for line in lines)
    return sum(math.ceil(len(line) / _WIDTH) for line in six_digits) > _EQUATION_ROWS


def equations_text(effects: Effects, exact: Rational | None, digits: int | None, cut: bool) -> str:
    """Return the equations with their terms in order of effect, shortened if `cut`."""
    sections = {
        heading: _shorten(lines) if cut else [line.text for line in lines]
        for heading, lines in equations_by_effect(effects, digits, exact).sections.items()
    }
    return join_sections(sections, headings=True)


def _shorten(lines: list[Equation]) -> list[str]:
    """Return the first few equations, each cut to one row, and a count of the rest."""
    kept = lines if len(lines) <= _BLOCK_LINES + 1 else lines[:_BLOCK_LINES]
    rest = [f"... and {len(lines) - len(kept)} more"] if len(kept) < len(lines) else []
    return [*(line.within(_WIDTH - len("  ")) for line in kept), *rest]


def _labelled_list(label: str, items: list[str], full: bool, sizes: Array | None = None) -> str:
    """Return a labelled list. Of too many items it keeps the first, or the largest by `sizes`."""
    rest = ""
    if not full and len(items) > MOST_NAMED:
        rest = f", and {len(items) - MOST_NAMED + 2} {'more' if sizes is None else 'no larger'}"
        items = items if sizes is None else [items[index] for index in descending_order(sizes)]
        items = items[: MOST_NAMED - 2]
    return f"{label}: {', '.join(item.replace(' ', _NO_BREAK) for item in items)}{rest}"


def _share_list(label: str, names: Sequence[str], shares: Array, full: bool) -> str:
    """Return a labelled list of names with their shares, largest first."""
    order = descending_order(shares)
    items = [f"{names[k]} {sentences.share_text(shares[k])}" for k in order]
    return _labelled_list(label, items, full, shares[order])


def _effect_lines(effects: Effects, full: bool) -> list[str]:
    """Return a line on the effect of each branch or block, if there are several."""
    model = effects.model
    if model.rank < 2:
        return []
    output = "the output's" if len(model.outputs) == 1 else "an output's"
    label = f"Effects of the {plural(model.part_noun)}, in percent of {output} standard deviation"
    names = ["/".join(model.internal_names.functions[part.functions]) for part in effects.parts]
    return [_share_list(label, names, effects.sizes.max(axis=0), full)]


def relative_errors(facts: Facts, full: bool) -> str:
    pairs = zip(symbols(facts.model.outputs), facts.error, strict=True)
    items = [f"{name} {error_text(error)}" for name, error in pairs]
    sizes = np.where(facts.error < ERROR_FLOOR, 0, facts.error)
    # The held-out points of samples also serve to choose among fits, as those of any source do
    # under `tol`.
    is_unseen = not facts.provenance.from_samples and facts.provenance.tol is None
    where = "on points that the fit did not use" if is_unseen else "at held-out points"
    return _labelled_list(f"Relative error {where}", items, full, sizes)


def range_lines(facts: Facts, full: bool) -> list[str]:
    """Return a line with the range of each input, if there are any inputs."""
    ranges = zip(symbols(facts.model.inputs), *facts.bounds, strict=True)
    box = [f"{name} in {interval_text(low, high)}" for name, low, high in ranges]
    return [_labelled_list("Fitted and checked on", box, full)] if box else []


def _range_and_condition_lines(facts: Facts, full: bool) -> list[str]:
    model, lines = facts.model, range_lines(facts, full)
    if facts.status is not Status.STOPPED and not np.isnan(facts.condition).all():
        numbers = zip(model.internal_names.functions, facts.condition, strict=True)
        items = [f"{name} {condition_text(number)}" for name, number in numbers]
        items = ["all infinite"] if np.isinf(facts.condition).all() else items
        lines.append(_labelled_list("Condition numbers", items, full, facts.condition))
    return lines


def trials_text(trials: Trials, rank: int, full: bool) -> str:
    """Return the table of size against error at the ranks tried, thinned out unless `full`."""
    if len(trials) < 2:
        return ""
    if not full and len(trials) > _MOST_TRIALS:
        chosen = [trial.rank for trial in trials].index(rank) if rank else 0
        spread = np.linspace(0, len(trials) - 1, _MOST_TRIALS - 2).round().astype(int)
        trials = [trials[index] for index in sorted({*spread, max(chosen - 1, 0), chosen})]
    marked = any(trial.status is Status.DEGENERATE for trial in trials)
    return _trial_tables("Ranks tried (* is degenerate):" if marked else "Ranks tried:", trials)


def tradeoff_text(facts: Facts, full: bool) -> str:
    """Return the table of size against error from `fit`, in even ratios of size unless `full`."""
    trials, chosen = facts.trials, facts.model.n_parameters
    if not facts.provenance.is_selected or len(trials) < 2:
        return ""
    if not full and len(trials) > _MOST_TRIALS:
        sizes = np.array([trial.n_parameters for trial in trials])
        wanted = np.r_[np.geomspace(max(sizes[0], 1), sizes[-1], _MOST_TRIALS - 1), chosen]
        trials = tuple(trials[k] for k in np.unique(np.abs(sizes - wanted[:, None]).argmin(axis=1)))
    heading = "Size against error, with this model in brackets (max_parameters picks another):"
    return _trial_tables(heading, trials, chosen)


def _trial_tables(heading: str, trials: Trials, bracketed: int | None = None) -> str:
    """Return the trials in tables as wide as a screen. `bracketed` is a number of parameters."""
    sizes = (trial.n_parameters for trial in trials)
    rows = {
        "branches": [
            f"*{t.rank}" if t.status is Status.DEGENERATE else str(t.rank) for t in trials
        ],
        "parameters": [f"[{size}]" if size == bracketed else str(size) for size in sizes],
        "worst error": [error_text(trial.error.max()) for trial in trials],
    }
    tables = (
        "\n".join(
            f"  {label:<11}" + "".join(f"{cell:>8}" for cell in cells[at : at + _MOST_TRIALS])
            for label, cells in rows.items()
        )
        for at in range(0, len(trials), _MOST_TRIALS)
    )
    return "\n".join([heading, "\n\n".join(tables)])
