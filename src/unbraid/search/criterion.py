"""How a search tells the better of two fits, and when cancelling terms make a fit degenerate.

A best fit of a given rank need not exist. The optimiser then approaches a function of higher rank
by terms that grow and cancel, as in a CP decomposition at a border rank.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from unbraid.numerics.optimiser import ROUNDING_ERROR, Point

# Terms may be this many times larger than their sum. If the error is at rounding level, which a
# diverging fit never reaches, they may be larger by the second factor.
MAX_CANCELLATION, _CANCELLATION_AT_ROUNDING = 20.0, 1e3
# An error is at rounding level if it is within this factor of the rounding error.
ROUNDING_MARGIN = 20
# A degenerate fit is preferred to any other only if its error is this many times smaller.
DEGENERACY_PENALTY = 2.0
# Errors this close, relatively, come from the same minimum.
SAME_MINIMUM = 1e-3
# The significance level of a chi-square test: how often it rejects the true model by chance.
CHI_SQUARE_LEVEL = 1e-3


def is_at_rounding_level(error: float, largest_term: float, rounding: float) -> bool:
    """Return whether rounding explains a relative `error`.

    `rounding` is the relative precision of the data. `largest_term` is the size of the largest
    term relative to the data, and scales the rounding error of evaluating the model.
    """
    return bool(error <= ROUNDING_MARGIN * max(rounding, ROUNDING_ERROR * largest_term))


def cancellation_limit(error: float, largest_term: float, rounding: float) -> float:
    """Return the factor by which a term may exceed the sum of terms before a fit is degenerate."""
    return (
        _CANCELLATION_AT_ROUNDING
        if is_at_rounding_level(error, largest_term, rounding)
        else MAX_CANCELLATION
    )


class Candidate(Point, Protocol):
    """A point of the optimiser that also has a rank, a degree and a number of parameters."""

    @property
    def rank(self) -> int: ...

    @property
    def degree(self) -> int: ...

    @property
    def parameters(self) -> int: ...


F = TypeVar("F", bound=Candidate)


class FitSummary(NamedTuple, Generic[F]):
    """What a search remembers of a fit. Fits can be large, so `fit` rebuilds one on demand."""

    fit: Callable[[], F]
    loss: float
    degenerate: bool
    parameters: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Criterion(ABC, Generic[F]):
    """An order on fits, which says which of two is the better.

    `most` is the highest rank allowed. If the rank is `fixed`, a fit of lower rank is preferred
    only if it is sufficient.
    """

    most: float = math.inf
    fixed: bool = False

    @abstractmethod
    def is_sufficient(self, fit: F) -> bool:
        """Return whether the fit is so accurate that only a smaller one could be better."""

    @abstractmethod
    def degenerate(self, fit: F) -> bool:
        """Return whether the fit is degenerate, as when its terms are large and cancel."""

    def allowed(self, fit: F) -> bool:
        """Return whether the fit may be the answer. Other fits may still be steps on the way."""
        return fit.rank <= self.most

    def error(self, fit: F) -> float:
        """Return the score by which fits are compared: their error, or a penalised form of it."""
        return fit.error

    def loss(self, fit: F) -> float:
        """Return the error, multiplied by `DEGENERACY_PENALTY` if the fit is degenerate."""
        return self.error(fit) * (DEGENERACY_PENALTY if self.degenerate(fit) else 1.0)

    def gain(self, fit: F, other: F) -> float:
        """Return the log ratio of the `error` scores, positive if `fit` has the lower one."""
        error, other_error = self.error(fit), self.error(other)
        return (
            0.0
            if error == other_error
            else math.log(other_error or 1e-300) - math.log(error or 1e-300)
        )

    def is_better(self, fit: F, other: F, margin: float = 0.0) -> bool:
        """Return whether `fit` is better than `other`.

        Sufficient fits come first, by rising rank. If the rank is `fixed`, others go by falling
        rank. Then `loss` decides if just one is degenerate, and else the gain must exceed `margin`.
        """
        sufficient = self.is_sufficient(fit)
        if sufficient != self.is_sufficient(other):
            return sufficient
        if fit.rank != other.rank and (sufficient or self.fixed):
            return (fit.rank < other.rank) == sufficient
        if self.degenerate(fit) != self.degenerate(other):
            return self.loss(fit) < self.loss(other)
        return self.gain(fit, other) > margin

    def better_of(self, fit: F, challenger: F) -> F:
        """Return `challenger` if it is better than `fit`, and otherwise `fit`."""
        return challenger if self.is_better(challenger, fit) else fit

    def confirms(self, fit: F, best: F) -> bool:
        """Return whether a descent that ended in `fit` confirms `best` as the lowest minimum."""
        return math.isclose(self.error(fit), self.error(best), rel_tol=SAME_MINIMUM)

    def record(self, fit: F) -> FitSummary[F]:
        """Return the summary of a fit that a search keeps."""
        return FitSummary(self.stored(fit), self.loss(fit), self.degenerate(fit), fit.parameters)

    def stored(self, fit: F) -> Callable[[], F]:
        """Return a function that gives the fit back, and holds as little memory as it can."""
        return lambda: fit
