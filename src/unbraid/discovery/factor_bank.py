"""The shapes of a new factor: positive functions of one product, each at several rates."""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from unbraid.discovery.editing import constant_term, map_terms
from unbraid.model.expression import FACTOR_FORMS, Factor, Term
from unbraid.numerics.linalg import Array

# The powers at which a new factor starts.
FACTOR_POWERS = np.array([1, -1, 0.5, -0.5, 2, -2])
# The rates of a shape with a bounded argument, over the product's largest size; and those of any
# other shape, over its median size.
_BOUNDED_RATES, _OPEN_RATES = (
    np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.99]),
    np.geomspace(0.05, 12, 11),
)


class Shape(NamedTuple):
    """A named function of one product at R rates, each of which gives one factor."""

    name: str
    exponents: tuple[float, ...]  # of the product
    template: Factor  # a coefficient that depends on the rate is a column (R, 1)
    logs: Array  # (R, N): the logarithms of the factors, or zeros where one is not positive

    @property
    def is_plain_sum(self) -> bool:
        """Return whether the factors are a number plus a multiple of the product."""
        return not (self.template.form or self.template.argument[1].factors)

    def factor(self, rate: int, power: float) -> Factor:
        """Return the factor for the rate with this index, raised to the power."""

        def at_rate(term: Term) -> Term:
            values = np.ravel(term.coefficient)
            return term._replace(coefficient=float(values[rate % len(values)]))

        return Factor(self.template.form, map_terms(self.template.argument, at_rate), float(power))


class FactorBank:
    """The factors of some shapes, numbered in turn, with their `logs` (N, C).

    Only the few that a screen chooses are built as formulas.
    """

    def __init__(self, shapes: Sequence[Shape]) -> None:
        counts = [len(shape.logs) for shape in shapes]
        self.shapes, self.logs = shapes, np.vstack([shape.logs for shape in shapes]).T
        self.owners = np.repeat(np.arange(len(shapes)), counts)
        self._rates = [*chain(*map(range, counts))]

    def factor(self, k: int, power: float) -> Factor:
        """Return factor k, raised to the power."""
        return self.shapes[self.owners[k]].factor(self._rates[k], power)


def shapes_of(unit: Term, P: Array) -> Iterator[Shape]:
    """Yield every shape of the product `unit`, whose values are P (N,)."""
    for name, template in _templates(unit, P):
        logs = np.log(_factor_values(template, P))
        logs[~np.isfinite(logs).all(axis=1)] = 0
        yield Shape(name, unit.powers, template, logs)


def _templates(unit: Term, P: Array) -> Iterator[tuple[str, Factor]]:
    """Yield the name of each shape, and its factor with a column of rates."""
    size = len(unit.powers)
    one, typical = constant_term(1.0, size), np.median(np.abs(P)) or 1

    def scaled(rates: Any) -> tuple[Term]:
        return (unit._replace(coefficient=rates),)

    def exponential(coefficient: Any, rates: Array) -> Term:
        return Term(coefficient, one.powers, (Factor("exp", scaled(rates)),), True)

    rates = _BOUNDED_RATES[:, None] / np.abs(P).max()
    yield "difference", Factor("", (one, *scaled(-rates)))
    yield "arcsin", Factor("arcsin", scaled(rates))
    yield "cosine", Factor("cos", scaled(rates * np.pi / 2))
    yield "sine", Factor("sin", scaled(rates * np.pi))
    rates = _OPEN_RATES[:, None] / typical
    yield "sum", Factor("", (one, *scaled(rates)))
    yield "logarithm", Factor("log", scaled(np.exp(rates * typical / 2) / np.abs(P).min()))
    yield "tanh", Factor("tanh", scaled(rates))
    yield "arctan", Factor("arctan", scaled(rates))
    yield "log", Factor("log", (one, *scaled(rates)))
    yield "saturation", Factor("", (one, exponential(-1, -rates)))
    yield "growth", Factor("", (constant_term(-1.0, size), exponential(1, rates)))
    yield "cosh", Factor("", (exponential(1, -rates), exponential(1, rates)))
    yield "decay", Factor("exp", scaled(-rates))
    rates, weights = np.array([*product(rates[:, 0], (0.1, 1, 10))]).T[:, :, None]
    for sign in (1, -1):
        yield f"logistic {sign}", Factor("", (one, exponential(weights, sign * rates)))


def _factor_values(factor: Factor, P: Array) -> Array:
    """Return a factor whose terms are multiples of 1, of the product P, or of another factor."""
    total: Any = 0.0
    for term in factor.argument:
        base = _factor_values(term.factors[0], P) if term.factors else P if any(term.powers) else 1
        total = total + term.coefficient * base
    return FACTOR_FORMS[factor.form][0](total)
