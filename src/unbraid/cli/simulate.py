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
from unbraid.functions.text import format_count, format_list, plural
from unbraid.numerics.linalg import Array, rms

if TYPE_CHECKING:
    from unbraid.io.records import Origins, Records


@click.command()
@click.argument("file", metavar="MODEL")
@click.argument("data")
@options.columns_option("inputs", "The inputs' columns. [default: by their names]")
@options.columns_option("outputs", "Measured outputs, to start from and to compare with.")
@click.option(
    "--start",
    type=click.IntRange(0),
    metavar="N",
    help="Measured outputs to start from, which are not scored. [default: the model's]",
)
@dynamic.periodic_option
@dynamic.record_options
@dynamic.model_option
@click.option("--output", "-o", metavar="OUTPUTS.csv", help="Write to this file.")
@options.json_option
@options.dialect_options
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
    reading = dynamic.read_records([data], given, (system.inputs, system.outputs), forecast=True)
    dynamic.warn_of_other_step(system, reading, given["dt"])
    if reading.y is not None and all(np.isnan(y).all() for y in reading.y):
        reading = reading._replace(y=None)
    follows = reading.y is not None and not periodic and _starts_from_outputs(system)
    starts = _start_lengths(system, reading.u, start, follows=follows)
    firsts = _first_outputs(system, reading, starts) if follows else [None] * len(reading.u)
    runs, divergences = _simulate_records(system, reading.u, firsts, periodic)
    errors = None if reading.y is None else _rms_errors(runs, reading.y, starts)
    hints = _forecast_hint(reading, starts) if follows and start is None else []
    scores = _error_notes(system, reading, starts, errors)
    for note in (*system.notes, *reading.notes, *scores, *hints):
        click.echo(note, err=True)
    origins = reading.origins
    located = (f"{_record_prefix(origins, k)}{warning}" for k, warning in divergences)
    options.warn([*reading.warnings, *located])
    if as_json:
        text = json.dumps(documents.of_runs(system, runs, errors, divergences, origins)) + "\n"
    elif origins.match_file_rows:
        text = write.records_side_by_side(system.outputs, runs)
    else:
        text = write.records_by_line(system.outputs, runs, origins)
    options.write_output(text, output)
    sys.exit(fitting.EXIT_BAD_MODEL if divergences else 0)


def _estimates_state(system: Any) -> bool:
    """Return whether the model estimates its initial state from any number of outputs."""
    return getattr(system, "start", None) is not None


def _starts_from_outputs(system: Any) -> bool:
    return _estimates_state(system) or isinstance(system, unbraid.dynamics.Narx)


def _start_lengths(system: Any, U: list[Array], start: int | None, *, follows: bool) -> list[int]:
    """Return, for each record, the number of first samples that are not scored.

    `follows` says that the runs start from measured outputs.
    """
    if follows and _estimates_state(system) and start is None:
        return [system.start_window(len(u)) for u in U]
    min_start = system.feedback_loop.memory if follows and not _estimates_state(system) else 0
    start = min_start if start is None else start
    if start >= (longest := max(map(len, U))):
        where = " in the longest record" if len(U) > 1 else ""
        raise InputError(f"--start is {start}, but there are only {longest} samples{where}")
    if 0 < start < min_start:
        raise InputError(f"--start must be 0, or at least the longest lag, {min_start}")
    return [start] * len(U)


def _first_outputs(system: Any, reading: "Records", starts: list[int]) -> list[Array | None]:
    """Return the measured outputs that start each run, up to the first gap, or None if too few."""
    min_count = 1 if _estimates_state(system) else max(system.feedback_loop.memory, 1)
    firsts, cold = list[Array | None](), []
    for record, (y, start) in enumerate(zip(reading.y or (), starts, strict=True)):
        count = int(np.argmax(np.r_[np.isnan(y[:start]).any(axis=1), True]))
        enough = count >= min(min_count, len(y))
        firsts.append(y[:count] if enough else None)
        if start and not enough:
            cold.append(str(reading.origins.of_record(record)[count]))
    if cold:
        unit = plural(reading.origins.unit) if len(cold) > 1 else reading.origins.unit
        reading.warnings.append(
            f"An output is missing at {unit} {format_list(cold, 8)}, where the model needs it to "
            "start, so it starts without any."
        )
    return firsts


def _simulate_records(
    system: Any, U: list[Array], firsts: Sequence[Array | None], periodic: bool
) -> tuple[list[Array], list[tuple[int, Any]]]:
    """Return the simulation of each record, and (record, warning) for each that diverges."""
    runs, divergences = [], []
    for record, (u, first) in enumerate(zip(U, firsts, strict=True)):
        if first is not None and len(first) == len(u):
            runs.append(first)
            continue
        start = {} if first is None else {"y_start": first}
        with warnings.catch_warnings(record=True, action="always") as caught:
            runs.append(system.simulate(u, periodic=periodic, **start))
        kind = unbraid.dynamics.DivergenceWarning
        divergences += [(record, w.message) for w in caught if isinstance(w.message, kind)]
    return runs, divergences


def _rms_errors(runs: list[Array], measured: list[Array], starts: list[int]) -> Array:
    """Return each output's RMS error on the measured samples after the starts, or NaN if none."""
    simulated, actual = (
        np.vstack([record[start:] for record, start in zip(records, starts, strict=True)])
        for records in (runs, measured)
    )
    with np.errstate(all="ignore"):
        pairs = zip((simulated - actual).T, ~np.isnan(actual.T), strict=True)
        return np.array([rms(e[known, None])[0] if known.any() else np.nan for e, known in pairs])


def _error_notes(
    system: Any, reading: "Records", starts: list[int], errors: Array | None
) -> list[str]:
    if errors is None or reading.y is None:
        return []
    known = ~np.isnan(np.vstack([y[start:] for y, start in zip(reading.y, starts, strict=True)]))
    if not (scored := known.any(axis=0)).any():
        return ["No output is measured after the start, so there is no error to give."]
    if not np.isfinite(errors[scored]).all():
        return []
    span = f"from sample {starts[0]} on" if len(set(starts)) == 1 else "after each record's start"
    if not known.all():
        span += f", on {format_count(int(known.any(axis=1).sum()), 'measured sample')}"
    pairs = (f"{system.outputs[k]} {errors[k]:.4g}" for k in np.flatnonzero(scored))
    return [f"RMS error {span}: {format_list(pairs)}"]


def _forecast_hint(reading: "Records", starts: list[int]) -> list[str]:
    """Return a hint on --start if a record ends in empty outputs, and some measured go unused."""
    if reading.y is None or len(reading.y) > 1:
        return []
    measured = np.flatnonzero(~np.isnan(reading.y[0]).any(axis=1))
    count = len(measured)
    if not (starts[0] < count < len(reading.y[0]) and measured[-1] == count - 1):
        return []
    return [f"To forecast from all the measured outputs, give --start {count}."]


def _record_prefix(origins: "Origins", record: int) -> str:
    """Return the start of a message about one of several records, or "" if there is only one."""
    if len(origins.places) == 1:
        return ""
    return f"Record {record + 1}, from {origins.unit} {origins.of_record(record)[0]}: "
