"""The base of every result: static, block and dynamic."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

from unbraid.errors import JacobianWarning, ToleranceWarning
from unbraid.functions.categories import Categories
from unbraid.functions.frozen import Frozen, revised
from unbraid.functions.samples import Samples
from unbraid.model import scaled
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array
from unbraid.search.budget import Stop
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.terms import Attempt, Status, outline


class BetweenLevels(NamedTuple):
    """A model's errors (n,) at the sampled levels of some inputs, and between those levels."""

    inputs: tuple[str, ...]
    at_levels: Array
    between: Array


@dataclass(frozen=True)
class Evidence:
    """What the verdict needs later from the run."""

    points: Array | None = field(default=None, compare=False)  # some of the fitted ones
    # For pictures: the fitted and the held-out samples, whose values lack `constant`.
    samples: tuple[Samples, ...] = field(default=(), compare=False)
    constant: Array | float = field(default=0.0, compare=False)
    # The standard deviations, in the user's units, to which the errors are relative.
    spread: Array | None = field(default=None, compare=False)
    rational: Rational | None = field(default=None, compare=False)
    check: Check | None = field(default=None, compare=False)  # behind the error of a refitted model
    predictor: Predictor | None = field(default=None, compare=False)
    levels: BetweenLevels | None = field(default=None, compare=False)
    confounded: bool = False  # whether the points cannot tell some directions apart
    from_samples: bool = False
    within_noise: bool = False  # whether the error is only that of the source's coefficients
    unchecked_jacobians: bool = False  # whether they may disagree with the values
    warning: str | None = None  # that they do
    stop: Stop | None = None
    otherwise: Status | None = None  # what a stopped model would be called if the work had ended
    with_jacobians: bool = False  # whether the fit had any, which `samples` do not keep
    tol: float | None = None


class Outcome(Frozen, ABC):
    """A model, its status, its error in each output, and what else the user should know."""

    _fields: ClassVar[tuple[str, ...]] = (
        *("model", "status", "error", "notes", "trials", "n_coefficients", "provenance"),
    )
    part_noun: ClassVar[str] = "branch"
    model: Any
    status: Status
    error: Array
    notes: tuple[str, ...]
    trials: tuple[Attempt[Any], ...] = ()
    n_coefficients: int | None = None
    provenance: Evidence = Evidence()

    def summary(self, *, digits: int | None = 6, full: bool = False) -> str:
        """The equations and the verdict, cut to fit a screen unless `full` or `digits=None`."""
        return self._summary(digits, full or digits is None)

    @abstractmethod
    def _summary(self, digits: int | None, full: bool) -> str: ...

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Result: {outline(self.status, self.model.rank or 0, self.error, self.part_noun)}>"


R = TypeVar("R", bound=Outcome)


def with_notes(result: R, *notes: str) -> R:
    return revised(result, notes=(*result.notes, *notes)) if notes else result


def with_categories(result: R, categories: Categories) -> R:
    """The result with these categories in its model and in those of its trials."""
    if not categories:
        return result
    trials = (revised(t, model=scaled.with_categories(t.model, categories)) for t in result.trials)
    return revised(
        result, model=scaled.with_categories(result.model, categories), trials=tuple(trials)
    )


def with_warning(result: R, warning: str) -> R:
    """The result with a note on its Jacobians, which `delivered` issues as a warning."""
    return revised(
        with_notes(result, warning), provenance=replace(result.provenance, warning=warning)
    )


def delivered(result: R, stop: Stop | None, stacklevel: int = 3) -> R:
    """The result as a public call returns it: with its warnings issued, and "stopped" if it was."""
    if result.provenance.warning:
        warnings.warn(result.provenance.warning, JacobianWarning, stacklevel=stacklevel)
    if stop is None:
        if result.status is Status.MISSED:
            warnings.warn(result.notes[0], ToleranceWarning, stacklevel=stacklevel)
        return result
    cause = "Ctrl-C" if stop == "interrupt" else "max_time"
    note = f"{cause} ended the work early. This is the best model found until then."
    evidence = replace(result.provenance, stop=stop, otherwise=result.status)
    return revised(result, status=Status.STOPPED, notes=(note, *result.notes), provenance=evidence)
