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
from unbraid.functions.text import format_count

SUM = "sum"


class Place(Protocol):
    """A position in the user's input, which can make an error that points there."""

    def fault(self, message: str) -> InputError: ...


class Step(NamedTuple):
    """An intermediate value: a sum in brackets, or a call of an elementary function."""

    operation: str  # SUM, or one of FUNCTIONS
    arguments: tuple[Terms, ...]
    place: Place
    objection: str = ""  # the error message if a polynomial is required and an argument varies


class Output(NamedTuple):
    """One result of a program, as a sum of terms in its variables and steps."""

    name: str | None
    terms: Terms
    place: Place


class Program:
    """Parsed formulas: variables, outputs, and steps that each follow the steps they use.

    Every method that returns `Terms` returns at most one term, so nothing is multiplied out.
    """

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
        """Record a use of the variable `name`, and return the variable as a term."""
        self.variables.setdefault(name, place)
        return {((name, 1),): Fraction(1)}

    def define(self, name: str, value: float) -> None:
        """Turn `name`, which was read as a variable, into a constant."""
        step = Step(SUM, (algebra.constant(Fraction(value)),), self.variables.pop(name))
        self.steps = {name: step, **self.steps}

    def order(self, inputs: tuple[str, ...] | None) -> None:
        """Set the inputs to the given ones, or else to the variables in natural order."""
        self.inputs = sort_naturally(self.variables) if inputs is None else inputs
        self.require_among(self.variables, self.inputs)

    def require_among(self, used: Iterable[str], inputs: tuple[str, ...]) -> None:
        """Raise at the first of the `used` variables that is not among `inputs`."""
        listed = set(inputs)
        for name in used:
            if name not in listed:
                raise self.variables[name].fault(
                    f"{name} is not among the inputs ({', '.join(inputs)})"
                    + product_advice(name, listed)
                )

    def as_single_term(self, terms: Terms, place: Place) -> Terms:
        """Return `terms` as a single term, by making a step of them if there are several."""
        return terms if len(terms) <= 1 else self._add_step(Step(SUM, (terms,), place))

    def power(self, base: Terms, exponent: Terms, place: Place, objection: str = "") -> Terms:
        """Return base^exponent as a term. `objection` is the message for a negative power."""
        value, k = algebra.as_constant(base), algebra.as_constant(exponent)
        if k is None or k.denominator != 1:
            return self._apply("pow", (base, exponent), place, "a power must be a whole number")
        if k < 0 and value is None:
            objection = objection or "a polynomial cannot have a negative power of a variable"
            return self._apply("pow", (base, exponent), place, objection)
        if k < 0 and not value:
            raise place.fault("division by zero")
        base = algebra.constant(1 / value) if k < 0 and value else base
        raised = algebra.raise_to(base, abs(k.numerator))
        if any(name in self.steps for monomial in raised for name, _ in monomial):
            return self._add_step(Step(SUM, (raised,), place))
        return raised

    def reciprocal(self, terms: Terms, place: Place) -> Terms:
        minus_one = algebra.constant(Fraction(-1))
        return self.power(terms, minus_one, place, "a polynomial cannot divide by a variable")

    def call(self, name: str, arguments: list[Terms], place: Place) -> Terms:
        """Return a call of the elementary function `name` as a term."""
        if name in ASSOCIATIVE and len(arguments) > 2:
            return reduce(lambda first, second: self.call(name, [first, second], place), arguments)
        if len(arguments) != (wanted := len(FUNCTIONS[name].slopes)):
            count = format_count(wanted, "or more argument" if name in ASSOCIATIVE else "argument")
            # Python takes the base second, and Julia and Mathematica take it first.
            advice = "; for the base b, write log(x)/log(b)" if name == "log" else ""
            raise place.fault(f"{name} takes {count}, not {len(arguments)}{advice}")
        if name == "pow":
            return self.power(self.as_single_term(arguments[0], place), arguments[1], place)
        objection = f"a polynomial cannot have the function {name}"
        return self._apply(name, tuple(arguments), place, objection)

    def _apply(
        self, name: str, arguments: tuple[Terms, ...], place: Place, objection: str
    ) -> Terms:
        """Return the call as a step, or as a number if all its arguments are constants."""
        step = Step(name, arguments, place, objection)
        return self._add_step(step) if any(map(any, arguments)) else fold_constants(step, arguments)

    def _add_step(self, step: Step) -> Terms:
        """Add `step` unless an equal one exists, and return the term that refers to it."""
        key = step.operation, *(frozenset(terms.items()) for terms in step.arguments)
        # A step's name starts with NUL, so it cannot clash with a variable's.
        name = self._known.setdefault(key, f"\0{len(self._known)}")
        self.steps.setdefault(name, step)
        return {((name, 1),): Fraction(1)}


def fold_constants(step: Step, arguments: Iterable[Terms]) -> Terms:
    """Return the value of a call whose arguments are all constants."""
    numbers = [as_float(terms.get((), Fraction(0)), step.place) for terms in arguments]
    with np.errstate(all="ignore"):
        value = float(FUNCTIONS[step.operation].value(*map(np.float64, numbers)))
    if not math.isfinite(value):
        shown = ", ".join(f"{number:g}" for number in numbers)
        raise step.place.fault(f"{step.operation}({shown}) is not a finite real number")
    return algebra.constant(Fraction(value))


def as_float(value: Fraction, place: Place) -> float:
    """Convert a coefficient to a float, or raise at `place` if it overflows or underflows."""
    try:
        number = float(value)
    except OverflowError:
        raise place.fault("a coefficient is too large for a float") from None
    if value and not number:
        raise place.fault("a coefficient is too small for a float")
    return number


def sort_naturally(names: Iterable[str]) -> tuple[str, ...]:
    """Sort names so that the numbers in them are in order: u2 comes before u10."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]{1,18})", plain_digits(name))
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

    return tuple(sorted(names, key=key))


_SUBSCRIPTS = {0x2080 + digit: str(digit) for digit in range(10)}


def plain_digits(name: str) -> str:
    """Return `name` with ordinary digits in place of Unicode subscript digits."""
    return name.translate(_SUBSCRIPTS)


def product_advice(name: str, others: set[str]) -> str:
    """Return advice to write `name` as a product if it joins other names, or else ""."""
    splits: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(name), 40) + 1):
        for start in list(splits):
            if (part := name[start:end]) in others and part != name:
                splits.setdefault(end, [*splits[start], part])
    factors = splits.get(len(name))
    return f"; for a product, write {'*'.join(factors)}" if factors else ""
