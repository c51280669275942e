"""Makes the result of a least-squares search monotone, and says whether the data object."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, normalised_weights, random_rows, subset
from unbraid.functions.scales import apply_log_scales, exponentials
from unbraid.informed.smoothing import Smoother
from unbraid.informed.standard_units import StandardUnits, zero_branch
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.knowledge import Knowledge
from unbraid.model.layers import Chain
from unbraid.model.model import Model
from unbraid.model.scaled import ScaledModel
from unbraid.model.slopes import is_monotone
from unbraid.numerics.linalg import Array, column_norms, min_and_max, safe_divisor
from unbraid.problem.definition import EXAMINED_ROWS
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.refine.fit import ChainFit
from unbraid.refine.likelihood import Gaussian
from unbraid.refine.monotone import Monotone
from unbraid.refine.observations import Observations, ObservedFit
from unbraid.refine.parameters import ChainParameters
from unbraid.search.budget import Budget
from unbraid.tabular.notes import NOTES_ON_ROWS
from unbraid.verdict.notes import Note, knowledge, tables
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Trial

# The refit takes at most this many rows, and takes no noise to be below this share of the spread.
MOST_ROWS, _LEAST_NOISE = 20_000, 1e-8
# A constraint clearly costs if the deviance rises by this much for each monotone input, beyond one
# for each degree of freedom that it removes, which are taken as a third of the model's.
_CLEAR_COST = 12.0
# The data disagree on an input if this share of the free model's change has the wrong sign, over
# steps of these shares of the input's range.
_WRONG_SHARE, _STEPS = 0.03, np.linspace(-0.15, 0.15, 12)


def made_monotone(
    free: Result, rows: Samples, known: Knowledge, most: int | None, budget: Budget
) -> Result:
    """Return the one-layer result `free` if it is monotone already, and else its monotone refit.

    `rows` are the samples as the search came to use them, and `most` limits the rank. The stated
    error is never lowered, since no rows are left on which to show a gain. It rises by what the
    refit adds to the misfit.
    """
    signs = known.signs(rows.inputs)
    if is_monotone(free.model.mixing_layer, signs):
        return replace_fields(free, trials=_only_trial(free), lower_bound=0)
    scaled = apply_log_scales(rows, free.model.scales)
    scaled = subset(scaled, normalised_weights(scaled).sum(axis=1) > 0)
    some = random_rows(scaled, MOST_ROWS, np.random.default_rng(0))
    before, units = free.model.unscaled, StandardUnits.of(some, scales_outputs=True)
    smoother = _smoother(before, some, units, Monotone(signs), budget).settled(most)
    after = certified(units.model_of(smoother.tidy_layer(), scaled), signs)
    misfits = [_misfit(free, model, some.points, some.values, some) for model in (before, after)]
    added = np.maximum(misfits[1] ** 2 - misfits[0] ** 2, 0)
    # Between exact samples, the refit may stray further from the function than at them.
    between = (some.points + np.roll(some.points, 1, axis=0)) / 2
    strayed = _misfit(free, after, between, before.values_at(between), some)
    error = np.sqrt(free.error**2 + np.maximum(added, strayed**2 - free.error**2))
    kept = (*NOTES_ON_ROWS, tables.OutliersLeftOut, tables.FewLevels)
    notes: list[Note] = [note for note in free.typed_notes if isinstance(note, kept)]
    deviance = len(some) * np.log1p(added / safe_divisor(free.error**2)).sum()
    if error.max() > LOOSEST_EXACT and is_clear_cost(deviance, smoother):
        costs = float(free.error.max()), float(error.max())
        names = (*wrong_inputs(before, some, known),)
        notes.append(knowledge.DataNotMonotone(names) if names else knowledge.MonotoneCost(*costs))
    factor = free.predictor.factor * error / safe_divisor(free.error)
    predictor = replace(free.predictor, model=after, factor=factor)
    if free.error.max() <= LOOSEST_EXACT:
        predictor = predictor.at(after, some.points, (error * units.spread) ** 2)
    is_exact = free.status is Status.EXACT and error.max() <= 10 * free.error.max()
    result = replace_fields(
        free,
        model=ScaledModel(after, free.model.scales) if free.model.scales else after,
        status=Status.EXACT if is_exact else Status.APPROXIMATE,
        error=error,
        typed_notes=tuple(notes),
        uncertainty=None,
        provenance=replace(free.provenance, predictor=predictor, rational=None),
    )
    return replace_fields(result, trials=_only_trial(result))


def _only_trial(result: Result) -> tuple[Trial]:
    """Return the result's own model as its trials, since the search's others are not monotone."""
    return (Trial(model=result.model, status=result.status, error=result.error),)


def _smoother(
    model: Model, samples: Samples, units: StandardUnits, monotone: Monotone, budget: Budget
) -> Smoother:
    """Return the least-squares smoother that starts at the model, with the noise that it leaves."""
    data, layer = Observations.of(units.samples(samples)), units.layer_of(model, samples.points)
    layer = monotone.restored(_with_spare_branches(layer, data.points, monotone.signs))
    unknowns = ChainParameters.of(Chain((layer,)), np.zeros(len(layer.V)))
    fit = ObservedFit(
        unknowns, data.points, Gaussian(data.targets, data.roots), budget, observations=data
    )
    estimate = partial(_with_noise_of, data)
    fit = replace(fit, likelihood=estimate(fit, 0.0))
    noise = float(np.sqrt(np.mean((data.targets - fit.predictions)[: data.n_values] ** 2)))
    slopes = np.full(len(layer.V), model.linear is not None)
    return Smoother(fit, monotone, estimate).starting_at(layer, slopes, max(noise, 1e-4))


def _with_spare_branches(layer: BranchLayer, Z: Array, signs: Array) -> BranchLayer:
    """Return the layer of one output with zero branches along its monotone inputs and their sum.

    A free model may rest on branches that cancel, which a monotone one has to replace.
    """
    is_used = layer.V.any(axis=1) & (signs != 0)
    if len(layer.W) > 1 or np.count_nonzero(layer.V, axis=0).max(initial=0) < 2:
        return layer
    V = np.c_[np.eye(len(signs))[:, is_used], signs * is_used]
    taken = {tuple(v) for v in np.abs(np.sign(layer.V.T)) if v.sum() == 1} | {(0,) * len(signs)}
    V = np.unique(V[:, [tuple(np.abs(v)) not in taken for v in V.T]], axis=1)
    branches = (*layer.branches, *(zero_branch(x, None) for x in (Z @ V).T))
    W = np.c_[layer.W, np.ones((1, V.shape[1]))]
    return replace(layer, V=np.c_[layer.V, V], W=W, branches=branches)


def _with_noise_of(data: Observations, fit: ChainFit, spent: float) -> Gaussian:
    """Return the likelihood with the noise that the fit's residuals show."""
    leverage = min(spent / np.count_nonzero(data.roots), 0.9)
    noise = data.noise_levels(data.targets - fit.predictions, leverage)
    return Gaussian(data.targets, data.roots / np.maximum(noise, _LEAST_NOISE))


