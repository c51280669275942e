"""Notes on a model of samples: the inputs that it ignores, and how it compares with plain fits."""

from collections.abc import Iterator, Mapping
from itertools import compress

import numpy as np

from unbraid.functions.samples import Samples, joined
from unbraid.functions.scales import exponentials, logged
from unbraid.functions.text import listing
from unbraid.numerics.linalg import Array, variation
from unbraid.problem.baseline import left_out_error
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.tabular.scales import positive, series_with_zeros
from unbraid.verdict.outcome import BetweenLevels
from unbraid.verdict.result import Result
from unbraid.verdict.sentences import error_text
from unbraid.verdict.terms import MOST_NAMED

# An error within this factor of another is no better, and one lower by the second is clearly so.
_NO_BETTER, _CLEARLY = 0.97, 0.6
# Below this error a model has no need of other scales.
_CLOSE = 1e-4


def on_the_table(result: Result, scales: Mapping[str, str] | str | None) -> list[str]:
    """Return the notes on a model of samples, which was fitted with this option `scales`."""
    if result.error.max() <= LOOSEST_EXACT or not result.provenance.samples:
        return []
    samples, (into, out) = joined(*result.provenance.samples), result.model.log_masks
    U, Y = exponentials(samples.points, into), exponentials(samples.values, out)
    said = [*_against_baselines(result, left_out_error(U, Y, Y, samples)), *_idle(result, U)]
    if grouping := samples.grouping:
        said.append(
            f"{grouping.reason}, so whole {grouping.groups} were held out, and the error is that "
            f"{grouping.where}."
        )
    for name, lowest in series_with_zeros(samples) if scales == "auto" else ():
        said.append(
            f"{name} would suit a log scale, but its zeros rule that out. Leave out those rows, or "
            f"give them a value well below the next lowest, which is {lowest:.3g}."
        )
    if (
        scales is None
        and result.error.max() > _CLOSE
        and (better := _in_logarithms(result, samples))
    ):
        said.append(
            f"A plain regression on logarithms has an error of {error_text(better)}, so try "
            'scales="auto" (--scales auto).'
        )
    return said


def on_the_levels(levels: BetweenLevels) -> str:
    """Return the note on the error between the sampled levels of some inputs."""
    return (
        f"The samples have few levels of {listing(levels.inputs)}. The error at those levels is "
        f"{error_text(levels.at_levels.max())}, but between them it may be about "
        f"{error_text(levels.between.max())}. More levels would tell."
    )


def _against_baselines(result: Result, linear: Array) -> Iterator[str]:
    outputs, error = result.model.outputs, result.error

    def subject(chosen: np.ndarray) -> str:
        names = listing(compress(outputs, chosen), MOST_NAMED)
        return "The model is" if chosen.all() else f"For {names}, the model is"

    if (useless := error >= _NO_BETTER).any():
        yield f"{subject(useless)} no better than the mean."
    if (plain := ~useless & (error >= _NO_BETTER * linear) & (error > LOOSEST_EXACT)).any():
        figure = error_text(linear[plain].max())
        yield f"{subject(plain)} no better than a linear fit, whose error is {figure}."


def _idle(result: Result, U: Array) -> Iterator[str]:
    model = result.model
    used = model.V.any(axis=1) | (model.linear is not None and model.linear.any(axis=0))
    if used.any() and (names := [*compress(model.inputs, ~used & (variation(U) > 0))]):
        yield f"No effect was found for {listing(names)}, which the model leaves out."


def _in_logarithms(result: Result, samples: Samples) -> float | None:
    """The error of a linear or quadratic fit to logarithms, if it is clearly below the model's."""
    inputs, outputs = positive(samples)
    into, out = (
        logged(names, dict.fromkeys(inputs + outputs, "log"))
        for names in (samples.inputs, samples.outputs)
    )
    if not (inputs or outputs):
        return None
    U, Y, errors = np.log(samples.points, np.array(samples.points), where=into), samples.values, []
    for logs in {tuple(out): out, tuple(out & False): out & False}.values():
        Z = np.log(Y, np.array(Y), where=logs)
        degrees = (1, 2) if logs.any() or inputs else ()
        errors += [left_out_error(U, Z, Y, samples, degree, logs) for degree in degrees]
    best = np.min(errors, axis=0)
    return float(best.max()) if best.mean() < _CLEARLY * result.error.mean() else None
