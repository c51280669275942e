"""The method for samples: each step guards the search against one way in which tables mislead."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.functions.scales import apply_log_scales
from unbraid.problem.definition import Problem, Request
from unbraid.problem.grouping import detect_groups, group_by_drift
from unbraid.problem.holdout import from_samples
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.search.context import Context
from unbraid.static import recipe as static
from unbraid.static.noisy.recipe import ROUGH_SHARE, rough_approximation
from unbraid.static.solve import Recipe, solve, try_solve
from unbraid.tabular import scales
from unbraid.tabular.gradients import drop_faulty_jacobians, fit_checking_jacobians
from unbraid.tabular.levels import allow_for_few_levels
from unbraid.tabular.notes import notes_on_table
from unbraid.tabular.outliers import fit_without_outliers, with_outliers, with_zero_weight
from unbraid.verdict.notes.static import FewerFitAsWell
from unbraid.verdict.notes.status import OutOfWork
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status
from unbraid.wide import recipe as wide
from unbraid.wide.linear import linear_model


def fit_table(
    samples: Samples,
    problem: Problem,
    request: Request,
    scale_option: Mapping[str, str] | str | None,
    context: Context,
) -> Result:
    """Return the result for `samples`, whose split is `problem`."""
    logs = scale_option if isinstance(scale_option, Mapping) else {}
    scaled = from_samples(apply_log_scales(samples, logs), request) if logs else problem
    # The algebra of the wide fit tells a polynomial from its Jacobians at a fraction of the cost.
    rank, is_sloped = wide.wide_rank(scaled, request), scaled.fitted.jacobians is not None
    if (
        rank
        and is_sloped
        and (result := wide.fit_wide(scaled, request, rank, request.start, context))
    ):
        return scales.to_user_units(result, logs, samples)
    if not scale_option and (result := try_solve(problem, request, context, static.solve_directly)):
        return _at_least_linear(
            allow_for_few_levels(result, request.tol), problem, request, context
        )
    if rank and not is_sloped:
        result = wide.fit_wide(scaled, request, rank, request.start, context)
        assert result is not None
        return scales.to_user_units(result, logs, samples)
    result = _search_table(samples, problem, request, scale_option, context)
    return _at_least_linear(
        _with_full_rank(result, samples, request, context), problem, request, context
    )


def _with_full_rank(result: Result, samples: Samples, request: Request, context: Context) -> Result:
    """Return the result finished at the rank that was asked for, if the limit on work cut it."""
    is_cut = any(isinstance(note, OutOfWork) for note in result.typed_notes)
    is_open = is_cut and result.status is not Status.EXACT and not context.budget.stop
    if not (request.rank and is_open and wide.is_suitable(samples, request)):
        return result
    is_short = result.model.rank < request.rank
    logs, start = result.model.scales, result.model.unscaled
    problem = from_samples(apply_log_scales(rows_behind(result, samples), logs), request)
    larger = wide.fit_wide(problem, request, request.rank, start, context)
    # The wide fit has no standard errors, so at the same rank it must at least halve the error.
    if larger is not None and larger.error.mean() < result.error.mean() / (1 if is_short else 2):
        return with_outliers(scales.to_user_units(larger, logs, samples), result.outliers)
    if is_short:
        return with_notes(result, FewerFitAsWell(request.rank, result.model.rank))
    return result


def _at_least_linear(
    result: Result, problem: Problem, request: Request, context: Context
) -> Result:
    """Return the linear fit in place of a result that was stopped before it had any branch."""
    if context.budget.stop is None or result.model.rank or result.model.linear is not None:
        return result
    plane = wide.result_of(linear_model(problem.fitted, request.most), problem, request)
    return plane if plane.error.mean() < result.error.mean() else result


def _search_table(
    samples: Samples,
    problem: Problem,
    request: Request,
    scale_option: Mapping[str, str] | str | None,
    context: Context,
) -> Result:
    """Return the result of the search, with any groups of rows held out and outliers left out."""
    rows = detect_groups(samples)
    result = _search_without_outliers(
        rows, problem if rows is samples else None, request, scale_option, context
    )
    may_drift = result.error.max() > LOOSEST_EXACT and context.budget.stop is None
    if may_drift and (stretches := _group_if_drifting(result, rows)) is not rows:
        again = _search_without_outliers(stretches, None, request, scale_option, context)
        result = result if context.budget.stop else again
    return allow_for_few_levels(
        with_notes(result, *notes_on_table(result, scale_option)), request.tol
    )


def rows_behind(result: Result, samples: Samples) -> Samples:
    """Return the samples as `fit_table` came to use them: grouped, and without what was faulty."""
    rows = detect_groups(samples)
    if result.provenance.samples[0].grouping and not rows.grouping:
        rows = _group_if_drifting(result, rows)
    rows = with_zero_weight(rows, np.isin(np.arange(len(rows)), result.outliers))
    return drop_faulty_jacobians(rows, result)


def _group_if_drifting(result: Result, samples: Samples) -> Samples:
    """Return the samples in stretches, if the residuals of this result drift along the rows."""
    inner = apply_log_scales(replace_fields(samples, jacobians=None), result.model.scales)
    return group_by_drift(samples, inner.values - result.model.unscaled.values_at(inner.points))


def _search_without_outliers(
    samples: Samples,
    problem: Problem | None,
    request: Request,
    scale_option: Mapping[str, str] | str | None,
    context: Context,
) -> Result:
    """Return the result without any outliers. `problem` is the samples' split, if that is made."""

    def fit(rows: Samples, thorough: bool) -> Result:
        """Return the result of a full search on these rows."""
        asked = replace(request, thorough=thorough)
        if not scale_option and rows is samples and problem is not None:
            return fit_checking_jacobians(samples, problem, asked, context, static.solve_by_search)
        return _search_on_scales(rows, asked, scale_option, context, static.recipe)

    def rough_fit(rows: Samples, like: Result) -> Result:
        """Return a rough fit to these rows, on the scales of `like` and starting from it."""
        logs = like.model.scales
        inner = apply_log_scales(drop_faulty_jacobians(rows, like), logs)
        method = partial(rough_approximation, like=like.model.unscaled)
        split = from_samples(inner, request)
        # Only its residuals matter, so it needs no points to check it.
        whole = replace(split, fitted=split.all_samples, bulk=None)
        rough = solve(whole, request, context.nested(ROUGH_SHARE), method, refit=False)
        return scales.to_user_units(rough, logs, rows)

    enough = partial(from_samples, request=request)
    return fit_without_outliers(samples, fit, rough_fit, context.budget, enough)


def _search_on_scales(
    samples: Samples,
    request: Request,
    scale_option: Mapping[str, str] | str | None,
    context: Context,
    method: Recipe,
) -> Result:
    """Search on the given scales, or on the best ones, and return a result in the user's units."""
    logs, pilot = scale_option or {}, None
    if isinstance(logs, str):
        logs, pilot = scales.choose_scales(samples, request, context)
    inner = apply_log_scales(samples, logs)
    results = []
    if pilot is None or context.budget.stop is None:
        problem = from_samples(inner, request)
        results.append(fit_checking_jacobians(inner, problem, request, context, method))
    if pilot is not None and context.budget.stop is not None:
        results.append(pilot.result(context))
    return scales.to_user_units(min(results, key=lambda r: r.error.max()), logs, samples)
