"""Chooses a logarithm, or none, for each input and output.

Physical laws are mostly sums of products of powers, which are ridge functions of the logarithms.
Rough pilot fits compare four choices: no logarithms, those of the inputs, of the outputs, and of
both. Then each variable's scale is flipped in turn, and the best pilot is refitted from where it
stands. All are judged by their leave-one-out error in the user's own units.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.categories import numeric_inputs
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples, drop_uninformative, random_rows
from unbraid.functions.scales import apply_log_scales, exponentials, validate_scales
from unbraid.model.model import Model
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array, min_and_max, rms
from unbraid.numerics.threads import threads_for
from unbraid.problem.definition import Request, points_needed
from unbraid.problem.holdout import from_samples
from unbraid.search.context import Context
from unbraid.search.driver import State, run_tentatively
from unbraid.search.parallel import map_in_order
from unbraid.static.appraisal import leave_one_out_predictions
from unbraid.static.conclusion import build_result
from unbraid.static.criterion import Accuracy
from unbraid.static.folds import Predictions
from unbraid.static.noisy.criterion import LogEvidence, evidence_criterion
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.recipe import rough_approximation
from unbraid.static.setup import Setup
from unbraid.tabular import agreement
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.bayes.predictive import has_affordable_covariance
from unbraid.varpro.fit import Fit
from unbraid.varpro.sketch import Sketch
from unbraid.verdict.result import Result

# A pilot takes this many rows, in all or for each input, and this share of the budget.
_PILOT_ROWS, _PILOT_SHARE = (600, 20), 0.015
# Another choice of scales must lower the error by the first factor. A risky one needs the second:
# the logarithm of an input that reaches toward 0, as judged from the third number of its lowest
# values, or a plain scale for an input that was sampled evenly in its logarithm.
_CLEARLY, _PLAINLY, _LOWEST = 1.05, 2.0, 5
# Over a range narrower than this ratio, a logarithm is too nearly straight to be worth a flip.
_LEAST_RATIO = 1.5
# The most variables whose scale is flipped singly.
_FLIPS = 12


class Pilot(NamedTuple):
    """A rough fit with the variables in `logs` on log scales, and its leave-one-out error."""

    logs: frozenset[str]
    error: float
    criterion: LogEvidence
    fit: Fit

    def result(self, context: Context) -> Result:
        """Return the pilot's model as a result, for a search that stops before a better one."""
        state = State.at(self.criterion, context.budget, self.fit)
        return build_result(state, context, polish=False, refit=False)


def positive_variables(samples: Samples) -> tuple[list[str], list[str]]:
    """Return the names of the numeric inputs, and of the outputs, that vary and are positive."""
    (u_low, u_high), (y_low, y_high) = min_and_max(samples.points), min_and_max(samples.values)
    u_low = u_low if samples.input_bounds is None else np.minimum(u_low, samples.input_bounds[0])
    smooth = numeric_inputs(samples.inputs, samples.categories)
    positive = compress(samples.inputs, (u_low > 0) & (u_low < u_high))
    inputs = [name for name in positive if name in smooth]
    return inputs, [*compress(samples.outputs, (y_low > 0) & (y_low < y_high))]


