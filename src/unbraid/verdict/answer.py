"""What a summary and a report lead with: how large the error is, and which inputs matter."""

from typing import NamedTuple

import numpy as np

from unbraid.functions.samples import Samples, join_samples, normalised_weights
from unbraid.functions.scales import exponentials
from unbraid.functions.text import symbols
from unbraid.importance import sobol
from unbraid.importance.box import Box
from unbraid.importance.effects import Effects, descending_order, permutation_importance
from unbraid.importance.swaps import inputs_by_column
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array, column_norms
from unbraid.problem.baseline import regression_error
from unbraid.verdict.facts import Facts
from unbraid.verdict.figures import amount_text, percent_text

# Shares are shown in whole percents.
_STANDARD_ERROR = 3e-3


class Errors(NamedTuple):
    """A table of RMS errors (n,), each relative to its output's standard deviation in `spread`."""

    heading: str
    outputs: tuple[str, ...]
    by_model: dict[str, Array]  # this model's, and then those of its rivals
    spread: Array | None

    @property
    def worst_first(self) -> list[int]:
        """Return the indices of the outputs, in falling order of this model's error."""
        return descending_order(next(iter(self.by_model.values())))

    def cells(self, output: int) -> list[str]:
        """Return each model's error in one output, absolute and relative, as in `4.2 (25%)`."""
        return [self._cell(error[output], output) for error in self.by_model.values()]

    def _cell(self, error: float, output: int) -> str:
        share = percent_text(error)
        if self.spread is None or not share[0].isdigit():
            return share
        return f"{amount_text(error * self.spread[output])} ({share})"


class Influence(NamedTuple):
    """The share (n, columns) of each output's variance in which each of the user's columns acts."""

    heading: str
    outputs: tuple[str, ...]
    columns: tuple[str, ...]
    shares: Array


def static_errors(facts: Facts) -> Errors:
    """Return the model's errors, and the cross-validated errors of a linear fit if there is one."""
    by_model, spread = {"this model": facts.error}, facts.provenance.spread
    where, rival = "at new points", "linear fit"
    if (levels := facts.provenance.levels) is not None:
        by_model["at the sampled levels"], rival = levels.at_levels, "linear fit there"
        where = "between the sampled levels"
    if (samples := _all_samples(facts)) is not None:
        where = samples.grouping.where if samples.grouping else where
        into, out = facts.model.log_masks
        U, Y = exponentials(samples.points, into), exponentials(samples.values, out)
        if np.isfinite(linear := regression_error(U, Y, Y, samples)).any():
            by_model[rival] = np.where(np.ptp(Y, axis=0) > 0, linear, 0)
        if spread is None:
            weights = normalised_weights(samples)
            spread = column_norms((Y - np.sum(weights * Y, axis=0)) * np.sqrt(weights))
    return Errors(f"RMS error to expect {where}", facts.model.outputs, by_model, spread)


def static_influence(model: StaticModel, facts: Facts | None = None) -> Influence | None:
    """Return each input's total Sobol index, or None if the inputs cannot be compared.

    For a table the indices are permutation importances over its samples. Otherwise they are taken
    on the model's box.
    """
    columns, points = inputs_by_column(model), None if facts is None else _table_points(facts)
    if len(columns) < 2 or (points is None and model.bounds is None):
        return None
    with np.errstate(all="ignore"):
        if points is not None:
            totals, where = permutation_importance(model, points), "over the samples"
        else:
            assert model.bounds is not None
            totals = sobol.indices(Box(model, *model.bounds), _STANDARD_ERROR).total
            where = "on the box"
    if not (totals.any() and np.isfinite(totals).all()):
        return None
    heading = f"Share of the variance {where} that involves each input"
    shares = totals[:, [inputs[0] for inputs in columns.values()]]
    return Influence(heading, model.outputs, tuple(columns), shares)


def static_effects(facts: Facts) -> Effects:
    """Return the effects of the model's terms, over a table's samples or else on the box."""
    return Effects(facts.model, _table_points(facts))


def residual_sentences(facts: Facts) -> list[str]:
    """Return a sentence on the median and the 95th percentile of the worst output's residuals."""
    if _table_points(facts) is None or (samples := _all_samples(facts)) is None:
        return []
    model, worst = facts.model, int(facts.error.argmax())
    with np.errstate(all="ignore"):
        fitted, measured = (
            exponentials(Y, model.log_masks.outputs)
            for Y in (model.unscaled.values_at(samples.points), samples.values)
        )
        present = np.broadcast_to(normalised_weights(samples), fitted.shape)[:, worst] > 0
        median, high = np.quantile(np.abs(fitted - measured)[present, worst], [0.5, 0.95])
    return [
        f"Fitted against measured {symbols(model.outputs)[worst]}: half of the fitted samples are "
        f"within {amount_text(median)}, and 95% within {amount_text(high)}."
    ]


def _all_samples(facts: Facts) -> Samples | None:
    """Return the fitted and the held-out samples as one table, if the result has kept them."""
    parts = facts.provenance.samples
    return join_samples(*parts) if len(parts) > 1 else next(iter(parts), None)


def _table_points(facts: Facts) -> Array | None:
    """Return a table's points on the model's scales, or None if the points were drawn in a box."""
    samples = _all_samples(facts)
    if samples is None or samples.input_bounds is not None or not facts.provenance.from_samples:
        return None
    return samples.points
