"""The commands that fit dynamic models, and the reading of records for them."""

import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import unbraid
from unbraid.cli import documents, fitting, options
from unbraid.cli.options import Command
from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields

if TYPE_CHECKING:
    from unbraid.dynamics.data.sampling import SampleTime
    from unbraid.io.channels import KnownNames
    from unbraid.io.records import Origins, Records


def _parse_rows(_: object, __: object, text: str | None) -> slice:
    if not (match := re.fullmatch(r"(-?[0-9]{1,18})?:(-?[0-9]{1,18})?", text or ":")):
        raise click.BadParameter("give FIRST:END, such as 100:5000")
    return slice(*(end and int(end) for end in match.groups()))


def _parse_lags(_: object, __: object, text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"[0-9]{1,9}(?:,[0-9]{1,9})*,?", text):
        raise click.BadParameter("give the longest lag, such as 3, or a list, such as 1,2,5")
    return [int(lag) for lag in text.split(",") if lag] if "," in text else int(text)


model_option = click.option("--model", metavar="NAME", help="The model to take from a .mat file.")
periodic_option = click.option(
    "--periodic", is_flag=True, help="The records are periods of a steady state."
)
_max_parameters_option = click.option(
    "--max-parameters", type=int, metavar="N", help="The largest dynamic model to allow."
)
_no_refine_option = click.option(
    "--no-refine", is_flag=True, help="Fit single steps, and not the free run."
)


def record_options(command: Command) -> Command:
    """Add the options that say which rows of a file make up its records."""
    rows = click.option(
        "--rows",
        callback=_parse_rows,
        metavar="FIRST:END",
        help="Only these rows of each file, as a Python slice.",
    )
    run = options.columns_option(
        "run", "The column that labels the records, or none. [default: found]"
    )
    time = options.columns_option(
        "time", "The column that tells the time, or none. [default: found]"
    )
    dt = click.option(
        "--dt", type=float, metavar="STEP", help="The sample time. [default: from the time column]"
    )
    return rows(run(time(dt(command))))


def refinement_options(command: Command) -> Command:
    """Add the options for decoupling a dynamic model on records."""
    return record_options(_max_parameters_option(_no_refine_option(command)))


def _identification_options(command: Command) -> Command:
    """Add the argument and the options of every command that fits a model to records alone."""
    files = click.argument("files", metavar="DATA...", nargs=-1, required=True)
    inputs = options.columns_option("inputs", "The inputs' columns. [default: u, or all the rest]")
    outputs = options.columns_option("outputs", "The outputs' columns. [default: y, or the last]")
    reading = record_options(inputs(outputs(options.dialect_options(command))))
    feedthrough = click.option(
        "--feedthrough/--no-feedthrough",
        default=None,
        help="Whether an input may act on an output in the same sample. [default: found]",
    )
    noise_model = click.option(
        "--noise-model/--no-noise-model",
        default=None,
        help="Fit disturbances too, by prediction error, or only the free run. [default: found]",
    )
    start = click.option(
        "--start-from", metavar="MODEL.json", help="Refit this saved model, in place of a search."
    )
    searching = _max_parameters_option(fitting.fit_options(reading))
    return files(feedthrough(noise_model(start(searching))))


def read_records(
    files: Sequence[str], given: dict[str, Any], known: "KnownNames", *, forecast: bool = False
) -> "Records":
    """Join the records of the files, and remove the options on reading from `given`.

    The names and `settings` are the first file's. So are the `origins`, unless a file's rows were
    split into records: then they are the first such file's. `known` has a model's names for its
    inputs and outputs, and `forecast` keeps rows whose outputs are missing. The `sample_times` are
    those of all the files.
    """
    from unbraid.io import sources

    choices, dialect = options.pop_reading_options(given, ("inputs", "outputs", "run", "time"))
    chosen = given.pop("rows")
    parts = [
        sources.records_of(
            *options.read_input(file), choices, dialect, known, chosen, forecast=forecast
        )
        for file in files
    ]
    first = parts[0]
    for file, part in zip(files[1:], parts[1:], strict=True):
        same_names = (part.inputs, part.outputs) == (first.inputs, first.outputs)
        if (part.y is None) != (first.y is None) or not (known or same_names):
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
        origins=max((part.origins for part in parts), key=_is_split),
        sample_times=[
            step._replace(source=f"{step.source} of {'standard input' if file == '-' else file}")
            for file, part in zip(files, parts, strict=True)
            for step in part.sample_times
        ],
    )


def _pop_sample_time(given: dict[str, Any], records: "Records") -> "SampleTime | None":
    """Return the one sample time of the records of a fit, and warn if --dt contradicts it."""
    from unbraid.dynamics.data import measured, sampling
    from unbraid.verdict.notes.time import SampleTimeOverruled

    found = sampling.common_sample_time(records.sample_times)
    step, notes = measured.choose_sample_time(given.pop("dt"), found)
    records.warnings.extend(str(note) for note in notes if isinstance(note, SampleTimeOverruled))
    return step


def warn_of_other_step(system: Any, records: "Records", dt: float | None) -> None:
    """Add a warning to the records if their step, or else the given `dt`, is not the model's."""
    from unbraid.dynamics.data import sampling
    from unbraid.functions.checks import positive_number

    steps = records.sample_times
    if dt is not None:
        steps = [sampling.SampleTime(positive_number(dt, "dt"), source="--dt")]
    records.warnings.extend(sampling.describe_mismatch(system.dt, steps))


def _is_split(origins: "Origins") -> bool:
    return len(origins.places) > 1 and not origins.match_file_rows


