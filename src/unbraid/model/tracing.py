"""Records the operations of an expression, so that a target can print or compile them."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, partialmethod
from types import SimpleNamespace
from typing import Any

from unbraid.model.expression import Sum, Term
from unbraid.model.forms import FUNCTIONS

# Takes the name of an operation and its operands, and returns the target's own form of the result.
# The name is "number", one of + - * /, "negative", "pow" or one of `FUNCTIONS`.
Emit = Callable[..., Any]


class _Operand:
    """A value in a target's own form, which passes each arithmetic operation on to `emit`."""

    def __init__(self, emit: Emit, content: Any) -> None:
        self.emit, self.content = emit, content

    def _operate(self, operation: str, *others: Any) -> "_Operand":
        return _apply(self.emit, operation, self, *others)

    def _operate_from_right(self, operation: str, other: Any) -> "_Operand":
        return _apply(self.emit, operation, other, self)

    __add__, __radd__ = partialmethod(_operate, "+"), partialmethod(_operate_from_right, "+")
    __sub__, __rsub__ = partialmethod(_operate, "-"), partialmethod(_operate_from_right, "-")
    __mul__, __rmul__ = partialmethod(_operate, "*"), partialmethod(_operate_from_right, "*")
    __truediv__ = partialmethod(_operate, "/")
    __rtruediv__ = partialmethod(_operate_from_right, "/")
    __neg__ = partialmethod(_operate, "negative")


def _apply(emit: Emit, operation: str, *operands: Any) -> _Operand:
    contents = (
        x.content if isinstance(x, _Operand) else emit("number", float(x)) for x in operands
    )
    return _Operand(emit, emit(operation, *contents))


def trace(expression: Callable[[Any, Any], Any], argument: Any, emit: Emit) -> Any:
    """Return what `emit` makes of expression(functions, argument), an operation at a time."""
    functions = {name: partial(_apply, emit, name) for name in (*FUNCTIONS, "pow")}
    return expression(SimpleNamespace(**functions), _Operand(emit, argument)).content


def trace_sum(terms: Sum, entries: Sequence[Any], emit: Emit, exact: Emit | None = None) -> Any:
    """Return what `emit` makes of a formula whose inputs are `entries`, an operation at a time.

    `exact` makes the numbers that are not fitted, if the target keeps those apart.
    """

    def number(value: Any, is_fitted: bool) -> Any:
        return emit("number", value) if is_fitted or exact is None else exact(value)

    def product(term: Term) -> Any:
        powers = [(entries[k], p, k in term.fitted_powers) for k, p in enumerate(term.powers)]
        for form, argument, power, is_fitted in term.factors:
            base = trace_sum(argument, entries, emit, exact)
            powers.append((emit(form, base) if form else base, power, is_fitted))
        is_plain = not term.is_fitted and term.coefficient == 1
        above = [] if is_plain else [number(term.coefficient, term.is_fitted)]
        below: list[Any] = []
        # A fitted number may be a trainable tensor, so no branch depends on its value.
        for base, power, is_fitted in powers:
            if is_fitted:
                above.append(emit("pow", base, number(power, True)))
            elif power:
                raised = base if abs(power) == 1 else emit("pow", base, number(abs(power), False))
                (above if power > 0 else below).append(raised)
        top = _join(emit, "*", above or [number(1.0, False)])
        return emit("/", top, _join(emit, "*", below)) if below else top

    return _join(emit, "+", [product(term) for term in terms] or [number(0.0, False)])


def _join(emit: Emit, operation: str, operands: list[Any]) -> Any:
    """Return the sum or the product of the operands, by halves, so that brackets nest little."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return emit(operation, *(_join(emit, operation, p) for p in (operands[:half], operands[half:])))


def emitter(functions: Any, number: Callable[[Any], Any]) -> Emit:
    """Return an `Emit` for a target whose values have arithmetic and these named functions."""
    operators: dict[str, Emit] = {
        "+": operator.add,
        "*": operator.mul,
        "/": operator.truediv,
        "number": number,
    }
    return lambda name, *operands: (operators.get(name) or getattr(functions, name))(*operands)
