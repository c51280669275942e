"""Searches for a smooth model of two layers: curves of sums of ridges, and products of them."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, random_rows
from unbraid.functions.scales import chain_rule_factors, log_scale_mask
from unbraid.layered import starts
from unbraid.layered.coordinates import Coordinates
from unbraid.layered.growth import RidgeChoices
from unbraid.layered.nodes import Node, Total, is_ridge
from unbraid.layered.posterior import TreeFit
from unbraid.layered.tree_model import FittedTree, Forest, TreeModel
from unbraid.layered.trees import TreeSearch, is_at_floor
from unbraid.model.base import Decoupled
from unbraid.model.layered import LayeredModel
from unbraid.numerics.linalg import Array, rms
from unbraid.numerics.threads import one_thread
from unbraid.problem.definition import Problem
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.search.context import Context
from unbraid.search.parallel import map_in_order
from unbraid.verdict.result import Result

# The shares of `WORK_LIMIT` for the whole search, and for one output on one choice of scales.
_WHOLE_SHARE, _TREE_SHARE = 0.25, 0.125
# The structure is sought on at most this many values and slopes of each output.
_SEARCHED = 900
# Beyond these sizes the budget would not reach a second layer.
_MOST_INPUTS, _MOST_OUTPUTS = 50, 12
# A quadratic form and the diagonal ridges are sought among this many of the strongest inputs.
_LEADING_INPUTS = 8
# An input, or an entry of a direction, is left out of a start below this share of the largest.
_NEGLIGIBLE = 0.01
# Leave-one-out errors flatter a search, so they must be at most this share of one layer's error.
_PROMISE = 0.85


class _Finding(NamedTuple):
    """The trees on one choice of scales, and the mean logarithm of their errors."""

    forest: Forest
    loss: float
    is_at_floor: bool


def search_two_layers(problem: Problem, one_layer: Result, context: Context) -> LayeredModel | None:
    """Return a two-layer model of `problem.fitted`, or None if a second layer shows no promise.

    `one_layer` is the best result with one layer, which gives the first scales and directions.
    """
    samples, budget, outcomes = (
        problem.fitted,
        context.budget.nested(_WHOLE_SHARE),
        list[_Finding](),
    )
    is_feasible = 1 < len(samples.inputs) <= _MOST_INPUTS and len(samples.outputs) <= _MOST_OUTPUTS
    if not is_feasible or one_layer.error.max() <= LOOSEST_EXACT or budget.stop is not None:
        return None
    if not one_layer.provenance.with_jacobians:
        # The search for one layer has found any that there are to be faulty.
        samples = replace_fields(samples, jacobians=None)
    searched, model = _some_rows(samples, context.rng), None
    with one_thread(), np.errstate(all="ignore"), budget.stoppable():
        choices = [*_choices_of_scales(problem, one_layer.model)]
        task = partial(_search_on_scales, searched, one_layer.model, choices)
        for outcome in map_in_order(task, range(len(choices)), context._replace(budget=budget)):
            if outcome:
                outcomes.append(outcome)
            if budget.exhausted or (outcome and outcome.is_at_floor):
                break
        best = min(outcomes, key=lambda each: each.loss, default=None)
        errors = np.maximum(one_layer.error, LOOSEST_EXACT) * problem.spread
        if best and best.loss < np.log(_PROMISE * errors).mean():
            with budget.extend_to_finish():
                model = TreeModel.fitted_to(samples, best.forest, budget)
    return model


def _some_rows(samples: Samples, rng: np.random.Generator) -> Samples:
    """Return as many random rows as the search for a structure needs."""
    each = 1 if samples.jacobians is None else 1 + len(samples.inputs)
    rows = max(_SEARCHED // each, 2 * len(samples.inputs), 50)
    return random_rows(samples, rows, rng)


def _choices_of_scales(problem: Problem, guide: Decoupled) -> Iterator[Mapping[str, str]]:
    """Yield the scales of the one-layer model, and then no logarithms if it had any.

    One layer takes logarithms to make a product, which two layers can do without.
    """
    yield dict(guide.scales)
    if guide.scales:
        yield {}


@np.errstate(all="ignore")
def _search_on_scales(
    samples: Samples,
    guide: Decoupled,
    choices: list[Mapping[str, str]],
    number: int,
    context: Context,
) -> _Finding | None:
    """Return each output's best tree on one choice of scales, or None if none has two layers."""
    scales, budget = choices[number], context.budget
    coordinates, U, n = Coordinates.of(samples, scales), samples.points, len(samples.outputs)
    gradients = _gradients(samples, coordinates, guide)
    logs, middle = log_scale_mask(samples.inputs, scales), np.median(U, axis=0)[None]
    stretch = chain_rule_factors(middle, logs) / chain_rule_factors(middle, guide.log_masks.inputs)
    directions, fits = guide.V.T * stretch * coordinates.half, list[TreeFit]()
    for j, data in enumerate(coordinates.observations(samples)):
        inner = budget.nested(min(_TREE_SHARE, budget.left / (n - j)))
        X, y, G = data.points[: len(U)], data.targets[: len(U), 0], gradients[:, j]
        leading, known = _leading_inputs(X, G), _without_small_entries(directions[guide.W[j] != 0])
        search = TreeSearch(data, RidgeChoices.at(data.points, leading, known), inner)
        whole = y + coordinates.mean[j] / coordinates.spread[j]
        best = search.run(
            starts.sum_of_ridges(X, y, known),
            starts.trees_from_gradients(X, y, whole, G, leading, known),
        )
        if not np.isfinite(best.cost):
            return None
        fits.append(best)
    if not any(_joins_ridges(site.node) for fit in fits for site in fit.sites.values()):
        return None
    forest = Forest(coordinates, tuple(map(FittedTree.of, fits)), samples.jacobians is not None)
    loss = np.mean(
        [np.log(_left_out_error(fit, samples, coordinates, j)) for j, fit in enumerate(fits)]
    )
    return _Finding(forest, float(loss), all(map(is_at_floor, fits)))


