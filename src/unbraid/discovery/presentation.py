"""Writes a fitted formula as a scientist would, and names the constants that its digits prove."""

from collections.abc import Iterator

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
    for j in range(len(term.factors)):
        factor = term.factors[j]
        if factor.form == "" and factor.power:
            term = _normalise_sum(_shift_powers(term, j, positive), j)
        elif factor.form in ("sin", "cos", "tanh", "arcsin", "arctan") and factor.power == 1:
            term = _with_positive_argument(term, j)
    return term._replace(factors=tuple(factor for factor in term.factors if factor.power))


def _shift_powers(term: Term, j: int, positive: np.ndarray) -> Term:
    """Return the term with the power of each input moved across factor j, if that leaves fewer."""
    factor = term.factors[j]
    inner, outer = np.array([each.powers for each in factor.argument]), np.array(term.powers)
    fitted = {k for each in (term, *factor.argument) for k in each.fitted_powers}
    for k in () if factor.is_fitted else set(np.flatnonzero(positive).tolist()) - fitted:

        def count(shift: float, k: int = k) -> tuple[int, bool]:
            powers = np.r_[inner[:, k] - shift, outer[k] + factor.power * shift]
            return int(
                np.count_nonzero(powers.round(9)) + np.count_nonzero(powers.round(9) % 1)
            ), shift != 0

        shift = min([0.0, *inner[:, k], -outer[k] / factor.power], key=count)
        inner[:, k], outer[k] = inner[:, k] - shift, outer[k] + factor.power * shift
    pairs = zip(factor.argument, inner.tolist(), strict=True)
    argument = tuple(each._replace(powers=tuple(powers)) for each, powers in pairs)
    return replace_factor(term, j, factor._replace(argument=argument))._replace(
        powers=tuple(outer.tolist())
    )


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
