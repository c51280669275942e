"""A model's equations with terms in order of effect, so that truncation drops the smallest."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from unbraid.functions import checks
from unbraid.functions.text import format_sum
from unbraid.importance.effects import Effects, descending_order
from unbraid.model import equations, power_laws
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array, column_std

Term = tuple[Any, str]  # a coefficient and what it multiplies


class Equation(NamedTuple):
    """An equation's full `text`, and any `terms` by falling effect to which it may be truncated."""

    text: str
    terms: tuple[Term, ...] = ()
    digits: int | None = None
    left: str = ""

    def within(self, width: int) -> str:
        """Return the equation, truncated to its largest terms to fit `width`. One term is kept."""
        if len(self.text) <= width or len(self.terms) < 2:
            return self.text
        counts = range(1, len(self.terms))
        cuts = (
            f"{self.left} = {format_sum(self.terms[:k], self.digits, ' ')} + ..." for k in counts
        )
        first = next(cuts)
        return [first, *itertools.takewhile(lambda line: len(line) <= width, cuts)][-1]


class PartEquations(NamedTuple):
    """The equations of the arguments and functions of the branch or block with index `place`."""

    place: int
    arguments: list[Equation]
    functions: list[Equation]


class OrderedEquations(NamedTuple):
    """All the equations of a model, in order of effect."""

    parts: list[PartEquations]  # the most important first
    outputs: list[Equation]
    headings: tuple[str, ...]  # the model's own: three, or one if it is all power laws

    @property
    def sections(self) -> dict[str, list[Equation]]:
        """Return the equations of the arguments, the functions and the outputs, by heading."""
        arguments = [line for part in self.parts for line in part.arguments]
        functions = [line for part in self.parts for line in part.functions]
        blocks = [arguments, functions, self.outputs][-len(self.headings) :]
        return dict(zip(self.headings, blocks, strict=True))


def equations_by_effect(
    effects: Effects, digits: int | None, exact: Rational | None = None
) -> OrderedEquations:
    """Return the equations of `model.equations()`, with parts and terms in order of effect."""
    model, digits = effects.model, checks.digit_count(digits)
    numbers, plain = exact or model, model.equation_sections(digits, exact)
    names = equations.scaled_names(model, equations.symbols_of(model))
    inputs, outputs = names[: len(model.V)], names[len(model.V) :]
    functions = [
        _function_by_effect(g, effects, digits) for g in model.function_equations(digits, exact)
    ]
    shifts = model.mixing_layer.shifts
    shifts = np.zeros(model.V.shape[1], dtype=int) if shifts is None else shifts
    arguments = [
        _sorted_sum(x, zip([*v, shift], [*inputs, ""], strict=True), [*effects.inputs, 0], digits)
        for x, v, shift in zip(
            model.internal_names.arguments, numbers.V.T, shifts.tolist(), strict=True
        )
    ]
    laws, lines = power_laws.laws_of(model), []
    for row, (name, line) in enumerate(zip(outputs, [*plain.values()][-1], strict=True)):
        terms = [*zip(numbers.W[row], (g.left for g in functions), strict=True)]
        spreads = [*effects.functions]
        if numbers.linear is not None:
            terms += zip(numbers.linear[row], inputs, strict=True)
            spreads += [*effects.inputs]
        terms.append((numbers.offset[row], ""))
        lines.append(
            Equation(line) if row in laws else _sorted_sum(name, terms, [*spreads, 0], digits)
        )
    needed = power_laws.branches_beside_laws(model, laws)
    parts = [
        PartEquations(i, arguments[v], functions[w])
        for i in effects.order
        for v, w, _ in [effects.parts[i]]
        if w.start in needed
    ]
    return OrderedEquations(parts, lines, tuple(plain))


def _sorted_sum(
    left: str, terms: Iterable[Term], spreads: Iterable[float], digits: int | None
) -> Equation:
    """Return the equation `left` = the sum of the nonzero `terms`, ordered by falling effect.

    `spreads` are the standard deviations of what the coefficients multiply.
    """
    kept = [(term, spread) for term, spread in zip(terms, spreads, strict=True) if term[0] != 0]
    sizes = np.nan_to_num([abs(float(term[0])) * float(spread) for term, spread in kept])
    ordered = tuple(kept[k][0] for k in descending_order(sizes))
    return Equation(f"{left} = {format_sum(ordered, digits, ' ')}", ordered, digits, left)


def _function_by_effect(
    equation: equations.FunctionEquation, effects: Effects, digits: int | None
) -> Equation:
    """Return the equation of one function of g, with any terms that it has ordered by effect.

    A formula reads best as it is, so its terms are reordered only when it is truncated.
    """
    call, formula, terms = equation
    if terms is None:
        return Equation(f"{call} = {formula}", left=call)
    spreads = _monomial_spreads(effects.arguments[:, terms.columns] - terms.centre, terms.exponents)
    ordered = _sorted_sum(
        call, zip(terms.coefficients, terms.monomials, strict=True), spreads, digits
    )
    return ordered if formula is None else ordered._replace(text=f"{call} = {formula}")


def _monomial_spreads(X: Array, exponents: np.ndarray) -> list[float]:
    with np.errstate(all="ignore"):
        return [
            column_std(np.prod(X[:, row > 0] ** row[row > 0], axis=1, keepdims=True))[0]
            for row in exponents
        ]
