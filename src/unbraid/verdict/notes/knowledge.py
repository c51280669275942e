"""Notes on monotone and periodic inputs, and on outputs that are labels or counts."""

from unbraid.functions.text import format_list
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes import Note


class DataNotMonotone(Note):
    inputs: tuple[tuple[str, str], ...]  # each with the direction that was asked for

    def __str__(self) -> str:
        claims = format_list(f"{direction} in {name}" for name, direction in self.inputs)
        return (
            f"The data clearly disagree with a monotone model that is {claims}: a free model "
            "slopes the other way, and fits far better. This one keeps the constraint regardless."
        )


class DataNotPeriodic(Note):
    inputs: tuple[str, ...]
    plain_error: float
    error: float

    def __str__(self) -> str:
        return (
            f"The data may not have the given period in {format_list(self.inputs)}: without it the "
            f"error is about {error_text(self.plain_error)}, and with it {error_text(self.error)}. "
            "Check the period and its unit."
        )


class MonotoneCost(Note):
    free_error: float
    error: float

    def __str__(self) -> str:
        return (
            "The samples look monotone, but to guarantee that at every point raises the error from "
            f"{error_text(self.free_error)} to {error_text(self.error)}."
        )


class TwoValuedOutputs(Note):
    outputs: tuple[str, ...]

    def __str__(self) -> str:
        has, it = ("has", "it was") if len(self.outputs) == 1 else ("have", "they were")
        return (
            f"{format_list(self.outputs)} {has} only two values, but {it} fitted by least squares, "
            'so the predictions are no probabilities. For labels of 0 and 1, use family="binomial" '
            "(--family binomial), or DecoupledClassifier."
        )


class Overdispersed(Note):
    output: str
    dispersion: float
    template = (
        "The counts of {output} vary {dispersion:.3g} times as much as Poisson counts would. The "
        "smoothing and the intervals allow for that."
    )


class RareClass(Note):
    output: str
    count: int

    def __str__(self) -> str:
        return (
            f"The rarer label of {self.output} occurs in only {self.count} of the rows, so the "
            "held-out measures are rough, and the probabilities rest largely on the prior."
        )


class SeparableLabels(Note):
    output: str
    template = (
        "The model separates the fitted labels of {output} without a mistake. The prior keeps it "
        "finite, so the data do not say how steeply the probability changes."
    )
