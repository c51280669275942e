"""Shortens a fitted formula: drops what it can do without, and makes its numbers exact.

Each change is refitted, and stays only if the description of the formula and the values shrinks.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from unbraid.discovery.editing import (
    Path,
    is_constant,
    map_terms,
    replace_factor,
    replace_term,
    sum_at,
    walk_terms,
)
from unbraid.discovery.formula_fit import EXACT_LAW_ERROR, FormulaFit, fitted_cost, fraction_cost
from unbraid.model.expression import Factor, Sum, Term
from unbraid.numerics.linalg import Array, safe_divisor

_STEPS = 12
# Exponents are tried as fractions with these denominators.
_DENOMINATORS = 1, 2, 3, 4, 5, 10
# A part is not tried without if the formula's first-order model says it gains this many nats.
_CLEARLY_NEEDED = 200


class Number(NamedTuple):
    """Where a fitted number is: a term's coefficient, its power of a variable, or a factor's."""

    path: Path
    variable: int | None = None
    factor: int | None = None

    @property
    def is_coefficient(self) -> bool:
        return self.variable is None and self.factor is None


def list_numbers(terms: Sum, above: Path = ()) -> Iterator[Number]:
    """Yield the places of the fitted numbers, in the order of `fitted_numbers`."""
    for i, term in enumerate(terms):
        path = (*above, i)
        if term.is_fitted:
            yield Number(path)
        yield from (Number(path, variable=k) for k in term.fitted_powers)
        for j, factor in enumerate(term.factors):
            if factor.is_fitted:
                yield Number(path, factor=j)
            yield from list_numbers(factor.argument, (*path, j))


def fix_number(terms: Sum, number: Number, value: float) -> Sum:
    """Return the formula in which this number is exactly the value."""
    term = sum_at(terms, number.path[:-1])[number.path[-1]]
    if (k := number.variable) is not None:
        powers = (*term.powers[:k], value + 0.0, *term.powers[k + 1 :])
        term = term._replace(
            powers=powers, fitted_powers=tuple(i for i in term.fitted_powers if i != k)
        )
    elif (j := number.factor) is not None:
        term = replace_factor(term, j, term.factors[j]._replace(power=value, is_fitted=False))
    else:
        term = term._replace(coefficient=value, is_fitted=False)
    return replace_term(terms, number.path, term)


def covariance_of(fit: FormulaFit) -> Array:
    """Return the covariance of the fitted numbers, which is huge where the data leave them free."""
    sizes = safe_divisor(np.linalg.norm(fit.jacobian, axis=1))
    _, values, axes = np.linalg.svd(fit.jacobian.T / sizes, full_matrices=False)
    root = axes.T / np.maximum(values, 1e-14) * max(fit.error, EXACT_LAW_ERROR) / sizes[:, None]
    return root @ root.T


def shorten(fit: FormulaFit) -> FormulaFit:
    """Return the fit without needless parts, and with the exponents and phases that are exact."""
    while True:
        before = fit
        fit = _improve(fit, _with_like_terms_added)
        fit = _improve(fit, _without_one_part)
        fit = round_numbers(fit, _simple_exponents)
        fit = _improve(_improve(fit, _with_plain_phase), _with_sum_multiplied_out)
        if fit is before:
            return fit


def _improve(fit: FormulaFit, moves: Callable[[FormulaFit], Iterator[Sum]]) -> FormulaFit:
    """Return the fit after taking the first move that shortens it, for as long as one does."""
    while True:
        fits = (fit.having(terms).descend(2 * _STEPS) for terms in moves(fit))
        if (shorter := next((new for new in fits if new.length < fit.length), None)) is None:
            return fit
        fit = shorter


Choices = Callable[[Number, float, float], Iterator[tuple[float, float]]]


def round_numbers(fit: FormulaFit, choices: Choices) -> FormulaFit:
    """Return the fit with numbers made exact one at a time, the surest first.

    `choices` takes a number's place, value and standard error, and yields exact values with the
    nats that each saves.
    """
    refused = set[tuple[Number, float]]()
    while len(fit.numbers) and fit.error < math.inf:
        covariance, options = covariance_of(fit), []
        for k, number in enumerate(list_numbers(fit.terms)):
            value, deviation = fit.numbers[k], math.sqrt(covariance[k, k]) or math.inf
            for exact, saving in choices(number, value, deviation):
                gain = saving - ((exact - value) / deviation) ** 2 / 2
                if gain > 0 and (number, exact) not in refused:
                    # A number that is known closely cannot take a wrong value with it.
                    options.append(
                        (
                            gain - min(abs(exact - value), 1) - 4 * min(deviation, 1),
                            k,
                            number,
                            exact,
                        )
                    )
        if not options:
            break
        _, k, number, exact = max(options, key=lambda option: option[0])
        step = covariance[k] / safe_divisor(covariance[k, k]) * (exact - fit.numbers[k])
        starts = (
            fit.having(fix_number(each.terms, number, exact)) for each in (fit.moved(step), fit)
        )
        rounded = min(starts, key=lambda start: start.error)
        rounded = rounded if rounded.is_exact else rounded.descend(_STEPS)
        if rounded.length < fit.length:
            fit = rounded
        else:
            refused.add((number, exact))
    return fit


def _simple_exponents(
    number: Number, value: float, deviation: float
) -> Iterator[tuple[float, float]]:
    """Yield the fractions that are nearest to an exponent, and 0 and 1 in case it is vague."""
    if not number.is_coefficient and abs(value) < 1e3:
        for exact in {0.0, 1.0, -1.0, *(round(value * d) / d for d in _DENOMINATORS)}:
            yield exact, fitted_cost(1000) - fraction_cost(exact)


def _without_one_part(fit: FormulaFit) -> Iterator[Sum]:
    """Yield the formula without one term or factor, the weakest first, if that may be spared."""
    if fit.error == math.inf:
        return
    found = []
    for path, term in walk_terms(fit.terms):
        if len(sum_at(fit.terms, path[:-1])) > 1:
            found.append(flatten_products(replace_term(fit.terms, path)))
        for j, factor in enumerate(term.factors):
            level = _typical_value(fit, factor)
            rest = replace_factor(term, j)._replace(
                coefficient=term.coefficient * level, is_fitted=True
            )
            found.append(replace_term(fit.terms, path, rest))
    limit = fit.error * math.exp(_CLEARLY_NEEDED / len(fit.residuals))
    starts = sorted(
        (fit.having(terms).descend(3) for terms in found), key=lambda start: start.error
    )
    yield from (
        start.terms for start in starts if start.error <= max(limit, 1e-3 * (start.error > 0))
    )


def _typical_value(fit: FormulaFit, factor: Factor) -> float:
    alone = Term(1.0, (0.0,) * fit.table.X.shape[1], (factor,))
    return float(np.median(fit.having((alone,)).evaluation.values))


def flatten_products(terms: Sum) -> Sum:
    """Return the formula with each plain power of a lone product taken into the term around it."""

    def flatten(term: Term) -> Term:
        for j, (form, (inner, *others), power, is_fitted) in enumerate(term.factors):
            if not (form or others) and (inner.coefficient > 0 or power % 1 == 0):
                powers = np.add(term.powers, power * np.array(inner.powers))
                raised = (
                    f._replace(power=f.power * power, is_fitted=f.is_fitted or is_fitted)
                    for f in inner.factors
                )
                fitted = tuple(sorted({*term.fitted_powers, *inner.fitted_powers}))
                coefficient = float(term.coefficient * np.float64(inner.coefficient) ** power)
                factors = replace_factor(term, j, *raised).factors
                return flatten(Term(coefficient, tuple(powers.tolist()), factors, True, fitted))
        return term

    return map_terms(terms, lambda term: _join_exponentials(flatten(term)))


def _join_exponentials(term: Term) -> Term:
    """Return the term with its exponentials as one, in whose argument like terms are added up."""
    exponentials = [f for f in term.factors if f.form == "exp" and not f.is_fitted]
    if len(exponentials) < 2 and all(factor.power == 1 for factor in exponentials):
        return term
    like = dict[Term, float]()
    for factor in exponentials:
        for inner in factor.argument:
            unit = inner._replace(coefficient=1.0, is_fitted=True)
            like[unit] = like.get(unit, 0.0) + factor.power * inner.coefficient
    joined = Factor("exp", tuple(unit._replace(coefficient=c) for unit, c in like.items()))
    return term._replace(factors=(*(f for f in term.factors if f not in exponentials), joined))


def _with_plain_phase(fit: FormulaFit) -> Iterator[Sum]:
    """Yield the formula with one sine's phase rounded to a right angle, which it then loses."""
    for path, term in walk_terms(fit.terms):
        for j, factor in enumerate(term.factors):
            phases = [inner for inner in factor.argument if is_constant(inner)]
            if (
                factor.form == "sin"
                and factor.power == 1
                and len(phases) == 1 < len(factor.argument)
            ):
                quarters = round(phases[0].coefficient / (math.pi / 2)) % 4
                rest = tuple(inner for inner in factor.argument if not is_constant(inner))
                plain = replace_factor(term, j, Factor("cos" if quarters % 2 else "sin", rest))
                sign = -1 if quarters >= 2 else 1
                yield replace_term(
                    fit.terms, path, plain._replace(coefficient=sign * term.coefficient)
                )


def _with_sum_multiplied_out(fit: FormulaFit) -> Iterator[Sum]:
    """Yield the formula with one plain sum multiplied out, within the sum that holds its term."""
    for path, term in walk_terms(fit.terms):
        for j, factor in enumerate(term.factors):
            if not (factor.form or factor.is_fitted) and factor.power == 1:
                singles = (replace_factor(term, j, Factor("", (each,))) for each in factor.argument)
                yield replace_term(fit.terms, path, *flatten_products(tuple(singles)))


def _with_like_terms_added(fit: FormulaFit) -> Iterator[Sum]:
    """Yield the formula with two terms of a sum as one, if only their coefficients differ."""
    for path, term in walk_terms(fit.terms):
        for k, other in enumerate(sum_at(fit.terms, path[:-1])[: path[-1]]):
            if (other.powers, other.factors) == (term.powers, term.factors):
                total = other._replace(
                    coefficient=other.coefficient + term.coefficient, is_fitted=True
                )
                yield flatten_products(
                    replace_term(replace_term(fit.terms, path), (*path[:-1], k), total)
                )
