"""What the targets share: their options, and the spelling of numbers, expressions and comments."""

import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from unbraid._version import __version__
from unbraid.errors import InputError
from unbraid.export.lower import Feedback
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.curve import ElementaryTerm
from unbraid.model.forms import FORMS
from unbraid.model.steps import ExpressionStep, TransformStep
from unbraid.model.tracing import trace, trace_sum

WIDTH = 96
_SCALES = "On a log scale, u and f are natural logarithms. This code takes and gives plain values."
# Makes a user's name safe within a comment of the target's language.
Quote = Callable[[str], str]


class ExportOptions(NamedTuple):
    """What the user asked of an export."""

    name: str  # of the function
    digits: int | None
    suffix: str  # of the file, in lower case, or "" if there is no file


class Exported(NamedTuple):
    """The text that `export` returns, and what the file holds if that is not the text."""

    text: str
    content: bytes | None = None


class Spelling(NamedTuple):
    """How a language writes the operations of an elementary function."""

    templates: Mapping[str, str]  # for the operations that are not written in the usual way
    prefix: str = ""  # what precedes the name of a function

    def of_term(self, term: ElementaryTerm, x: str) -> tuple[str, str, str]:
        """Return code for the term's argument z from x, and for its value and its slope from z."""
        argument = self._spell(lambda _, x: term.argument(x), x)
        return (
            argument[1:-1],
            self._spell(term.value, "z")[1:-1],
            self._spell(term.slope, "z")[1:-1],
        )

    def of_transform(self, step: TransformStep, x: str) -> str:
        """Return code for what the step makes of the entries x that it transforms."""
        form = FORMS[step.form]
        expression = form.slope if step.gives_slopes else form.value
        return self._spell(lambda functions, z: expression(functions, z, None), x)

    def of_formulas(self, step: ExpressionStep, entry: Callable[[int], str]) -> list[str]:
        """Return code for each of the step's formulas, in which `entry(k)` stands for input k."""
        entries = list(map(entry, range(step.width)))
        return [trace_sum(terms, entries, self._emit) for terms in step.sums]

    def _spell(self, expression: Callable[[Any, Any], Any], argument: str) -> str:
        return trace(expression, argument, self._emit)

    def _emit(self, operation: str, *operands: Any) -> str:
        if operation in self.templates:
            return self.templates[operation].format(*operands)
        if operation == "number":
            return literal(*operands)
        if operation == "negative":
            return f"(-{operands[0]})"
        if operation in "+-*/":
            return f"({operands[0]} {operation} {operands[1]})"
        return f"{self.prefix}{operation}({', '.join(operands)})"


def any_of(words: str) -> str:
    """Return a regular expression for any one of these words, each of which may be one itself."""
    return f"(?:{'|'.join(words.split())})"


def refuse_reserved_name(name: str, target: str, reserved: Mapping[str, str]) -> None:
    """Raise an error if `name` is among the reserved words, which are listed under their causes."""
    for cause, words in reserved.items():
        if re.fullmatch(any_of(words), name):
            raise InputError(
                f"{name!r} cannot name the function, since the {target} code reserves it: it is "
                f"{cause}. Choose another name, such as my_{name}"
            )


def literal(value: float) -> str:
    """Return the shortest text that reads back to the same bits."""
    return repr(float(value))


def number_lines(numbers: Iterable[float], indent: str, ending: str = "") -> str:
    """Return numbers with commas, in lines of which each but the last closes with `ending`."""
    texts = (str(x) if isinstance(x, int | np.integer) else literal(x) for x in numbers)
    lines = textwrap.wrap(", ".join(texts), WIDTH - len(indent), break_on_hyphens=False)
    return f"{ending}\n{indent}".join(lines)


def describe_function(model: StaticModel, quote: Quote, first: int) -> list[str]:
    """Return comment lines that list a model's variables, which are numbered from `first`."""
    what = f"A model with {model.size_in_words}"
    if isinstance(model, Decoupled):
        what = f"f(u) = offset{'' if model.linear is None else ' + linear u'} + W g(V^T u)"
    lines = [f"{what}, exported by unbraid {__version__}."]
    if model.scales:
        lines.append(_SCALES)

    def entry(k: int, name: str) -> str:
        return f"  {k + first}: {quote(name)}{', on a log scale' if name in model.scales else ''}"

    lines += ["", "Inputs:"]
    for k, name in enumerate(model.inputs):
        ends = np.zeros(0) if model.bounds is None else model.bounds[:, k]
        fitted = ", fitted from {:.6g} to {:.6g}".format(*ends) if ends.size else ""
        lines.append(entry(k, name) + fitted)
    outputs = (entry(k, name) for k, name in enumerate(model.outputs))
    formulas = model.formula().split("\n") if getattr(model, "expressions", None) else []
    return [*lines, "Outputs:", *outputs, *map(quote, formulas), *describe_levels(model, quote)]


def describe_levels(model: StaticModel, quote: Quote) -> list[str]:
    """Return comment lines that list the levels of a model's categories."""
    lines = []
    for column, (reference, *others) in model.categories.items():
        lines.append(f"Levels of {quote(column)}, whose inputs are 1 at their own level, else 0:")
        lines.append(
            f"  {quote(reference)}{' (the reference, which has no input)' if others else ''}"
        )
        lines += [f"  {quote(level)}" for level in others]
    return lines


def describe_feedback(feedback: Feedback, quote: Quote, first: int) -> list[str]:
    """Return comment lines that list a dynamic model's signals, which are numbered from `first`."""
    lines = ["One sample of a dynamic model. It returns the outputs and advances the state."]
    vectors = {"u": feedback.inputs, "y": feedback.outputs, "state": feedback.state_labels}
    for vector, names in vectors.items():
        lines.append(f"{vector}:")
        lines += [f"  {k + first}: {quote(name)}" for k, name in enumerate(names)]
    return lines