def choose_scales(
    samples: Samples, request: Request, context: Context
) -> tuple[dict[str, str], Pilot | None]:
    """Choose the scales. Return them with the best pilot fit, or None if no fit was needed."""
    samples = drop_uninformative(samples)
    inputs, outputs = positive_variables(samples)
    # Error bars say on which scale the noise is Gaussian.
    outputs = outputs if samples.sigma is None else []
    columns = dict(zip(samples.inputs, samples.points.T, strict=True))
    series = frozenset(name for name in inputs if _is_even_in_logarithms(columns[name]))
    safe = [name for name in inputs if name in series or not _reaches_zero(columns[name])]
    groups = product(([], safe, inputs), ([], outputs))
    choices = [*dict.fromkeys([series, *(frozenset(a + b) for a, b in groups)])]
    if len(choices) == 1:
        return {}, None
    some, request, best = _pilot_samples(samples, request), replace(request, tol=None), None
    with threads_for(some.values.size * (1 + len(some.inputs))), context.budget.stoppable():
        setups = {logs: _setup(some, logs, request, context) for logs in choices}
        degrees = {logs: setup.tensors.exact_degree for logs, setup in setups.items()}
        if not all(setup.data.U.any() and setup.data.Y.size for setup in setups.values()):
            return {}, None
        if exact := [logs for logs in choices if degrees[logs] is not None]:
            lowest = min(exact, key=lambda logs: (degrees[logs] or 0, len(logs)))
            return dict.fromkeys(lowest, "log"), None
        task = partial(_portable_pilot, some, choices, request)
        pilots = map_in_order(task, range(len(choices)), context)
        for logs, (error, sketch) in zip(choices, pilots, strict=True):
            criterion = evidence_criterion(Accuracy.of(setups[logs]))
            pilot = Pilot(logs, error, criterion, sketch.fit(criterion.setup.objective(1)))
            is_safe = series <= logs <= {*safe, *outputs}
            best = _better_pilot(best, pilot, _CLEARLY if is_safe else _PLAINLY)
        assert best is not None
        for name in _variables_to_flip(some, inputs, outputs, best):
            logs = best.logs ^ {name}
            like = best if name in inputs else None
            pilot = _fit_pilot(logs, _setup(some, logs, request, context), context, like)
            best = _better_pilot(best, pilot, _PLAINLY if name in series - logs else _CLEARLY)
    return dict.fromkeys(best.logs if best else (), "log"), best


def rough_model(samples: Samples, request: Request, context: Context) -> tuple[Model, float]:
    """Return the model of a pilot fit without any logarithm, and its leave-one-out error."""
    some, logs = _pilot_samples(drop_uninformative(samples), request), frozenset[str]()
    with threads_for(some.values.size * (1 + len(some.inputs))):
        pilot = _fit_pilot(logs, _setup(some, logs, replace(request, tol=None), context), context)
        return pilot.criterion.setup.model(pilot.fit), pilot.error


def _pilot_samples(samples: Samples, request: Request) -> Samples:
    """Return enough rows for a pilot fit, without Jacobians if the values contradict them."""
    bare = replace_fields(samples, jacobians=None)
    min_rows = 2 * points_needed(bare, request.rank or 1, request.degree or 1, request.linear)
    count = max(_PILOT_ROWS[0], _PILOT_ROWS[1] * len(samples.inputs), min_rows)
    samples = random_rows(samples, count, np.random.default_rng(0))
    if min_rows <= len(samples) and agreement.values_contradict_jacobians(samples):
        return replace_fields(samples, jacobians=None)
    return samples


def _setup(samples: Samples, logs: frozenset[str], request: Request, context: Context) -> Setup:
    problem = from_samples(apply_log_scales(samples, dict.fromkeys(logs, "log")), request)
    return Setup.of(problem, request, context.budget)


def _fit_pilot(
    logs: frozenset[str], setup: Setup, context: Context, like: Pilot | None = None
) -> Pilot:
    """Return a rough fit on these scales, which starts from the fit of `like` if it can."""
    inner = context.nested(_PILOT_SHARE)
    criterion = evidence_criterion(Accuracy.of(replace(setup, budget=inner.budget)))
    setup, problem = criterion.setup, setup.problem
    if like and isinstance(like.fit, Posterior) and len(like.fit.W) == setup.data.Y.shape[1]:
        fit: Fit = NoisyFamily(criterion, inner).settled(like.fit.on(setup.data, inner.budget))
    else:
        fit = run_tentatively(rough_approximation(criterion, inner)).best
    model = setup.model(fit)
    seen = Predictions(problem.held_out, model.values_at(problem.held_out.points))
    if has_affordable_covariance(fit):
        seen = seen.join(leave_one_out_predictions(fit, model, problem.fitted, setup.scaling)[0])
    error = float(np.nan_to_num(rms(rms(seen.relative_errors(setup))), nan=np.inf))
    return Pilot(logs, error, criterion, fit)


