"""Notes on a model of samples: outliers, Jacobians, baselines, scales and levels."""

from typing import NamedTuple

from unbraid.functions.row_facts import Grouping
from unbraid.functions.text import format_count, format_list, plural
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes import Note
from unbraid.verdict.terms import MOST_NAMED


class OutliersLeftOut(Note):
    """Rows left out of the fit. With a `unit`, such as "line", these are a file's own numbers."""

    rows: tuple[int, ...]
    unit: str | None = None

    def __str__(self) -> str:
        return (
            f"The fit and its error leave out {format_count(len(self.rows), 'outlier')}, far from "
            f"what the other samples imply: {_rows_text(self.rows, self.unit)}."
        )


class SuspectsKept(Note):
    rows: tuple[int, ...]

    def __str__(self) -> str:
        return f"There was no time to fit without suspect {_rows_text(self.rows)}."


def _rows_text(rows: tuple[int, ...], unit: str | None = None) -> str:
    noun = plural(unit or "row") if len(rows) > 1 else unit or "row"
    text = f"{noun} {format_list(map(str, rows))}"
    return text if unit else f"{text}, counted from 0"


class Fault(NamedTuple):
    """A column of the Jacobians that disagrees with the values."""

    output: int
    input: int
    factor: float | None  # the given column over the implied one; 0 if they are unrelated
    swapped_with: tuple[int, int] | None  # the output and the input of a column that it matches


class FaultyJacobians(Note):
    faults: tuple[Fault, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    are_left_out: bool

    def __str__(self) -> str:
        parts = [self._fault_text(fault) for fault in self.faults[:MOST_NAMED]]
        if len(self.faults) > MOST_NAMED:
            parts.append(f"and {len(self.faults) - MOST_NAMED} more columns")
        found = f"The Jacobians disagree with the values: {'; '.join(parts)}."
        return f"{found} The fit leaves these out." if self.are_left_out else found

    def _fault_text(self, fault: Fault) -> str:
        j, a, factor, swapped_with = fault
        if swapped_with is not None:
            cause = f"matches {self._derivative(*swapped_with)} instead, so check the order"
        elif factor:
            cause = (
                f"is about {factor:.3g} times what the values imply, so check its units and sign"
            )
        else:
            cause = "is unrelated to the values"
        return f"jacobians[:, {j}, {a}], {self._derivative(j, a)}, {cause}"

    def _derivative(self, j: int, a: int) -> str:
        return f"d {self.outputs[j]} / d {self.inputs[a]}"


class UnreliableDerivatives(Note):
    template = "Some derivatives do not follow the values, as where a function jumps or is noisy."


class JacobiansLeftOut(Note):
    template = "The Jacobians were left out, since the values are fitted better without them."


class NoBetterThanBaseline(Note):
    outputs: tuple[str, ...] | None  # None stands for all of them
    linear_error: float | None = None  # None if the baseline is the mean

    def __str__(self) -> str:
        subject, baseline = "The model", "the mean"
        if self.outputs is not None:
            subject = f"For {format_list(self.outputs, MOST_NAMED)}, the model"
        if self.linear_error is not None:
            baseline = f"a linear fit, whose error is {error_text(self.linear_error)}"
        return f"{subject} is no better than {baseline}."


class UnusedInputs(Note):
    inputs: tuple[str, ...]

    def __str__(self) -> str:
        return f"No effect was found for {format_list(self.inputs)}, which the model leaves out."


class GroupsHeldOut(Note):
    grouping: Grouping
    template = (
        "{grouping.reason}, so whole {grouping.groups} were held out, and the error is that "
        "{grouping.where}."
    )


class ZerosPreventLogScale(Note):
    name: str
    lowest_positive: float
    template = (
        "{name} would suit a log scale, but its zeros rule that out. Leave out those rows, or "
        "give them a value well below the next lowest, which is {lowest_positive:.3g}."
    )


class LogarithmsFitBetter(Note):
    error: float

    def __str__(self) -> str:
        return (
            f"A plain regression on logarithms has an error of {error_text(self.error)}, so try "
            'scales="auto" (--scales auto).'
        )


class FewLevels(Note):
    inputs: tuple[str, ...]
    error_at_levels: float
    error_between: float

    def __str__(self) -> str:
        return (
            f"The samples have few levels of {format_list(self.inputs)}. The error at those levels "
            f"is {error_text(self.error_at_levels)}, but between them it may be about "
            f"{error_text(self.error_between)}. More levels would tell."
        )


class DegreeLimitedByRows(Note):
    degree: int | None
    asked: int | None
    template = "With so few rows, the degree is at most {degree}, not {asked}."


class PrincipalComponentsOnly(Note):
    components: int
    inputs: int
    template = (
        "With so few rows, the branches use only {components} principal components of the "
        "{inputs} inputs."
    )
