"""Notes on feedback and disturbances in a dynamic model's records, and on how it was fitted."""

from typing import Literal

from unbraid.functions.text import format_count, format_list
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes import Note

Reason = Literal[
    "asked",
    "earlier",
    "feedback",
    "unstable",
    "disturbances",
    "needless",
    "closer",
    "untried",
    "stopped",
]

_REASONS: dict[Reason, str] = {
    "asked": "as was asked",
    "earlier": "like the model that it started from",
    "feedback": "since feedback would bias a fit of the free run",
    "unstable": "since the plant is unstable, and so has no free run to fit",
    "disturbances": "since the records hold disturbances that the inputs do not explain",
    "needless": "since its errors are too small or too nearly white to call for anything else",
    "closer": "which did better than a fit by prediction error",
    "untried": "since a fit by prediction error had no room within the records or the limits",
    "stopped": "since the work ended before the two methods could be compared",
}


class FeedbackFound(Note):
    """Past outputs help to predict these inputs, as they do under a controller."""

    inputs: tuple[str, ...]
    is_finding = True

    def __str__(self) -> str:
        verb = "react" if len(self.inputs) > 1 else "reacts"
        return (
            f"The records show feedback: {format_list(self.inputs)} {verb} to earlier outputs, as "
            "in a closed loop."
        )


class FreeRunChosen(Note):
    reason: Reason
    may_be_biased: bool  # whether there is feedback, and disturbances that are large enough
    is_finding = True

    def __str__(self) -> str:
        text = f"The model was fitted by its free run, {_REASONS[self.reason]}."
        if self.may_be_biased:
            text += " Feedback can bias such a fit, as far as the wrong sign; use a noise model."
        return text


class NoiseModelChosen(Note):
    reason: Reason
    is_finding = True

    def __str__(self) -> str:
        return (
            "The model was fitted by prediction error with a noise model, "
            f"{_REASONS[self.reason]}. Any drift and slow loads are in that noise model, and not "
            "in the plant's equations or poles."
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
