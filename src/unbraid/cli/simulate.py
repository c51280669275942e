"""The commands that run a dynamic model on records, and score it where they are measured."""

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import numpy as np

import unbraid
from unbraid.cli import documents, dynamic, fitting, options
from unbraid.cli.options import Command
from unbraid.errors import InputError
from unbraid.functions.text import format_count, format_list, plural
from unbraid.numerics.linalg import Array, rms

if TYPE_CHECKING:
    from unbraid.io.records import Origins, Records


class _Runs(NamedTuple):
    """The model's outputs for each record, and the warnings that it gave, each with its record."""

    outputs: list[Array]
    divergences: list[tuple[int, Any]]
    cautions: list[tuple[int, Any]]


def _run_options(command: Command) -> Command:
    """Add the arguments and the options that `simulate` and `predict` share."""
    model, data = click.argument("file", metavar="MODEL"), click.argument("data")
    inputs = options.columns_option("inputs", "The inputs' columns. [default: by their names]")
    outputs = options.columns_option("outputs", "Measured outputs, to start from and compare with.")
    output = click.option("--output", "-o", metavar="OUTPUTS.csv", help="Write to this file.")
    writing = output(options.json_option(options.dialect_options(command)))
    return model(data(inputs(outputs(dynamic.record_options(dynamic.model_option(writing))))))


@click.command()
@click.option(
    "--start",
    type=click.IntRange(0),
    metavar="N",
    help="Measured outputs to start from, which are not scored. [default: the model's]",
)
@dynamic.periodic_option
@_run_options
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
    system, reading = _read_model_and_data(file, data, output, given)
    follows = reading.y is not None and not periodic and _starts_from_outputs(system)
    starts = _start_lengths(system, reading.u, start, follows=follows)
    firsts = _first_outputs(system, reading, starts) if follows else [None] * len(reading.u)
    runs = _run_records(partial(_simulate_record, system, periodic), reading.u, firsts)
    errors, notes = None, []
    if reading.y is not None:
        errors = _rms_errors(runs.outputs, reading.y, starts)
        notes = _error_notes("RMS error", system, reading.y, starts, errors)
    notes += _forecast_hint(reading, starts) if follows and start is None else []
    if runs.divergences and (system.time_constants < 0).any():
        notes.append("The model is unstable at rest; to follow a log, use `unbraid predict`.")
    document = documents.of_runs(system, runs.outputs, errors, runs.divergences, reading.origins)
    _deliver(system, reading, runs, notes, document if as_json else None, output)


