"""Formulas as a list of steps, in which nothing has been multiplied out.

A bracket or a call becomes a step, and its name then stands in terms as a variable's would. So the
size of an expansion is known before it is made, and a function is evaluated as it was written.
"""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.grammar import algebra
from unbraid.functions.grammar.algebra import Terms
from unbraid.functions.grammar.elementary import ASSOCIATIVE, FUNCTIONS

SUM = "sum"


class Place(Protocol):
    def fault(self, message: str) -> InputError: ...


class Step(NamedTuple):
    operation: str  # SUM, or one of FUNCTIONS
    arguments: tuple[Terms, ...]
    place: Place
    objection: str = ""  # why a polynomial cannot have it, if an argument varies


class Output(NamedTuple):
    name: str | None
    terms: Terms
    place: Place


class Program:
    """Steps come after those that they use. Whatever a method returns has at most one term."""

    def __init__(self) -> None:
        self.variables: dict[str, Place] = {}
        self.steps: dict[str, Step] = {}
        self.outputs: list[Output] = []
        self.inputs: tuple[str, ...] = ()
        self._known: dict[object, str] = {}

    @property
    def output_names(self) -> tuple[str, ...] | None:
        return tuple(name for name, *_ in self.outputs if name is not None) or None

    def variable(self, name: str, place: Place) -> Terms:
        self.variables.setdefault(name, place)
        return {((name, 1),): Fraction(1)}

    def define(self, name: str, value: float) -> None:
        """Make a constant of what was read as a variable."""
        step = Step(SUM, (algebra.constant(Fraction(value)),), self.variables.pop(name))
        self.steps = {name: step, **self.steps}

    def order(self, inputs: tuple[str, ...] | None) -> None:
        """Fix the inputs: these, or else the variables in natural order."""
        self.inputs = naturally(self.variables) if inputs is None else inputs
        self.require_among(self.variables, self.inputs)

    def require_among(self, used: Iterable[str], inputs: tuple[str, ...]) -> None:
        listed = set(inputs)
        for name in used:
            if name not in listed:
                raise self.variables[name].fault(
                    f"{name} is not among the inputs ({', '.join(inputs)})"
                    + product_advice(name, listed)
                )

    def bracketed(self, terms: Terms, place: Place) -> Terms:
        return terms if len(terms) <= 1 else self._step(Step(SUM, (terms,), place))

    def power(self, base: Terms, exponent: Terms, place: Place, objection: str = "") -> Terms:
        value, k = algebra.as_constant(base), algebra.as_constant(exponent)
        if k is None or k.denominator != 1:
            return self._applied("pow", (base, exponent), place, "a power must be a whole number")
        if k < 0 and value is None:
            objection = objection or "a polynomial cannot have a negative power of a variable"
            return self._applied("pow", (base, exponent), place, objection)
        if k < 0 and not value:
            raise place.fault("division by zero")
        base = algebra.constant(1 / value) if k < 0 and value else base
        raised = algebra.raise_to(base, abs(k.numerator))
        if any(name in self.steps for monomial in raised for name, _ in monomial):
            return self._step(Step(SUM, (raised,), place))
        return raised

    def reciprocal(self, terms: Terms, place: Place) -> Terms:
        minus_one = algebra.constant(Fraction(-1))
        return self.power(terms, minus_one, place, "a polynomial cannot divide by a variable")

    def call(self, name: str, arguments: list[Terms], place: Place) -> Terms:
        if name in ASSOCIATIVE and len(arguments) > 2:
            return reduce(lambda first, second: self.call(name, [first, second], place), arguments)
        if len(arguments) != (wanted := len(FUNCTIONS[name].slopes)):
            count = f"{wanted}{' or more' * (name in ASSOCIATIVE)} argument{'s' * (wanted > 1)}"
            # Python takes the base second, and Julia and Mathematica take it first.
            advice = "; for the base b, write log(x)/log(b)" * (name == "log")
            raise place.fault(f"{name} takes {count}, not {len(arguments)}{advice}")
        if name == "pow":
            return self.power(self.bracketed(arguments[0], place), arguments[1], place)
        objection = f"a polynomial cannot have the function {name}"
        return self._applied(name, tuple(arguments), place, objection)

    def _applied(
        self, name: str, arguments: tuple[Terms, ...], place: Place, objection: str
    ) -> Terms:
        step = Step(name, arguments, place, objection)
        return self._step(step) if any(map(any, arguments)) else folded(step, arguments)

    def _step(self, step: Step) -> Terms:
        key = step.operation, *(frozenset(terms.items()) for terms in step.arguments)
        # No variable's name has a zero character.
        name = self._known.setdefault(key, f"\0{len(self._known)}")
        self.steps.setdefault(name, step)
        return {((name, 1),): Fraction(1)}


def folded(step: Step, arguments: Iterable[Terms]) -> Terms:
    """The value of a call whose arguments are constants."""
    numbers = [as_float(terms.get((), Fraction(0)), step.place) for terms in arguments]
    with np.errstate(all="ignore"):
        value = float(FUNCTIONS[step.operation].value(*map(np.float64, numbers)))
    if not math.isfinite(value):
        shown = ", ".join(f"{number:g}" for number in numbers)
        raise step.place.fault(f"{step.operation}({shown}) is not a finite real number")
    return algebra.constant(Fraction(value))


def as_float(value: Fraction, place: Place) -> float:
    try:
        number = float(value)
    except OverflowError:
        raise place.fault("a coefficient is too large for a float") from None
    if value and not number:
        raise place.fault("a coefficient is too small for a float")
    return number


def naturally(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted, with u2 before u10."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]{1,18})", plain_digits(name))
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

    return tuple(sorted(names, key=key))


_SUBSCRIPTS = {0x2080 + digit: str(digit) for digit in range(10)}


def plain_digits(name: str) -> str:
    return name.translate(_SUBSCRIPTS)


def product_advice(name: str, others: set[str]) -> str:
    """How to write `name` as a product, if it is other names run together."""
    splits: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), 40) + 1):
        for start in list(splits):
            if (part := name[start:end]) in others and part != name:
                splits.setdefault(end, [*splits[start], part])
    factors = splits.get(len(name))
    return f"; for a product, write {'*'.join(factors)}" if factors else ""
