"""What a dynamic fit returns."""

import warnings
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.simulation import StabilityWarning
from unbraid.dynamics.systems import System
from unbraid.functions.text import symbols
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.search.budget import Stop
from unbraid.verdict import screen, sentences
from unbraid.verdict.outcome import Outcome, delivered
from unbraid.verdict.terms import Attempt, Uniqueness


class Trial(Attempt[System]):
    """The best model found at one rank, before any refit, with its held-out error."""


class Trace(NamedTuple):
    """A stretch of the first record, for pictures."""

    target: Array
    simulated: Array
    held: np.ndarray
    measured: bool  # whether the target is a measurement, and not the coupled model's output


class Result(Outcome):
    """A dynamic model and its verdict.

    `error` (outputs,) is the RMS error of a free run over the output's standard deviation, on
    stretches that the search did not fit. `n_coefficients` and `coupled_error` describe the
    coupled model, if there was one; the second is on the same stretches of the measured outputs.
    """

    _fields = (*Outcome._fields, "coupled_error", "_trace", "_hazards", "_score")
    model: System
    trials: tuple[Trial, ...]
    coupled_error: Array | None
    _trace: Trace
    _hazards: tuple[str, ...] = ()  # those of the notes that are issued as warnings
    _score: float = np.inf  # by which the search chose the model; lower is better
    # A free run proves nothing about these.
    lower_bound, uniqueness, uncertainty = 0, Uniqueness.UNKNOWN, None

    def _summary(self, digits: int | None, full: bool) -> str:
        assert isinstance(self.model.function, Model)
        lines = [sentences.headline(self.status, self.model.function), *verdict(self)]
        return screen.composed(self.model.function, None, lines, self.trials, digits, full)

    def _key(self) -> tuple[object, ...]:
        return self.model, self.status, self.error.tobytes(), self.trials, self.notes

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"


def verdict(result: Result) -> list[str]:
    def listed(errors: Array) -> str:
        pairs = zip(symbols(result.model.outputs), errors, strict=True)
        return ", ".join(f"{name} {sentences.error_text(error)}" for name, error in pairs)

    against = "" if result._trace.measured else ", against the coupled model"
    lines = [f"Relative free-run error on held-out stretches{against}: {listed(result.error)}"]
    if result.coupled_error is not None:
        lines.append(
            f"That of the coupled model, on the same stretches: {listed(result.coupled_error)}"
        )
    if result.n_coefficients is not None:
        lines.append(
            f"Nonlinear parameters: {result.n_coefficients} before, "
            f"{result.model.n_nonlinear} after."
        )
    return [*lines, *result.notes]


def dead_time_notes(inputs: Sequence[str], delays: Sequence[int]) -> list[str]:
    pairs = zip(symbols(inputs), delays, strict=True)
    return [
        f"The input {name} acts after a dead time of {k} samples." for name, k in pairs if k > 1
    ]


def announced(result: Result, stop: Stop | None) -> Result:
    """The result as a public call returns it, with its warnings issued."""
    for hazard in result._hazards:
        warnings.warn(hazard, StabilityWarning, stacklevel=3)
    return delivered(result, stop, stacklevel=4)