@click.command()
@click.option(
    "--horizon",
    "-k",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    metavar="K",
    help="How many samples ahead to forecast.",
)
@click.option(
    "--start",
    type=click.IntRange(0),
    metavar="N",
    help="First samples, which are not scored. [default: those that find the state, and K more]",
)
@_run_options
def predict(
    file: str,
    data: str,
    horizon: int,
    start: int | None,
    output: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Forecast each output in DATA from K samples before, with a saved dynamic model; print CSV.

    Row t of the answer uses the measured outputs up to row t - K, and the inputs up to row t.
    Outputs may be empty, as in rows of the future. The RMS error goes to standard error, beside
    that of repeating the output of K samples before. The exit code is 1 if a forecast diverges.

    \b
    Examples:
      unbraid predict plant.json log.csv --horizon 10 -o forecasts.csv
    """
    system, reading = _read_model_and_data(file, data, output, given)
    if reading.y is None:
        raise InputError(
            f"a forecast needs measured values of {format_list(system.outputs)}, but {data} has "
            "none; choose them with --outputs, or run without them with `unbraid simulate`"
        )
    starts = _start_lengths(system, reading.u, start, follows=False)
    if start is None:
        starts = [horizon + system.start_window(len(u) - horizon) for u in reading.u]
    runs = _run_records(partial(system.predict, horizon=horizon), reading.u, reading.y)
    errors = _rms_errors(runs.outputs, reading.y, starts)
    naive = _repetition_errors(reading.y, horizon, starts)
    ahead = format_count(horizon, "sample")
    notes = _error_notes(
        f"RMS error of forecasts {ahead} ahead,", system, reading.y, starts, errors
    )
    if np.isfinite(naive).any():
        notes.append(f"That of repeating the output of {ahead} before: {_by_output(system, naive)}")
    document = documents.of_runs(system, runs.outputs, errors, runs.divergences, reading.origins)
    document |= documents.of_horizon(horizon, naive)
    _deliver(system, reading, runs, notes, document if as_json else None, output)


def _read_model_and_data(
    file: str, data: str, output: str | None, given: dict[str, Any]
) -> tuple[Any, "Records"]:
    """Return the model and the records, whose `y` is None if no output is measured."""
    options.check_targets([output], [file, data])
    system = dynamic.read_system(file, given.pop("model"))
    reading = dynamic.read_records([data], given, (system.inputs, system.outputs), forecast=True)
    dynamic.warn_of_other_step(system, reading, given["dt"])
    if reading.y is not None and all(np.isnan(y).all() for y in reading.y):
        reading = reading._replace(y=None)
    return system, reading


def _deliver(
    system: Any,
    reading: "Records",
    runs: _Runs,
    notes: list[str],
    document: dict[str, Any] | None,
    output: str | None,
) -> None:
    """Print the notes and the warnings, write the JSON `document` or else CSV, and exit."""
    from unbraid.io import write

    for note in (*system.notes, *reading.notes, *notes):
        click.echo(note, err=True)
    origins = reading.origins
    diverged = [f"{_record_prefix(origins, k)}{warning}" for k, warning in runs.divergences]
    options.warn([*reading.warnings, *_one_of_each_kind(runs.cautions, origins), *diverged])
    if document is not None:
        text = json.dumps(document) + "\n"
    elif origins.match_file_rows:
        text = write.records_side_by_side(system.outputs, runs.outputs)
    else:
        text = write.records_by_line(system.outputs, runs.outputs, origins)
    options.write_output(text, output)
    sys.exit(fitting.EXIT_BAD_MODEL if runs.divergences else 0)


def _one_of_each_kind(cautions: list[tuple[int, Any]], origins: "Origins") -> Iterable[str]:
    """Yield the first warning of each class, and say how many other records have one too."""
    for kind in dict.fromkeys(type(warning) for _, warning in cautions):
        (first, warning), *rest = (pair for pair in cautions if type(pair[1]) is kind)
        others = len({record for record, _ in rest} - {first})
        more = f" The same goes for {format_count(others, 'other record')}." if others else ""
        yield f"{_record_prefix(origins, first)}{warning}{more}"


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


def _run_records(
    run: Callable[[Array, Any], Array], U: list[Array], measured: Sequence[Array | None]
) -> _Runs:
    """Call `run` on each record's inputs and measured outputs, and collect its warnings."""
    runs = _Runs([], [], [])
    for record, (u, y) in enumerate(zip(U, measured, strict=True)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            runs.outputs.append(run(u, y))
        for warning in (each.message for each in caught):
            if isinstance(warning, unbraid.dynamics.DivergenceWarning):
                runs.divergences.append((record, warning))
            elif isinstance(warning, UserWarning):
                runs.cautions.append((record, warning))
    return runs


def _simulate_record(system: Any, periodic: bool, u: Array, first: Array | None) -> Any:
    """Return the free run of one record, which begins with any measured outputs `first`."""
    if first is not None and len(first) == len(u):
        return first
    return system.simulate(u, periodic=periodic, y_start=first)


def _repetition_errors(measured: list[Array], horizon: int, starts: list[int]) -> Array:
    """Return each output's RMS error if it is forecast to keep its last measured value."""
    forecasts, targets = [], []
    for y in measured:
        rows = np.arange(len(y))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(y), 0, rows), axis=0)
        held = np.take_along_axis(y, latest, axis=0)[np.maximum(rows[:, 0] - horizon, 0)]
        forecasts.append(held)
        targets.append(np.where(np.isnan(held) | (rows < horizon), np.nan, y))
    return _rms_errors(forecasts, targets, starts)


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
    heading: str, system: Any, measured: list[Array], starts: list[int], errors: Array
) -> list[str]:
    """Return a line with the errors, which says on which samples they were measured."""
    known = ~np.isnan(np.vstack([y[start:] for y, start in zip(measured, starts, strict=True)]))
    if not (scored := known.any(axis=0)).any():
        return ["No output is measured after the start, so there is no error to give."]
    if not np.isfinite(errors[scored]).all():
        return []
    span = f"from sample {starts[0]} on" if len(set(starts)) == 1 else "after each record's start"
    if not known.all():
        span += f", on {format_count(int(known.any(axis=1).sum()), 'measured sample')}"
    return [f"{heading} {span}: {_by_output(system, errors)}"]


def _by_output(system: Any, errors: Array) -> str:
    """Return each error that is known, after the name of its output."""
    known = np.flatnonzero(np.isfinite(errors))
    return format_list(f"{system.outputs[k]} {errors[k]:.4g}" for k in known)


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
