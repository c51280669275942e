"""Whole formulas from which a search can start: a curve of one group, and a sum of products.

Forward selection reaches these only through poor formulas, but each has a direct method.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from unbraid.discovery.dictionary import Dictionary
from unbraid.discovery.editing import constant_term
from unbraid.discovery.factor_bank import FACTOR_POWERS
from unbraid.discovery.formula_fit import EXACT_LAW_ERROR, FormulaFit, fitted_cost
from unbraid.discovery.table import LawTable
from unbraid.model.expression import Factor, Sum, Term
from unbraid.numerics.linalg import Array, least_squares, rms, safe_divisor, unit_columns

# The powers of a group at which curves of it are screened.
_GROUP_POWERS = np.array([1, -1, 2, -2, 0.5, -0.5, 3, -3])
# The degree of the series that stands for a curve of a group, while its prefactor is sought.
_SERIES_DEGREE = 10
# A curve whose logarithm spans more than this rests on a few rows.
_WIDEST_CURVE = 25
# The degrees of the numerator and the denominator in the ratios of polynomials that are tried.
_RATIOS = (1, 1), (0, 2), (1, 2), (2, 1), (2, 2)
# A sum is grown to the most terms that a noisy law may have, and is also tried with free exponents
# at these sizes.
MOST_TERMS, SHORT_SIZES = 12, (3, 4, 5)
# A column counts as dependent on others if they leave less than this share of its square.
_DEPENDENT = 1e-10


def curves_of_group(dictionary: Dictionary, group: Array) -> Iterator[Sum]:
    """Yield formulas M h(P), for the group P that has these exponents and a product M of powers.

    Each named shape h is screened at all its rates, with an offset. Ratios of short polynomials
    are solved for directly.
    """
    table, group = dictionary.table, group / np.abs(group).max()
    arguments = dictionary.allowed(np.outer(_GROUP_POWERS, group))
    if not len(arguments):
        return
    others = tuple(k for k in table.positive if not group[k])
    prefactors = [
        Term(1.0, tuple(row.tolist()), (), True, others)
        for row in _prefactors(dictionary, arguments[0])
    ]
    yield from _named_curves(dictionary, arguments, prefactors)
    for prefactor, argument, degrees in product(prefactors[:1], arguments[:4], _RATIOS):
        yield from _ratio_of_polynomials(dictionary, prefactor, argument, *degrees)


def _prefactors(dictionary: Dictionary, group: Array) -> Array:
    """Return the exponents (C, k) of products M for which the values over M depend on the group.

    Any power of the group may be moved into M. So each M lacks one of the group's variables.
    """
    table, used = dictionary.table, np.flatnonzero(group)
    ranks = np.argsort(np.argsort(dictionary.values(group[None])[:, 0]))
    series = chebyshev.chebvander(2 * ranks / len(ranks) - 1, _SERIES_DEGREE)
    rest, exponents = np.arange(len(group)) != used[0], np.zeros(len(group))
    weights, magnitudes = np.abs(table.weights * table.y), np.log(safe_divisor(np.abs(table.y)))
    design = np.c_[table.logs[:, rest], series] * weights[:, None]
    exponents[rest] = least_squares(design, weights * magnitudes)[: rest.sum()]
    found = exponents - np.outer(exponents[used] / group[used], group)
    found = np.where(group, np.round(2 * found) / 2, found)
    return np.unique(np.where(dictionary.is_signed, np.maximum(found.round(), 0), found), axis=0)


def _named_curves(
    dictionary: Dictionary, arguments: Array, prefactors: list[Term]
) -> Iterator[Sum]:
    """Yield for each shape h, rising and falling, the best formula M (a + b h(P))."""
    table, bank = dictionary.table, dictionary.factor_bank(arguments)
    logs = np.where(np.abs(bank.logs).max(axis=0) < _WIDEST_CURVE / 2, bank.logs, 0)
    curves = np.exp(logs[:, :, None] * FACTOR_POWERS).reshape(len(logs), -1)
    y, best, squared_curves = table.weights * table.y, dict[int, tuple[float, Sum]](), curves**2
    names = np.unique([shape.name for shape in bank.shapes], return_inverse=True)[1][bank.owners]
    kinds = np.add.outer(2 * names, FACTOR_POWERS > 0).ravel()
    for prefactor in prefactors:
        M = dictionary.values(np.array([prefactor.powers]))[:, 0] * table.weights
        means, raw_squares = M**2 @ curves / (M @ M), M**2 @ squared_curves
        squares, products = raw_squares - (M @ M) * means**2, (M * y) @ curves - (M @ y) * means
        slopes = np.where(squares > _DEPENDENT * raw_squares, products / squares, 0)
        gains = np.nan_to_num(slopes**2 * squares + (y @ M) ** 2 / (M @ M))
        order = np.argsort(-gains * (slopes != 0))
        for index in order[np.unique(kinds[order], return_index=True)[1]].tolist():
            k, power = index // len(FACTOR_POWERS), FACTOR_POWERS[index % len(FACTOR_POWERS)]
            shape = int(kinds[index])
            if slopes[index] and gains[index] > best.get(shape, (0,))[0]:
                level = y @ M / (M @ M) - slopes[index] * means[index]
                factor = bank.factor(k, power)
                curve = prefactor._replace(coefficient=float(slopes[index]), factors=(factor,))
                best[shape] = gains[index], (prefactor._replace(coefficient=float(level)), curve)
    yield from (terms for _, terms in best.values())


def _ratio_of_polynomials(
    dictionary: Dictionary, prefactor: Term, group: Array, above: int, below: int
) -> Iterator[Sum]:
    """Yield M N(P) / D(P) with these degrees, from the linear equations y D(P) = M N(P).

    The equations are divided by the last D, as by Sanathanan and Koerner (1963).
    """
    table, size = dictionary.table, len(group)
    M, P = dictionary.values(np.array([prefactor.powers, group])).T
    powers, D = np.vander(P, max(above, below) + 1, increasing=True), np.ones(len(P))
    design = np.c_[
        M[:, None] * powers[:, : above + 1], -table.y[:, None] * powers[:, 1 : below + 1]
    ]
    for _ in range(3):
        weighted = design * (weights := table.weights / np.abs(D))[:, None]
        if not np.isfinite(sizes := safe_divisor(rms(weighted))).all():
            return
        numbers = least_squares(weighted / sizes, weights * table.y) / sizes
        D = 1 + powers[:, 1 : below + 1] @ numbers[above + 1 :]

    def polynomial(coefficients: Array, power: float) -> Factor:
        terms = (dictionary.term(c, k * group) for k, c in enumerate(coefficients, start=1))
        return Factor("", (constant_term(1.0, size), *terms), power)

    if numbers[0] and D.min() * D.max() > 0:
        numerator = [polynomial(numbers[1 : above + 1] / numbers[0], 1.0)] if above else []
        factors = (*numerator, polynomial(numbers[above + 1 :], -1.0))
        yield (prefactor._replace(coefficient=float(numbers[0]), factors=factors),)


def sums_of_products(power_law: FormulaFit, dictionary: Dictionary) -> Iterator[Sum]:
    """Yield sums of the dictionary's products, alone and times the power law's clear powers."""
    table, own = power_law.table, np.array(power_law.terms[0].powers)
    (exponents, monomials), (curves, curve_values) = dictionary.monomials, dictionary.curves
    parts = [*((row,) for row in exponents), *curves]
    is_clear = (np.abs(own - np.round(own)) < 0.1) & ~dictionary.is_signed
    for common in np.unique([0 * own, np.round(own) * is_clear], axis=0):
        scale = dictionary.values(common[None]) * table.weights[:, None]
        columns = np.nan_to_num(np.c_[monomials, curve_values] * scale)
        power_law.budget.spend(60 * MOST_TERMS * columns.size)
        plain = _forward_selection(columns[:, : len(exponents)], table, MOST_TERMS)
        mixed = _forward_selection(columns, table, max(SHORT_SIZES))
        short = (tuple(order[:size]) for order in (plain, mixed) for size in SHORT_SIZES)
        for chosen in dict.fromkeys([_without_needless(columns, table, plain), *short]):
            sizes = safe_divisor(rms(columns[:, chosen]))
            numbers = least_squares(columns[:, chosen] / sizes, table.weights * table.y) / sizes
            yield tuple(
                Term(number, tuple((parts[k][0] + common).tolist()), parts[k][1:], True)
                for number, k in zip(numbers.tolist(), chosen, strict=True)
            )


def _forward_selection(columns: Array, table: LawTable, most: int) -> list[int]:
    """Return the columns in the order in which orthogonal least squares takes them."""
    units, residuals, chosen = unit_columns(columns), table.weights * table.y, list[int]()
    squares = np.einsum("nc,nc->c", units, units)
    while len(chosen) < min(most, len(residuals) // 4) and rms(residuals) > EXACT_LAW_ERROR:
        gains = (residuals @ units) ** 2 / np.where(squares > _DEPENDENT, squares, np.inf)
        if not gains[k := int(gains.argmax())]:
            break
        chosen.append(k)
        axes = np.linalg.qr(units[:, chosen])[0]
        residuals = residuals - axes @ (residuals @ axes)
        squares = squares - (axes[:, -1] @ units) ** 2
    return chosen


def _without_needless(columns: Array, table: LawTable, chosen: list[int]) -> tuple[int, ...]:
    """Return the chosen columns that remain after backward elimination."""
    y = table.weights * table.y

    def length(kept: list[int]) -> float:
        units = unit_columns(columns[:, kept])
        error = max(float(rms(y - units @ least_squares(units, y))), EXACT_LAW_ERROR)
        return float(len(y) * np.log(error) + 2 * fitted_cost(len(y)) * len(kept))

    while len(chosen) > 1:
        smaller = min(([k for k in chosen if k != gone] for gone in chosen), key=length)
        if length(smaller) > length(chosen):
            break
        chosen = smaller
    return tuple(chosen)
