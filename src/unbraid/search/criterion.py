"""How a search tells the better of two fits, and when cancelling terms make a fit degenerate.

A best fit of a given rank need not exist. The optimiser then approaches a function of higher rank
by terms that grow and cancel, as in a CP decomposition at a border rank.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from unbraid.numerics.optimiser import ROUNDING, Point

# Terms may be this many times larger than their sum. If the error is no more than some roundings,
# which a diverging fit never reaches, they may be larger by the second factor.
CANCELLATION, _CANCELLATION_AT_ROUNDING = 20.0, 1e3
ROUNDINGS = 20
# An unsound fit is preferred to a sound one only if its error is this many times smaller.
HANDICAP = 2.0
# Errors this close, relatively, come from the same minimum.
SAME_MINIMUM = 1e-3


def at_rounding(error: float, largest: float, rounding: float) -> bool:
    """Whether the data's `rounding`, or that of the `largest` term, explains a relative error."""
    return bool(error <= ROUNDINGS * max(rounding, ROUNDING * largest))


def cancellation_limit(error: float, largest: float, rounding: float) -> float:
    """The factor by which a term may exceed its sum with others, in a fit that is sound."""
    return _CANCELLATION_AT_ROUNDING if at_rounding(error, largest, rounding) else CANCELLATION


class Candidate(Point, Protocol):
    """A point of the optimiser that has a size: so many parts, of so high a degree."""

    @property
    def rank(self) -> int: ...

    @property
    def degree(self) -> int: ...

    @property
    def parameters(self) -> int: ...


F = TypeVar("F", bound=Candidate)


class FitSummary(NamedTuple, Generic[F]):
    """What a search remembers of a fit. `fit` makes it again, since fits can be large."""

    fit: Callable[[], F]
    loss: float
    degenerate: bool
    parameters: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Criterion(ABC, Generic[F]):
    """An order on fits. `most` limits the rank; if it is `fixed`, a lower one must suffice."""

    most: float = math.inf
    fixed: bool = False

    @abstractmethod
    def sufficient(self, fit: F) -> bool:
        """Whether the fit is so accurate that only a smaller one could be better."""

    @abstractmethod
    def degenerate(self, fit: F) -> bool: ...

    def allowed(self, fit: F) -> bool:
        """Whether the fit may be the answer. Others may still be steps on the way."""
        return fit.rank <= self.most

    def error(self, fit: F) -> float:
        """A measure of misfit in which any two fits can be compared."""
        return fit.error

    def loss(self, fit: F) -> float:
        """The error, with a handicap for degeneracy."""
        return self.error(fit) * (HANDICAP if self.degenerate(fit) else 1.0)

    def gain(self, fit: F, other: F) -> float:
        """By how much `fit` is the better of two sound fits: the log of their errors' ratio."""
        own, others = self.error(fit), self.error(other)
        return 0.0 if own == others else math.log(others or 1e-300) - math.log(own or 1e-300)

    def better(self, fit: F, other: F, margin: float = 0.0) -> bool:
        """Sufficient fits come first, by rank. Between the rest, the gain must exceed `margin`."""
        sufficient = self.sufficient(fit)
        if sufficient != self.sufficient(other):
            return sufficient
        if fit.rank != other.rank and (sufficient or self.fixed):
            return (fit.rank < other.rank) == sufficient
        if self.degenerate(fit) != self.degenerate(other):
            return self.loss(fit) < self.loss(other)
        return self.gain(fit, other) > margin

    def preferred(self, fit: F, challenger: F) -> F:
        return challenger if self.better(challenger, fit) else fit

    def agrees(self, fit: F, best: F) -> bool:
        """Whether a descent that ended in `fit` is evidence that none ends lower than `best`."""
        return math.isclose(self.error(fit), self.error(best), rel_tol=SAME_MINIMUM)

    def record(self, fit: F) -> FitSummary[F]:
        return FitSummary(self.stored(fit), self.loss(fit), self.degenerate(fit), fit.parameters)

    def stored(self, fit: F) -> Callable[[], F]:
        """A function that gives the fit back, and holds as little memory as it can."""
        return lambda: fit
