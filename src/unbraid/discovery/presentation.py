"""Writes a fitted formula as a scientist would, and names the constants that its digits prove."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from unbraid.discovery.editing import constant_term, is_constant, map_terms, replace_factor
from unbraid.discovery.formula_fit import FormulaFit
from unbraid.discovery.rounding import Number, round_numbers
from unbraid.model.constants import simple_constants
from unbraid.model.expression import Factor, Sum, Term

# A constant is named if it lies within this many standard errors, and if one as simple would do so
# by chance with no more than this probability.
_DEVIATIONS, _BY_CHANCE = 3, 0.05
# A longer name, such as 47/10, reads worse than the decimal.
_MOST_BITS = 19


def in_usual_form(terms: Sum, positive: np.ndarray) -> Sum:
    """Return the same function with its common powers where they are fewest, and plain arguments.

    Only the inputs in the mask `positive` may move into or out of a sum.
    """
    if len(terms) > 1:
        size = len(terms[0].powers)
        bracket = constant_term(1.0, size)._replace(factors=(Factor("", terms),))
        (factored,) = map_terms((bracket,), lambda term: _tidy_term(term, positive))
        if any(factored.powers):
            return (factored,)
    return map_terms(terms, lambda term: _tidy_term(term, positive))


def _tidy_term(term: Term, positive: np.ndarray) -> Term:
    """Return the term with its sums, logarithms and odd or even forms in their usual form."""
    term = term._replace(factors=tuple(factor for factor in term.factors if factor.power))
    for k in np.flatnonzero(positive).tolist():
        term = _shift_powers(term, k)
    for j, factor in enumerate(term.factors):
        if factor.form == "":
            term = _normalise_sum(term, j)
        elif factor.form == "log" and len(factor.argument) == 1:
            term = _with_plain_logarithm(term, j, positive)
        elif factor.form in ("sin", "cos", "tanh", "arcsin", "arctan") and factor.power == 1:
            term = _with_positive_argument(term, j)
    return term


def _shift_powers(term: Term, k: int) -> Term:
    """Return the term with powers of input k moved into or out of its sums, as reads best."""
    sums = [j for j, f in enumerate(term.factors) if not (f.form or f.is_fitted)]
    inner = [each for j in sums for each in term.factors[j].argument]
    if any(k in each.fitted_powers for each in (term, *inner)):
        return term

    def raised(each: Term, change: float) -> Term:
        power = round(each.powers[k] + change, 12) + 0.0
        return each._replace(powers=(*each.powers[:k], power, *each.powers[k + 1 :]))

    def shifted(shifts: tuple[float, ...]) -> Term:
        new = term
        for j, shift in zip(sums, shifts, strict=True):
            factor = term.factors[j]
            argument = tuple(raised(each, -shift) for each in factor.argument)
            new = replace_factor(new, j, factor._replace(argument=argument))
            new = raised(new, factor.power * shift)
        return new

    def clutter(new: Term) -> tuple[int, int, int]:
        """Count the powers to be written, the sums without a constant, and fractions in sums."""
        arguments = [new.factors[j].argument for j in sums]
        within = np.array([each.powers[k] for argument in arguments for each in argument])
        powers, fractions = np.r_[within, new.powers[k]], int(np.count_nonzero(within < 0))
        written = int(np.count_nonzero(powers) + np.count_nonzero(powers % 1)) + fractions
        return written, sum(not any(map(is_constant, each)) for each in arguments), fractions

    options = (
        dict.fromkeys([0.0, *(each.powers[k] for each in f.argument), -term.powers[k] / f.power])
        for f in (term.factors[j] for j in sums)
    )
    return min(map(shifted, product(*options)), key=clutter) if sums else term


def _with_plain_logarithm(term: Term, j: int, positive: np.ndarray) -> Term:
    """Return the term with the first input in the logarithm of a product to the first power."""
    factor = term.factors[j]
    (inner,) = factor.argument
    lead = abs(next((power for power in inner.powers if power), 1.0))
    is_rooted = all(positive[k] for k, power in enumerate(inner.powers) if power)
    if inner.factors or inner.fitted_powers or inner.coefficient <= 0 or not is_rooted or lead == 1:
        return term
    powers = tuple(power / lead for power in inner.powers)
    root = inner._replace(coefficient=inner.coefficient ** (1 / lead), powers=powers)
    term = term._replace(coefficient=term.coefficient * lead**factor.power, is_fitted=True)
    return replace_factor(term, j, factor._replace(argument=(root,)))


def _normalise_sum(term: Term, j: int) -> Term:
    """Return the term with the sum in factor j led by a term whose coefficient is exactly 1."""
    factor = term.factors[j]
    ordered = sorted(
        factor.argument, key=lambda each: (each.coefficient < 0, not is_constant(each))
    )
    size = ordered[0].coefficient
    if size <= 0 and factor.power % 1:
        return term
    if size == 1 and not ordered[0].is_fitted:
        return replace_factor(term, j, factor._replace(argument=tuple(ordered)))
    scaled = [
        each._replace(coefficient=each.coefficient / size, is_fitted=True) for each in ordered
    ]
    argument = (scaled[0]._replace(is_fitted=False), *scaled[1:])
    term = term._replace(coefficient=term.coefficient * size**factor.power, is_fitted=True)
    return replace_factor(term, j, factor._replace(argument=argument))


def _with_positive_argument(term: Term, j: int) -> Term:
    """Return the term with an odd or an even form whose argument's first coefficient is above 0."""
    factor = term.factors[j]
    if factor.argument[0].coefficient > 0:
        return term
    argument = tuple(each._replace(coefficient=-each.coefficient) for each in factor.argument)
    term = term if factor.form == "cos" else term._replace(coefficient=-term.coefficient)
    return replace_factor(term, j, factor._replace(argument=argument))


def name_constants(fit: FormulaFit) -> FormulaFit:
    """Return the fit with each coefficient exact that is proved to be a simple constant."""
    return round_numbers(fit, _proved_constants)


def _proved_constants(
    number: Number, value: float, deviation: float
) -> Iterator[tuple[float, float]]:
    """Yield the simplest named constant near a coefficient, unless it may be there by chance."""
    reach = _DEVIATIONS * deviation
    if number.is_coefficient and reach < abs(value):
        for constant, bits in simple_constants(value - reach, value + reach)[:1]:
            if bits <= _MOST_BITS and 2 * reach / abs(value) * 2 ** (bits - 3) <= _BY_CHANCE:
                yield constant, _DEVIATIONS**2 / 2
