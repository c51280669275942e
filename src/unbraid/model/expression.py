"""A formula as a sum of products of powers, whose factors may hold further such sums.

    sum    = term + term + ...
    term   = coefficient * u_1^a_1 * ... * u_m^a_m * factor * ...
    factor = form(sum)^power

In logarithms a term is a ridge function of the inputs, so each level of nesting is one more layer.
Every number is either fitted, or exact, such as a whole exponent or a proved constant.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array

Univariate = Callable[[Array], Array]
# Each form that a factor may apply, with its derivative. The form "" leaves the sum as it is.
FACTOR_FORMS: dict[str, tuple[Univariate, Univariate]] = {
    "": (lambda z: z, np.ones_like),
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda z: -np.sin(z)),
    "tanh": (np.tanh, lambda z: 1 - np.tanh(z) ** 2),
    "arcsin": (np.arcsin, lambda z: 1 / np.sqrt(1 - z * z)),
    "arctan": (np.arctan, lambda z: 1 / (1 + z * z)),
}


class Factor(NamedTuple):
    """A named form of a sum, raised to a power. A fractional power needs a positive base."""

    form: str
    argument: "Sum"
    power: float = 1.0
    is_fitted: bool = False  # whether the power is


class Term(NamedTuple):
    """A coefficient times a power of each input, times any further factors."""

    coefficient: float
    powers: tuple[float, ...]
    factors: tuple[Factor, ...] = ()
    is_fitted: bool = False  # whether the coefficient is
    fitted_powers: tuple[int, ...] = ()  # the inputs whose powers are fitted, which are positive


Sum = tuple[Term, ...]


def fitted_numbers(terms: Sum) -> Iterator[float]:
    """Yield each term's fitted coefficient and powers, and then those within its factors."""
    for term in terms:
        if term.is_fitted:
            yield term.coefficient
        yield from (term.powers[k] for k in term.fitted_powers)
        for factor in term.factors:
            if factor.is_fitted:
                yield factor.power
            yield from fitted_numbers(factor.argument)


def with_fitted_numbers(terms: Sum, numbers: Iterator[float]) -> Sum:
    """Return the sum with the next `numbers` in place of those that `fitted_numbers` yields."""
    changed = []
    for coefficient, powers, factors, is_fitted, fitted_powers in terms:
        coefficient, new_powers = next(numbers) if is_fitted else coefficient, list(powers)
        for k in fitted_powers:
            new_powers[k] = next(numbers)
        new_factors = []
        for form, argument, power, has_fitted_power in factors:
            power = next(numbers) if has_fitted_power else power
            inner = with_fitted_numbers(argument, numbers)
            new_factors.append(Factor(form, inner, power, has_fitted_power))
        changed.append(
            Term(coefficient, tuple(new_powers), tuple(new_factors), is_fitted, fitted_powers)
        )
    return tuple(changed)


def _monomial(term: Term, U: Array, logs: Array | None) -> Array:
    """Return the term's product of powers at the points."""
    powers = term.powers
    if logs is None or len(term.fitted_powers) < 2:
        monomial = np.ones(len(U))
    elif len(term.fitted_powers) == len(powers):
        return np.exp(logs.dot(powers))
    else:
        powers = tuple(0.0 if k in term.fitted_powers else p for k, p in enumerate(powers))
        monomial = np.exp(logs.dot(np.subtract(term.powers, powers)))
    for k, power in enumerate(powers):
        if power:
            monomial = monomial * (U[:, k] if power == 1 else U[:, k] ** power)
    return monomial


class Evaluation:
    """The values (N,) of a sum at the points U (N, m), with what its derivatives need.

    Values are NaN outside the formula's domain. The caller sets NumPy's handling of such errors.
    The inputs' `logs` (N, m), if given, make a product of several fitted powers quicker.
    """

    def __init__(self, terms: Sum, U: Array, logs: Array | None = None) -> None:
        self.terms, self.U = terms, U
        # For each term: its product of powers, and each factor's argument, base and value.
        self.monomials: list[Array] = []
        self.factors: list[list[tuple[Evaluation, Array, Array]]] = []
        self.term_values: list[Array] = []
        for term in terms:
            monomial = _monomial(term, U, logs)
            value, parts = term.coefficient * monomial, []
            for factor in term.factors:
                inner = Evaluation(factor.argument, U, logs)
                base = FACTOR_FORMS[factor.form][0](inner.values)
                parts.append((inner, base, base if factor.power == 1 else base**factor.power))
                value = value * parts[-1][2]
            self.monomials.append(monomial)
            self.factors.append(parts)
            self.term_values.append(value)
        self.values: Array = sum(self.term_values, np.zeros(len(U)))

    def rescale_terms(self, factors: list[float]) -> None:
        """Multiply the coefficient of each outermost term by its factor, in place."""
        pairs = zip(self.terms, factors, strict=True)
        self.terms = tuple(t._replace(coefficient=t.coefficient * factor) for t, factor in pairs)
        self.term_values = [v * factor for v, factor in zip(self.term_values, factors, strict=True)]
        self.values = sum(self.term_values, np.zeros(len(self.U)))

    def inner_slopes(self, i: int, j: int) -> Array:
        """Return the derivatives (N,) of term i by the argument of its factor j."""
        term, (inner, base, _) = self.terms[i], self.factors[i][j]
        form, _, power, _ = term.factors[j]
        slopes = (
            term.coefficient * power * base ** (power - 1) * FACTOR_FORMS[form][1](inner.values)
        )
        return slopes * self.monomials[i] * self._product_of_factors(i, but=j)

    def number_derivatives(self, logs: Array, outer: Array) -> Iterator[Array]:
        """Yield `outer` (N,) times the derivative by each of the `fitted_numbers`, in their order.

        `logs` (N, m) holds the logarithms of the inputs that have a fitted power.
        """
        for i, term in enumerate(self.terms):
            value = outer * self.term_values[i]
            if term.is_fitted:
                yield outer * self.monomials[i] * self._product_of_factors(i)
            yield from (value * logs[:, k] for k in term.fitted_powers)
            for j, (inner, base, _) in enumerate(self.factors[i]):
                if term.factors[j].is_fitted:
                    yield value * np.log(base)
                yield from inner.number_derivatives(logs, outer * self.inner_slopes(i, j))

    def gradients(self) -> Array:
        """Return the derivatives (N, m) by the inputs."""
        total = np.zeros(self.U.shape)
        for i, term in enumerate(self.terms):
            powers, rest = np.array(term.powers), term.coefficient * self._product_of_factors(i)
            for k in np.flatnonzero(powers):
                lowered = powers - np.eye(len(powers))[k]
                total[:, k] += powers[k] * rest * np.prod(self.U**lowered, axis=1)
            for j, (inner, _, _) in enumerate(self.factors[i]):
                total += self.inner_slopes(i, j)[:, None] * inner.gradients()
        return total

    def _product_of_factors(self, i: int, but: int | None = None) -> Array | float:
        product: Array | float = 1.0
        for j, (_, _, values) in enumerate(self.factors[i]):
            product = product if j == but else product * values
        return product
