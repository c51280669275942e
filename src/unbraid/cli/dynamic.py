"""The commands for dynamic models."""

import json
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import unbraid
from unbraid.cli import documents, fitting, options
from unbraid.cli.options import Command
from unbraid.errors import InputError
from unbraid.functions.text import listing
from unbraid.numerics.linalg import Array, rms

if TYPE_CHECKING:
    from unbraid.io.channels import Known
    from unbraid.io.records import Records


def _slice(_: object, __: object, text: str | None) -> slice:
    if not (match := re.fullmatch(r"(-?[0-9]{1,18})?:(-?[0-9]{1,18})?", text or ":")):
        raise click.BadParameter("give FIRST:END, such as 100:5000")
    return slice(*(end and int(end) for end in match.groups()))


def _lags(_: object, __: object, text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"[0-9]{1,9}(?:,[0-9]{1,9})*,?", text):
        raise click.BadParameter("give the longest lag, such as 3, or a list, such as 1,2,5")
    return [int(lag) for lag in text.split(",") if lag] if "," in text else int(text)


rows = click.option(
    "--rows",
    callback=_slice,
    metavar="FIRST:END",
    help="Only these samples of each record, as a Python slice.",
)
which_model = click.option("--model", metavar="NAME", help="The model to take from a .mat file.")
periodic = click.option(
    "--periodic", is_flag=True, help="The records are periods of a steady state."
)


def refining(command: Command) -> Command:
    limit = click.option(
        "--max-parameters", type=int, metavar="N", help="The largest dynamic model to allow."
    )
    plain = click.option(
        "--no-refine", is_flag=True, help="Fit single steps, and not the free run."
    )
    return rows(limit(plain(command)))


def _records(files: Sequence[str], given: dict[str, Any], known: "Known") -> "Records":
    """Takes the options on columns and on the form of the files out of `given`."""
    from unbraid.io import sources

    choices = sources.choices_of(
        **{role: given.pop(role) or None for role in ("inputs", "outputs")}
    )
    dialect, chosen = (
        sources.Dialect(**{name: given.pop(name) for name in options.DIALECT}),
        given.pop("rows"),
    )
    parts = [
        sources.records_of(*options.content(file), choices, dialect, known, chosen)
        for file in files
    ]
    first = parts[0]
    for file, part in zip(files[1:], parts[1:], strict=True):
        if (part.y is None) != (first.y is None) or (not known and part[2:4] != first[2:4]):
            raise InputError(
                f"{file} does not have the same columns as {files[0]}, or a signal is constant in "
                "only one of them; choose them by name, with --inputs and --outputs"
            )
    differing = [
        f"{name} was not used, but differs between records; if it is an input, give --inputs."
        for name, value in first.settings.items()
        if any(part.settings.get(name, value) != value for part in parts)
    ]
    return first._replace(
        u=[u for part in parts for u in part.u],
        y=first.y and [y for part in parts for y in part.y or ()],
        notes=[note for part in parts for note in part.notes],
        warnings=[message for part in parts for message in part.warnings] + differing,
    )


def _system(file: str, name: str | None) -> Any:
    from unbraid.io import sources

    system = sources.system_of(*options.content(file), name)
    if not hasattr(system, "simulate"):
        raise InputError(f"{file} holds no dynamic model; for a static one, use `unbraid eval`")
    return system


@click.command()
@click.argument("files", metavar="DATA...", nargs=-1, required=True)
@click.option(
    "--y-lags", callback=_lags, metavar="LAGS", help="3 is y(t-1) to y(t-3). [default: search]"
)
@click.option(
    "--u-lags", callback=_lags, metavar="LAGS", help="3 is u(t) to u(t-3), and 0,3 those two."
)
@fitting.shared
@refining
@options.columns("inputs", "The inputs' columns. [default: u, or all the rest]")
@options.columns("outputs", "The outputs' columns. [default: y, or the last]")
@options.dialect
def narx(files: tuple[str, ...], no_refine: bool, **given: Any) -> None:
    """Fit a decoupled NARX model to records of inputs and outputs, a row for each sample.

    Each file is a record. Whatever is not given is chosen by the free-run error on held-out
    stretches.

    \b
    Examples:
      unbraid narx rig.csv --inputs force --outputs position -o rig.json --report rig.html
      unbraid narx first.csv second.csv --y-lags 3 --u-lags 3 --rank 2 --degree 3
    """
    delivery, found = fitting.Delivery.taken_from(given, files), _records(files, given, None)
    given |= {"inputs": found.inputs, "outputs": found.outputs, "progress": sys.stderr.isatty()}
    assert found.y is not None
    fit = partial(unbraid.dynamics.fit_narx, found.u, found.y, refine=not no_refine, **given)
    delivery.run(fit, found.notes, found.warnings, documents.of_dynamic_result)


