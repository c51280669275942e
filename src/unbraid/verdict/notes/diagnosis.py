"""Notes on the excitation in a dynamic model's records, and on its residuals."""

from typing import NamedTuple

from unbraid.functions.text import format_list
from unbraid.verdict.notes import Note

# A note names this many causes, and the report's pictures show the rest.
_MOST_CAUSES = 3


class PoorExcitation(Note):
    """The inputs leave part of the model undetermined. This is issued as an `ExcitationWarning`."""

    is_hazard = is_finding = True


class ConstantInput(PoorExcitation):
    name: str
    template = (
        "The input {name} never changes, so nothing excites the plant through it and its gain is "
        "unknown. Do not use the model at another value of {name}. Record a change of it, with "
        "some samples from before the change."
    )


class WeakInput(PoorExcitation):
    name: str
    order: int
    needed: int
    template = (
        "The input {name} excites too little: like a ramp or a few sines, it is persistently "
        "exciting of order {order}, and this model needs {needed}. The error says little about "
        "other signals. Record steps, noise or more sines."
    )


class InputsMoveTogether(PoorExcitation):
    names: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The inputs {format_list(self.names)} move together, so their effects cannot be told "
            "apart. The model holds only while they do so. Excite each input on its own."
        )


class BinaryInputs(Note):
    names: tuple[str, ...]
    is_finding = True

    def __str__(self) -> str:
        return (
            f"The records have only two levels of {format_list(self.names)}, so they cannot show "
            "how the plant responds between or beyond those."
        )


class ResidualFinding(Note):
    """The outcome of the tests of the residuals, which are the one-step prediction errors."""

    is_finding = True


class ResidualsPass(ResidualFinding):
    template = "The residuals are white, and uncorrelated with past inputs."


class ColouredResiduals(ResidualFinding):
    outputs: tuple[str, ...]
    share: float  # the most that a residual's own past explains of its variance
    has_noise_model: bool

    def __str__(self) -> str:
        advice = (
            "The noise model misses part of the disturbances, so forecasts could be better."
            if self.has_noise_model
            else "That points to a disturbance, which a noise model (noise_model=True) may "
            "forecast better. It does not show that the response to the inputs is wrong."
        )
        return (
            f"The residuals of {format_list(self.outputs, 6)} are not white: their own past "
            f"explains up to {self.share:.0%} of their variance. They are uncorrelated with past "
            f"inputs. {advice}"
        )


class Cause(NamedTuple):
    """An input whose past, or whose squared past, explains a share of one output's residuals."""

    share: float
    output: str
    input: str
    is_nonlinear: bool

    def __str__(self) -> str:
        source = f"the square of {self.input}" if self.is_nonlinear else self.input
        return f"{source} explains {self.share:.0%} of their variance in {self.output}"


class ResidualsFollowInput(ResidualFinding):
    causes: tuple[Cause, ...]  # the largest first
    coloured: tuple[str, ...]  # the outputs whose residuals are not white

    def __str__(self) -> str:
        colour = "white, but they are"
        if self.coloured:
            colour = f"not white in {format_list(self.coloured, 6)}, and they are"
        causes = "; ".join(map(str, self.causes[:_MOST_CAUSES]))
        if len(self.causes) > _MOST_CAUSES:
            causes += ", among others"
        missed, cure = "part of the plant's response", "a higher order, longer lags"
        if self.causes[0].is_nonlinear:
            missed, cure = "a nonlinearity", "more branches"
        return (
            f"The residuals are {colour} correlated with past inputs: {causes}. So the model "
            f"misses {missed}. If its error is too large for your purpose, try {cure} or the "
            "other kind of model."
        )
