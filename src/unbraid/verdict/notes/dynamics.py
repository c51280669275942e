"""Notes on a dynamic model."""

from typing import Literal, NamedTuple

from unbraid.functions.text import format_count, format_duration
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes import Note
from unbraid.verdict.terms import Status

Advantage = Literal["size", "tol", "error", "soundness", "stability", "score"]

_ADVANTAGES: dict[Advantage, str] = {
    "size": "it is the smaller that meets tol",
    "tol": "only it meets tol",
    "error": "its free run is closer",
    "soundness": "the other's branches cancel",
    "stability": "the other is less stable",
    "score": "it scored better on the held-out stretches, allowing for size",
}


class Diverges(Note):
    explains = Status.DEGENERATE
    template = "The model diverges on these records. Allow it to be refined, or change the rank."


class RepetitiveInput(Note):
    template = "The input repeats so soon that the error says little about other inputs."


class DivergesOnLargerInputs(Note):
    factor: float
    is_hazard = True
    template = (
        "The model diverges on inputs that swing {factor:g} times as far as those of the records. "
        "Use it only within their range."
    )


class SlowPole(Note):
    radius: float
    is_at_rest: bool  # or else the radius is an average along the records
    is_unstable: bool
    is_hazard = True

    def __str__(self) -> str:
        where = "at rest" if self.is_at_rest else "on average along the records"
        state, outcome = "near instability", "add up over a long run, as in an integrator"
        if self.is_unstable:
            state, outcome = "unstable to small changes", "grow, or start an oscillation"
        return (
            f"The model is {state}: its slowest pole has a radius of {self.radius:.6g}, {where}. "
            f"Errors may {outcome}."
        )


class PoorFreeRun(Note):
    template = (
        "The free run follows little of the output. The model may need more branches or lags, "
        "or refinement. If the system is chaotic or unstable, no free run can follow it."
    )


class RankBelowRequest(Note):
    asked: int
    rank: int
    is_enough: bool

    def __str__(self) -> str:
        reason = "is enough" if self.is_enough else "is all that the data and the limits allow"
        return f"Rank {self.asked} was asked for, but {self.rank} {reason}."


class DeadTime(Note):
    name: str
    samples: int
    dt: float | None = None
    unit: str = ""

    def __str__(self) -> str:
        text = f"The input {self.name} acts after a dead time of {self.samples} samples"
        if self.dt is None:
            return f"{text}."
        return f"{text}, or {format_duration(self.samples * self.dt, self.dt, self.unit)}."


class OnlyKindFitted(Note):
    """`identify` fitted only one kind of model: the other was refused, stopped or not needed."""

    kind: str
    other_kind: str
    refusal: str | None  # or any other cause
    was_stopped: bool

    def __str__(self) -> str:
        cause = self.refusal or (
            "the work was stopped" if self.was_stopped else "this one is exact"
        )
        return f"This is a {self.kind} model. No {self.other_kind} model was fitted: {cause}."


class Contender(NamedTuple):
    """The figures of one of the two kinds of model that `identify` compares."""

    kind: str
    error: float
    n_parameters: int


class KindChosen(Note):
    winner: Contender
    loser: Contender
    advantage: Advantage

    def __str__(self) -> str:
        own, other = (
            f"{error_text(each.error)} with {format_count(each.n_parameters, 'parameter')}"
            for each in (self.winner, self.loser)
        )
        return (
            f"The {self.winner.kind} model was chosen because {_ADVANTAGES[self.advantage]}. "
            f"Its error is {own}, and the {self.loser.kind} model's is {other}."
        )


class LagsChosen(Note):
    output_lag: int
    input_lag: int
    ran_out_of_work: bool

    def __str__(self) -> str:
        text = (
            f"The longest lags are {self.output_lag} for outputs and {self.input_lag} for inputs."
        )
        if self.ran_out_of_work:
            text += " The work ran out, so longer ones may do better: they can be given."
        return text


class OrderChosen(Note):
    order: int
    template = "The order is {order}."
