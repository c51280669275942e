"""The options and the handling of results that all the commands that fit a model share."""

import json
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import unbraid
from unbraid.cli import options
from unbraid.functions.frozen import replace_fields

EXIT_BAD_MODEL = 1
EXIT_INTERRUPTED = 130

_WRAPPER = textwrap.TextWrapper(
    100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
)


class _BasisChoice(click.Choice[str]):
    """The names of the bases, imported only when needed so that the command starts quickly."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        from unbraid.model.basis import BASES

        return tuple(BASES)


_SIZE_OPTIONS = [
    click.option(
        "--rank", "-r", type=int, metavar="R", help="Use at most R branches. [default: search]"
    ),
    click.option(
        "--degree", "-d", type=int, metavar="D", help="Degree of the branches. [default: found]"
    ),
    click.option(
        "--basis",
        type=_BasisChoice(),
        default="auto",
        show_default=True,
        help="The kind of branch.",
    ),
    click.option(
        "--tol",
        "-t",
        type=float,
        metavar="T",
        help="Use the fewest branches with at most this error.",
    ),
    click.option("--max-rank", type=int, metavar="R", help="Search no further than R branches."),
    click.option("--simplify", is_flag=True, help="Name branches and round factors, if they fit."),
]
_RUN_OPTIONS = [
    click.option(
        "--max-time", type=float, metavar="SECONDS", help="Stop then, with the best model so far."
    ),
    click.option(
        "--seed", type=int, default=0, show_default=True, metavar="N", help="Seed the starts."
    ),
    click.option("--output", "-o", metavar="MODEL.json", help="Save the model to this file."),
    options.report_option,
    click.option(
        "--full", is_flag=True, help="Print everything, even if it does not fit a screen."
    ),
    options.digits_option,
    options.json_option,
]


run_options = options.together(*_RUN_OPTIONS)
fit_options = options.together(*_SIZE_OPTIONS, *_RUN_OPTIONS)


@dataclass(frozen=True)
class Delivery:
    """The user's options on how a result is printed and saved."""

    sources: Sequence[str]
    output: str | None
    report: str | None
    full: bool
    digits: int
    as_json: bool
    simplify: bool

    @classmethod
    def pop_from(cls, given: dict[str, Any], sources: Sequence[str]) -> "Delivery":
        """Remove these options from `given`, and check that their files can be written."""
        keys = ("output", "report", "full", "digits", "as_json")
        simplify = given.pop("simplify", False)
        delivery = cls(sources, **{key: given.pop(key) for key in keys}, simplify=simplify)
        options.check_targets([delivery.output, delivery.report], sources)
        if delivery.report is not None:
            from unbraid.report.page import require_matplotlib

            require_matplotlib()
        return delivery

    def run(
        self,
        fit: Callable[[], Any],
        notes: Sequence[str],
        input_warnings: Iterable[str],
        to_json: Callable[[Any], dict[str, Any]],
    ) -> None:
        """Print how the input was read, call `fit`, print and save its result, and exit."""
        options.warn(input_warnings := list(input_warnings))
        # A closed pipe must not end the work before its files are written.
        with suppress(BrokenPipeError):
            for note in (note for note in notes if note not in input_warnings):
                click.echo(_WRAPPER.fill(note), err=self.as_json)
        # The result's notes repeat these warnings.
        with warnings.catch_warnings(action="ignore", category=unbraid.ToleranceWarning):
            warnings.simplefilter("ignore", unbraid.JacobianWarning)
            result = fit()
        if self.simplify and result.provenance.stop != "interrupt":
            result = unbraid.simplify(result)
        options.warn(filter(None, [result.provenance.warning]))
        # Each happens even if another fails: a full disk or a closed pipe loses nothing.
        with ExitStack() as steps:
            steps.callback(self._write_report, result, notes)
            steps.callback(
                options.warn, [str(note) for note in result.typed_notes if note.is_hazard]
            )
            steps.callback(self._show, result, "\n" if notes else "", to_json)
            if self.output is not None:
                with options.naming_write_errors(self.output):
                    result.model.save(self.output)
        if result.status in (unbraid.Status.MISSED, unbraid.Status.STOPPED):
            options.warn(str(note) for note in result.typed_notes if note.explains is result.status)
        sys.exit(_exit_code(result))

    def _show(self, result: Any, gap: str, to_json: Callable[[Any], dict[str, Any]]) -> None:
        if self.as_json:
            click.echo(json.dumps(to_json(result)))
        else:
            notes = tuple(note for note in result.typed_notes if not note.is_hazard)
            summary = replace_fields(result, typed_notes=notes).summary(
                digits=self.digits, full=self.full
            )
            click.echo(gap + summary)

    def _write_report(self, result: Any, notes: Sequence[str]) -> None:
        if self.report is not None:
            origin = [f"File: {Path(file).name}" for file in self.sources if file != "-"]
            with options.naming_write_errors(self.report):
                unbraid.report(result, self.report, notes=[*origin, *notes])


def _exit_code(result: Any) -> int:
    evidence = result.provenance
    if evidence.stop == "interrupt":
        return EXIT_INTERRUPTED
    failed = (unbraid.Status.DEGENERATE, unbraid.Status.MISSED)
    return EXIT_BAD_MODEL if (evidence.otherwise or result.status) in failed else 0