def decouple_system(
    file: str, data: Sequence[str], given: dict[str, Any], delivery: fitting.Delivery
) -> None:
    """`unbraid decouple` with --data."""
    system = _system(file, given.pop("model"))
    found = _records(data, given, (system.inputs, system.outputs))
    given["refine"], given["progress"] = not given.pop("no_refine"), sys.stderr.isatty()
    if isinstance(system, unbraid.dynamics.Narx):
        if given.pop("periodic") | given.pop("transient"):
            raise InputError("--periodic and --transient are for state-space models")
        fit = partial(unbraid.dynamics.decouple_narx, system, found.u, found.y, **given)
    else:
        if given.pop("basis") == "spline":
            raise InputError("a state-space model has polynomial branches")
        fit = partial(unbraid.dynamics.decouple_state_space, system, found.u, found.y, **given)
    delivery.run(fit, [*system.notes, *found.notes], found.warnings, documents.of_dynamic_result)


@click.command()
@click.argument("file", metavar="MODEL")
@click.argument("data")
@options.columns("inputs", "The inputs' columns. [default: by their names]")
@options.columns("outputs", "Measured outputs, to start from and to compare with.")
@click.option(
    "--start",
    type=click.IntRange(0),
    metavar="N",
    help="Samples that are not scored, which NARX copies. [default: its longest lag]",
)
@periodic
@rows
@which_model
@click.option("--output", "-o", metavar="OUTPUTS.csv", help="Write to this file.")
@options.as_json
@options.dialect
def simulate(
    file: str,
    data: str,
    start: int | None,
    periodic: bool,
    output: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Run a saved dynamic model, or a PNLSS .mat file, on the inputs in DATA, and print CSV.

    If DATA has the measured outputs too, their RMS error goes to standard error. The exit code is 1
    if the run diverges; the finite part is still written.

    \b
    Examples:
      unbraid simulate rig.json test.csv -o simulated.csv
      unbraid simulate beam.mat beam.mat --inputs utest --outputs ytest --periodic
    """
    from unbraid.io import write

    options.check_targets([output], [file, data])
    system = _system(file, given.pop("model"))
    found = _records([data], given, (system.inputs, system.outputs))
    copies = isinstance(system, unbraid.dynamics.Narx) and found.y is not None and not periodic
    start = system._loop.memory * copies if start is None else start
    if start >= len(found.u[0]):
        raise InputError(f"--start is {start}, but there are only {len(found.u[0])} samples")
    if copies and 0 < start < system._loop.memory:
        raise InputError(f"--start must be 0, or at least the longest lag, {system._loop.memory}")
    if found.y is not None and len(found.y) != len(found.u):
        raise InputError(
            f"there are {len(found.u)} records of inputs, but {len(found.y)} of outputs"
        )
    firsts = [y[:start] for y in found.y or ()] if copies and start else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        runs = system.simulate(found.u, firsts, periodic=periodic)
    faults = [
        w.message for w in caught if isinstance(w.message, unbraid.dynamics.DivergenceWarning)
    ]
    errors = None if found.y is None else _errors(runs, found.y, start)
    for note in (*system.notes, *found.notes):
        click.echo(note, err=True)
    if errors is not None and np.isfinite(errors).all():
        pairs = (f"{name} {error:.4g}" for name, error in zip(system.outputs, errors, strict=True))
        click.echo(f"RMS error from sample {start} on: {listing(pairs)}", err=True)
    options.warn([*found.warnings, *map(str, faults)])
    if as_json:
        options.deliver(json.dumps(documents.of_runs(system, runs, errors, faults)) + "\n", output)
    else:
        options.deliver(write.runs(system.outputs, runs), output)
    sys.exit(fitting.EXIT_UNSOUND if faults else 0)


def _errors(runs: list[Array], measured: list[Array], start: int) -> Array:
    with np.errstate(all="ignore"):
        return rms(np.vstack([(run - y)[start:] for run, y in zip(runs, measured, strict=True)]))
