"""Fits labels or counts by their likelihood, and measures the fit by cross-validation."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.frozen import FrozenMap, from_fields, replace_fields
from unbraid.functions.samples import Samples, normalised_weights, random_rows, subset
from unbraid.functions.scales import apply_log_scales
from unbraid.informed import labels
from unbraid.informed.monotone_fit import MOST_ROWS, certified, is_clear_cost, wrong_inputs
from unbraid.informed.scores import ScoreProblem
from unbraid.informed.smoothing import Smoother
from unbraid.informed.standard_units import StandardUnits
from unbraid.informed.wrapping import informed_model, on_circle
from unbraid.model import links
from unbraid.model.knowledge import Knowledge
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, IntArray, column_norms, safe_divisor
from unbraid.numerics.threads import one_thread
from unbraid.problem.definition import Request
from unbraid.problem.grouping import detect_groups
from unbraid.refine.families import FAMILY_CLASSES, Poisson
from unbraid.refine.monotone import Monotone
from unbraid.search.context import Context
from unbraid.tabular.scales import positive_variables
from unbraid.verdict.informed_prediction import FamilyPredictor
from unbraid.verdict.informed_result import InformedResult
from unbraid.verdict.measures import measures_of
from unbraid.verdict.notes import Note, knowledge, tables
from unbraid.verdict.notes.static import FewerFitAsWell
from unbraid.verdict.outcome import Evidence, Unseen
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.terms import Status

# The rows are split into this many folds, which are fitted until so many rows have been held out.
_FOLDS, _ENOUGH_HELD_OUT = 5, 1000
# A label that occurs less often is rare, and counts that vary more than this are overdispersed.
_RARE, _OVERDISPERSED = 10, 1.3


class FamilyOptions(NamedTuple):
    """What a fit of labels or counts is asked for, beside the user's knowledge."""

    request: Request
    scales: Mapping[str, str] | str | None
    max_parameters: int | None = None
    are_weights_counts: bool = False


def fit_family(
    given: Samples, known: Knowledge, options: FamilyOptions, context: Context
) -> InformedResult:
    """Return the result for samples of labels or counts."""
    labels.require_values_of_family(given, known.family)
    if isinstance(options.scales, Mapping):
        apply_log_scales(on_circle(given, known), options.scales)
    rows = labels.with_counts(detect_groups(given), are_counts=options.are_weights_counts)
    with one_thread(), np.errstate(all="ignore"):
        return _fit_rows(rows, known, options, context)


