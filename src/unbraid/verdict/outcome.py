"""The base class of static, block and dynamic results, and the functions that amend one."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

from unbraid.errors import JacobianWarning, ToleranceWarning
from unbraid.functions.categories import Categories
from unbraid.functions.frozen import Frozen, replace_fields
from unbraid.functions.samples import Samples
from unbraid.model import scaled
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array
from unbraid.search.budget import Stop
from unbraid.search.driver import State
from unbraid.verdict.notes import Note, Text, as_note
from unbraid.verdict.notes.status import EndedEarly
from unbraid.verdict.prediction import Predictor
from unbraid.verdict.sampling_error import Check
from unbraid.verdict.terms import Attempt, Status, outline


class BetweenLevels(NamedTuple):
    """A model's errors (n,) at the sampled levels of some inputs, and between those levels."""

    inputs: tuple[str, ...]
    at_levels: Array
    between: Array


class Unseen(NamedTuple):
    """Some samples, and how the model's values (K, n) at each change if it is not fitted."""

    samples: Samples
    changes: Array | float = 0.0
    is_leave_one_out: bool = False  # whether each was left out alone, by linearisation


@dataclass(frozen=True)
class Evidence:
    """What a result keeps from its fit, for later diagnostics, intervals and pictures."""

    points: Array | None = field(default=None, compare=False)  # some of the fitted points
    # The fitted and the held-out samples, without Jacobians and with `constant` subtracted.
    samples: tuple[Samples, ...] = field(default=(), compare=False)
    constant: Array | float = field(default=0.0, compare=False)
    # The standard deviations, in the user's units, to which the errors are relative.
    spread: Array | None = field(default=None, compare=False)
    rational: Rational | None = field(default=None, compare=False)  # the proved exact form
    check: Check | None = field(default=None, compare=False)  # the sample size behind the error
    predictor: Predictor | None = field(default=None, compare=False)
    # The errors at and between the values of inputs that take only a few, as on a grid.
    levels: BetweenLevels | None = field(default=None, compare=False)
    unseen: Unseen | None = field(default=None, compare=False)  # for held-out predictions
    confounded: bool = False  # whether the points cannot tell some directions apart
    from_samples: bool = False
    within_noise: bool = False  # whether noise in the source's coefficients explains the error
    unchecked_jacobians: bool = False  # whether the Jacobians may disagree with the values
    warning: str | None = None  # the message that says where they do disagree
    stop: Stop | None = None  # what ended the work early
    otherwise: Status | None = None  # what a stopped model would be called if the work had ended
    with_jacobians: bool = False  # whether the fit used Jacobians
    tol: float | None = None
    # The final fit and its criterion, if the request was resumable. No user's result keeps it.
    search: State[Any] | None = field(default=None, compare=False)
    is_selected: bool = False  # whether the trials are the trade between size and error


class Outcome(Frozen, ABC):
    """A model, its status, its error in each output, and what else the user should know."""

    _fields: ClassVar[tuple[str, ...]] = (
        *("model", "status", "error", "typed_notes", "trials", "n_coefficients", "provenance"),
    )
    part_noun: ClassVar[str] = "branch"
    model: Any
    status: Status
    error: Array
    typed_notes: tuple[Note, ...]
    trials: tuple[Attempt[Any], ...] = ()
    n_coefficients: int | None = None
    provenance: Evidence = Evidence()

    def _set(self, **values: Any) -> None:
        """Set the fields. Sentences under "notes", as in an older pickle, become typed notes."""
        sentences, warned = values.pop("notes", None), values.pop("warned_notes", ())
        super()._set(**values)
        if sentences is not None:
            super()._set(typed_notes=self._typed(sentences, warned))

    def _typed(self, sentences: Sequence[str], warned: Sequence[str]) -> tuple[Note, ...]:
        """Wrap the sentences of `notes`, which always open with the reasons for the status."""
        statuses = self.status, self.provenance.otherwise
        reasons = (s for s in statuses if s not in (Status.EXACT, Status.APPROXIMATE))
        return tuple(Text(text, next(reasons, None), text in warned) for text in sentences)

    @property
    def notes(self) -> tuple[str, ...]:
        """Return what else the user should know, as sentences. A reason for the status is first."""
        return tuple(map(str, self.typed_notes))

    def summary(self, *, digits: int | None = 6, full: bool = False) -> str:
        """Return the equations and the verdict, cut to a screen unless `full` or `digits=None`."""
        return self._summary(digits, full or digits is None)

    @abstractmethod
    def _summary(self, digits: int | None, full: bool) -> str: ...

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Result: {outline(self.status, self.model.rank or 0, self.error, self.part_noun)}>"


R = TypeVar("R", bound=Outcome)


def with_notes(result: R, *notes: Note | str) -> R:
    """Return the result with these notes after its own."""
    if not notes:
        return result
    return replace_fields(result, typed_notes=(*result.typed_notes, *map(as_note, notes)))


def split_notes(result: Outcome) -> tuple[list[str], list[str]]:
    """Return as sentences the reason for the status, if it needs one, and the other notes."""
    notes = result.typed_notes
    return (
        [str(note) for note in notes if note.explains is result.status],
        [str(note) for note in notes if note.explains is not result.status],
    )


def with_categories(result: R, categories: Categories) -> R:
    """Return the result with these categories in its model and in those of its trials."""
    if not categories:
        return result
    trials = (
        replace_fields(t, model=scaled.with_categories(t.model, categories)) for t in result.trials
    )
    return replace_fields(
        result, model=scaled.with_categories(result.model, categories), trials=tuple(trials)
    )


def with_jacobian_warning(result: R, note: Note) -> R:
    """Return the result with a note on its Jacobians, which is later issued as a warning too."""
    evidence = replace(result.provenance, warning=str(note))
    return replace_fields(with_notes(result, note), provenance=evidence)


def warn_and_mark_stop(result: R, stop: Stop | None, stacklevel: int = 3) -> R:
    """Issue the result's warnings and return it, with the status "stopped" if there is a `stop`."""
    if result.provenance.warning:
        warnings.warn(result.provenance.warning, JacobianWarning, stacklevel=stacklevel)
    if stop is None:
        for note in result.typed_notes:
            if note.explains is Status.MISSED:
                warnings.warn(str(note), ToleranceWarning, stacklevel=stacklevel)
        return result
    return replace_fields(
        result,
        status=Status.STOPPED,
        typed_notes=(EndedEarly(stop), *result.typed_notes),
        provenance=replace(result.provenance, stop=stop, otherwise=result.status),
    )
