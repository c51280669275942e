"""The result of a dynamic fit, and its summary."""

import warnings
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.analysis.response_words import response_lines
from unbraid.dynamics.data.measured import Measured
from unbraid.dynamics.diagnosis.excitation import ExcitationWarning
from unbraid.dynamics.diagnosis.residuals import Correlations
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.simulation import StabilityWarning
from unbraid.dynamics.systems import System
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import symbols
from unbraid.importance.effects import Effects
from unbraid.numerics.linalg import Array
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.search.budget import Stop
from unbraid.verdict import screen, sentences
from unbraid.verdict.answer import Errors, Influence
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes.diagnosis import PoorExcitation
from unbraid.verdict.notes.dynamics import DeadTime
from unbraid.verdict.notes.time import time_unit_in
from unbraid.verdict.outcome import Outcome, split_notes, warn_and_mark_stop
from unbraid.verdict.terms import Attempt, Uniqueness


class DynamicTrial(Attempt[System]):
    """The best model found at one rank, before any refit, with its error to expect on new data."""


class Trace(NamedTuple):
    """The start of the first record that is long enough to run, for pictures."""

    target: Array
    simulated: Array
    held: np.ndarray
    measured: bool  # whether the target is a measurement, and not the coupled model's output
    # (outputs, inputs): the relative variance of the change when an input is held at its mean.
    shares: Array | None = None


class DynamicResult(Outcome):
    """A dynamic model and its verdict.

    `error` (outputs,) is the RMS error of a free run over the output's standard deviation, on
    stretches that the search did not fit, with an allowance for the choice among models. It is
    never below the error on the fitted samples. If the plant is unstable, or disturbances hide its
    free run, `error` is that of forecasts `horizon` samples ahead; otherwise `horizon` is None.
    `n_coefficients` and `coupled_error` describe any coupled model; the second is on the held-out
    stretches of the measured outputs.

    >>> from scipy.signal import lfilter
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> y = lfilter([1], [1, -0.5], u)
    >>> result = unbraid.dynamics.fit_narx(u, y, y_lags=1, u_lags=0)
    >>> print(result.status, result.error.shape)
    exact (1,)
    """

    _fields = (
        *Outcome._fields,
        *("coupled_error", "simulation_trace", "selection_score", "fitting_task"),
        *("residual_correlations", "horizon"),
    )
    model: System
    trials: tuple[DynamicTrial, ...]
    coupled_error: Array | None
    simulation_trace: Trace
    selection_score: float = np.inf  # by which the search chose the model; lower is better
    fitting_task: Task | None = None  # the records, for `simplify`
    residual_correlations: Correlations | None = None  # None if the residuals were not tested
    horizon: int | None = None  # of the forecasts that `error` is for; None for a free run
    # A free run shows nothing of the least rank, the uniqueness or the standard errors.
    lower_bound, uniqueness, uncertainty = 0, Uniqueness.UNKNOWN, None

    @property
    def warned_notes(self) -> tuple[str, ...]:
        """Return the notes on stability, which the fit also issued as warnings."""
        hazards = (note for note in self.typed_notes if note.is_hazard)
        return tuple(str(note) for note in hazards if not isinstance(note, PoorExcitation))

    def _summary(self, digits: int | None, full: bool) -> str:
        effects = step_effects(self)
        headline = sentences.headline(self.status, effects.model, self.model.n_parameters)
        unit = time_unit_in(self.typed_notes)
        response = response_lines(self.model, unit, self.provenance.points)
        if self.error.max() <= LOOSEST_EXACT:
            lines = [headline, *_relative_errors(self), *parameter_count_lines(self)]
            lines += [*response, *self.notes]
            return screen.exact_layout(effects, None, lines, self.trials, digits, full)
        reason, other_notes = split_notes(self)
        lead = [
            screen.wrap_lines([headline, *reason]),
            screen.error_table(free_run_errors(self), full),
            screen.inputs_that_matter(free_run_influence(self), full),
        ]
        lines = [*parameter_count_lines(self), *response, *other_notes]
        return screen.inexact_layout(lead, effects, lines, self.trials, digits, full)

    def _key(self) -> tuple[object, ...]:
        return self.model, self.status, self.error.tobytes(), self.trials, self.notes

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"


def free_run_errors(result: DynamicResult) -> Errors:
    """Return the model's errors, with those of the best linear model and of any coupled one."""
    by_model = {"this model": result.error}
    for trial in result.trials:
        if result.model.rank and not trial.rank:
            by_model["linear model"] = trial.error
    if result.coupled_error is not None:
        by_model["coupled model"] = result.coupled_error
    heading = f"RMS {_error_phrase(result)}"
    return Errors(heading, result.model.outputs, by_model, result.provenance.spread)


def free_run_influence(result: DynamicResult) -> Influence | None:
    """Return each input's share of the free run's variance, if there are several inputs."""
    if (shares := result.simulation_trace.shares) is None or not np.isfinite(shares).all():
        return None
    heading = "Share of the free run's variance due to each input, found by holding it at its mean"
    return Influence(heading, result.model.outputs, result.model.inputs, shares)


def step_effects(result: DynamicResult) -> Effects:
    """Return the effects of the terms of the step function, along the fitted runs."""
    assert not isinstance(result.model.function, Polynomial)
    return Effects(result.model.function, result.provenance.points)


def parameter_count_lines(result: DynamicResult) -> list[str]:
    """Return a line on the nonlinear parameters before and after, if a model was decoupled."""
    if result.n_coefficients is None:
        return []
    return [
        f"Nonlinear parameters: {result.n_coefficients} before, {result.model.n_nonlinear} after."
    ]


def _error_phrase(result: DynamicResult) -> str:
    """Return the words that say which error the result states, and against what."""
    if result.horizon:
        return f"error of forecasts {result.horizon} samples ahead, on held-out stretches"
    reference = "" if result.simulation_trace.measured else ", against the coupled model"
    return f"free-run error on held-out stretches{reference}"


def _relative_errors(result: DynamicResult) -> list[str]:
    """Return lines with each output's error, for an exact model and for any coupled one."""

    def by_output(errors: Array) -> str:
        pairs = zip(symbols(result.model.outputs), errors, strict=True)
        return ", ".join(f"{name} {error_text(error)}" for name, error in pairs)

    own, coupled = by_output(result.error), result.coupled_error
    lines = [f"Relative {_error_phrase(result)}: {own}"]
    if coupled is not None:
        lines.append(f"That of the coupled model, on the same stretches: {by_output(coupled)}")
    return lines


def dead_time_notes(data: Measured, delays: Sequence[int]) -> list[DeadTime]:
    """Return a note for each input whose delay is longer than one sample."""
    pairs = zip(symbols(data.inputs), delays, strict=True)
    return [DeadTime(name, delay, data.dt, data.time_unit) for name, delay in pairs if delay > 1]


def announce_result(result: DynamicResult, stop: Stop | None) -> DynamicResult:
    """Issue all the result's warnings, and return it, marked as stopped if there is a `stop`."""
    for note in result.typed_notes:
        if note.is_hazard:
            kind = ExcitationWarning if isinstance(note, PoorExcitation) else StabilityWarning
            warnings.warn(str(note), kind, stacklevel=3)
    return warn_and_mark_stop(result, stop, stacklevel=4)


# Results that an earlier release pickled refer to these classes by their former names.
Result, Trial = DynamicResult, DynamicTrial
