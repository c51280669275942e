"""Prints a program as SymPy expressions."""

from collections.abc import Iterable, Iterator
from functools import cache, partial, reduce
from itertools import count
from types import SimpleNamespace
from typing import Any

from unbraid.errors import missing_extra
from unbraid.export.lower import lower, require_static_model
from unbraid.model.base import StaticModel
from unbraid.model.constants import recognise
from unbraid.model.curve import Curve
from unbraid.model.forms import FORMS
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    PolynomialStep,
    Step,
    TransformStep,
)
from unbraid.model.tracing import emitter, trace_sum
from unbraid.numerics.linalg import Array

# With fewer, SymPy would print too few digits to give the same float back, and so would lambdify.
_DIGITS = 17


def to_sympy(model: StaticModel) -> Any:
    """Return a column `Matrix` with an expression for each output, in the inputs' names.

    The branches are not multiplied out, and a spline is a `Piecewise`. In several layers, it stays
    folded as a function, whose `definition` is that `Piecewise`. The exact numbers of a formula are
    written with whole numbers and pi.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> unbraid.to_sympy(model)
    Matrix([[(u1 + 2*u2)**3]])
    """
    program = lower(require_static_model(model))
    try:
        import sympy
    except ImportError:
        raise missing_extra("SymPy", "sympy") from None
    is_layered = sum(isinstance(step, CurveStep) for step in program.steps) > 1
    printer = _SympyPrinter(sympy, is_layered=is_layered)
    vectors = {"u": [sympy.Symbol(name) for name in model.inputs]}
    for step in program.steps:
        vectors[step.name] = list(printer.expressions(step, vectors))
    return sympy.Matrix(vectors[program.result])


class _SympyPrinter:
    """Makes the expressions of each step, with the SymPy module that it is given."""

    def __init__(self, sympy: Any, *, is_layered: bool) -> None:
        self._sympy, self._is_layered, self._numbers = sympy, is_layered, count(1)
        self._functions = SimpleNamespace(
            **{name: getattr(sympy, name) for name in ("log", "sin", "cos", "tanh")},
            # SymPy would split an exponential into factors, each of which may overflow.
            exp=partial(sympy.exp, evaluate=False),
            pow=sympy.Pow,
            arcsin=sympy.asin,
            arctan=sympy.atan,
            log1p=lambda z: sympy.log(1 + z),
            # The symbols are not declared real, so `Abs` and `sign` could not be differentiated.
            abs=lambda z: sympy.sqrt(z**2),
            sign=lambda z: sympy.Piecewise((-1, z < 0), (1, True)),
        )

    def expressions(self, step: Step, vectors: dict[str, list[Any]]) -> Iterator[Any]:
        """Yield an expression for each entry of a step, given those of the earlier steps."""
        x = vectors[step.sources[0]]
        if isinstance(step, AffineStep):
            for i in range(step.size):
                sums = (self._weighted_sum(t.factor[:, i], vectors[t.source]) for t in step.terms)
                yield sum(sums, self._number(step.offset.array[i] if step.offset else 0))
        elif isinstance(step, CurveStep):
            yield from map(self._folded_curve if self._is_layered else self._curve, step.curves, x)
        elif isinstance(step, PolynomialStep):
            for columns, exponents, coefficients in step.groups:
                own = [x[k] for k in columns]
                terms = [self._sympy.Mul(*map(pow, own, row)) for row in exponents.tolist()]
                yield from (self._weighted_sum(row, terms) for row in coefficients)
        elif isinstance(step, ExpressionStep):
            emit = emitter(self._functions, self._number)
            yield from (trace_sum(terms, x, emit, self._exact_number) for terms in step.sums)
        elif isinstance(step, TransformStep):
            for k, entry in enumerate(x):
                is_mapped = k in step.columns
                yield FORMS[step.form].value(self._functions, entry, None) if is_mapped else entry

    def _folded_curve(self, curve: Curve, x: Any) -> Any:
        """Return a spline as a call, since SymPy takes exponential time to nest a `Piecewise`."""
        if len(curve.powers) == 1:
            return self._curve(curve, x)
        t = self._sympy.Symbol("x")
        definition = self._sympy.Lambda(t, self._curve(curve, t))
        return self._function(f"spline_{next(self._numbers)}", definition)(x)

    def _curve(self, curve: Curve, x: Any) -> Any:
        position = (x - self._number(curve.origin)) / self._number(curve.width) + curve.shift
        pieces = [
            self._polynomial(row, position - piece, is_centred=curve.origin != 0)
            for piece, row in enumerate(curve.powers)
        ]
        total = pieces[0]
        if len(pieces) > 1:
            knots = (curve.origin + k * curve.width for k in range(len(pieces) - 1))
            conditions = [*(x < self._number(knot) for knot in knots), True]
            cases = zip(pieces, conditions, strict=True)
            total = self._sympy.Piecewise(*cases, evaluate=x.is_number)
        if (term := curve.term) is None:
            return total
        a, b, c, p = map(self._number, (term.a, term.b, term.c, term.exponent or 0))
        term = term._replace(a=a, b=b, c=c, exponent=p)
        return term.value(self._functions, term.argument(x)) + total

    def _function(self, name: str, definition: Any) -> Any:
        """Return a SymPy function that stays folded, but can be evaluated and differentiated."""
        sympy, (t,) = self._sympy, definition.variables
        slope = cache(lambda: self._function(f"d{name}", sympy.Lambda(t, definition(t).diff(t))))
        members = {
            "definition": definition,
            "eval": classmethod(lambda _, x: definition(x) if x.is_number else None),
            "fdiff": lambda call, argindex=1: slope()(*call.args),
            "_imp_": staticmethod(sympy.lambdify(t, definition.expr, "numpy")),
        }
        return type(name, (sympy.Function,), members)

    def _polynomial(self, coefficients: Array, t: Any, *, is_centred: bool) -> Any:
        # SymPy multiplies c (x - centre) out, which loses digits, but it keeps a nested form.
        if is_centred:
            return reduce(lambda inner, c: inner * t + self._number(c), coefficients[::-1], 0)
        return self._weighted_sum(coefficients, (t**k for k in range(len(coefficients))))

    def _weighted_sum(self, weights: Iterable[float], terms: Iterable[Any]) -> Any:
        return self._sympy.Add(*(self._number(w) * x for w, x in zip(weights, terms, strict=True)))

    def _exact_number(self, value: float) -> Any:
        """Return a named constant in terms of whole numbers and pi, or else the plain number."""
        if (named := recognise(value)) is None:
            return self._number(value)
        sympy = self._sympy
        size = sympy.Rational(named.numerator, named.denominator) * sympy.pi**named.pi_power
        return (sympy.sqrt(size) if named.is_root else size) * (1 if value > 0 else -1)

    def _number(self, value: float) -> Any:
        if value % 1 == 0 and abs(value) < 2**53:
            return self._sympy.Integer(int(value))
        return self._sympy.Float(float(value), _DIGITS)