def _fit_rows(
    rows: Samples, known: Knowledge, options: FamilyOptions, context: Context
) -> InformedResult:
    """Return the result for checked rows whose weights are counts."""
    turned = on_circle(rows, known)
    taken = turned.inputs + rows.outputs
    names = [links.unused_name(links.SCORE_PREFIXES[known.family] + y, taken) for y in rows.outputs]
    plain = replace_fields(turned, outputs=tuple(names))
    monotone = Monotone(known.signs(plain.inputs))

    def pose(scales: Mapping[str, str]) -> tuple[ScoreProblem, StandardUnits]:
        merged = labels.merged_rows(apply_log_scales(plain, scales))
        units = StandardUnits.of(merged, scales_outputs=False)
        kind, samples = FAMILY_CLASSES[known.family], units.samples(_some_rows(merged))
        return ScoreProblem(samples, kind, monotone, options.request, context.budget), units

    scales = options.scales or {}
    if isinstance(scales, str):
        scales = _likelier_scales(plain, pose({})[0])
    (problem, units), scaled = pose(scales), apply_log_scales(plain, scales)
    linear = problem.linear_fit()
    directions = problem.search_directions(linear, context)
    most, smoother = None, problem.fit(linear, *directions)
    function = certified(units.model_of(smoother.tidy_layer(), scaled), monotone.signs)
    while options.max_parameters is not None and function.n_parameters > options.max_parameters:
        if not function.rank:
            raise InputError(
                f"max_parameters is {options.max_parameters}, but the smallest model that was "
                f"found has {function.n_parameters} parameters; allow at least that many"
            )
        smoother = smoother.settled(most := function.rank - 1)
        function = certified(units.model_of(smoother.tidy_layer(), scaled), monotone.signs)
    model = informed_model(ScaledModel(function, scales) if scales else function, rows, known)
    assert model.bounds is not None

    every = replace(problem, samples=units.samples(scaled))
    folds, scores = _cross_validate(every, directions, most)
    held, family = subset(rows, folds >= 0), every.on(folds >= 0).family
    by_model = {name: measures_of(family, s, scores["constant"]) for name, s in scores.items()}
    if "auc" in by_model["constant"]:
        # The folds' constants differ a little, but they rank nothing.
        by_model["constant"]["auc"] = np.full_like(by_model["constant"]["auc"], 0.5)
    predicted, roots = family.mean(scores["this model"]), np.sqrt(normalised_weights(held))
    spread = safe_divisor(
        column_norms((held.values - np.sum(roots**2 * held.values, axis=0)) * roots)
    )
    misses = (held.values - predicted) * roots / spread
    count = len(np.unique(held.group_labels)) if held.group_labels is not None else len(held)
    dispersion = problem.dispersion(smoother.fit.predictions, smoother.effective_parameters)
    free = smoother.fit.unknowns.free
    predictor = FamilyPredictor(
        *(model, rows.points[:0], len(rows), dispersion),
        unknowns=smoother.fit.unknowns,
        covariance=smoother.covariance[np.ix_(free, free)],
        mean=units.mean,
        scale=units.scale,
    )
    notes = [*_notes_on_values(rows, problem, smoother, dispersion)]
    if (asked := options.request.rank) and model.rank < asked:
        notes.append(FewerFitAsWell(asked, model.rank))
    if known.monotone and not context.budget.is_overdue:
        notes += _notes_on_monotone(problem, smoother, known, context)
    with context.budget.stoppable():
        context.budget.spend(0)
    return from_fields(
        InformedResult,
        model=model,
        status=Status.APPROXIMATE,
        error=column_norms(misses),
        typed_notes=tuple(notes),
        _low=model.bounds[0],
        _high=model.bounds[1],
        measures_by_model=FrozenMap({name: FrozenMap(m) for name, m in by_model.items()}),
        provenance=Evidence(
            samples=(rows,),
            spread=spread,
            check=Check.from_residuals(misses, count, int(folds.max()) + 1),
            predictor=predictor,
            unseen=Unseen(held, predicted - model.values_at(held.points)),
            from_samples=True,
        ),
    )


def _some_rows(samples: Samples) -> Samples:
    """Return the samples, or as many random rows of a large table as a fit takes."""
    return random_rows(samples, MOST_ROWS, np.random.default_rng(0))


def _likelier_scales(samples: Samples, problem: ScoreProblem) -> dict[str, str]:
    """Return a log scale for each positive input whose logarithm is clearly less skewed.

    A spline with equal pieces, and a linear term, both serve an evenly spread input best. The
    choice stands only if the linear fit is then no worse.
    """
    columns, chosen = dict(zip(samples.inputs, samples.points.T, strict=True)), dict[str, str]()
    for name in positive_variables(samples)[0]:
        plain, logs = (_skewness(x) for x in (columns[name], np.log(columns[name])))
        chosen |= {name: "log"} if plain > 2 * abs(logs) + 0.5 else {}
    if not chosen:
        return {}
    merged = _some_rows(labels.merged_rows(apply_log_scales(samples, chosen)))
    other = replace(problem, samples=StandardUnits.of(merged, scales_outputs=False).samples(merged))
    deviances = [p.family.deviance(p.linear_fit().fit.predictions) for p in (problem, other)]
    return chosen if deviances[1] <= deviances[0] else {}


