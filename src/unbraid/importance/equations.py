"""A model's equations with terms in order of effect, so that truncation drops the smallest."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from unbraid.functions import checks
from unbraid.functions.text import number, power, symbols, weighted_sum
from unbraid.importance.effects import Effects, descending
from unbraid.model import equations, power_laws
from unbraid.model.blocks import BlockModel
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array, variation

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
            f"{self.left} = {weighted_sum(self.terms[:k], self.digits, ' ')} + ..." for k in counts
        )
        first = next(cuts)
        return [first, *itertools.takewhile(lambda line: len(line) <= width, cuts)][-1]


class PartEquations(NamedTuple):
    """The equations of the arguments and functions of the branch or block with index `place`."""

    place: int
    arguments: list[Equation]
    functions: list[Equation]


class RankedEquations(NamedTuple):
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


def ranked(effects: Effects, digits: int | None, exact: Rational | None = None) -> RankedEquations:
    """Return the equations of `model.equations()`, with parts and terms in order of effect."""
    model, digits = effects.model, checks.digit_count(digits)
    inner, numbers, plain = model.unscaled, exact or model, model.equation_sections(digits, exact)
    names = equations.on_scales(model, equations.symbols_of(model))
    inputs, outputs = names[: len(model.V)], names[len(model.V) :]
    if isinstance(inner, BlockModel):
        shifts = [-c for block in inner.blocks for c in block.centre]
        functions = [*_block_equations(inner, effects, digits)]
    else:
        assert isinstance(inner, Model)
        shifts, functions = [0] * inner.rank, [*_branch_equations(inner, effects, digits, exact)]
    arguments = [
        _ranked_sum(x, zip([*v, shift], [*inputs, ""], strict=True), [*effects.inputs, 0], digits)
        for x, v, shift in zip(model.internal_names[0], numbers.V.T, shifts, strict=True)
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
            Equation(line) if row in laws else _ranked_sum(name, terms, [*spreads, 0], digits)
        )
    needed = power_laws.other_branches(model, laws)
    parts = [
        PartEquations(i, arguments[v], functions[w])
        for i in effects.order
        for v, w, _ in [effects.parts[i]]
        if w.start in needed
    ]
    return RankedEquations(parts, lines, tuple(plain))


def _ranked_sum(
    left: str, terms: Iterable[Term], spreads: Iterable[float], digits: int | None
) -> Equation:
    """Return the equation `left` = the sum of the nonzero `terms`, ordered by falling effect.

    `spreads` are the standard deviations of what the coefficients multiply.
    """
    kept = [(term, spread) for term, spread in zip(terms, spreads, strict=True) if term[0] != 0]
    sizes = np.nan_to_num([abs(float(term[0])) * float(spread) for term, spread in kept])
    ordered = tuple(kept[k][0] for k in descending(sizes))
    return Equation(f"{left} = {weighted_sum(ordered, digits, ' ')}", ordered, digits, left)


def _branch_equations(
    model: Model, effects: Effects, digits: int | None, exact: Rational | None
) -> Iterator[Equation]:
    """Yield the equation of each branch.

    A polynomial reads best by falling powers, so it is ordered by effect only when truncated.
    """
    calls, formulas = model.equation_sides(digits, exact)
    for i, (x, g) in enumerate(zip(model.internal_names[0], model.branches, strict=True)):
        text = f"{calls[i]} = {formulas[i]}"
        if not isinstance(g, PolynomialBranch):
            yield Equation(text, left=calls[i])
            continue
        coefficients, centre = (exact.powers[i], 0.0) if exact else (g.coefficients, g.centre)
        if centre:
            x = f"({x} {'-' if centre > 0 else '+'} {number(abs(centre), digits)})"
        spreads = _monomial_spreads(effects.arguments[:, [i]] - centre, np.c_[: len(coefficients)])
        terms = ((c, power(x, k)) for k, c in enumerate(coefficients))
        yield _ranked_sum(calls[i], terms, spreads, digits)._replace(text=text)


def _block_equations(model: BlockModel, effects: Effects, digits: int | None) -> Iterator[Equation]:
    """Yield the equation of each function of each block."""
    for block, part in zip(model.blocks, effects.parts, strict=True):
        g, names = block.g, symbols(block.g.inputs)
        X = effects.arguments[:, part.arguments] - block.centre
        spreads = _monomial_spreads(X, g.exponents)
        monomials = [" ".join(filter(None, map(power, names, row))) for row in g.exponents]
        for name, row in zip(g.outputs, g.coefficients, strict=True):
            call = f"{name}({', '.join(g.inputs)})"
            yield _ranked_sum(call, zip(row, monomials, strict=True), spreads, digits)


def _monomial_spreads(X: Array, exponents: np.ndarray) -> list[float]:
    """Return the standard deviation of each monomial at the points X (N, size)."""
    with np.errstate(all="ignore"):
        return [
            variation(np.prod(X[:, row > 0] ** row[row > 0], axis=1, keepdims=True))[0]
            for row in exponents
        ]
