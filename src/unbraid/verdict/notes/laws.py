"""Notes on what `simplify` did: which branches went, what was rounded, and what was named."""

import math

from unbraid.functions.text import format_list, format_number
from unbraid.model.forms import FORMS
from unbraid.verdict.notes import Note
from unbraid.verdict.terms import MOST_NAMED


class NotSimplified(Note):
    """The model was returned as it came. Each subclass gives a reason."""

    reason = ""

    def __str__(self) -> str:
        return f"The model was left as it is: {self.reason.format_map(vars(self))}."


class DegenerateModel(NotSimplified):
    reason = "it is degenerate, so its branches mean nothing singly"


class AlreadySimplified(NotSimplified):
    reason = "it is already simplified"


class AlreadyLayered(NotSimplified):
    reason = (
        "simplify names the branches of one layer without constraints, and this is no such model"
    )


class AlreadyProved(NotSimplified):
    reason = "it is already proved, in whole numbers and fractions"


class DataNotKept(NotSimplified):
    reason = "this result has not kept its data"


class TooManyParameters(NotSimplified):
    limit: int
    reason = "it has over {limit:,} free numbers"


class TooFewToSimplify(NotSimplified):
    reason = "the samples are too few to test a simpler one"


class NothingSimpler(Note):
    template = "No named branch or round number fits as well."


class SimplifyingEndedEarly(Note):
    template = "The work on simplifying was ended early."


class BranchesDropped(Note):
    branches: tuple[str, ...]  # their names in the first model

    def __str__(self) -> str:
        subject = format_list(self.branches, MOST_NAMED)
        return f"Dropped {subject} of the first model, which the data do not need."


class BranchesMerged(Note):
    branches: tuple[str, ...]  # their names in the first model
    into: str

    def __str__(self) -> str:
        subject = format_list(self.branches, MOST_NAMED)
        return f"Merged {subject} of the first model, which share a direction, into {self.into}."


class NumbersRounded(Note):
    entries: tuple[tuple[str, float, float], ...]  # each one's name, round value and fitted value

    def __str__(self) -> str:
        entries = (
            f"{name} to {format_number(value, 6)} "
            f"({_format_to_resolve(fitted, abs(value - fitted), 3)})"
            for name, value, fitted in self.entries
        )
        return f"Rounded, with the fitted values in brackets: {'; '.join(entries)}."


class MoreNumbersRounded(Note):
    count: int
    largest_move: float

    def __str__(self) -> str:
        return (
            f"Of the other rounded numbers, {self.count:,} in all, none moved by more than "
            f"{format_number(self.largest_move, 2)}."
        )


class FittedConstants(Note):
    entries: tuple[tuple[str, float, float], ...]  # each one's name, value and standard error
    omitted: int  # how many more there are

    def __str__(self) -> str:
        entries = [
            f"{name} = {format_with_error(value, error)}" for name, value, error in self.entries
        ]
        if self.omitted:
            entries.append(f"and {self.omitted:,} more in result.uncertainty.constants")
        return (
            "Fitted constants, with standard errors that take the forms and any rounding as right: "
            f"{'; '.join(entries)}."
        )


class ProductAsPowers(Note):
    template = (
        "The second layer multiplies some outputs of the first. It writes a product as powers of "
        "sums and differences, as in 4 a b = (a + b)^2 - (a - b)^2."
    )


class NoNamedForm(Note):
    branches: tuple[str, ...]

    def __str__(self) -> str:
        subject = format_list(self.branches, MOST_NAMED)
        return f"No named form is simpler than {subject} and fits as well."


class ConsistentForms(Note):
    branches: tuple[str, ...]
    forms: tuple[str, ...]  # the chosen one, and then the others that the data allow

    def __str__(self) -> str:
        best, *others = (FORMS[form].words if form in FORMS else f"a {form}" for form in self.forms)
        verb = "is" if len(self.branches) == 1 else "are each"
        also = f" The data also allow {' or '.join(others)}." if others else ""
        return f"{format_list(self.branches, MOST_NAMED)} {verb} consistent with {best}.{also}"


class LimitedDomain(Note):
    branch: str
    argument: str
    end: float
    is_defined_above: bool

    def __str__(self) -> str:
        side = (
            f"{self.argument} {'<' if self.is_defined_above else '>'} {format_number(self.end, 6)}"
        )
        return f"{self.branch} is not defined for {side}, and gives NaN there."


def _format_to_resolve(value: float, change: float, digits: int) -> str:
    """Return the value with enough digits to show that many of a change in it, up to twelve."""
    hidden = math.floor(math.log10(abs(value) / change)) if value and 0 < change < math.inf else 12
    return format_number(value, min(digits + max(hidden, 0), 12))


def format_with_error(value: float, error: float) -> str:
    """Return text such as "121.4 +/- 1.1", or the value with a warning if its error is infinite."""
    if math.isinf(error):
        return f"{format_number(value, 6)}, which the data do not determine"
    if 1e-6 <= error < 100 and abs(value) < 1e6:
        decimals = 1 - math.floor(math.log10(error))
        return f"{value:.{decimals}f} +/- {error:.{decimals}f}"
    return f"{_format_to_resolve(value, error, 2)} +/- {format_number(error, 2)}"
