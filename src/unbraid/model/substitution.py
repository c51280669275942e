"""Turns a model whose branches all have formulas into one formula for each output."""

import math
import sys
from collections.abc import Iterator, Sequence

from unbraid.functions.text import format_number
from unbraid.model import expression_algebra as algebra
from unbraid.model.curve import Curve
from unbraid.model.expression import Factor, Sum, Term
from unbraid.model.forms import ALL_FORMS
from unbraid.model.layers import Chain
from unbraid.model.steps import AffineStep, CurveStep, PolynomialStep, Step, TransformStep
from unbraid.numerics.linalg import ACCUMULATED_ROUNDING

# The exponential of a larger constant would not fit in a float.
_LARGEST_EXPONENT = -math.log(sys.float_info.min)


def substituted_formulas(chain: Chain, m: int) -> list[Sum] | None:
    """Return a sum for each output of a chain of m inputs, or None if it has a spline.

    The sums are for printing, since they may hold forms that `Evaluation` lacks, such as abs.
    """
    steps, vectors = chain.lower().steps, {"u": [algebra.variable(k, m) for k in range(m)]}
    if any(len(g.powers) > 1 for s in steps if isinstance(s, CurveStep) for g in s.curves):
        return None
    for step in steps:
        vectors[step.name] = list(_entries(step, vectors, m))
    return [_with_decimals(terms) for terms in vectors[steps[-1].name]]


def _entries(step: Step, vectors: dict[str, list[Sum]], m: int) -> Iterator[Sum]:
    x = vectors[step.sources[0]]
    if isinstance(step, AffineStep):
        for i in range(step.size):
            pairs = [
                pair
                for term in step.terms
                for pair in zip(term.factor[:, i], vectors[term.source], strict=True)
            ]
            level = step.offset.array[i] if step.offset else 0
            yield algebra.weighted_sum([*pairs, (level, algebra.constant(1.0, m))])
    elif isinstance(step, CurveStep):
        yield from (_curve(curve, z, m) for curve, z in zip(step.curves, x, strict=True))
    elif isinstance(step, PolynomialStep):
        for columns, exponents, coefficients in step.groups:
            own = [x[k] for k in columns]
            monomials = [_monomial(own, row, m) for row in exponents.tolist()]
            for row in coefficients:
                yield algebra.weighted_sum(zip(row, monomials, strict=True))
    elif isinstance(step, TransformStep):
        yield from (_form(step.form, z, 0, m) if k in step.columns else z for k, z in enumerate(x))


def _monomial(bases: Sequence[Sum], exponents: Sequence[float], m: int) -> Sum:
    """Return a product of powers. A first power alone stays a sum, to be added to its like."""
    pairs = [pair for pair in zip(bases, exponents, strict=True) if pair[1]]
    is_linear = [exponent for _, exponent in pairs] == [1]
    return pairs[0][0] if is_linear else (algebra.power_product(pairs, m),)


def _curve(curve: Curve, x: Sum, m: int) -> Sum:
    one = algebra.constant(1.0, m)
    t = algebra.weighted_sum([(1 / curve.width, x), (-curve.origin / curve.width, one)])
    pairs = [(c, _monomial([t], [k], m)) for k, c in enumerate(curve.powers[0])]
    if (term := curve.term) is not None:
        z = algebra.weighted_sum([(term.b, x), (term.c, one)])
        pairs.append((term.a, _form(term.form, z, term.exponent or 0, m)))
    return algebra.weighted_sum(reversed(pairs))


def _form(form: str, z: Sum, p: float, m: int) -> Sum:
    """Return a named form of z, with the exponent p, in terms of the elementary functions."""
    one, size = algebra.constant(1.0, m), algebra.applied("abs", z, m, p)
    match form:
        case "exp":
            return _exponential(z, m)
        case "gaussian":
            return algebra.applied("exp", algebra.weighted_sum([(-1, _monomial([z], [2], m))]), m)
        case "logistic":
            return algebra.applied(
                "", one + _exponential(algebra.weighted_sum([(-1, z)]), m), m, -1
            )
        case "softplus":
            return algebra.applied("log", one + _exponential(z, m), m)
        case "signed_power":
            return _monomial([algebra.applied("sign", z, m), size], [1, 1], m)
    if ALL_FORMS[form].has_exponent:
        return size if ALL_FORMS[form].has_kink else _monomial([z], [p], m)
    return algebra.applied(form, z, m)


def _exponential(z: Sum, m: int) -> Sum:
    """Return exp(z), with each multiple of a logarithm in z taken outside as a power."""
    powers, rest, level = [], [], 0.0
    for term in z:
        match term:
            case Term(c, exponents, [("log", base, 1, _)]) if not any(exponents):
                powers.append((base, c))
            case Term(c, exponents, []) if not any(exponents) and abs(c) < _LARGEST_EXPONENT:
                level += c
            case _:
                rest.append(term)
    if not powers:
        return algebra.applied("exp", z, m)
    others = [(algebra.applied("exp", tuple(rest), m), 1.0)] if rest else []
    return algebra.weighted_sum([(math.exp(level), (algebra.power_product(powers + others, m),))])


def _with_decimals(terms: Sum) -> Sum:
    """Return the sum with its short decimals marked as fitted, so that 2.5 is not spelled 5/2.

    A model does not record which numbers are exact. But one that is 1/3 or pi to the last digit is
    no accident, and a power of 0.5 reads best as a root.
    """
    return tuple(
        Term(
            term.coefficient,
            term.powers,
            tuple(
                Factor(form, _with_decimals(argument), power, _is_decimal_power(power))
                for form, argument, power, _ in term.factors
            ),
            _is_short_decimal(term.coefficient),
            tuple(k for k, power in enumerate(term.powers) if _is_decimal_power(power)),
        )
        for term in terms
    )


def _is_short_decimal(number: float) -> bool:
    return math.isclose(float(format_number(number, 6)), number, rel_tol=ACCUMULATED_ROUNDING)


def _is_decimal_power(power: float) -> bool:
    return abs(power) != 0.5 and _is_short_decimal(power)
