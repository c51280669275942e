"""Finds the order, the rank and the branches' shapes, by the free run on held-out stretches."""

import bisect
import itertools
import math
from collections.abc import Generator, Iterator
from functools import cmp_to_key

from unbraid.dynamics.fitting.criterion import FEWEST, advantage
from unbraid.dynamics.fitting.family import FULL, TRIAL, DynamicFamily
from unbraid.dynamics.fitting.seeds import one_step_model
from unbraid.dynamics.fitting.structure import STEEP
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.errors import InputError
from unbraid.search.criterion import HANDICAP
from unbraid.search.driver import Stage, State, offer
from unbraid.search.stepwise import PATIENCE, backward_elimination, forward_selection, perturbation

# Shares of the budget: for linear models, unless they still gain steeply; and for all growth.
_LINEAR, GROWTH = 0.25, 0.8
# Once there is a sound model, nothing is begun past the first share on the mere chance that it
# gains, and what was begun ends at the second.
_EXPLORING = 0.3, 0.45
_ATTEMPTS = 8
# Attempts agree if their scores are this close, relatively.
_AGREED = 0.03


def recipe(family: DynamicFamily, *, refine: bool) -> Stage[FreeRun]:
    """Fits linear models of rising order, grows branches on the best few, and prunes the winner."""
    criterion, budget = family.criterion, family.context.budget
    whole = budget.left
    with budget.limited(GROWTH * whole):
        state, lines = yield from _linear_models(family, refine)
    if not refine:
        return (yield from _one_step_only(state, family))
    with budget.limited(budget.left - (1 - GROWTH) * whole):
        if not criterion.sufficient(state.best):
            state = yield from _attempts(state, lines, family)
        state = yield from perturbation(
            state, family.perturb, margin=FULL[1], share=_chances(family)[0]
        )
    state = yield from _from_single_steps(state, family)
    return (yield from backward_elimination(state, family.prune))


def _linear_models(
    family: DynamicFamily, refine: bool
) -> Generator[State[FreeRun], None, tuple[State[FreeRun], list[FreeRun]]]:
    """Models without branches, until several orders in a row gain nothing."""
    criterion, budget = family.criterion, family.context.budget
    state, lines, idle = None, list[FreeRun](), 0
    for starts in family.structure.lines(budget):
        if not (allowed := [start for start in starts if criterion.allowed(start)]):
            if state is None:
                least = starts[0].parameters
                raise InputError(f"max_parameters is below the {least} that the linear part has")
            break
        yield (state := state or State.at(criterion, budget, allowed[0]))
        new = list[FreeRun]()
        for line in (
            fit for start in allowed for fit in (family.lines(start) if refine else [start])
        ):
            # A dead time cannot be undone later, so it must gain clearly.
            new += [line] * all(advantage(line, other) > TRIAL[1] for other in _alike(new, line))
        state = yield from offer(state, [_ranked(new)[0]])
        gained = (
            all(advantage(line, old) > FULL[1] for old in _alike(lines, line)) for line in new
        )
        steep = not lines or advantage(_ranked(new)[0], _ranked(lines)[0]) > STEEP
        idle, lines = 0 if any(gained) else idle + 1, lines + new
        spent = budget.exhausted or (budget.used > _LINEAR and not steep)
        if idle > PATIENCE or spent or criterion.sufficient(state.best):
            break
    assert state is not None
    return state, lines


def _ranked(fits: list[FreeRun]) -> list[FreeRun]:
    def order(a: FreeRun, b: FreeRun) -> int:
        return 1 if advantage(a, b) < 0 else -1

    return sorted(fits, key=cmp_to_key(order))


def _alike(fits: list[FreeRun], fit: FreeRun) -> list[FreeRun]:
    """Those that are prewhitened if the fit is, and plain if it is plain."""
    return [other for other in fits if other.prewhitened == fit.prewhitened]


def _beginnings(lines: list[FreeRun], family: DynamicFamily) -> Iterator[FreeRun]:
    """The best linear models in turn. If their errors are correlated, every other is prewhitened.

    A prewhitened one comes first where the plain errors are too smooth to fit by.
    """
    plain = _promising([line for line in lines if not line.prewhitened], family)
    white = _promising([line for line in lines if line.prewhitened], family)
    correlated, smooth = (plain[0].independent < N for N in (plain[0].task.equations / 2, FEWEST))
    for k in itertools.count():
        line = plain[k % len(plain)]
        if smooth and white:
            yield white[k % len(white)]
        yield line
        if correlated and not smooth:
            yield family.descended(line.reweighted())


def _promising(lines: list[FreeRun], family: DynamicFamily) -> list[FreeRun]:
    """Those that are not far behind when held out. The smallest that fits about as well leads.

    Then the smallest and the best take turns, since a linear model spends orders on what a branch
    would do. Prewhitened errors favour orders that only follow fine detail, and settle no lead.
    """
    if not lines:
        return []
    loss = family.criterion.loss
    best = min(lines, key=loss)
    ranked = _ranked([line for line in lines if loss(line) <= HANDICAP * loss(best)])
    close = [line for line in ranked if line.prewhitened or advantage(ranked[0], line) <= TRIAL[1]]
    by_size = sorted(ranked, key=lambda line: line.parameters)
    lead = next(line for line in by_size if line in (best, *close))
    return list(dict.fromkeys([lead, *itertools.chain(*zip(by_size, ranked, strict=True))]))


def _attempts(state: State[FreeRun], lines: list[FreeRun], family: DynamicFamily) -> Stage[FreeRun]:
    """Forward selections from the best linear models, until two agree on sound branches."""
    criterion, request, budget = family.criterion, family.request, family.context.budget
    patience = math.inf if request.rank else PATIENCE * (1 if request.tol is None else 2)
    losses, (begun, ended) = list[float](), _chances(family)
    for line in itertools.islice(_beginnings(lines, family), _ATTEMPTS):
        found = [line]

        def grow(fit: FreeRun, found: list[FreeRun] = found) -> Iterator[FreeRun]:
            for larger in family.grow(fit):
                found[0] = criterion.preferred(found[0], larger)
                yield larger
                if criterion.loss(larger) > HANDICAP**2 * criterion.loss(found[0]):
                    return  # It runs astray from fresh starts, and is not worth adjusting.

        state = yield from forward_selection(
            state,
            grow,
            start=line,
            patience=patience,
            margin=FULL[1],
            share=begun,
            until=lambda _: losses and budget.used > ended,
        )
        if found[0].rank and not criterion.brittle(found[0]):
            bisect.insort(losses, criterion.loss(found[0]))
        agreed = len(losses) > 1 and losses[1] <= (1 + _AGREED) * losses[0]
        spent = budget.exhausted or (losses and budget.used > begun)
        if agreed or spent or criterion.sufficient(state.best):
            break
    return state


def _chances(family: DynamicFamily) -> tuple[float, float]:
    """The shares for exploring. A search for a given rank or error may take the whole budget."""
    return _EXPLORING if family.request.unaided else (math.inf, math.inf)


def _from_single_steps(state: State[FreeRun], family: DynamicFamily) -> Stage[FreeRun]:
    """Offers the refined one-step fit at a rank that was asked for and not reached."""
    best, rank = state.best, family.request.rank
    if not rank or rank == best.rank or family.criterion.sufficient(best):
        return state
    with family.context.budget.extended():
        seeds = family.seeds(best, rank) if family.has_room(best, rank, family.first_shape) else []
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
