"""What a dynamic fit returns."""

from html import escape
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.systems import System
from unbraid.functions.text import symbols
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.verdict import screen, sentences
from unbraid.verdict.outcome import Outcome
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

    _fields = (*Outcome._fields, "coupled_error", "_trace")
    model: System
    trials: tuple[Trial, ...]
    coupled_error: Array | None
    _trace: Trace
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
