"""The commands that find a static model of a file: `fit` and `decouple`."""

import re
import sys
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import unbraid
from unbraid.cli import documents, dynamic, fitting, options
from unbraid.errors import InputError

if TYPE_CHECKING:
    from unbraid.io.interpret import Reading

_ROLES = (
    *("inputs", "outputs", "jacobians", "weights", "sigma", "groups"),
    *("exponents", "coefficients", "tensors"),
)
_KNOWLEDGE = ("monotone", "periods", "family", "start")
_BRANCHES_ONLY = ("rank", "max_rank", "basis", "linear", "scales", "method", "n_jobs", *_KNOWLEDGE)
_PERIODS = re.compile(r"[^-].*=\s*[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?")
_STATIC_ONLY = (
    *("blocks", "sizes", "linear", "scales", "bounds", "method", "n_jobs", "drop_missing"),
    "no_sigma",
    *_ROLES[2:],
    *_KNOWLEDGE,
)
_DYNAMIC_ONLY = (
    *("model", "rows", "run", "time", "dt"),
    *("periodic", "transient", "max_parameters", "no_refine"),
)


def _parse_bounds(_: object, __: object, ends: tuple[str, str] | None) -> tuple[Any, ...] | None:
    try:
        lists = [[float(number) for number in end.split(",")] for end in ends or ()]
    except ValueError:
        raise click.BadParameter("give two numbers, or two lists such as 0,-1 2,1") from None
    return tuple(end[0] if len(end) == 1 else end for end in lists) or None


def _parse_sizes(_: object, __: object, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(size) for size in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            "give a number of variables for each block, such as 2,2,1"
        ) from None


def _parse_scales(_: object, __: object, text: str | None) -> dict[str, str] | str | None:
    if text is None or text == "auto":
        return text
    # An indicator's name has an equals sign of its own.
    pairs = [entry.strip().rpartition("=") for entry in text.split(",")]
    if not all(name for name, _, _ in pairs):
        raise click.BadParameter("give auto, or a list such as speed=log,drag=log")
    return {name.strip(): kind.strip() for name, _, kind in pairs}


def _parse_pairs(example: str, kind: type) -> Callable[..., dict[str, Any] | None]:
    """Return the callback that reads repeated lists such as `example` into one mapping."""

    def parse(_: object, __: object, texts: tuple[str, ...]) -> dict[str, Any] | None:
        pairs = [entry.rpartition("=") for text in texts for entry in text.split(",")]
        if len(set(pairs)) > len({name.strip() for name, _, _ in pairs}):
            raise click.BadParameter("an input is named twice")
        try:
            if all(name.strip() for name, _, _ in pairs):
                return {name.strip(): kind(value.strip()) for name, _, value in pairs} or None
        except ValueError:
            pass
        raise click.BadParameter(f"give a list such as {example}")

    return parse


def _knowledge_options(periodic_flag: str) -> Callable[[Any], Any]:
    """Return the options on what the user knows, with the periods under this flag."""
    return options.together(
        click.option(
            "--monotone",
            multiple=True,
            callback=_parse_pairs("age=increasing,wear=decreasing", str),
            metavar="NAME=increasing,...",
            help="Inputs in which the model only rises, or only falls.",
        ),
        click.option(
            periodic_flag,
            "periods",
            multiple=True,
            callback=_parse_pairs("angle=360", float),
            metavar="NAME=PERIOD,...",
            help="Inputs with an exact period.",
        ),
        click.option(
            "--family",
            type=click.Choice(["gaussian", "binomial", "poisson"]),
            help="Fit labels (binomial) or counts (poisson) by their likelihood.",
        ),
    )


