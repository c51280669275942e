"""The vocabulary of a verdict: statuses, kinds of uniqueness, and the trials at each rank."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, Protocol, TypeVar

from unbraid.functions.frozen import Frozen
from unbraid.functions.text import format_count
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array

# A sentence names no more branches, outputs or columns than this.
MOST_NAMED = 8
# A model's relative error below this is only rounding, and its digits differ from seed to seed.
ERROR_FLOOR = 1e-12


class Status(StrEnum):
    """How far the model can be trusted.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("f = (a + 2*b)^3"))
    >>> result.status == unbraid.Status.EXACT == "exact"
    True
    """

    EXACT = "exact"
    """The model agrees with the function, up to rounding, at held-out points."""

    APPROXIMATE = "approximate"
    """The model is the best found, with the stated `error`. A higher rank or degree may help."""

    DEGENERATE = "degenerate"
    """The branches are large and cancel, so they mean nothing singly. Allow more branches."""

    MISSED = "missed"
    """The model is the best found, but its error is above `tol`. Loosen `tol` or the limits."""

    STOPPED = "stopped"
    """The model is the best found before `max_time` or Ctrl-C ended the work. Allow more time."""


class Uniqueness(StrEnum):
    """Whether other factors, with as many branches, give the same function as the model.

    >>> print(unbraid.decouple(unbraid.Polynomial.parse("f = x*y")).uniqueness)
    not unique
    """

    UNIQUE = "unique"
    """A theorem proves the factors unique, apart from order, scale and the branches' constants."""

    LOCALLY_UNIQUE = "locally unique"
    """No nearby V and W give the function. Distant ones may, and some coefficients may be free."""

    NOT_UNIQUE = "not unique"
    """Some columns of V or W can turn while the function stays the same."""

    UNKNOWN = "unknown"
    """The model is degenerate or stopped, too large to examine, or too near the borderline."""


@dataclass(frozen=True)
class Freedom:
    """What the function leaves free, apart from order, scale and the branches' constants.

    >>> unbraid.decouple(unbraid.Polynomial.parse("f = x^3 + y*z")).freedom
    Freedom(directions=1, branches=(1, 2), coefficients=0, powers=())
    """

    directions: int = 0
    """The number of independent ways in which columns of V or W can turn."""

    branches: tuple[int, ...] = ()
    """The indices of the branches whose columns can turn."""

    coefficients: int = 0
    """The number of independent ways in which coefficients can change while V and W stay."""

    powers: tuple[int, ...] = ()
    """The powers of x that the free coefficients multiply."""


class _HasRank(Protocol):
    @property
    def rank(self) -> int | None: ...

    @property
    def n_parameters(self) -> int: ...


M = TypeVar("M", bound=_HasRank)


class Attempt(Frozen, Generic[M]):
    """The best static or dynamic model found at one rank, with its status and its error."""

    _fields = ("model", "status", "error")
    model: M
    status: Status
    error: Array

    def __init__(self, *, model: M, status: Status, error: Array) -> None:
        self._set(model=model, status=status, error=error)

    @property
    def rank(self) -> int:
        """Return the number of branches."""
        return self.model.rank or 0

    @property
    def n_parameters(self) -> int:
        """Return the number of the model's parameters."""
        return self.model.n_parameters

    def __repr__(self) -> str:
        return f"<Trial: {outline(self.status, self.rank, self.error)}>"


class Trial(Attempt[Model]):
    """The best model found at one rank, with its status and its error (n,).

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("f = (a + 2*b)^3"))
    >>> result.trials[-1]
    <Trial: exact, 1 branch, error ...>
    """


def outline(status: Status, rank: int, error: Array, noun: str = "branch") -> str:
    """Return the status, the rank and the worst error in a few words, for a repr."""
    return f"{status}, {format_count(rank, noun)}, error {error.max():.1e}"
