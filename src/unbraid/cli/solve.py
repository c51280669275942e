"""The command that makes a model."""

import json
import sys
import textwrap
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import click

import unbraid
from unbraid.cli import documents, options
from unbraid.errors import InputError

EXIT_UNSOUND = 1
EXIT_INTERRUPTED = 130

_WRAPPER = textwrap.TextWrapper(
    100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
)
_ROLES = ("inputs", "outputs", "jacobians", "weights", "exponents", "coefficients")


def _bounds(_: object, __: object, ends: tuple[str, str] | None) -> tuple[Any, ...] | None:
    try:
        lists = [[float(number) for number in end.split(",")] for end in ends or ()]
    except ValueError:
        raise click.BadParameter("give two numbers, or two lists such as 0,-1 2,1") from None
    return tuple(end[0] if len(end) == 1 else end for end in lists) or None


@click.command()
@click.argument("file")
@click.option(
    "--rank", "-r", type=int, metavar="R", help="Use at most R branches. [default: search]"
)
@click.option(
    "--degree", "-d", type=int, metavar="D", help="Degree of the branches. [default: as in FILE]"
)
@click.option(
    "--basis",
    type=click.Choice(["auto", "polynomial", "spline"]),
    default="auto",
    show_default=True,
    help="The kind of branch.",
)
@click.option(
    "--tol", "-t", type=float, metavar="T", help="Use the fewest branches with at most this error."
)
@click.option("--max-rank", type=int, metavar="R", help="Search no further than R branches.")
@click.option(
    "--max-time", type=float, metavar="SECONDS", help="Stop then, with the best model so far."
)
@click.option("--linear", is_flag=True, help="Fit a free linear term beside the branches.")
@click.option(
    "--bounds",
    nargs=2,
    callback=_bounds,
    metavar="LOW HIGH",
    help="The range of every input, or of each as in 0,-1 2,1. [default: from a polynomial]",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "cpd"]),
    default="auto",
    show_default=True,
    help="The default solver, or the paper's method.",
)
@click.option(
    "--seed", type=int, default=0, show_default=True, metavar="N", help="Seed the starts."
)
@click.option(
    "--jobs",
    "-j",
    "n_jobs",
    type=int,
    default=1,
    show_default=True,
    metavar="N",
    help="Processes for the restarts; -1 for all cores.",
)
@click.option("--output", "-o", metavar="MODEL.json", help="Save the model to this file.")
@options.report
@click.option("--full", is_flag=True, help="Print everything, even if it does not fit a screen.")
@options.digits
@options.as_json
@options.columns("inputs", "The inputs' columns [default: the rest], or their order in formulas.")
@options.columns("outputs", "The outputs' columns. [default: the last]")
@options.columns("jacobians", "The derivatives' columns: the first output's, then the second's.")
@options.columns("weights", "A column of weights, or one for each output.")
@options.columns("exponents", "In a table of terms, the exponents. [default: the rest]")
@options.columns("coefficients", "In a table of terms, a column for each output.")
@click.option("--drop-missing", is_flag=True, help="Leave out rows with a missing value.")
@options.dialect
def decouple(
    file: str,
    output: str | None,
    report: str | None,
    full: bool,
    digits: int,
    as_json: bool,
    **given: Any,
) -> None:
    """Decouple the formulas or the table in FILE, or in standard input for -.

    \b
    Formulas stand one on each line, as in MATLAB, Python, LaTeX or print:
      y1 = (a + b)^3 + a - 2*b
      y2 = tanh(a - 2*b)   # a function that is no polynomial needs --bounds

    A table is text, xlsx, npz or .mat. COLUMNS are names, patterns or positions from 1,
    separated by commas.

    \b
    Examples:
      unbraid decouple formulas.txt --rank 2 --bounds -1 1 -o model.json
      unbraid decouple formulas.txt --tol 0.01 --max-time 10 --json
      unbraid decouple runs.csv --inputs 'x*' --outputs lift,drag --report runs.html
      unbraid decouple terms.csv --coefficients 4-5

    Ctrl-C prints and saves the best model so far. The exit code is 1 if the model is degenerate or
    misses --tol, 2 for bad input, 130 after Ctrl-C, and otherwise 0.
    """
    from unbraid.io import read

    choices = read.choices_of(**{role: given.pop(role) or None for role in _ROLES})
    dialect = read.Dialect(**{name: given.pop(name) for name in options.DIALECT})
    reading = read.from_bytes(*options.content(file), choices, dialect, given.pop("drop_missing"))
    options.check_targets([output, report], [file])
    if report is not None:
        from unbraid.report.page import require_matplotlib

        require_matplotlib()
    options.warn(reading.warnings)
    notes = reading.source.notes
    # A closed pipe must not end the work before its files are written.
    with suppress(BrokenPipeError):
        for note in (note for note in notes if note not in reading.warnings):
            click.echo(_WRAPPER.fill(note), err=as_json)
    result = _solved(reading.source, given)

    def save() -> None:
        if output is not None:
            with options.writing(output):
                result.model.save(output)

    def show() -> None:
        if as_json:
            click.echo(json.dumps({**documents.of_result(result), "columns": reading.columns}))
        else:
            click.echo("\n" * bool(notes) + result.summary(digits=digits, full=full))

    def picture() -> None:
        if report is not None:
            origin = [f"File: {Path(file).name}"] * (file != "-")
            with options.writing(report):
                unbraid.report(result, report, notes=[*origin, *notes])

    # Each happens even if another fails: a full disk or a closed pipe loses nothing.
    with ExitStack() as steps:
        for step in (picture, show, save):
            steps.callback(step)
    if result.status in (unbraid.Status.MISSED, unbraid.Status.STOPPED):
        options.warn(result.notes[:1])
    sys.exit(_exit_code(result))


def _solved(source: Any, given: dict[str, Any]) -> "unbraid.Result":
    if isinstance(source, unbraid.Formula) and given["bounds"] is None:
        raise InputError(
            "this is no polynomial, so say where to decouple it: --bounds LOW HIGH, for the inputs "
            + ", ".join(source.inputs)
        )
    # The result's notes say what these would.
    with warnings.catch_warnings(action="ignore", category=unbraid.ToleranceWarning):
        warnings.simplefilter("ignore", unbraid.JacobianWarning)
        try:
            result = unbraid.decouple(source, progress=sys.stderr.isatty(), **given)
        except unbraid.SamplingError as error:
            where = ", ".join(
                f"{a} = {b:.6g}" for a, b in zip(source.inputs, error.point, strict=True)
            )
            raise InputError(
                f"the formulas or their derivatives are not finite at {where}; narrow --bounds"
            ) from None
    options.warn(filter(None, [result._evidence.warning]))
    return result


def _exit_code(result: "unbraid.Result") -> int:
    evidence = result._evidence
    if evidence.stop == "interrupt":
        return EXIT_INTERRUPTED
    unsound = (unbraid.Status.DEGENERATE, unbraid.Status.MISSED)
    return EXIT_UNSOUND if (evidence.otherwise or result.status) in unsound else 0
