"""Builds sums from other sums: their totals, products, derivatives and ranges."""

import math
from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from unbraid.model.expression import FACTOR_FORMS, Factor, Sum, Term
from unbraid.numerics.linalg import Array

Interval = tuple[float, float]


def constant(value: float, m: int) -> Sum:
    """Return a number as a sum in m inputs."""
    return (Term(value, (0.0,) * m),)


def variable(k: int, m: int) -> Sum:
    """Return input k as a sum in m inputs."""
    return (Term(1.0, tuple(float(i == k) for i in range(m))),)


def applied(form: str, argument: Sum, m: int, power: float = 1.0) -> Sum:
    """Return form(argument)^power as a sum in m inputs."""
    return (Term(1.0, (0.0,) * m, (Factor(form, argument, power),)),)


def weighted_sum(pairs: Iterable[tuple[float, Sum]]) -> Sum:
    """Return the total of (weight, sum) pairs, in which like terms are collected."""
    totals: dict[Term, float] = {}
    for weight, terms in pairs:
        for term in terms:
            like = term._replace(coefficient=1.0)
            totals[like] = totals.get(like, 0.0) + float(weight) * term.coefficient
    return tuple(like._replace(coefficient=total) for like, total in totals.items() if total)


def power_product(pairs: Iterable[tuple[Sum, float]], m: int) -> Term:
    """Return the product of (base, exponent) pairs, without brackets that are not needed."""
    coefficient, powers, factors = 1.0, np.zeros(m), list[Factor]()
    for base, exponent in pairs:
        if not exponent:
            continue
        if len(base) == 1 and (
            is_variable(base) or (exponent % 1 == 0 and abs(base[0].coefficient) == 1)
        ):
            coefficient *= base[0].coefficient ** exponent
            powers += exponent * np.array(base[0].powers)
            factors += (f._replace(power=f.power * exponent) for f in base[0].factors)
        else:
            factors.append(Factor("", base, exponent))
    return Term(coefficient, tuple(powers.tolist()), tuple(factors))


def is_variable(terms: Sum) -> bool:
    """Return whether the sum is just one of the inputs."""
    if len(terms) != 1 or terms[0].coefficient != 1 or terms[0].factors:
        return False
    return [power for power in terms[0].powers if power] == [1]


def with_joined_roots(terms: Sum, bounds: Array | None = None) -> Sum:
    """Return the sum with each term's square roots as one, which is how it is printed.

    The values are the same, but sqrt(a b) is also defined where both a and b are negative. Roots
    stay apart if they are all defined throughout `bounds` (2, m).
    """
    joined = []
    for term in terms:
        factors = [f._replace(argument=with_joined_roots(f.argument, bounds)) for f in term.factors]
        halves = np.where(np.abs(term.powers) == 0.5, term.powers, 0.0)
        halves[list(term.fitted_powers)] = 0
        roots = [f for f in factors if abs(f.power) == 0.5 and not f.is_fitted]
        exponents = [*halves[halves != 0], *(root.power for root in roots)]
        if len(exponents) > 1 and (bounds is None or _may_be_negative(halves, roots, bounds)):
            outer = float(max(exponents))
            inner = tuple(root._replace(power=root.power / outer) for root in roots)
            under = Term(1.0, tuple((halves / outer).tolist()), inner)
            factors = [*(f for f in factors if f not in roots), Factor("", (under,), outer)]
        else:
            halves[:] = 0
        powers = tuple((term.powers - halves).tolist())
        joined.append(term._replace(powers=powers, factors=tuple(factors)))
    return tuple(joined)


def _may_be_negative(powers: Array, factors: list[Factor], bounds: Array) -> bool:
    """Return whether an input that has a power, or a factor's base, may be below 0 in the box."""
    lows = [_form_range(f.form, value_range(f.argument, bounds))[0] for f in factors]
    return bool(min([*bounds[0, powers != 0], *lows]) < 0)


def derivative(terms: Sum, k: int) -> Sum:
    """Return the derivative of the sum by input k, in which no number counts as fitted."""
    return tuple(part for term in terms for part in _term_derivatives(term, k))


def _term_derivatives(term: Term, k: int) -> Iterator[Term]:
    coefficient, powers, factors = term[:3]
    if powers[k]:
        lowered = (*powers[:k], powers[k] - 1, *powers[k + 1 :])
        yield Term(coefficient * powers[k], lowered, factors)
    for j, (form, argument, power, _) in enumerate(factors):
        if power and (inner := derivative(argument, k)):
            slope = _slope_of_form(form, argument, len(powers))
            chain = [Factor(form, argument, power - 1), Factor("", inner)]
            chain += [Factor("", slope)] if form else []
            yield Term(coefficient * power, powers, (*factors[:j], *chain, *factors[j + 1 :]))


def _slope_of_form(form: str, z: Sum, m: int) -> Sum:
    one, square = constant(1.0, m), applied("tanh" if form == "tanh" else "", z, m, 2.0)
    return {
        "": one,
        "exp": applied("exp", z, m),
        "log": applied("", z, m, -1.0),
        "sin": applied("cos", z, m),
        "cos": weighted_sum([(-1, applied("sin", z, m))]),
        "tanh": weighted_sum([(1, one), (-1, square)]),
        "arcsin": applied("", weighted_sum([(1, one), (-1, square)]), m, -0.5),
        "arctan": applied("", weighted_sum([(1, one), (1, square)]), m, -1.0),
    }[form]


@np.errstate(all="ignore")
def value_range(terms: Sum, bounds: Array) -> Interval:
    """Return an interval that holds the sum wherever it is defined within `bounds` (2, m)."""
    low = high = 0.0
    for term in terms:
        ends = [term.coefficient]
        parts = [(tuple(bounds[:, k]), power) for k, power in enumerate(term.powers)]
        parts += [
            (_form_range(f.form, value_range(f.argument, bounds)), f.power) for f in term.factors
        ]
        for base, power in parts:
            # An infinite end is never reached, so its product with 0 is 0.
            corners = [
                a * b if a and b else 0.0 for a, b in product(ends, _power_range(base, power))
            ]
            ends = [np.min(corners), np.max(corners)]
        low, high = low + ends[0], high + ends[-1]
    return (-math.inf, math.inf) if np.isnan([low, high]).any() else (low, high)


def _power_range(base: Interval, power: float) -> Interval:
    low, high = np.maximum(base, 0) if power % 1 else base
    values = [*np.power([low, high], power)]
    if low <= 0 <= high and power:
        values += [0.0] if power > 0 else [-math.inf, math.inf]
    return min(values), max(values)


@np.errstate(all="ignore")
def _form_range(form: str, argument: Interval) -> Interval:
    domain = {"log": (0, math.inf), "arcsin": (-1, 1)}.get(form, (-math.inf, math.inf))
    low, high = points = np.clip(argument, *domain)
    if form in ("sin", "cos"):
        if not high - low < 2 * math.pi:
            return -1.0, 1.0
        quarters = math.pi / 2 * (np.ceil(low / (math.pi / 2)) + np.arange(4))
        points = np.r_[points, quarters[quarters < high]]
    values = FACTOR_FORMS[form][0](points)
    # The sine of a rounded pi is a little above 0, though its true value is 0.
    margin = np.spacing(max(-low, high)) if form in ("sin", "cos") else 0.0
    return values.min() - margin, values.max() + margin
