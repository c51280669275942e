"""Notes on feedback and disturbances in a dynamic model's records, and on how it was fitted."""

from typing import Literal

from unbraid.functions.text import format_count, format_list
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes import Note

Reason = Literal["asked", "feedback", "unstable", "disturbances", "earlier"]

_REASONS: dict[Reason, str] = {
    "asked": "as was asked",
    "feedback": "since feedback would bias a fit of the free run",
    "unstable": "since the plant is unstable, and so has no free run to fit",
    "disturbances": "since the records hold disturbances or drift that a free run cannot follow",
    "earlier": "like the model that it started from",
}


class FeedbackFound(Note):
    """Past outputs help to predict these inputs, as they do under a controller."""

    inputs: tuple[str, ...]

    def __str__(self) -> str:
        verb = "react" if len(self.inputs) > 1 else "reacts"
        return (
            f"The records show feedback: {format_list(self.inputs)} {verb} to earlier outputs, as "
            "in a closed loop."
        )


class FreeRunUnderFeedback(Note):
    """The records show feedback, but the model was fitted by its free run."""

    was_asked: bool

    def __str__(self) -> str:
        if self.was_asked:
            return (
                "Without a noise model, feedback can bias the model, as far as the wrong sign. "
                "Allow one, unless the disturbances are very small."
            )
        return (
            "The model was still fitted by its free run, since that is so close that the "
            "disturbances can hardly bias it."
        )


class FreeRunPreferred(Note):
    """A noise model was tried, but its plant simulates worse."""

    error: float
    rival_error: float

    def __str__(self) -> str:
        return (
            f"The model was fitted by its free run, whose error is {error_text(self.error)}. With "
            f"a noise model, fitted by prediction error, it was {error_text(self.rival_error)}."
        )


class NoiseModelChosen(Note):
    reason: Reason
    drifts: bool  # whether a disturbance outlasts the records

    def __str__(self) -> str:
        slow = "Drift and slow loads are" if self.drifts else "The disturbances are"
        return (
            f"The model was fitted by prediction error with a noise model, "
            f"{_REASONS[self.reason]}. "
            f"{slow} in model.noise, and not in the equations or poles of the plant."
        )


class ForecastAccuracy(Note):
    """The RMS relative errors of a model with a noise model, and of the simplest forecast."""

    horizon: int
    error: float
    persistence_error: float
    free_run_error: float

    def __str__(self) -> str:
        free_run = "diverges"
        if self.free_run_error < 100:
            free_run = f"has {error_text(self.free_run_error)}, the disturbances included"
        return (
            f"Forecasts {format_count(self.horizon, 'sample')} ahead have a relative error of "
            f"{error_text(self.error)}, and repeating the last measurement has "
            f"{error_text(self.persistence_error)}. A free run {free_run}."
        )
