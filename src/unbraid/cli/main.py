"""The commands and their options."""

import json
import math
import sys
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import unbraid
from unbraid.functions.text import counted
from unbraid.io.read import parse_named
from unbraid.model import document, files
from unbraid.model.equations import written
from unbraid.model.model import parts_of

EXIT_UNSOUND = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except unbraid.InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except BrokenPipeError:
            raise
        except OSError as error:
            click.echo(f"Error: cannot read or write a stream: {error.strerror or error}", err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(EXIT_INTERRUPTED)


_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not text.")
_digits = click.option(
    "--digits",
    type=click.IntRange(1, 17),
    default=6,
    show_default=True,
    metavar="N",
    help="Significant digits in the equations.",
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(unbraid.__version__, prog_name="unbraid", message="%(prog)s %(version)s")
def main() -> None:
    """Rewrite polynomials in many variables as a few functions of one: f(u) = W g(V^T u).

    \b
    Examples:
      unbraid decouple formulas.txt -o model.json
      unbraid show model.json
      echo "f = x^3 + 3*x*y^2" | unbraid decouple -
    """
    # A console that cannot show a user's names should escape them, not fail.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


@main.command()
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
    type=(float, float),
    metavar="LOW HIGH",
    help="Fit with every input in this range. [default: from the coefficients]",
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
@click.option("--full", is_flag=True, help="Print everything, even if it does not fit a screen.")
@_digits
@_json
def decouple(
    file: str, output: str | None, full: bool, digits: int, as_json: bool, **options: Any
) -> None:
    """Decouple the polynomials in FILE.

    FILE is text with one polynomial on each line, or - for standard input:

    \b
      y1 = (a + b)^3 + a - 2*b
      y2 = a^2 - 4*a*b + 4*b^2   # any names will do

    \b
    Examples:
      unbraid decouple formulas.txt
      unbraid decouple formulas.txt --rank 2 --bounds -1 1 -o model.json
      unbraid decouple formulas.txt --tol 0.01 --max-time 10
      unbraid decouple formulas.txt --linear --json

    Ctrl-C prints and saves the best model so far. The exit code is 1 if the model is degenerate or
    misses --tol, 2 for bad input, 130 after Ctrl-C, and otherwise 0.
    """
    if file == "-":
        name = "standard input"
        data = sys.stdin.buffer.read() if sys.stdin else b""
        source = parse_named(files.decode(data, name), name)
    else:
        source = unbraid.read(file)
    if output is not None:
        _check_output(output, file)
    with warnings.catch_warnings(action="ignore", category=unbraid.ToleranceWarning):
        result = unbraid.decouple(source, progress=sys.stderr.isatty(), **options)
    # Each of the two happens even if the other fails: a full disk or a closed pipe loses nothing.
    try:
        if output is not None:
            _save(result.model, output)
    finally:
        click.echo(_as_json(result) if as_json else result.summary(digits=digits, full=full))
    if result.status in (unbraid.Status.MISSED, unbraid.Status.STOPPED):
        click.echo(f"Warning: {result.notes[0]}", err=True)
    sys.exit(_exit_code(result))


@main.command()
@click.argument("file", metavar="MODEL.json")
@_digits
@_json
def show(file: str, digits: int, as_json: bool) -> None:
    """Print a saved model as equations.

    \b
    Examples:
      unbraid show model.json
      unbraid show model.json --digits 17
    """
    model = unbraid.load(file)
    if as_json:
        click.echo(json.dumps(_described(model)))
    else:
        size = f"{counted(model.rank, 'branch')} and {counted(model.n_parameters, 'parameter')}"
        click.echo(f"{written(parts_of(model), digits, headings=True)}\n\nA model with {size}")


def _exit_code(result: unbraid.Result) -> int:
    evidence = result._evidence
    if evidence.stop == "interrupt":
        return EXIT_INTERRUPTED
    unsound = (unbraid.Status.DEGENERATE, unbraid.Status.MISSED)
    return EXIT_UNSOUND if (evidence.otherwise or result.status) in unsound else 0


def _check_output(output: str, file: str) -> None:
    if output == "-":
        raise unbraid.InputError("-o takes a file; to print the model as JSON, use --json")
    target = files.writable_target(output)
    if file != "-" and files.same_file(target, Path(file)):
        raise unbraid.InputError(f"cannot write {output}: it is the input file")


def _save(model: unbraid.Model, output: str) -> None:
    try:
        model.save(output)
    except OSError as error:
        raise unbraid.InputError(f"cannot write {output}: {error.strerror or error}") from None


def _described(model: unbraid.Model) -> dict[str, Any]:
    saved = document.to_document(parts_of(model))
    return {"rank": model.rank, "n_parameters": model.n_parameters, "model": saved}


def _finite(numbers: Iterable[float]) -> list[float | None]:
    """JSON has no infinity and no NaN."""
    return [float(number) if math.isfinite(number) else None for number in numbers]


def _as_json(result: unbraid.Result) -> str:
    return json.dumps(
        {
            "status": result.status.value,
            "error": _finite(result.error),
            "lower_bound": result.lower_bound,
            "uniqueness": result.uniqueness.value,
            "freedom": None if result.freedom is None else asdict(result.freedom),
            "condition": _finite(result.condition),
            "kruskal_ranks": result.kruskal_ranks,
            "proved": result.proved,
            "n_coefficients": result.n_coefficients,
            "trials": [
                {
                    "rank": trial.rank,
                    "n_parameters": trial.n_parameters,
                    "status": trial.status.value,
                    "error": _finite(trial.error),
                }
                for trial in result.trials
            ],
            "bounds": [end.tolist() for end in result.bounds],
            "notes": list(result.notes),
            **_described(result.model),
        }
    )
