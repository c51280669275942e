"""Decides which notes a model of samples gets, mostly by comparing it with plain regressions."""

from collections.abc import Iterator, Mapping
from itertools import compress, starmap

import numpy as np

from unbraid.functions.samples import Samples, join_samples
from unbraid.functions.scales import exponentials, log_scale_mask
from unbraid.numerics.linalg import Array, column_std
from unbraid.problem.baseline import regression_error
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.tabular.scales import positive_variables, series_with_zeros
from unbraid.verdict.notes import Note, tables
from unbraid.verdict.notes.knowledge import TwoValuedOutputs
from unbraid.verdict.result import Result

# An error above the first share of another is no better, and one below the second clearly better.
_NO_BETTER, _CLEARLY = 0.97, 0.6
# Below this error a model has no need of other scales.
_CLOSE = 1e-4
# What a search notes of the rows holds for any model of them.
NOTES_ON_ROWS = (
    *(tables.FaultyJacobians, tables.UnreliableDerivatives, tables.JacobiansLeftOut),
    *(tables.GroupsHeldOut, TwoValuedOutputs),
)


def notes_on_table(result: Result, scales: Mapping[str, str] | str | None) -> Iterator[Note]:
    """Yield the notes on an inexact model of samples, which was fitted with the option `scales`."""
    if result.error.max() <= LOOSEST_EXACT or not result.provenance.samples:
        return
    model, samples = result.model, join_samples(*result.provenance.samples)
    is_two_valued = [len(np.unique(column)) == 2 for column in samples.values.T]
    if labels := tuple(compress(model.outputs, is_two_valued)):
        yield TwoValuedOutputs(labels)
    into, out = model.log_masks
    U, Y = exponentials(samples.points, into), exponentials(samples.values, out)
    yield from _notes_on_baselines(result, regression_error(U, Y, Y, samples))
    used = model.V.any(axis=1) | (model.linear is not None and model.linear.any(axis=0))
    if used.any() and (names := tuple(compress(model.inputs, ~used & (column_std(U) > 0)))):
        yield tables.UnusedInputs(names)
    if samples.grouping:
        yield tables.GroupsHeldOut(samples.grouping)
    if scales == "auto":
        yield from starmap(tables.ZerosPreventLogScale, series_with_zeros(samples))
    may_need_logs = scales is None and result.error.max() > _CLOSE
    if may_need_logs and (error := _better_error_in_logarithms(result, samples)):
        yield tables.LogarithmsFitBetter(error)


def _notes_on_baselines(result: Result, linear: Array) -> Iterator[Note]:
    """Yield notes on outputs where the model beats neither the mean nor the `linear` error."""
    error = result.error

    def names(chosen: np.ndarray) -> tuple[str, ...] | None:
        return None if chosen.all() else tuple(compress(result.model.outputs, chosen))

    if (useless := error >= _NO_BETTER).any():
        yield tables.NoBetterThanBaseline(names(useless))
    if (plain := ~useless & (error >= _NO_BETTER * linear) & (error > LOOSEST_EXACT)).any():
        yield tables.NoBetterThanBaseline(names(plain), linear[plain].max())


def _better_error_in_logarithms(result: Result, samples: Samples) -> float | None:
    """Return the error of a linear or quadratic fit to logarithms, if clearly below the model's."""
    inputs, outputs = positive_variables(samples)
    into, out = (
        log_scale_mask(names, dict.fromkeys(inputs + outputs, "log"))
        for names in (samples.inputs, samples.outputs)
    )
    if not (inputs or outputs):
        return None
    U, Y, errors = np.log(samples.points, np.array(samples.points), where=into), samples.values, []
    for logs in {tuple(out): out, tuple(out & False): out & False}.values():
        Z = np.log(Y, np.array(Y), where=logs)
        degrees = (1, 2) if logs.any() or inputs else ()
        errors += [regression_error(U, Z, Y, samples, degree, logs) for degree in degrees]
    best = np.min(errors, axis=0)
    return float(best.max()) if best.mean() < _CLEARLY * result.error.mean() else None
