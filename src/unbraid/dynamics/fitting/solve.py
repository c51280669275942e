"""What every dynamic fit does: run the recipe, refit on everything, and conclude."""

import math
from dataclasses import dataclass, field, replace
from typing import get_args

from unbraid.dynamics import kernels
from unbraid.dynamics.fitting.conclusion import Wrap, build_dynamic_result
from unbraid.dynamics.fitting.criterion import HeldOutError
from unbraid.dynamics.fitting.family import DynamicFamily
from unbraid.dynamics.fitting.forecast_errors import stated_horizon
from unbraid.dynamics.fitting.recipe import recipe
from unbraid.dynamics.fitting.refit import refit_recipe, runs_of_earlier_model
from unbraid.dynamics.fitting.seeds import CoupledSystem
from unbraid.dynamics.fitting.structure import Method, Structure
from unbraid.dynamics.output_error.disturbances import with_centred_disturbances
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.result import DynamicResult
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.numerics.threads import one_thread
from unbraid.options import DynamicBasisName
from unbraid.problem import arguments
from unbraid.problem.definition import Request
from unbraid.progress import Bar, Listener, progress_listener
from unbraid.search.budget import Budget, Stop
from unbraid.search.context import Context
from unbraid.search.descent import descend
from unbraid.search.driver import State, drive

# The most steps and the least relative gain of the final descent; and its share of the budget.
_REFIT, _REFIT_SHARE = (40, 0.002), 0.1


@dataclass(frozen=True)
class Options:
    """The checked arguments of a dynamic fit."""

    request: Request
    max_parameters: float
    refine: bool
    seconds: float | None
    seed: int
    progress: Listener | Bar | bool | None
    share: float = 1.0  # of the limit on work
    method: Method = field(default_factory=Method)
    noise_model: bool | None = None  # as the user gave it; `method` says what one search does
    start: System | None = None  # an earlier model, which is refitted in place of a search


def validate_options(
    rank: int | None,
    degree: int | None,
    basis: str,
    tol: float | None,
    max_rank: int | None,
    max_parameters: int | None,
    refine: bool,
    max_time: float | None,
    seed: int,
    progress: Listener | Bar | bool | None,
) -> Options:
    """Check the user's arguments, and that numba is installed, and return them as `Options`."""
    arguments.require_choice(basis, "the basis of a dynamic model", get_args(DynamicBasisName))
    request, limit = arguments.build_request(rank, degree, basis, True, tol, max_rank), math.inf
    if degree == 1:
        raise InputError("degree must be at least 2, since the model has a linear term of its own")
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    seed = checks.whole_number(seed, "seed", 0)
    if max_parameters is not None:
        limit = checks.whole_number(max_parameters, "max_parameters", 1)
    kernels.require_compiler()
    return Options(request, limit, checks.validate_flag(refine, "refine"), seconds, seed, progress)


def with_method_options(
    asked: Options, feedthrough: object, noise_model: object, start: object, *sizes: object
) -> Options:
    """Return the options with these further ones checked. `sizes` are any order and lags given."""
    at_once, noise = (
        None if flag is None else checks.validate_flag(flag, name)
        for flag, name in ((feedthrough, "feedthrough"), (noise_model, "noise_model"))
    )
    if noise and not asked.refine:
        raise InputError("a noise model must be refined, so it cannot go with refine=False")
    asked = replace(asked, method=Method(feedthrough=at_once), noise_model=noise)
    if start is None:
        return asked
    start = start.model if isinstance(start, DynamicResult) else start
    if not isinstance(start, System):
        raise InputError(f"start must be a dynamic model, not {type(start).__name__}")
    if start.rank is None:
        raise InputError("start is a coupled model; use decouple_narx or decouple_state_space")
    request = asked.request
    limits = request.rank, request.degree, request.max_rank, *sizes
    if any(size is not None for size in limits) or asked.max_parameters < math.inf:
        raise InputError(
            "start keeps the size of the earlier model, so give no order, lags, rank, degree, "
            "max_rank or max_parameters with it"
        )
    if not asked.refine:
        raise InputError("start refines the earlier model, so it cannot go with refine=False")
    return replace(asked, start=start)


def solve(
    structure: Structure, wrap: Wrap, asked: Options, coupled: CoupledSystem | None = None
) -> tuple[DynamicResult, Stop | None]:
    """Return the result for the best model of this structure, and what stopped the search.

    `wrap` makes a system of a fitted function.
    """
    # One-step errors say little of a free run, so `tol` only picks among that search's trials.
    tol = asked.request.tol
    request = replace(asked.request, tol=None) if asked.method.noise_model else asked.request
    criterion = HeldOutError(
        most=request.most or math.inf,
        fixed=request.rank is not None and request.tol is None,
        tol=request.tol,
        max_parameters=asked.max_parameters,
        cross_validate=asked.refine and (coupled is None or coupled.measured),
    )
    with progress_listener(asked.progress) as listener, one_thread():
        budget = Budget(listener, asked.seconds).nested(asked.share)
        context = Context(budget, checks.seeded_generator(asked.seed))
        family = DynamicFamily(structure, criterion, request, coupled, context)
        if asked.start is None:
            stages = recipe(family, refine=asked.refine)
            starts = structure.linear_starts(budget)
        else:
            runs = runs_of_earlier_model(asked.start, structure.records, asked.method, budget)
            stages, starts = refit_recipe(family, runs), iter([runs])
        state = drive(stages, budget, lambda: State.at(criterion, budget, next(starts)[0]))
        horizon = stated_horizon(state.best)
        if tol and asked.method.noise_model:
            fits = (state.trials[rank].fit() for rank in sorted(state.trials))
            meeting = (fit for fit in fits if criterion.stated_errors(fit, horizon).max() <= tol)
            state = state.with_incumbent(next(meeting, state.best))
        final = state.best
        if asked.refine and budget.stop is None:
            with (
                budget.stoppable(),
                budget.extend_to_finish(),
                budget.limit_to(_REFIT_SHARE * asked.share),
            ):
                final = _refit_to_all_samples(final, family)
        final = with_centred_disturbances(final)
        result = build_dynamic_result(
            state, final, criterion, asked.request, wrap, coupled, horizon
        )
        return result, budget.stop


def _refit_to_all_samples(best: FreeRun, family: DynamicFamily) -> FreeRun:
    """Return the fit after a descent on held-out samples too, or before it if that is better."""
    fit = family.structure.recondition(best).on(best.task.with_all_samples)
    if not math.isfinite(fit.error):
        return best
    final = descend(fit, family.context.budget, *_REFIT)
    return min(fit, final, key=family.criterion.loss)
