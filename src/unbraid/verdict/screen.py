"""A result as text that fits on a screen."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from unbraid.functions.text import symbols
from unbraid.model.base import Decoupled
from unbraid.model.equations import joined
from unbraid.model.parts import Rational
from unbraid.verdict import sentences
from unbraid.verdict.facts import Facts
from unbraid.verdict.terms import MOST_NAMED, Attempt, Status

Trials = Sequence[Attempt[Any]]

_WIDTH = 100
# Equations that take more rows than this are cut to a few lines of each block.
_EQUATION_ROWS, _BLOCK_LINES = 28, 4
_MOST_TRIALS = 10
_CUT = "Equations are cut short. --full, or summary(full=True), prints them all."


def summary(facts: Facts, digits: int | None, full: bool) -> str:
    lines = [
        sentences.headline(facts.status, facts.model),
        *_figures(facts, full),
        *sentences.verdict(facts),
    ]
    return composed(facts.model, facts._evidence.rational, lines, facts.trials, digits, full)


def composed(
    model: Decoupled,
    exact: Rational | None,
    verdict: list[str],
    trials: Trials,
    digits: int | None,
    full: bool,
) -> str:
    """The equations, the lines of a verdict, and the ranks tried."""
    equations = model._equations(digits, exact)
    usual = (line for lines in model._equations(6, exact).values() for line in lines)
    cut = not full and sum(math.ceil(len(line) / _WIDTH) for line in usual) > _EQUATION_ROWS
    if cut:
        equations = {heading: _shortened(lines) for heading, lines in equations.items()}
    wrapped = (
        textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for line in [*verdict, *[_CUT] * cut]
    )
    text = "\n".join(wrapped).replace("\0", " ")
    sections = [
        joined(equations, headings=True),
        text,
        _trade_off(trials, model.rank, full),
    ]
    return "\n\n".join(filter(None, sections))


def _shortened(lines: list[str]) -> list[str]:
    if len(lines) > _BLOCK_LINES + 1:
        lines = [*lines[:_BLOCK_LINES], f"... and {len(lines) - _BLOCK_LINES} more"]
    return [_clipped(line) for line in lines]


def _clipped(line: str) -> str:
    room = _WIDTH - len("  " + " + ...")
    signs = [match.start() for match in re.finditer(r" [+-] ", line) if match.start() <= room]
    return line[: signs[-1]] + " + ..." if len(line) > _WIDTH - 2 and signs else line


def _figures(facts: Facts, full: bool) -> list[str]:
    model = facts.model

    def listed(label: str, items: list[str], sizes: list[float] | None = None) -> str:
        """With too many items, those of the largest `sizes` are kept."""
        rest = ""
        if not full and len(items) > MOST_NAMED:
            order = np.argsort(-np.array(sizes or [0.0] * len(items)), kind="stable")
            rest = f", and {len(items) - MOST_NAMED + 2} {'no larger' if sizes else 'more'}"
            items = [items[index] for index in order[: MOST_NAMED - 2]]
        # The zero characters stand for spaces at which a line must not break.
        return f"{label}: {', '.join(item.replace(' ', chr(0)) for item in items)}{rest}"

    errors = [sentences.error_text(error) for error in facts.error]
    lines = [
        listed(
            "Relative error on points that the fit did not use",
            [f"{name} {text}" for name, text in zip(symbols(model.outputs), errors, strict=True)],
            [float(text.removeprefix("<")) for text in errors],
        )
    ]
    lines += sentences.on_the_error(facts)
    if model.inputs:
        ranges = zip(symbols(model.inputs), *facts.bounds, strict=True)
        box = [f"{name} in {sentences.interval_text(low, high)}" for name, low, high in ranges]
        lines.append(listed("Fitted and checked on", box))
    if facts.status is not Status.STOPPED and not np.isnan(facts.condition).all():
        numbers = zip(sentences.branch_names(facts), facts.condition, strict=True)
        items = [f"{name} {sentences.condition_text(number)}" for name, number in numbers]
        items = ["all infinite"] if np.isinf(facts.condition).all() else items
        lines.append(listed("Condition numbers", items, list(facts.condition)))
    return lines


def _trade_off(trials: Trials, rank: int, full: bool) -> str:
    if len(trials) < 2:
        return ""
    if not full and len(trials) > _MOST_TRIALS:
        own = [trial.rank for trial in trials].index(rank) if rank else 0
        spread = np.linspace(0, len(trials) - 1, _MOST_TRIALS - 2).round().astype(int)
        trials = [trials[index] for index in sorted({*spread, max(own - 1, 0), own})]
    tables = (trials[at : at + _MOST_TRIALS] for at in range(0, len(trials), _MOST_TRIALS))
    marked = any(trial.status is Status.DEGENERATE for trial in trials)
    heading = "Ranks tried (* is degenerate):" if marked else "Ranks tried:"
    return "\n".join([heading, "\n\n".join(map(_table, tables))])


def _table(trials: Trials) -> str:
    rows = {
        "branches": [f"{'*' * (t.status is Status.DEGENERATE)}{t.rank}" for t in trials],
        "parameters": [str(trial.n_parameters) for trial in trials],
        "worst error": [sentences.error_text(trial.error.max()) for trial in trials],
    }
    return "\n".join(
        f"  {label:<11}" + "".join(f"{cell:>8}" for cell in cells) for label, cells in rows.items()
    )
