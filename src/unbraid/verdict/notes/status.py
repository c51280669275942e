"""Notes that give the reason for a status, or a reason to doubt a small held-out error."""

from unbraid.functions.text import format_list
from unbraid.search.budget import Stop
from unbraid.search.criterion import MAX_CANCELLATION
from unbraid.verdict.notes import Note
from unbraid.verdict.terms import Status


class EndedEarly(Note):
    stop: Stop
    explains = Status.STOPPED

    def __str__(self) -> str:
        cause = "Ctrl-C" if self.stop == "interrupt" else "max_time"
        return f"{cause} ended the work early. This is the best model found until then."


class MissedTolerance(Note):
    tol: float
    error: float
    explains = Status.MISSED
    template = "No model found meets tol = {tol:g}. The best has an error of {error:.1e}."


class Cancellation(Note):
    """Some terms of the model cancel. They are `factor` times as large as their sum."""

    factor: float = 0.0
    explains = Status.DEGENERATE
    parts = "branches"
    advice = ""

    def __str__(self) -> str:
        symptom = "fit better the more they grow and cancel"
        if self.factor > MAX_CANCELLATION:
            symptom = f"are {self.factor:.0f} times larger than their sum"
        return f"Some {self.parts} {symptom}, so they mean nothing singly.{self.advice}"


class CancellingBranches(Cancellation):
    advice = " A higher rank usually gives a sound model, and so may a looser tol."


class CancellingBlocks(Cancellation):
    parts = "blocks"
    advice = " Allow larger blocks."


class OutOfWork(Note):
    advice: str = ""
    template = "The search reached its limit on work; a better model may exist.{advice}"


class JacobiansUnmatched(Note):
    template = "The model matches the values, but not the Jacobians."


class BlindSpot(Note):
    cause: str
    template = "The samples cannot check the model between them: {cause}."


class TwoLevels(Note):
    inputs: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The samples have only two values of {format_list(self.inputs)}, so the model is "
            "unchecked between those."
        )


class CollinearInputs(Note):
    inputs: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"{format_list(self.inputs)} move together in the samples, which cannot tell their "
            "effects apart. The model holds only where they keep that relation."
        )


class DominantSamples(Note):
    point: tuple[float, ...]

    def __str__(self) -> str:
        point = ", ".join(f"{x:.3g}" for x in self.point)
        return (
            f"A few far samples, such as the one at ({point}), outweigh the rest and make the "
            "error look smaller than it is. Leave them out."
        )