def _skewness(x: Array) -> float:
    return float(np.mean((x - x.mean()) ** 3) / x.std() ** 3)


def _fold_numbers(samples: Samples) -> IntArray:
    """Return each row's fold. Groups stay whole, and other rows are dealt out by their values."""
    shuffle = np.random.default_rng(0).permutation
    if samples.group_labels is not None:
        groups = np.unique(samples.group_labels, return_inverse=True)[1]
        return shuffle(groups.max() + 1)[groups] % _FOLDS
    return np.lexsort([shuffle(len(samples)), *samples.values.T]).argsort() % _FOLDS


def _cross_validate(
    problem: ScoreProblem, directions: tuple[Array, Array], most: int | None
) -> tuple[IntArray, dict[str, Array]]:
    """Return each row's fold, or -1 if it was not held out, and three models' held-out scores.

    Each fold fits everything afresh, except that it starts from the same proposed directions.
    """
    folds, U = _fold_numbers(problem.samples), problem.samples.points
    scores = {
        name: np.zeros(problem.samples.values.shape)
        for name in ("this model", "linear", "constant")
    }
    for fold in range(folds.max() + 1):
        rest = problem.on(folds != fold)
        rest = replace(rest, samples=_some_rows(labels.merged_rows(rest.samples)))
        linear, held = rest.linear_fit(), folds == fold
        scores["this model"][held] = rest.fit(linear, *directions, most).layer.values_at(U[held])
        scores["linear"][held], scores["constant"][held] = (
            linear.layer.values_at(U[held]),
            rest.constant,
        )
        # Labels say little each, so it is the rows with a count above 0, or without, that matter.
        Y = problem.samples.values[folds <= fold] > 0
        informative = (
            len(Y) if problem.kind is Poisson else 2 * min(Y.sum(0).min(), (~Y).sum(0).min())
        )
        if informative >= _ENOUGH_HELD_OUT or problem.budget.is_overdue:
            folds = np.where(folds <= fold, folds, -1)
            break
    return folds, {name: values[folds >= 0] for name, values in scores.items()}


def _notes_on_values(
    rows: Samples, problem: ScoreProblem, smoother: Smoother, dispersion: Array
) -> Iterator[Note]:
    """Yield the notes on groups, on rare or separable labels, and on counts that vary too much."""
    if rows.grouping:
        yield tables.GroupsHeldOut(rows.grouping)
    is_right = (problem.kind.mean(smoother.fit.predictions) > 0.5) == problem.samples.values
    for j, name in enumerate(rows.outputs):
        ones = int(np.count_nonzero(rows.values[:, j]))
        if problem.kind is Poisson:
            if dispersion[j] > max(_OVERDISPERSED, 1 + 4 * np.sqrt(2 / len(rows))):
                yield knowledge.Overdispersed(name, float(dispersion[j]))
        elif (rarer := min(ones, len(rows) - ones)) < _RARE:
            yield knowledge.RareClass(name, rarer)
        elif is_right[:, j].all():
            yield knowledge.SeparableLabels(name)


def _notes_on_monotone(
    problem: ScoreProblem, smoother: Smoother, known: Knowledge, context: Context
) -> list[Note]:
    """Return the note that the data disagree, if a fit without the constraint is clearly better."""
    free = replace(problem, monotone=Monotone(0 * problem.monotone.signs))
    linear = free.linear_fit()
    other = free.fit(linear, *free.search_directions(linear, context))
    deviances = [other.fit.likelihood.deviance(each.fit.predictions) for each in (smoother, other)]
    spent = max(other.effective_parameters - smoother.effective_parameters, 0)
    if not is_clear_cost(deviances[0] - deviances[1] - 2 * spent, smoother):
        return []
    units = StandardUnits.of(problem.samples, scales_outputs=False)
    names = (*wrong_inputs(units.model_of(other.layer, problem.samples), problem.samples, known),)
    return [knowledge.DataNotMonotone(names)] if names else []
