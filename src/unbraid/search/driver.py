"""The state of a search, and the one loop that runs it.

A stage is a generator. It takes a frozen state, yields a new one whenever it has a fit to offer,
and returns the last. A recipe is a stage that runs others in turn:

    state = yield from forward_selection(state, family.grow)
    state = yield from backward_elimination(state, family.prune)

The driver keeps the latest state, so a search that is stopped anywhere has an answer.
"""

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from unbraid.numerics.cache import reuse_freed_memory
from unbraid.search.budget import Budget
from unbraid.search.criterion import Criterion, F, FitSummary


@dataclass(frozen=True)
class State(Generic[F]):
    """The incumbent `best`, and in `trials` the fit with the lowest loss at each rank.

    For as long as there are no `trials`, `best` is only a fallback, which any offer replaces.
    """

    criterion: Criterion[F]
    budget: Budget
    best: F
    trials: Mapping[int, FitSummary[F]] = field(default_factory=dict)

    @classmethod
    def at(cls, criterion: Criterion[F], budget: Budget, fit: F) -> "State[F]":
        """Return a state with `fit` as its incumbent, which later offers must beat."""
        return cls(criterion, budget, fit, {fit.rank: criterion.record(fit)})

    def after_offer(self, fit: F) -> "State[F]":
        """Return the state after an offer: an allowed fit is recorded, and wins if it is better."""
        if not self.criterion.allowed(fit):
            return self
        best = self.criterion.better_of(self.best, fit) if self.trials else fit
        return State(self.criterion, self.budget, best, self._trials_with(fit))

    def with_incumbent(self, fit: F) -> "State[F]":
        """Return the state with `fit` as the incumbent, whatever the criterion says of it."""
        return State(self.criterion, self.budget, fit, self._trials_with(fit))

    def with_criterion(self, criterion: Criterion[F]) -> "State[F]":
        """Return the state with another criterion for later offers."""
        return replace(self, criterion=criterion)

    def _trials_with(self, fit: F) -> Mapping[int, FitSummary[F]]:
        """Return the trials, with `fit` recorded if it has the lowest loss at its rank."""
        previous = self.trials.get(fit.rank)
        if previous is not None and previous.loss <= self.criterion.loss(fit):
            return self.trials
        return {**self.trials, fit.rank: self.criterion.record(fit)}


Stage = Generator[State[F], None, State[F]]
# A stage that returns None if it finds that it does not apply.
Attempt = Generator[State[F], None, State[F] | None]
End = TypeVar("End")


def drive(
    recipe: Generator[State[F], None, End],
    budget: Budget,
    fallback: Callable[[], State[F]],
    salvage: Callable[[F], F] = lambda iterate: iterate,
) -> End | State[F]:
    """Run a recipe to its end, or until `max_time` or Ctrl-C stops it.

    After a stop, the latest state is returned, or `fallback()` if the recipe yielded none. The
    iterate of the interrupted descent is first offered to it, once `salvage` has turned that into
    an allowed fit.
    """
    state = None
    reuse_freed_memory()
    with budget.watching() as underway, budget.stoppable():
        try:
            while True:
                state = next(recipe)
        except StopIteration as end:
            return end.value
        finally:
            recipe.close()
    state = state or fallback()
    return state.after_offer(salvage(underway[0])) if underway else state


def offer(state: State[F], fits: Iterable[F]) -> Stage[F]:
    """Offer each of `fits` to the state, and yield the state after each offer."""
    for fit in fits:
        yield (state := state.after_offer(fit))
    return state


def run_tentatively(stage: Stage[F]) -> State[F]:
    """Run a stage and return its last state. If it is stopped, none of its states is the answer."""
    try:
        while True:
            next(stage)
    except StopIteration as end:
        return end.value