def _joins_ridges(node: Node) -> bool:
    """Return whether the node applies something other than a sum to several ridges."""
    return not isinstance(node, Total) and _count_ridges(node) > 1


def _count_ridges(node: Node) -> int:
    return is_ridge(node) + sum(map(_count_ridges, node.children))


def _gradients(samples: Samples, coordinates: Coordinates, guide: Decoupled) -> Array:
    """Return the samples' Jacobians in the coordinates, or the guide's where they are missing."""
    J = guide.jacobians_at(samples.points)
    if samples.jacobians is not None:
        J = np.where(np.isnan(samples.jacobians), J, samples.jacobians)
    found = coordinates.of_samples(replace_fields(samples, jacobians=J)).jacobians
    assert found is not None
    return np.nan_to_num(found, posinf=0, neginf=0)


def _leading_inputs(X: Array, G: Array) -> np.ndarray:
    """Return the varying inputs along which the gradients G (N, m) are largest."""
    strengths = rms(G)
    order = np.argsort(-strengths, kind="stable")
    is_used = (strengths >= _NEGLIGIBLE * strengths.max()) & (np.ptp(X, axis=0) > 0)
    return np.sort(order[is_used[order]][:_LEADING_INPUTS])


def _without_small_entries(directions: Array) -> Array:
    sizes = abs(directions)
    kept = directions * (sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True))
    return kept[kept.any(axis=1)]


def _left_out_error(fit: TreeFit, samples: Samples, coordinates: Coordinates, j: int) -> float:
    """Return the RMS leave-one-out error of the values, to first order in the user's units."""
    N, slopes = len(samples), chain_rule_factors(samples.values, coordinates.log_outputs)[:, j]
    residuals = (fit.left_out_residuals * fit.data.roots[:, 0])[:N]
    return float(coordinates.spread[j] * np.sqrt(np.mean((residuals * slopes) ** 2)) + 1e-300)
