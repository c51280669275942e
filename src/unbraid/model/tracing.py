"""Records the operations of an expression, so that a target can print or compile them."""

from collections.abc import Callable
from functools import partial, partialmethod
from types import SimpleNamespace
from typing import Any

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
