"""What a result knows, apart from how it is shown."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from unbraid.functions.checks import read_only
from unbraid.functions.frozen import Frozen
from unbraid.functions.samples import Samples
from unbraid.model.model import Model
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array
from unbraid.search.budget import Stop
from unbraid.verdict.diagnosis import Diagnosis
from unbraid.verdict.terms import Freedom, Status, Trial, Uniqueness
from unbraid.verdict.uncertainty import Uncertainty


@dataclass(frozen=True)
class Evidence:
    """What the verdict needs later from the run."""

    points: Array | None = field(default=None, compare=False)  # some of the fitted ones
    # For pictures: the fitted and the held-out samples, whose values lack `constant`.
    samples: tuple[Samples, ...] = field(default=(), compare=False)
    constant: Array | float = field(default=0.0, compare=False)
    rational: Rational | None = field(default=None, compare=False)
    from_samples: bool = False
    within_noise: bool = False  # whether the error is only that of the source's coefficients
    unchecked_jacobians: bool = False  # whether they may disagree with the values
    warning: str | None = None  # that they do
    stop: Stop | None = None
    otherwise: Status | None = None  # what a stopped model would be called if the work had ended


class Facts(Frozen):
    _fields: ClassVar[tuple[str, ...]] = (
        *("model", "status", "error", "_low", "_high", "notes"),
        *("lower_bound", "n_coefficients", "trials", "uncertainty", "_evidence"),
    )
    model: Model
    status: Status
    error: Array
    notes: tuple[str, ...]
    lower_bound: int = 0
    n_coefficients: int | None = None
    trials: tuple[Trial, ...] = ()
    uncertainty: Uncertainty | None = None
    _evidence: Evidence = Evidence()
    _low: Array
    _high: Array

    def __init__(
        self,
        *,
        model: Model,
        status: Status,
        error: Array,
        bounds: tuple[Array, Array],
        notes: tuple[str, ...],
    ) -> None:
        low, high = bounds
        self._set(model=model, status=status, error=error, _low=low, _high=high, notes=notes)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._low, self._high

    @property
    def proved(self) -> bool:
        """Whether the model, in whole numbers and fractions, was proved equal to the polynomial."""
        return self._evidence.rational is not None

    @property
    def uniqueness(self) -> Uniqueness:
        if self._diagnosis is not None and self._sound:
            return self._diagnosis.uniqueness
        return Uniqueness.UNIQUE if self._sound and not self.model.rank else Uniqueness.UNKNOWN

    @property
    def freedom(self) -> Freedom | None:
        """What the function leaves free; None if the uniqueness is unknown."""
        if self.uniqueness is Uniqueness.UNKNOWN:
            return None
        return Freedom() if self._diagnosis is None else self._diagnosis.freedom

    @property
    def condition(self) -> Array:
        """(r,): the most that a relative change in the function is magnified in each branch's term.

        It is infinite for a branch that can turn freely, and NaN if it could not be computed.
        """
        if self._diagnosis is None:
            return np.full(self.model.rank, np.nan)
        return read_only(self._diagnosis.condition)

    @property
    def kruskal_ranks(self) -> dict[str, tuple[int, int]]:
        """Lower and upper bounds for V, W and the slopes H. They meet unless the work ran out."""
        if self._diagnosis is None:
            return dict.fromkeys("VWH", (0, self.model.rank))
        return dict(self._diagnosis.kruskal_ranks)

    @property
    def _sound(self) -> bool:
        return self.status not in (Status.DEGENERATE, Status.STOPPED)

    @cached_property
    def _diagnosis(self) -> Diagnosis | None:
        points = self._evidence.points
        if points is None or self.model.rank == 0:
            return None
        return Diagnosis(self.model, points, float(self.error.max()))
