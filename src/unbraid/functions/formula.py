"""Functions given by formulas that need not be polynomials, with exact derivatives."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, from_fields
from unbraid.functions.grammar import parser
from unbraid.functions.grammar.algebra import Monomial, Terms
from unbraid.functions.grammar.elementary import FUNCTIONS
from unbraid.functions.grammar.expansion import NotPolynomial
from unbraid.functions.grammar.program import SUM, Output, Place, Program, Step, as_float
from unbraid.functions.polynomial import Polynomial, from_program
from unbraid.functions.precision import as_fraction
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import Array, row_chunks

_Sum = tuple[tuple[float, Monomial], ...]
# A value (N,), and its derivative by each input on which it depends.
_Dual = tuple[Array, dict[int, Array]]


class Formula(Frozen):
    """A map from m inputs to n outputs, made by `Formula.parse` or `unbraid.read`.

    It is evaluated as it was written, and gives NaN where it is not defined.

    >>> f = unbraid.Formula.parse("y = exp(a - 2*b)")
    >>> f([2, 1]), f.jacobian([2, 1])
    (array([1.]), array([[ 1., -2.]]))
    """

    _fields = ("inputs", "outputs", "_steps", "_results")
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: tuple[str, ...] = ()
    _steps: tuple[tuple[str, str, tuple[_Sum, ...]], ...]
    _results: tuple[_Sum, ...]

    def __init__(self, *_: object) -> None:
        raise TypeError("make a Formula with Formula.parse(text)")

    @classmethod
    def parse(cls, text: str, *, inputs: Iterable[str] | None = None) -> "Formula":
        """Read formulas such as `y = tanh(a + 2*b) + 1/c`, as `Polynomial.parse` does."""
        return _build_formula(parser.parse(text, inputs))

    def __call__(self, points: ArrayLike) -> Array:
        """Evaluate the formulas: (N, m) -> (N, n), or (m,) -> (n,)."""
        return self._evaluate(points, slopes=False)

    def jacobian(self, points: ArrayLike) -> Array:
        """Return the exact first derivatives: (N, m) -> (N, n, m), or (m,) -> (n, m)."""
        return self._evaluate(points, slopes=True)

    def _evaluate(self, points: ArrayLike, *, slopes: bool) -> Array:
        """Return the Jacobians at `points` if `slopes` is true, and otherwise the values."""
        U, single = checks.input_rows(self, points)
        m, n = len(self.inputs), len(self.outputs)
        answer = np.zeros((len(U), n, m) if slopes else (len(U), n))
        width = (len(self._steps) + 1) * (1 + m if slopes else 1)
        for rows in row_chunks(len(U), width):
            with np.errstate(all="ignore"):
                results = self._duals(U[rows], slopes)
            for j, (value, gradient) in enumerate(results):
                for i, slope in gradient.items():
                    answer[rows, j, i] = np.where(np.isnan(value), np.nan, slope)
                if not slopes:
                    answer[rows, j] = value
        return answer[0] if single else answer

    def _duals(self, U: Array, slopes: bool) -> list[_Dual]:
        """Return each output's value and, with `slopes`, its gradient, by forward-mode autodiff."""
        known: dict[str, _Dual] = {
            name: (U[:, i], {i: np.ones(len(U))} if slopes else {})
            for i, name in enumerate(self.inputs)
        }
        for name, operation, sums in self._steps:
            arguments = [_evaluate_sum(terms, known, len(U)) for terms in sums]
            known[name] = arguments[0] if operation == SUM else _evaluate_call(operation, arguments)
        return [_evaluate_sum(terms, known, len(U)) for terms in self._results]

    def __repr__(self) -> str:
        sizes = format_count(len(self.inputs), "input"), format_count(len(self.outputs), "output")
        return f"<Formula: {sizes[0]}, {sizes[1]}>"


def function_of(program: Program) -> Polynomial | Formula:
    """Return the program as a `Polynomial` if it is one, and otherwise as a `Formula`."""
    try:
        return from_program(program)
    except NotPolynomial:
        return _build_formula(program)


def as_polynomial(formula: Formula) -> Polynomial | None:
    """Expand a formula into a `Polynomial`, or return None if it is not one or is too large."""

    def exact(terms: _Sum) -> Terms:
        return {monomial: as_fraction(value) or Fraction(value) for value, monomial in terms}

    program, place = Program(), _UnknownPlace()
    program.inputs, program.variables = formula.inputs, dict.fromkeys(formula.inputs, place)
    for name, operation, sums in formula._steps:
        program.steps[name] = Step(operation, tuple(map(exact, sums)), place)
    program.outputs = [Output(None, exact(terms), place) for terms in formula._results]
    try:
        return from_program(program)
    except InputError:
        return None


class _UnknownPlace:
    """A `Place` for a formula whose text is no longer available."""

    def fault(self, message: str) -> InputError:
        return InputError(message)


def _build_formula(program: Program) -> Formula:
    def floats(terms: Terms, place: Place) -> _Sum:
        return tuple((as_float(value, place), monomial) for monomial, value in terms.items())

    steps = tuple(
        (name, step.operation, tuple(floats(terms, step.place) for terms in step.arguments))
        for name, step in program.steps.items()
    )
    results = tuple(floats(output.terms, output.place) for output in program.outputs)
    inputs, outputs = checks.variable_names(
        program.inputs, program.output_names, len(program.inputs), len(results)
    )
    return from_fields(Formula, inputs=inputs, outputs=outputs, _steps=steps, _results=results)


def _evaluate_sum(terms: _Sum, known: dict[str, _Dual], count: int) -> _Dual:
    """Return the value and gradient of a sum of monomials in the `known` variables and steps."""
    total, gradient = np.zeros(count), dict[int, Array]()
    for coefficient, monomial in terms:
        factors = [known[name][0] ** power for name, power in monomial]
        total += coefficient * np.prod(factors, axis=0)
        for at, (name, power) in enumerate(monomial):
            base, inner = known[name]
            if inner:
                others = np.prod(factors[:at] + factors[at + 1 :], axis=0)
                _add_scaled(gradient, coefficient * power * base ** (power - 1) * others, inner)
    return total, gradient


def _evaluate_call(name: str, arguments: list[_Dual]) -> _Dual:
    """Return the value and gradient of the elementary function `name`, by the chain rule."""
    function, values = FUNCTIONS[name], [value for value, _ in arguments]
    gradient: dict[int, Array] = {}
    for slope, (_, inner) in zip(function.slopes, arguments, strict=True):
        if inner:
            _add_scaled(gradient, slope(*values), inner)
    return function.value(*values), gradient


def _add_scaled(gradient: dict[int, Array], factor: Array, inner: dict[int, Array]) -> None:
    for i, slope in inner.items():
        gradient[i] = gradient.get(i, 0.0) + factor * slope