def _portable_pilot(
    samples: Samples, choices: list[frozenset[str]], request: Request, number: int, context: Context
) -> tuple[float, Sketch]:
    """Return the error and a portable copy of the pilot fit for one of the `choices`."""
    logs = choices[number]
    pilot = _fit_pilot(logs, _setup(samples, logs, request, context), context)
    return pilot.error, Sketch.of(pilot.fit)


def _reaches_zero(column: Array) -> bool:
    """Return whether an input's lowest value is nearer to 0 than to the next few values."""
    last = min(_LOWEST, len(column) // 4)
    lowest = np.partition(column, [0, last])
    return bool(2 * lowest[0] < lowest[last])


def _is_even_in_logarithms(column: Array) -> bool:
    """Return whether an input's levels are spread like a dilution series, over a decade."""
    if len(levels := np.unique(column)) < 4 or levels[-1] < 10 * levels[0]:
        return False
    even = np.linspace(0, 1, len(levels))
    plain, logs = (np.abs((x - x[0]) / np.ptp(x) - even).mean() for x in (levels, np.log(levels)))
    # A series overrules the pilots, so it must be plainly geometric.
    return bool(4 * logs < plain)


def series_with_zeros(samples: Samples) -> Iterator[tuple[str, float]]:
    """Yield each input that only its zeros keep from a log scale, with its next lowest value."""
    for name, column in zip(samples.inputs, samples.points.T, strict=True):
        if column.min() == 0 and _is_even_in_logarithms(above := column[column > 0]):
            yield name, float(above.min())


def _better_pilot(best: Pilot | None, other: Pilot, factor: float = _CLEARLY) -> Pilot:
    """Return `other` if its error is lower than that of `best` by this factor, or else `best`."""
    return other if best is None or factor * other.error < best.error else best


def _variables_to_flip(
    samples: Samples, inputs: list[str], outputs: list[str], pilot: Pilot
) -> Iterator[str]:
    """Return the variables whose scale matters most: those in use, with the widest ranges."""
    low, high = min_and_max(np.hstack([samples.points, samples.values]))
    used = np.r_[pilot.fit.V.any(axis=1), np.full(len(samples.outputs), 1 < len(outputs) <= 3)]
    spans = used * high / np.where(low > 0, low, np.inf)
    ratios = dict(zip(samples.inputs + samples.outputs, spans, strict=True))
    names = sorted(inputs + outputs, key=lambda name: -ratios[name])[:_FLIPS]
    return (name for name in names if ratios[name] > _LEAST_RATIO)


def validate_scales_option(scales: Any, source: Polynomial | Samples, method: str) -> Any:
    """Validate the option `scales`, and return None, "auto" or a mapping's "log" entries."""
    if scales is None:
        return None
    if isinstance(scales, str) and scales != "auto":
        raise InputError(
            f'scales must be "auto" or a mapping such as {{"speed": "log"}}, not {scales!r:.40}'
        )
    if not isinstance(scales, str):
        scales = validate_scales(scales, source.inputs, source.outputs)
    if scales and method == "cpd":
        raise InputError('method="cpd" works in the variables as they are; leave scales out')
    if scales and scales != "auto" and isinstance(source, Polynomial):
        raise InputError(
            "a polynomial is decoupled in its own variables; for log scales, pass "
            "unbraid.sample(polynomial, bounds)"
        )
    return scales


def to_user_units(result: Result, scales: Mapping[str, str], samples: Samples) -> Result:
    """Convert a result for log-scaled samples to one that takes and returns the user's units."""
    if not scales:
        return result
    model = ScaledModel(result.model, scales)
    trials = tuple(replace_fields(t, model=ScaledModel(t.model, scales)) for t in result.trials)
    ends: Array = exponentials(np.array(result.bounds), model.log_masks.inputs)
    # The way through the logarithm and back must not leave a sample outside.
    sampled = np.array(
        min_and_max(samples.points) if samples.input_bounds is None else samples.input_bounds
    )
    low, high = np.where(np.isclose(ends, sampled, rtol=1e-9, atol=0), sampled, ends)
    return replace_fields(
        result, model=model, trials=trials, _low=low, _high=high, n_coefficients=None
    )
