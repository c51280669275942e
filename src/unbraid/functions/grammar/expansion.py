"""Expansion of a program into polynomial terms, after a bound shows that this is affordable."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions.grammar import algebra
from unbraid.functions.grammar.algebra import Terms, TooLarge
from unbraid.functions.grammar.program import SUM, Place, Program, as_float, fold_constants
from unbraid.numerics.linalg import Array, IntArray


class NotPolynomial(InputError):
    """The formulas are valid, but they do not define a polynomial."""


def expand_program(program: Program) -> tuple[IntArray, Array]:
    """Multiply the program out, and return exponents (terms, m) and coefficients (n, terms)."""
    _require_polynomial(program)
    if not program.steps:
        return _to_arrays(program, [output.terms for output in program.outputs])
    _CostEstimate().check(program)
    values: dict[str, Terms] = {}
    for name, step in program.steps.items():
        with _report_at(step.place):
            arguments = [_substitute_steps(terms, values) for terms in step.arguments]
        values[name] = arguments[0] if step.operation == SUM else fold_constants(step, arguments)
    results = []
    for output in program.outputs:
        with _report_at(output.place):
            results.append(_substitute_steps(output.terms, values))
    return _to_arrays(program, results)


@contextmanager
def _report_at(place: Place) -> Iterator[None]:
    """Turn a `TooLarge` raised inside the block into an `InputError` that points at `place`."""
    try:
        yield
    except TooLarge as error:
        raise place.fault(str(error)) from None


def _require_polynomial(program: Program) -> None:
    varying = set(program.variables)
    for name, step in program.steps.items():
        if any(used in varying for terms in step.arguments for key in terms for used, _ in key):
            varying.add(name)
            if step.operation != SUM:
                advice = "; Formula.parse and unbraid.read take such functions"
                raise NotPolynomial(str(step.place.fault(step.objection + advice)))


def _substitute_steps(terms: Terms, values: dict[str, Terms]) -> Terms:
    """Return `terms` multiplied out, with each step replaced by its expansion in `values`."""
    total: Terms = {}
    for monomial, coefficient in terms.items():
        product = {tuple(pair for pair in monomial if pair[0] not in values): coefficient}
        for name, power in monomial:
            if name in values:
                product = algebra.multiply(product, algebra.raise_to(values[name], power))
        for term in product.items():
            algebra.accumulate(total, *term)
    return total


class _Size(NamedTuple):
    """Upper bounds on the size of an expanded polynomial."""

    terms: int
    variables: frozenset[str]
    degree: int
    bits: float = 0.0  # of the longest numerator or denominator, ignoring carries


def _limited_size(terms: int, variables: frozenset[str], degree: int, bits: float) -> _Size:
    """Return a `_Size` with the bound on terms tightened by the degree, or raise `TooLarge`."""
    if bits > limits.COEFFICIENT_BITS:
        raise TooLarge("a coefficient here has too many digits")
    if degree > limits.POWER * len(variables):
        raise TooLarge(f"the power of a variable may be at most {limits.POWER}")
    if terms > 1:
        terms = min(terms, math.comb(len(variables) + degree, degree))
    return _Size(terms, variables, degree, bits)


class _CostEstimate:
    """A dry run of an expansion on sizes in place of terms, which raises if it exceeds a limit."""

    def __init__(self) -> None:
        self.sizes: dict[str, _Size] = {}
        self.work = 0

    def check(self, program: Program) -> None:
        for name, step in program.steps.items():
            with _report_at(step.place):
                size, *_ = [self.sum(terms) for terms in step.arguments]
            self.sizes[name] = size if step.operation == SUM else _Size(1, frozenset(), 0)
        for output in program.outputs:
            with _report_at(output.place):
                self.sum(output.terms)

    def sum(self, terms: Terms) -> _Size:
        count, degree, bits, variables = 0, 0, 0.0, set[str]()
        for monomial, coefficient in terms.items():
            powers = {name: power for name, power in monomial if name not in self.sizes}
            longest = math.log2(max(abs(coefficient.numerator), coefficient.denominator))
            size = _Size(1, frozenset(powers), sum(powers.values()), longest)
            for name, power in monomial:
                if name in self.sizes:
                    size = self.product(size, self.power(self.sizes[name], power))
            count, degree, bits = count + size.terms, max(degree, size.degree), max(bits, size.bits)
            variables |= size.variables
        size = _limited_size(count, frozenset(variables), degree, bits)
        if size.terms > limits.TERMS:
            raise TooLarge(f"this is too large to expand: it has over {limits.TERMS:,} terms")
        return size

    def product(self, a: _Size, b: _Size) -> _Size:
        self.spend(a.terms * b.terms)
        variables = a.variables | b.variables
        return _limited_size(a.terms * b.terms, variables, a.degree + b.degree, a.bits + b.bits)

    def power(self, base: _Size, k: int) -> _Size:
        if base.terms > 1 and k > 1:
            m = len(base.variables)
            # Two bounds on the number of terms in all the lower powers together.
            lower = min(
                math.comb(base.terms + k - 1, k - 1), k * math.comb(m + base.degree * (k - 1), m)
            )
            self.spend(lower * base.terms)
        terms = math.comb(base.terms + k - 1, k)
        return _limited_size(terms, base.variables, k * base.degree, k * base.bits)

    def spend(self, products: int) -> None:
        """Count `products` multiplications of terms against the limits on work."""
        self.work += products
        for count, limit in ((products, limits.PRODUCTS), (self.work, limits.PRODUCTS_IN_ALL)):
            if count > limit:
                raise TooLarge(f"this is too large to expand: it takes over {limit:,} products")


def _to_arrays(program: Program, results: list[Terms]) -> tuple[IntArray, Array]:
    columns = {name: index for index, name in enumerate(program.inputs)}
    monomials = dict.fromkeys(monomial for terms in results for monomial in terms)
    rows = {monomial: index for index, monomial in enumerate(monomials)}
    limits.require_polynomial_size(len(rows), len(columns), len(results))
    exponents = np.zeros((len(rows), len(columns)), dtype=np.int64)
    for monomial, row in rows.items():
        for name, power in monomial:
            exponents[row, columns[name]] = power
    coefficients = np.zeros((len(results), len(rows)))
    for line, terms, output in zip(coefficients, results, program.outputs, strict=True):
        for monomial, value in terms.items():
            line[rows[monomial]] = as_float(value, output.place)
    return exponents, coefficients
