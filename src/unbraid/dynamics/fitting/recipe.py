"""Finds the lags, the rank and the shape of the branches, by the free run on held-out stretches."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from unbraid.dynamics.fitting.family import FULL, DynamicFamily
from unbraid.dynamics.fitting.free_run import FreeRun
from unbraid.dynamics.fitting.moves import FIRST_POLYNOMIAL, FIRST_SPLINE, Shape, shape_of
from unbraid.dynamics.fitting.seeds import one_step_model
from unbraid.dynamics.fitting.task import Task
from unbraid.errors import InputError
from unbraid.problem.definition import Request
from unbraid.search.driver import Stage, State, offer
from unbraid.search.stepwise import PATIENCE, backward_elimination, forward_selection, perturbation

# Structures are compared by models of this rank, on this many samples.
_PROBED_RANK, PROBED_ROWS = 2, 12_000


def recipe(
    tasks: Sequence[Task], linear: Callable[[Task], FreeRun], family: DynamicFamily, *, refine: bool
) -> Stage[FreeRun]:
    """Chooses among the `tasks`, simplest first, and grows branches on its `linear` model."""
    criterion, budget, request = family.criterion, family.context.budget, family.request
    with budget.limited(1 / 4):
        line = linear(tasks[_best_structure(tasks, linear, family, refine)].portion())
    if line.parameters > criterion.largest:
        raise InputError(f"max_parameters is below the {line.parameters} that the linear part has")
    yield (state := State.at(criterion, budget, line))
    if not refine:
        return (yield from _one_step_only(state, family))
    yield (state := state.offered(line := family.descended(line)))

    shapes = _first_shapes(request)
    patience = math.inf if request.rank else PATIENCE * (1 if request.tol is None else 2)
    for shape in shapes:
        if not criterion.sufficient(state.best):
            # Splines come last, and get the more work.
            with budget.limited(budget.left * (0.85 if shape is shapes[-1] else 0.35)):
                grow = partial(family.grow, first=shape)
                state = yield from forward_selection(state, grow, start=line, patience=patience)
    state = yield from _from_single_steps(state, family)
    state = yield from perturbation(state, family.perturb, margin=FULL[1])
    return (yield from backward_elimination(state, family.prune))


def _first_shapes(request: Request) -> list[Shape]:
    polynomial = Shape(request.degree + 1) if request.degree else FIRST_POLYNOMIAL
    splines = request.basis != "polynomial" and request.degree is None
    return [polynomial] * (request.basis != "spline") + [FIRST_SPLINE] * splines


def _best_structure(
    tasks: Sequence[Task], linear: Callable[[Task], FreeRun], family: DynamicFamily, refine: bool
) -> int:
    """Small nonlinear models compare the tasks, at least as far as the best for a linear model."""
    if len(tasks) == 1:
        return 0
    criterion, lines = family.criterion, [linear(task.portion(PROBED_ROWS)) for task in tasks]
    horizon = int(np.argmin([criterion.error(line) for line in lines]))
    if not refine:
        return horizon
    shape, errors = Shape((family.request.degree or 3) + 1), list[float]()
    for at, fit in enumerate(map(family.descended, lines)):
        if at and not family.has_room(fit, 1, shape):
            break
        for rank in range(1, _PROBED_RANK + 1):
            if family.has_room(fit, rank, shape) and not criterion.sufficient(fit):
                fit = family.larger(fit, shape, starts=2)
        if criterion.sufficient(fit):
            return at
        errors.append(criterion.error(fit))
        if at - int(np.argmin(errors)) >= PATIENCE and at >= horizon:
            break
    return int(np.argmin(errors))


def _from_single_steps(state: State[FreeRun], family: DynamicFamily) -> Stage[FreeRun]:
    """Offers the refined one-step fit: at a rank that was found, or one that was not reached."""
    best, wanted = state.best, family.request.rank
    rank = best.rank if wanted is None and family.coupled is None else wanted or 0
    shape = shape_of(best.model) if wanted is None else _first_shapes(family.request)[0]
    if shape is None or family.criterion.sufficient(best) or rank in (0, wanted and best.rank):
        return state
    with family.context.budget.extended():
        seeds = (
            family.seeds(best.setting, rank, shape) if family.has_room(best, rank, shape) else []
        )
        return (yield from offer(state, map(family.descended, seeds)))


def _one_step_only(state: State[FreeRun], family: DynamicFamily) -> Stage[FreeRun]:
    """The static solver's models as they are, which only their free runs choose among."""
    request, setting = family.request, state.best.setting
    degrees: list[int | None] = [2, 3, 5] * (request.basis != "spline")
    degrees = (
        [request.degree] if request.degree else degrees + [None] * (request.basis != "polynomial")
    )
    ranks = iter([request.rank]) if request.rank else itertools.count(1)

    def grow(_: FreeRun) -> Iterator[FreeRun]:
        if (rank := next(ranks, 0)) and rank <= family.criterion.most:
            models = (
                one_step_model(setting, rank, d, family.coupled, family.context) for d in degrees
            )
            yield from (FreeRun(setting, model) for model in models if model)

    return forward_selection(state, grow, patience=2 * PATIENCE)
