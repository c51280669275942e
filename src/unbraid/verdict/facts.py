"""What the result of a static fit knows, apart from how it is shown."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.checks import read_only
from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples
from unbraid.model.base import Decoupled
from unbraid.model.model import Model, has_splines
from unbraid.numerics.linalg import Array
from unbraid.problem.definition import Problem
from unbraid.verdict.diagnosis import Diagnosis
from unbraid.verdict.outcome import Evidence as Evidence
from unbraid.verdict.outcome import Outcome
from unbraid.verdict.terms import Freedom, Status, Trial, Uniqueness
from unbraid.verdict.uncertainty import Uncertainty


class Facts(Outcome):
    _fields: ClassVar[tuple[str, ...]] = (
        *Outcome._fields,
        "_low",
        "_high",
        "lower_bound",
        "uncertainty",
    )
    # Or a `ScaledModel`. `uncertainty` and `_evidence` are then in the transformed variables.
    model: Model
    trials: tuple[Trial, ...] = ()
    lower_bound: int = 0
    uncertainty: Uncertainty | None = None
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
        return Diagnosis(self.model._inner, points, float(self.error.max()))


def pictured(problem: Problem) -> tuple[Samples, ...]:
    """The fitted and the held-out samples, without the Jacobians, which no picture shows."""
    return revised(problem.fitted, jacobians=None), revised(problem.held_out, jacobians=None)


def coupled_size(problem: Problem, model: Decoupled) -> int | None:
    """The polynomial's nonzero coefficients, or for samples all those of the model's degree."""
    if problem.polynomial is not None:
        return int(np.count_nonzero(np.c_[problem.polynomial.coefficients, problem.constant]))
    if has_splines(model):
        return None
    degree = max(model._degree, int(model.linear is not None))
    varying = int(np.count_nonzero(problem.input_spread))
    return len(model.outputs) * monomials.count(varying, degree)
