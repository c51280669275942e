"""The method for wide problems: when it is used, how it starts, and the result that it gives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, has_gaps
from unbraid.model.canonical import canonical_form
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, rms
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.search.context import Context
from unbraid.verdict.assess import assess
from unbraid.verdict.doubts import notes_on_inputs
from unbraid.verdict.facts import evidence_of
from unbraid.verdict.notes.static import FewerFitAsWell, FittedAsWide
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.tails import error_beyond_knots
from unbraid.verdict.terms import Trial
from unbraid.wide import starts
from unbraid.wide.descent import GAIN, Descent
from unbraid.wide.fit import WideFit
from unbraid.wide.linear import linear_model
from unbraid.wide.rows import Whitening, WideRows

# A layer is wide if it has this many branches, and this many entries in V and W. Its data must have
# so many equations for each unknown, since the fit has no priors that could leave out inputs.
_LEAST_RANK, _LEAST_ENTRIES, _EQUATIONS = 12, 1000, 3
# The outputs span just so many components if the next is smaller by this factor.
_GAP = 5.0
# Margins serve rare points, which the held-out rows may lack, so they may cost this factor.
_MARGIN_COST = 1.05


def is_suitable(samples: Samples, request: Request) -> bool:
    """Return whether splines without a linear term may be fitted, with one weight for each row."""
    has_one_weight = samples.weights is None or samples.weights.size == len(samples)
    is_spline = request.basis in ("auto", "spline") and request.degree is None
    return has_one_weight and is_spline and not request.linear


def _is_wide(problem: Problem, rank: int) -> bool:
    samples = problem.fitted
    (N, m), n = samples.points.shape, len(samples.outputs)
    rows = N * (1 + m if _usable_jacobians(samples) else 1)
    has_data = rows * min(n, rank) >= _EQUATIONS * rank * (m + min(n, rank) + starts.FINE_PIECES)
    return rank >= _LEAST_RANK and rank * (m + n) >= _LEAST_ENTRIES and has_data


def _usable_jacobians(samples: Samples) -> bool:
    return samples.jacobians is not None and not has_gaps(samples)


def _spanned_components(frame: Whitening) -> int | None:
    """Return how many components the outputs clearly span, if that is fewer than all."""
    sizes = (
        frame.sizes
        if len(frame.sizes) == len(frame.level)
        else np.r_[frame.sizes, 1e-7 * frame.sizes[:1]]
    )
    gaps = sizes[:-1] / sizes[1:]
    return int(gaps.argmax()) + 1 if len(gaps) and gaps.max() > _GAP else None


def wide_rank(problem: Problem, request: Request) -> int | None:
    """Return the rank at which to fit a wide problem, or None if the problem is not wide.

    Without a given rank, the outputs must clearly span a subspace, whose size is then the rank.
    """
    samples, rank = problem.fitted, request.rank
    if not is_suitable(samples, request):
        return None
    if request.is_open_ended and min(len(samples.inputs), len(samples.outputs)) >= _LEAST_RANK:
        rank = _spanned_components(Whitening.of(samples, problem.spread))
        rank = rank and min(rank, request.max_rank or rank)
    return rank if rank and _is_wide(problem, rank) else None


def fit_wide(
    problem: Problem, request: Request, rank: int, start: Model | None, context: Context
) -> Result | None:
    """Return the result with at most this rank, or None if the function is an exact polynomial."""
    samples, budget, rng = problem.fitted, context.budget, context.rng
    model = linear_model(samples, rank)
    budget.report(model.rank, 1, error := float(rms(validation.held_out_error(model, problem))))
    frame = Whitening.of(samples, problem.spread)
    spanned = _spanned_components(frame)
    frame = frame.leading(rank if spanned and spanned <= rank else 2 * rank)
    held = WideRows.of(problem.held_out, frame, None)
    whole = np.sum(((problem.held_out.values - frame.level) / frame.spread * held.roots) ** 2)
    outside, size = max(whole - np.sum(held.Y**2), 0), problem.held_out.values.size

    def judge(fit: WideFit) -> float:
        misses = held.Y - held.roots * fit.predict(held.X)
        return float(np.nan_to_num(np.sqrt((outside + np.sum(misses**2)) / size), nan=np.inf))

    # Beyond a clear subspace there is only noise, which is as strong within it.
    noisy = len(frame.level) / max(len(frame.level) - len(frame.sizes), 1) if spanned else 1
    descent = Descent(judge, float(np.sqrt(noisy * outside / size)), rng)
    with budget.stoppable(), np.errstate(all="ignore"):
        rows = WideRows.of(samples, frame, rng if _usable_jacobians(samples) else None)
        first = min(rank, spanned or rank)
        sloped = samples if _usable_jacobians(samples) else problem.few_jacobians
        if start is not None and start.rank:
            fit = starts.from_model(start, rows, frame, budget)
        elif sloped is not None and first <= min(len(samples.inputs), len(frame.sizes)):
            V, W = starts.algebraic_factors(sloped, frame, first, rng)
            G = starts.branch_values(rows, W)
            if sloped is samples and starts.are_polynomials(rows.X[: len(G)] @ V, G):
                return None
            fit = starts.through_values(rows, V, G, budget)
        else:
            fit = starts.at_random(rows, first, budget, rng)
        descent.run(fit, is_guess=start is None)
        fewer, least = descent.best or fit, descent.error
        if (have := fewer.V.shape[1]) < rank and not descent.is_enough(fewer, least):
            descent.run(
                starts.with_new_branches(fewer, np.arange(have), rank - have, rng), is_guess=True
            )
            if descent.error > (1 - GAIN) * least:
                descent.best, descent.error = fewer, least
    if descent.best is not None and descent.error < error:
        model = _model_of(_with_margins(descent.best, judge), frame, samples)
    result = with_notes(result_of(model, problem, request), FittedAsWide())
    if request.rank and model.rank < request.rank and budget.stop is None:
        result = with_notes(result, FewerFitAsWell(request.rank, model.rank))
    return result


def _with_margins(fit: WideFit, judge: Callable[[WideFit], float]) -> WideFit:
    """Return the fit with its curves carried on beyond the points, unless that is worse."""
    values = fit.table.values[: fit.rows.n_values]
    with np.errstate(all="ignore"):
        wider = starts.through_values(fit.rows, fit.V, values, fit.budget, fit.splines.pieces)
        return wider if judge(wider) <= _MARGIN_COST * judge(fit) else fit


def _model_of(fit: WideFit, frame: Whitening, samples: Samples) -> Model:
    """Return the fit as a model in the user's units."""
    V, mixing = frame.input_map @ fit.V, fit.mixing @ frame.components.T * frame.spread
    shifts: Array = frame.mean @ V
    splines = fit.splines._replace(low=fit.splines.low + shifts, high=fit.splines.high + shifts)
    named = partial(Model, inputs=samples.inputs, outputs=samples.outputs)
    return named(V, mixing[:-1].T, splines.branches(), offset=frame.level + mixing[-1])


def result_of(model: Model, problem: Problem, request: Request) -> Result:
    """Return the result for a model of `problem.fitted`, without the diagnosis of its factors."""
    model = canonical_form(model)
    ranges = {"bounds": np.array(problem.bounds), "spans": problem.argument_range(model.V)}
    model = replace_fields(model, **ranges)
    verdict = assess(model, problem, tol=request.tol, at_least_own_error=True)
    notes = [*verdict.notes, *notes_on_inputs(problem)]
    error = np.hypot(verdict.error, error_beyond_knots(model, problem))
    result = Result(
        model=model, status=verdict.status, error=error, bounds=problem.bounds, notes=notes
    )
    evidence = replace(
        evidence_of(problem, verdict),
        from_samples=True,
        with_jacobians=problem.fitted.jacobians is not None,
        tol=request.tol,
    )
    trial = Trial(model=model, status=verdict.apart_from_tol, error=error)
    return replace_fields(
        result, trials=(trial,), lower_bound=min(model.rank, 1), provenance=evidence
    )
