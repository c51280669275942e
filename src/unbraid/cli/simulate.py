"""The command that runs a dynamic model on records, and scores it where they are measured."""

import json
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import unbraid
from unbraid.cli import documents, dynamic, fitting, options
from unbraid.errors import InputError
from unbraid.functions.text import counted, listing
from unbraid.numerics.linalg import Array, rms

if TYPE_CHECKING:
    from unbraid.io.records import Origins, Records


@click.command()
@click.argument("file", metavar="MODEL")
@click.argument("data")
@options.columns("inputs", "The inputs' columns. [default: by their names]")
@options.columns("outputs", "Measured outputs, to start from and to compare with.")
@click.option(
    "--start",
    type=click.IntRange(0),
    metavar="N",
    help="Measured outputs to start from, which are not scored. [default: the model's]",
)
@dynamic.periodic
@dynamic.selecting
@dynamic.which_model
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

    Outputs may be empty where they are to be forecast. If DATA is split into records or reversed,
    each row of the answer begins with the number of its line in DATA, and that of its record.

    \b
    Examples:
      unbraid simulate rig.json test.csv -o simulated.csv
      unbraid simulate beam.mat beam.mat --inputs utest --outputs ytest --periodic
    """
    from unbraid.io import write

    options.check_targets([output], [file, data])
    system = dynamic.read_system(file, given.pop("model"))
    found = dynamic.read_records([data], given, (system.inputs, system.outputs), forecast=True)
    if found.y is not None and all(np.isnan(y).all() for y in found.y):
        found = found._replace(y=None)
    follows = found.y is not None and not periodic and _takes_outputs(system)
    starts = _starts(system, found.u, start, follows=follows)
    firsts = _first_outputs(system, found, starts) if follows else [None] * len(found.u)
    runs, faults = _runs(system, found.u, firsts, periodic)
    errors = None if found.y is None else _errors(runs, found.y, starts)
    hints = _forecast_hint(found, starts) if follows and start is None else []
    for note in (*system.notes, *found.notes, *_score(system, found, starts, errors), *hints):
        click.echo(note, err=True)
    origins = found.origins
    options.warn([*found.warnings, *(f"{_record(origins, k)}{fault}" for k, fault in faults)])
    if as_json:
        text = json.dumps(documents.of_runs(system, runs, errors, faults, origins)) + "\n"
    elif origins.are_plain:
        text = write.runs(system.outputs, runs)
    else:
        text = write.placed_runs(system.outputs, runs, origins)
    options.deliver(text, output)
    sys.exit(fitting.EXIT_UNSOUND if faults else 0)


def _estimates(system: Any) -> bool:
    """Whether the model finds its first state from any number of outputs."""
    return getattr(system, "start", None) is not None


def _takes_outputs(system: Any) -> bool:
    return _estimates(system) or isinstance(system, unbraid.dynamics.Narx)


def _starts(system: Any, U: list[Array], start: int | None, *, follows: bool) -> list[int]:
    """For each record, the samples before the first that is scored."""
    if follows and _estimates(system) and start is None:
        return [system.start_window(len(u)) for u in U]
    least = system.feedback_loop.memory * (follows and not _estimates(system))
    start = least if start is None else start
    if start >= (longest := max(map(len, U))):
        where = " in the longest record" * (len(U) > 1)
        raise InputError(f"--start is {start}, but there are only {longest} samples{where}")
    if 0 < start < least:
        raise InputError(f"--start must be 0, or at least the longest lag, {least}")
    return [start] * len(U)


def _first_outputs(system: Any, found: "Records", starts: list[int]) -> list[Array | None]:
    """The outputs that each run begins with, which end early where one is missing."""
    least = 1 if _estimates(system) else max(system.feedback_loop.memory, 1)
    firsts, cold = list[Array | None](), []
    for record, (y, start) in enumerate(zip(found.y or (), starts, strict=True)):
        count = int(np.argmax(np.r_[np.isnan(y[:start]).any(axis=1), True]))
        enough = count >= min(least, len(y))
        firsts.append(y[:count] if enough else None)
        if start and not enough:
            cold.append(str(found.origins.of_record(record)[count]))
    if cold:
        found.warnings.append(
            f"An output is missing at {found.origins.unit}{'s' * (len(cold) > 1)} "
            f"{listing(cold, 8)}, where the model needs it to start, so it starts without any."
        )
    return firsts


def _runs(
    system: Any, U: list[Array], firsts: Sequence[Array | None], periodic: bool
) -> tuple[list[Array], list[tuple[int, Any]]]:
    """The run on each record, and the warnings of divergence with the records that gave them."""
    runs, faults = [], []
    for record, (u, first) in enumerate(zip(U, firsts, strict=True)):
        if first is not None and len(first) == len(u):
            runs.append(first)
            continue
        start = {} if first is None else {"y_start": first}
        with warnings.catch_warnings(record=True, action="always") as caught:
            runs.append(system.simulate(u, periodic=periodic, **start))
        kind = unbraid.dynamics.DivergenceWarning
        faults += [(record, w.message) for w in caught if isinstance(w.message, kind)]
    return runs, faults


def _errors(runs: list[Array], measured: list[Array], starts: list[int]) -> Array:
    """Each output's RMS error over the measured samples after the starts; NaN if there is none."""
    simulated, actual = (
        np.vstack([record[start:] for record, start in zip(records, starts, strict=True)])
        for records in (runs, measured)
    )
    with np.errstate(all="ignore"):
        pairs = zip((simulated - actual).T, ~np.isnan(actual.T), strict=True)
        return np.array([rms(e[known, None])[0] if known.any() else np.nan for e, known in pairs])


def _score(system: Any, found: "Records", starts: list[int], errors: Array | None) -> list[str]:
    if errors is None or found.y is None:
        return []
    known = ~np.isnan(np.vstack([y[start:] for y, start in zip(found.y, starts, strict=True)]))
    if not (scored := known.any(axis=0)).any():
        return ["No output is measured after the start, so there is no error to give."]
    if not np.isfinite(errors[scored]).all():
        return []
    span = f"from sample {starts[0]} on" if len(set(starts)) == 1 else "after each record's start"
    if not known.all():
        span += f", on {counted(int(known.any(axis=1).sum()), 'measured sample')}"
    pairs = (f"{system.outputs[k]} {errors[k]:.4g}" for k in np.flatnonzero(scored))
    return [f"RMS error {span}: {listing(pairs)}"]


def _forecast_hint(found: "Records", starts: list[int]) -> list[str]:
    """For a record that ends in empty outputs, if the run was not given all those before them."""
    if found.y is None or len(found.y) > 1:
        return []
    measured = np.flatnonzero(~np.isnan(found.y[0]).any(axis=1))
    count = len(measured)
    if not (starts[0] < count < len(found.y[0]) and measured[-1] == count - 1):
        return []
    return [f"To forecast from all the measured outputs, give --start {count}."]


def _record(origins: "Origins", record: int) -> str:
    """How a message on one of several records begins."""
    if len(origins.places) == 1:
        return ""
    return f"Record {record + 1}, from {origins.unit} {origins.of_record(record)[0]}: "