class _DecoupleCommand(click.Command):
    """A command in which --periodic is a flag on records, unless periods such as a=360 follow."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        changed = [
            "--period"
            if word == "--periodic" and _PERIODS.fullmatch(following)
            else re.sub("^--periodic=", "--period=", word)
            for word, following in zip_longest(args, args[1:], fillvalue="")
        ]
        return super().parse_args(ctx, changed)


_source_options = options.together(
    click.option(
        "--bounds",
        nargs=2,
        callback=_parse_bounds,
        metavar="LOW HIGH",
        help="The range of every input, or of each as in 0,-1 2,1. [default: from a polynomial]",
    ),
    options.jobs_option("Processes for restarts, folds and scales; -1 for all cores."),
    options.columns_option(
        "inputs", "The inputs' columns [default: the rest], or their order in formulas."
    ),
    options.columns_option("outputs", "The outputs' columns. [default: the last]"),
    options.columns_option(
        "jacobians", "The derivatives' columns: the first output's, then the second's."
    ),
    options.columns_option("weights", "A column of weights, or one for each output."),
    options.columns_option("sigma", "The outputs' standard deviations. [default: as in yerr]"),
    click.option("--no-sigma", is_flag=True, help="Do not use a column such as yerr unasked."),
    options.columns_option("groups", "A column that labels batches, to be held out whole."),
    options.columns_option("exponents", "In a table of terms, the exponents. [default: the rest]"),
    options.columns_option("coefficients", "In a table of terms, a column for each output."),
    click.option(
        "--tensors",
        multiple=True,
        metavar="ARRAYS",
        help="Arrays (n, m), (n, m, m), ... to sum as forms.",
    ),
    click.option("--drop-missing", is_flag=True, help="Leave out rows with a missing value."),
    options.dialect_options,
)


@click.command()
@click.argument("files", metavar="DATA...", nargs=-1, required=True)
@click.option(
    "--max-parameters", type=int, metavar="N", help="Take the best model with at most N parameters."
)
@click.option("--layers", type=int, metavar="N", help="Allow at most N layers. [default: found]")
@_knowledge_options("--periodic")
@fitting.run_options
@_source_options
def fit(files: tuple[str, ...], **given: Any) -> None:
    """Find the simplest model of the table or the formulas in DATA, or in standard input for -.

    That is a formula where the data have one, and otherwise a few smooth branches. DATA is read as
    by the command decouple, and by default its last column is the output.

    \b
    Examples:
      unbraid fit runs.csv
      unbraid fit runs.csv --outputs lift,drag --report runs.html -o model.json
      unbraid fit runs.csv --max-parameters 30 --json
      unbraid fit trial.csv --outputs cured --family binomial --monotone dose=increasing
      unbraid fit formulas.txt --bounds 1 5

    Ctrl-C prints and saves the best model so far. The exit code is 1 if the model is degenerate, 2
    for bad input, 130 after Ctrl-C, and otherwise 0.
    """
    delivery = fitting.Delivery.pop_from(given, files)
    reading = _read(files, given, "so decouple it with unbraid decouple --data")
    solve = partial(_solve_reading, unbraid.fit, reading, given)
    delivery.run(solve, reading.source.notes, reading.warnings, partial(_to_json, reading))


@click.command(cls=_DecoupleCommand)
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@fitting.fit_options
@click.option("--blocks", is_flag=True, help="Split into the smallest groups of coupled variables.")
@click.option(
    "--sizes", callback=_parse_sizes, metavar="A,B,...", help="The blocks' sizes. [default: found]"
)
@click.option("--start", metavar="MODEL.json", help="Refit this saved model to the samples.")
@click.option("--linear", is_flag=True, help="Fit a free linear term beside the branches.")
@click.option(
    "--scales",
    callback=_parse_scales,
    metavar="auto|NAME=log,...",
    help="Fit in the logarithms of some variables.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "cpd"]),
    default="auto",
    show_default=True,
    help="The default solver, or the paper's method.",
)
@_knowledge_options("--period")
@_source_options
@click.option("--data", multiple=True, metavar="FILE", help="Records that drive a dynamic model.")
@dynamic.model_option
@dynamic.periodic_option
@click.option("--transient", type=int, default=0, metavar="N", help="First samples not to compare.")
@dynamic.refinement_options
def decouple(files: tuple[str, ...], data: tuple[str, ...], **given: Any) -> None:
    """Decouple the formulas or the table in FILE, or in standard input for -.

    \b
    Formulas stand one on each line, as in MATLAB, Python, LaTeX or print:
      y1 = (a + b)^3 + a - 2*b
      y2 = tanh(a - 2*b)   # a function that is not a polynomial needs --bounds

    A table is text, xlsx, Parquet, npz, .mat or HDF5. Two tables stand side by side, with the
    outputs in the second. COLUMNS are names, patterns or positions from 1, separated by commas.
    With --data, FILE holds a coupled dynamic model, and they choose in DATA.

    \b
    Examples:
      unbraid decouple formulas.txt --rank 2 --bounds -1 1 -o model.json
      unbraid decouple formulas.txt --tol 0.01 --max-time 10 --json
      unbraid decouple runs.csv --inputs 'x*' --outputs lift,drag --report runs.html
      unbraid decouple inputs.csv outputs.csv --scales auto
      unbraid decouple wind.csv --periodic direction=360 --groups day
      unbraid decouple stiffness.mat --tensors K1,K2,K3
      unbraid decouple formulas.txt --blocks
      unbraid decouple terms.csv --coefficients 4-5
      unbraid decouple beam.mat --data beam.mat --inputs u --outputs y --periodic --rank 5

    Ctrl-C prints and saves the best model so far. The exit code is 1 if the model is degenerate or
    misses --tol, 2 for bad input, 130 after Ctrl-C, and otherwise 0.
    """
    delivery = fitting.Delivery.pop_from(given, [*files, *data])
    _refuse_options(
        given,
        _STATIC_ONLY if data else _DYNAMIC_ONLY,
        "not for use with --data" if data else "only for use with --data",
    )
    file, *others = files
    if data and others:
        raise InputError("with --data, give one model; repeat --data for each file of records")
    if data:
        return dynamic.decouple_system(file, data, given, delivery)
    blocks = given.pop("blocks") or given["sizes"] is not None
    if blocks and delivery.simplify:
        raise InputError("--simplify is not for use with --blocks")
    _refuse_options(given, _BRANCHES_ONLY if blocks else ("sizes",), "not for use with --blocks")
    reading = _read(files, given, "so give records of its inputs with --data")
    solve: Callable[[], object] = partial(_solve_reading, unbraid.decouple, reading, given)
    if blocks:
        solve = partial(
            unbraid.decouple_blocks, reading.source, progress=sys.stderr.isatty(), **given
        )
    return delivery.run(solve, reading.source.notes, reading.warnings, partial(_to_json, reading))


def _read(files: tuple[str, ...], given: dict[str, Any], advice_if_dynamic: str) -> "Reading":
    """Return the table or the formulas in the files, and remove the options on reading them."""
    from unbraid.io import sources

    choices, dialect = options.pop_reading_options(given, _ROLES)
    if given["no_sigma"] and "sigma" in choices:
        raise InputError("give --sigma or --no-sigma, not both")
    contents, drop = [*map(options.read_input, files)], given.pop("drop_missing")
    reading = sources.from_several(contents, choices, dialect, drop)
    # Neither a family, nor blocks, nor the paper's method can use error bars.
    can_weigh = given.get("family", "blocks") in (None, "gaussian") and given.get("method") != "cpd"
    if not given.pop("no_sigma") and reading.error_bars and can_weigh:
        choices["sigma"] = [*reading.error_bars]
        reading = sources.from_several(contents, choices, dialect, drop)
    if hasattr(reading.source, "simulate"):
        raise InputError(f"{files[0]} holds a dynamic model, {advice_if_dynamic}")
    return reading


def _to_json(reading: "Reading", result: "unbraid.Result") -> dict[str, Any]:
    """Return the JSON object for a result, with its columns and outliers as the file has them."""
    sizes = {"sizes": result.model.sizes} if hasattr(result.model, "sizes") else {}
    places = [reading.rows[row] for row in result.outliers.tolist()]
    more = {"outlier_lines": places, "columns": reading.columns}
    return {**documents.of_result(result), **sizes, **more}


def _refuse_options(given: dict[str, Any], names: tuple[str, ...], relation: str) -> None:
    """Remove options that do not apply from `given`, and raise InputError if any was set."""
    context = click.get_current_context()
    for parameter in context.command.params:
        if parameter.name is not None and parameter.name in names:
            del given[parameter.name]
            if context.get_parameter_source(parameter.name) is not ParameterSource.DEFAULT:
                raise InputError(f"{parameter.opts[0]} is {relation}")


def _solve_reading(
    solve: Callable[..., "unbraid.Result"], reading: "Reading", given: dict[str, Any]
) -> "unbraid.Result":
    """Return the result for what was read, with errors and outliers named by their lines."""
    from unbraid.functions.scales import DomainError
    from unbraid.tabular.outliers import with_outliers

    source = reading.source
    if isinstance(source, unbraid.Formula) and given["bounds"] is None:
        raise InputError(
            "this is not a polynomial, so say where to decouple it: --bounds LOW HIGH, for the "
            f"inputs {', '.join(source.inputs)}"
        )
    periods = given.pop("periods")
    if given.get("start") is not None:
        given["start"] = unbraid.load(given["start"])
    try:
        result = solve(source, progress=sys.stderr.isatty(), periodic=periods, **given)
    except DomainError as error:
        if not reading.rows:
            raise
        raise InputError(f"{reading.unit} {reading.rows[error.row]}, {error.fault}") from None
    except unbraid.SamplingError as error:
        where = ", ".join(f"{a} = {b:.6g}" for a, b in zip(source.inputs, error.point, strict=True))
        raise InputError(
            f"the formulas or their derivatives are not finite at {where}; narrow --bounds"
        ) from None
    return with_outliers(result, result.outliers, reading.unit, reading.rows)