def read_system(file: str, name: str | None) -> Any:
    """Return the dynamic model in a file. `name` chooses among those in a .mat file."""
    from unbraid.io import sources

    system = sources.read_model(*options.read_input(file), name)
    if not hasattr(system, "simulate"):
        raise InputError(f"{file} holds no dynamic model; for a static one, use `unbraid eval`")
    return system


@click.command()
@click.option(
    "--kind",
    type=click.Choice(["auto", "state-space", "narx"]),
    default="auto",
    show_default=True,
    help="The kind of model; auto fits both.",
)
@click.option(
    "--order", type=int, metavar="N", help="Fit a state-space model of N states. [default: search]"
)
@options.jobs_option("With 2 or more, fit both kinds side by side.")
@_identification_options
def identify(
    files: tuple[str, ...], kind: str, order: int | None, n_jobs: int, **given: Any
) -> None:
    """Find a dynamic model of records of inputs and outputs, a row for each sample.

    Fits a state-space and a NARX model, keeps the one that is better on held-out stretches, and
    says why. Feedback or drift in the records gets a noise model. A file is split into records at
    gaps, at breaks in time and between runs.

    \b
    Examples:
      unbraid identify rig.csv -o rig.json --report rig.html
      unbraid identify first.csv second.csv --inputs force --outputs position --max-time 60
      unbraid identify rig.csv --order 4
      unbraid identify today.csv --start-from rig.json -o today.json

    Ctrl-C prints and saves the best model so far. Run a saved model with `unbraid simulate`.
    """
    if kind == "narx" and order is not None:
        raise InputError("--order is for state-space models; to give lags, use `unbraid narx`")
    if kind == "state-space" or order is not None:
        _fit_records(unbraid.dynamics.fit_state_space, files, given | {"order": order})
    elif kind == "narx":
        _fit_records(unbraid.dynamics.fit_narx, files, given)
    else:
        _fit_records(unbraid.dynamics.identify, files, given | {"n_jobs": n_jobs})


@click.command()
@click.option(
    "--y-lags",
    callback=_parse_lags,
    metavar="LAGS",
    help="3 is y(t-1) to y(t-3). [default: search]",
)
@click.option(
    "--u-lags", callback=_parse_lags, metavar="LAGS", help="3 is u(t) to u(t-3), and 0,3 those two."
)
@_no_refine_option
@_identification_options
def narx(files: tuple[str, ...], no_refine: bool, **given: Any) -> None:
    """Fit a decoupled NARX model to records of inputs and outputs, a row for each sample.

    A file is split into records at gaps, at breaks in time and between runs. Whatever is not given
    is chosen by the free-run error on held-out stretches.

    \b
    Examples:
      unbraid narx rig.csv --inputs force --outputs position -o rig.json --report rig.html
      unbraid narx first.csv second.csv --y-lags 3 --u-lags 3 --rank 2 --degree 3
    """
    _fit_records(unbraid.dynamics.fit_narx, files, given | {"refine": not no_refine})


def _fit_records(fit: Callable[..., Any], files: Sequence[str], given: dict[str, Any]) -> None:
    delivery, known = fitting.Delivery.pop_from(given, files), None
    if (earlier := given.pop("start_from")) is not None:
        options.check_targets([delivery.output, delivery.report], [earlier])
        given["start"] = read_system(earlier, None)
        known = given["start"].inputs, given["start"].outputs
    records = read_records(files, given, known)
    if records.y is None:
        raise InputError(f"{files[0]} has none of the model's outputs; choose them with --outputs")
    given["dt"] = _pop_sample_time(given, records)
    given |= {"inputs": records.inputs, "outputs": records.outputs, "progress": sys.stderr.isatty()}
    _deliver(delivery, partial(fit, records.u, records.y, **given), records.notes, records.warnings)


def _deliver(
    delivery: fitting.Delivery, fit: Callable[[], Any], notes: list[str], input_warnings: list[str]
) -> None:
    # `Delivery.run` prints the result's notes on stability and excitation as warnings.
    with warnings.catch_warnings(action="ignore", category=unbraid.dynamics.StabilityWarning):
        warnings.simplefilter("ignore", unbraid.dynamics.ExcitationWarning)
        delivery.run(fit, notes, input_warnings, documents.of_dynamic_result)


def decouple_system(
    file: str, data: Sequence[str], given: dict[str, Any], delivery: fitting.Delivery
) -> None:
    """Run `unbraid decouple` with --data: decouple the dynamic model in `file` on the records."""
    system = read_system(file, given.pop("model"))
    records = read_records(data, given, (system.inputs, system.outputs))
    warn_of_other_step(system, records, given["dt"])
    step = _pop_sample_time(given, records)
    if step and system.dt is None:
        system = replace_fields(system, dt=step.value)
    given["refine"], given["progress"] = not given.pop("no_refine"), sys.stderr.isatty()
    if isinstance(system, unbraid.dynamics.Narx):
        if given.pop("periodic") | given.pop("transient"):
            raise InputError("--periodic and --transient are for state-space models")
        fit = partial(unbraid.dynamics.decouple_narx, system, records.u, records.y, **given)
    else:
        if given.pop("basis") not in ("auto", "polynomial"):
            raise InputError("a state-space model has polynomial branches")
        if _is_split(records.origins) and not (given["transient"] or given["periodic"]):
            records.warnings.append(
                "Each record is run from the zero state; for those that begin in motion, give "
                "--transient."
            )
        fit = partial(unbraid.dynamics.decouple_state_space, system, records.u, records.y, **given)
    _deliver(delivery, fit, [*system.notes, *records.notes], records.warnings)
