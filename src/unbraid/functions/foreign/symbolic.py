"""Conversion of SymPy's expressions, through a `Program`, under the limits of typed formulas."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.foreign.common import Names, classes_from
from unbraid.functions.formula import Formula, function_of
from unbraid.functions.grammar import algebra
from unbraid.functions.grammar.algebra import Terms
from unbraid.functions.grammar.elementary import SPELLINGS
from unbraid.functions.grammar.program import Output, Program
from unbraid.functions.polynomial import Polynomial


class _ExpressionPlace(NamedTuple):
    """A `Place` that identifies an expression by its number, counted from 1."""

    number: int

    def fault(self, message: str) -> InputError:
        return InputError(f"expression {self.number}: {message}")


def convert(source: Any, inputs: Names) -> Polynomial | Formula:
    """Convert SymPy expressions, equations or matrices to a polynomial, or else to a formula."""
    walk, generators = _ExpressionConverter(), dict[object, None]()
    for number, (name, expression) in enumerate(_outputs(source), start=1):
        if getattr(expression, "is_Poly", False):
            generators |= dict.fromkeys(expression.gens)
            expression = expression.as_expr()
        walk.add(name, expression, _ExpressionPlace(number))
    program = walk.program
    if not program.outputs:
        raise InputError("there is no expression here")
    if 0 < len(program.output_names or ()) < len(program.outputs):
        raise InputError("some expressions are equations and some are not; name all or none")
    if inputs is None and set(walk.symbols.values()) <= generators.keys():
        inputs = tuple(str(symbol) for symbol in generators if _is_variable(symbol)) or None
    program.order(inputs)
    for name in set(program.output_names or ()) & set(program.inputs):
        raise InputError(f"{name} is an output, so it cannot be an input too")
    return function_of(program)


def _outputs(source: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield the name, if any, and the expression of each output in a nested container."""
    if isinstance(source, Mapping):
        yield from ((str(name), expression) for name, expression in source.items())
    elif isinstance(source, list | tuple) or "Tuple" in classes_from(source, "sympy"):
        for member in source:
            yield from _outputs(member)
    elif {"MatrixBase", "NDimArray"} & set(classes_from(source, "sympy")):
        yield from _outputs(source.tolist())
    elif getattr(source, "is_Equality", False):
        if not _is_variable(source.lhs):
            raise InputError(
                "the left-hand side of an equation must be a symbol: the output's name"
            )
        yield str(source.lhs), source.rhs
    else:
        yield None, source


def _is_variable(node: Any) -> bool:
    """Return whether a SymPy node is a variable of the form x, x[1] or x(t)."""
    kinds = set(classes_from(node, "sympy"))
    if "AppliedUndef" in kinds:
        return len(node.args) == 1 and node.args[0].is_Symbol
    return bool(kinds & {"Symbol", "Indexed", "MatrixElement"})


class _ExpressionConverter:
    """A walker of SymPy's expression trees, which builds a `Program` from them."""

    def __init__(self) -> None:
        self.program = Program()
        self.symbols: dict[str, object] = {}
        self.done: dict[int, tuple[object, Terms]] = {}

    def add(self, name: str | None, expression: Any, place: _ExpressionPlace) -> None:
        try:
            self.program.outputs.append(Output(name, self.terms(expression, place), place))
        except algebra.TooLarge as error:
            raise place.fault(str(error)) from None
        except RecursionError:
            raise place.fault("it nests too deeply") from None

    def factor(self, node: Any, place: _ExpressionPlace) -> Terms:
        """Return a node as a single term. A shared subexpression is converted only once."""
        if id(node) not in self.done:
            self.done[id(node)] = node, self.program.as_single_term(self.terms(node, place), place)
        return self.done[id(node)][1]

    def terms(self, node: Any, place: _ExpressionPlace) -> Terms:
        """Return a node as a sum of terms, adding to the program any steps that it needs."""
        kinds = classes_from(node, "sympy")
        if not kinds or ("Atom" in kinds and "Symbol" not in kinds):
            return algebra.constant(_node_value(node, place))
        if _is_variable(node):
            (name,) = checks.name_list(str(node), "the symbols")
            if self.symbols.setdefault(name, node) != node:
                raise place.fault(f"two different symbols are named {name}")
            return self.program.variable(name, place)
        if not {"Add", "Mul", "Pow", *SPELLINGS} & set(kinds[:1]):
            raise place.fault(
                f"{type(node).__name__} cannot be read; pass a lambdified function of one point, "
                "as from lambdify([[x, y]], expression), with bounds"
            )
        parts = [self.factor(argument, place) for argument in node.args]
        if kinds[0] == "Pow":
            return self.program.power(parts[0], parts[1], place)
        if kinds[0] == "log" and len(parts) == 2:
            value, base = (self.program.call("log", [part], place) for part in parts)
            return algebra.multiply(value, self.program.reciprocal(base, place))
        if kinds[0] in SPELLINGS:
            return self.program.call(SPELLINGS[kinds[0]], parts, place)
        total = {} if kinds[0] == "Add" else algebra.constant(Fraction(1))
        for part in parts:
            if kinds[0] == "Mul":
                total = algebra.multiply(total, part)
            else:
                for term in part.items():
                    algebra.accumulate(total, *term)
        return total


def _node_value(node: Any, place: _ExpressionPlace) -> Fraction:
    if getattr(node, "is_Rational", False):
        return Fraction(int(node.p), int(node.q))
    try:
        return Fraction(float(None if isinstance(node, str) else node))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise place.fault(f"{node!r:.40} is not a finite real number") from None
