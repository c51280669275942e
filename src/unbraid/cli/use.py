"""The commands that use a saved model."""

import json
from typing import Any

import click
import numpy as np

import unbraid
from unbraid.cli import documents, options
from unbraid.functions.categories import describe_categories
from unbraid.functions.text import format_count, format_list
from unbraid.model.equations import join_sections


@click.command()
@click.argument("file", metavar="MODEL.json")
@options.report_option
@options.digits_option
@options.json_option
def show(file: str, report: str | None, digits: int, as_json: bool) -> None:
    """Print a saved model as equations.

    \b
    Examples:
      unbraid show model.json
      unbraid show model.json --digits 17 --report model.html
    """
    model = unbraid.load(file)
    options.check_targets([report], [file])
    if report is not None:
        with options.naming_write_errors(report):
            unbraid.report(model, report)
    if as_json:
        click.echo(json.dumps(documents.of_model(model)))
    else:
        function = model.function if hasattr(model, "simulate") else model
        size = format_count(model.n_parameters, "parameter")
        if model.rank is None:
            click.echo(f"{function}\n\nA coupled model with {size}")
        else:
            equations = join_sections(function.equation_sections(digits), headings=True)
            click.echo(f"{equations}\n\nA model with {function.size_in_words} and {size}")
            for line in describe_categories(function.categories):
                click.echo(line)
        if hasattr(model, "simulate"):
            click.echo(_describe_dynamics(model))


def _describe_dynamics(system: Any) -> str:
    """Return lines on a dynamic model's sample time, modes, gains and any noise model."""
    from unbraid.dynamics.analysis.response_words import response_lines
    from unbraid.verdict.screen import wrap_lines

    lines = [] if system.dt is None else [f"The sample time is {system.dt:.7g}."]
    lines += response_lines(system, "", getattr(system.function, "bounds", None))
    if system.noise is not None:
        lines.append(
            f"The equations are the plant's. Forecasts also use a noise model of order "
            f"{system.noise.order}."
        )
    return wrap_lines(lines)


@click.command("eval")
@click.argument("file", metavar="MODEL.json")
@click.argument("table", metavar="POINTS")
@options.columns_option("inputs", "The columns, in the model's order. [default: by their names]")
@click.option("--jacobian", is_flag=True, help="Add a column for each first derivative.")
@click.option("--output", "-o", metavar="VALUES.csv", help="Write to this file.")
@options.json_option
@options.dialect_options
def evaluate(
    file: str,
    table: str,
    inputs: tuple[str, ...],
    jacobian: bool,
    output: str | None,
    as_json: bool,
    **dialect: Any,
) -> None:
    """Evaluate a saved model at each row of a table, and print CSV.

    POINTS is any table that `decouple` reads, or - for standard input. Its columns are matched to
    the model's inputs by name, and the others are ignored. A category is a column of its levels.

    \b
    Examples:
      unbraid eval model.json points.csv
      unbraid eval model.json points.xlsx --jacobian -o values.csv
    """
    from unbraid.io import sources, write

    model = unbraid.load(file)
    if hasattr(model, "simulate"):
        raise unbraid.InputError(f"{file} holds a dynamic model; run it with `unbraid simulate`")
    options.check_targets([output], [file, table])
    chosen = list[str | int](inputs) or None
    U, reading = sources.points_of(
        *options.read_input(table), model, chosen, sources.Dialect(**dialect)
    )
    for note in reading.notes:
        click.echo(note, err=True)
    options.warn(reading.warnings)
    with np.errstate(all="ignore"):
        values, slopes = model(U), model.jacobian(U) if jacobian else None
        known = model.has_fitted_range
        outside = model.outside(U) if known else np.zeros(len(U), dtype=bool)
    for rows, what in (
        (outside, "beyond the range on which the model was fitted"),
        (np.isinf(values).any(axis=1), "with values too large for a float"),
        (np.isnan(values).any(axis=1), "at which the model is not defined"),
    ):
        if rows.any():
            numbers = format_list(
                (str(reading.rows[row]) for row in np.flatnonzero(rows).tolist()), 8
            )
            options.warn(
                [f"{format_count(int(rows.sum()), 'point')} {what}, at {reading.unit} {numbers}."]
            )
    if as_json:
        text = (
            json.dumps(documents.of_values(model, values, slopes, outside if known else None))
            + "\n"
        )
    else:
        text = write.predictions_csv(model, values, slopes)
    options.write_output(text, output)


@click.command()
@click.argument("file", metavar="MODEL.json")
@click.option(
    "--to", "target", metavar="TARGET", help="numpy, c, matlab, latex or onnx. [default: from -o]"
)
@click.option(
    "--output", "-o", metavar="FILE", help="Write to this file: .py, .c, .h, .m, .tex or .onnx."
)
@click.option(
    "--name", metavar="NAME", help="Name the function. [default: model, or the .m file's name]"
)
@click.option(
    "--digits", type=click.IntRange(1, 17), metavar="N", help="Round the numbers in LaTeX."
)
def export(file: str, target: str | None, output: str | None, **choices: Any) -> None:
    """Write a saved model as code that stands alone, as LaTeX or as ONNX.

    \b
    Examples:
      unbraid export model.json -o plant.c --name plant
      unbraid export model.json -o plant.m
      unbraid export model.json -o plant.onnx
      unbraid export model.json --to latex --digits 4
    """
    model = unbraid.load(file)
    options.check_targets([output], [file])
    with options.naming_write_errors(output):
        text = unbraid.export(model, target, path=output, **choices)
    if output is None:
        click.echo(text, nl=False)
