"""The data and the derived quantities of a static result, apart from how they are shown."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks, monomials
from unbraid.functions.checks import make_read_only
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import join_samples
from unbraid.functions.scales import chain_rule_factors, exponentials, logarithms
from unbraid.model.base import Decoupled
from unbraid.model.model import Model, has_nonpolynomial_branches
from unbraid.numerics.linalg import Array, IntArray, column_std, rms
from unbraid.problem.definition import Problem
from unbraid.problem.holdout import LEAST_HELD_OUT
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict.assess import Assessment
from unbraid.verdict.chi_square import ChiSquare
from unbraid.verdict.diagnosis import Diagnosis
from unbraid.verdict.notes import Note, as_note
from unbraid.verdict.outcome import Evidence, Outcome, Unseen
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.terms import Freedom, Status, Trial, Uniqueness
from unbraid.verdict.uncertainty import Uncertainty


class Facts(Outcome):
    """The base of `Result`, with every member but those that print it."""

    _fields: ClassVar[tuple[str, ...]] = (
        *Outcome._fields,
        "_low",
        "_high",
        "lower_bound",
        "uncertainty",
        "outliers",
    )
    # Or a `ScaledModel`. `uncertainty` and `provenance` are then in the transformed variables.
    model: Model
    trials: tuple[Trial, ...] = ()
    lower_bound: int = 0
    uncertainty: Uncertainty | None = None
    outliers: IntArray = np.broadcast_to(np.int64(0), 0)
    _low: Array
    _high: Array

    def __init__(
        self,
        *,
        model: Model,
        status: Status,
        error: Array,
        bounds: tuple[Array, Array],
        notes: Sequence[Note | str],
    ) -> None:
        low, high = bounds
        self._set(model=model, status=status, error=error, _low=low, _high=high)
        self._set(typed_notes=tuple(map(as_note, notes)))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Return the low and the high corner of the box on which the model was fitted."""
        return self._low, self._high

    @property
    def error_interval(self) -> tuple[Array, Array]:
        """Return the low and high ends (n,) of a 90% confidence interval for the true error."""
        return self.sampling_check.around(self.error)

    def interval(self, points: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Return the ends between which a new observation falls with probability `level`.

        Each is (N, n) for points (N, m), or (n,) for one point. The interval widens away from the
        data.
        """
        if checks.positive_number(level, "level") >= 1:
            raise InputError(f"level must be below 1, such as 0.95, not {level}")
        model, (U, single) = self.model, self.model.checked_points(points)
        ends = self.predictor.interval(logarithms(U, model.inputs, model.scales, "points"), level)
        with np.errstate(over="ignore"):
            low, high = (exponentials(end, model.log_masks.outputs) for end in ends)
        return (low[0], high[0]) if single else (low, high)

    def prediction_deviations(self, U: Array) -> Array:
        """Return the standard deviations (N, n) of new observations at the points U.

        For an output on a log scale they are correct to first order.
        """
        model = self.model
        deviations = self.predictor.deviations(logarithms(U, model.inputs, model.scales, "points"))
        return deviations * chain_rule_factors(model.values_at(U), model.log_masks.outputs)

    @cached_property
    def sampling_check(self) -> Check:
        """Return the sample size and the degrees of freedom behind `error`."""
        held = len(self.provenance.samples[-1]) if self.provenance.samples else LEAST_HELD_OUT
        return self.provenance.check or Check.for_gaussian_errors(held, len(self.error))

    @cached_property
    def predictor(self) -> Predictor:
        """Return the refit's predictor, or else one that takes the whole error for noise."""
        if self.provenance.predictor is not None:
            return self.provenance.predictor
        if not (parts := self.provenance.samples):
            raise InputError("intervals need the samples, which this result has not kept")
        model, U = self.model.unscaled, np.vstack([part.points for part in parts])
        rms_residuals = [
            rms(p.values + self.provenance.constant - model.values_at(p.points)) for p in parts
        ]
        stated = self.error * column_std(parts[0].values) * ~self.model.log_masks.outputs
        return Predictor.at(model, U, np.max([*rms_residuals, stated], axis=0) ** 2)

    @cached_property
    def chi_square(self) -> ChiSquare | None:
        """Return each output's chi-square and degrees of freedom, if the samples have a `sigma`."""
        parts = self.provenance.samples
        if not parts or parts[0].sigma is None:
            return None
        return ChiSquare.of(self.predictor, self.model.unscaled, reduce(join_samples, parts))

    @property
    def reduced_chi_square(self) -> Array | None:
        """Return each output's chi-square per degree of freedom (n,), or None without a `sigma`.

        It is near 1 if the error bars account for all of the misfit.
        """
        return None if self.chi_square is None else self.chi_square.reduced

    @property
    def proved(self) -> bool:
        """Return whether the model, in exact fractions, was proved equal to the polynomial."""
        return self.provenance.rational is not None

    @property
    def uniqueness(self) -> Uniqueness:
        """Return whether other factors give the same function. It is computed on first use."""
        if self.provenance.confounded and self.model.rank:
            return Uniqueness.UNKNOWN
        if self.diagnosis is not None and self.is_sound:
            return self.diagnosis.uniqueness
        return Uniqueness.UNIQUE if self.is_sound and not self.model.rank else Uniqueness.UNKNOWN

    @property
    def freedom(self) -> Freedom | None:
        """Return what the function leaves free, or None if the uniqueness is unknown."""
        if self.uniqueness is Uniqueness.UNKNOWN:
            return None
        return Freedom() if self.diagnosis is None else self.diagnosis.freedom

    @property
    def condition(self) -> Array:
        """Return how much each branch's term can magnify a relative change in the function.

        The shape is (r,). An entry is infinite for a branch that can turn freely, and NaN if it
        could not be computed.
        """
        if self.diagnosis is None:
            return np.full(self.model.rank, np.nan)
        return make_read_only(self.diagnosis.condition)

    @property
    def kruskal_ranks(self) -> dict[str, tuple[int, int]]:
        """Return lower and upper bounds on the Kruskal ranks of V, W and the slopes H.

        The two bounds are equal unless the work ran out.
        """
        if self.diagnosis is None:
            return dict.fromkeys("VWH", (0, self.model.rank))
        return dict(self.diagnosis.kruskal_ranks)

    @property
    def is_sound(self) -> bool:
        """Return whether the model is neither degenerate nor from a stopped search."""
        return self.status not in (Status.DEGENERATE, Status.STOPPED)

    @cached_property
    def diagnosis(self) -> Diagnosis | None:
        """Return the analysis of uniqueness, or None without branches or points to examine."""
        points = self.provenance.points
        if points is None or self.model.rank == 0:
            return None
        return Diagnosis(self.model.unscaled, points, float(self.error.max()))


def evidence_of(problem: Problem, assessment: Assessment) -> Evidence:
    """Return what every static result keeps: its samples, and the basis of its error."""
    spread = problem.spread_in_user_units if problem.fitted.log_outputs else problem.spread
    if problem.whole_box and assessment.error.max() > LOOSEST_EXACT:
        spread = problem.measuring_points[2]
    fitted, held = (replace_fields(p, jacobians=None) for p in (problem.fitted, problem.held_out))
    return Evidence(
        samples=(fitted, held),
        unseen=Unseen(held) if assessment.is_held_out else assessment.unseen,
        constant=problem.constant,
        spread=spread,
        check=assessment.check,
    )


def coupled_size(problem: Problem, model: Decoupled) -> int | None:
    """Count a polynomial's nonzero coefficients, or all up to the model's degree if it has one."""
    if problem.polynomial is not None:
        return int(np.count_nonzero(np.c_[problem.polynomial.coefficients, problem.constant]))
    if has_nonpolynomial_branches(model):
        return None
    degree = max(model.highest_degree, int(model.linear is not None))
    varying = int(np.count_nonzero(problem.input_spread))
    return len(model.outputs) * monomials.count(varying, degree)