def certified(model: Model, signs: Array) -> Model:
    """Return the model, with a linear term that makes up for any rounding in its slopes."""
    if is_monotone(model.mixing_layer, signs):
        return model
    return replace_fields(model, linear=Monotone(signs).restored(model.mixing_layer).linear)


def _misfit(result: Result, model: Model, U: Array, Y: Array, rows: Samples) -> Array:
    """Return the RMS distance (n,) of a model from Y, in the user's units and over the spread."""
    logs, spread = result.model.log_masks.outputs, result.provenance.spread
    assert spread is not None
    misses = (exponentials(model.values_at(U), logs) - exponentials(Y, logs)) / spread
    return column_norms(misses * np.sqrt(normalised_weights(rows)))


def is_clear_cost(deviance: float, smoother: Smoother) -> bool:
    """Return whether a constraint has raised the deviance by more than a true one could."""
    inputs = np.count_nonzero(smoother.monotone.signs)
    return bool(deviance > _CLEAR_COST * inputs + smoother.effective_parameters / 3)


def wrong_inputs(model: Model, samples: Samples, known: Knowledge) -> Iterator[tuple[str, str]]:
    """Yield each monotone input, with its direction, against which a free model clearly slopes."""
    U = samples.points[:: -(-len(samples) // EXAMINED_ROWS)]
    signs, (low, high) = known.signs(model.inputs), min_and_max(U)
    for k in np.flatnonzero(signs):
        # A mean of wide differences passes over the ringing of a spline beside a jump.
        axis = (np.arange(len(signs)) == k) * (high - low)
        moved = (np.sign(t) * model.values_at(np.clip(U + t * axis, low, high)) for t in _STEPS)
        rises = signs[k] * np.sum([*moved], axis=0)
        shares = np.maximum(-rises, 0).mean(axis=0) / safe_divisor(np.abs(rises).mean(axis=0))
        if shares.max() > _WRONG_SHARE:
            yield model.inputs[k], known.monotone[model.inputs[k]]
