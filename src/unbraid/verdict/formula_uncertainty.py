"""The fitted constants of a formula, with a name and a standard error for each."""

import re

from unbraid.errors import InputError
from unbraid.functions.checks import fresh_names
from unbraid.functions.frozen import Frozen, FrozenMap
from unbraid.functions.text import format_count, symbols
from unbraid.model.expression import fitted_numbers, with_fitted_numbers
from unbraid.model.layered import LayeredModel
from unbraid.model.notation import RESERVED_WORDS, Notation
from unbraid.numerics.linalg import Array
from unbraid.verdict.uncertainty import FittedConstant

# While a formula is written, fitted number k is this plus k, which no exact number is.
_FIRST_MARK = 1e6 + 1 / 7


class FormulaUncertainty(Frozen):
    """The standard errors of a formula's fitted constants, which take its form as right.

    `formula` is the formula with names such as c1 for those constants, and `constants` maps each
    name to its `value` and its `error`. The values are positive, since the formula has the signs.
    """

    _fields = ("formula", "constants")
    formula: str
    constants: FrozenMap[FittedConstant]

    def __init__(self, model: LayeredModel, errors: Array) -> None:
        """Name the model's fitted numbers, whose standard errors in their own order are given."""
        assert model.expressions is not None
        numbers = [x for terms in model.expressions for x in fitted_numbers(terms)]
        marks = ((_FIRST_MARK + k) * (-1 if x < 0 else 1) for k, x in enumerate(numbers))
        names, m = (
            symbols(model.inputs + model.outputs, functions=RESERVED_WORDS),
            len(model.inputs),
        )
        notation = _MarkedNotation(names[:m], None)
        text = "\n".join(
            f"{name} = {notation.of_sum(with_fitted_numbers(terms, marks), is_outermost=True)}"
            for name, terms in zip(names[m:], model.expressions, strict=True)
        )
        order = [int(k) for k in re.findall("\0([0-9]+)\0", text)]
        labels = dict(zip(order, fresh_names("ckab", len(order), names), strict=True))
        constants = {labels[k]: FittedConstant(abs(numbers[k]), float(errors[k])) for k in order}
        formula = re.sub("\0([0-9]+)\0", lambda mark: labels[int(mark[1])], text)
        self._set(formula=formula, constants=FrozenMap(constants))

    def band(self, *_: object, **__: object) -> None:
        """Raise `InputError`, since a formula's branches are not fitted singly."""
        raise InputError("a formula has no bands for its branches; use result.interval(points)")

    def __repr__(self) -> str:
        return f"<Uncertainty: {format_count(len(self.constants), 'constant')}>"


class _MarkedNotation(Notation):
    """Writes each fitted number as its index between two null characters."""

    def number(self, value: float) -> str:
        index = round(value - _FIRST_MARK)
        is_mark = index >= 0 and value == _FIRST_MARK + index
        return f"\0{index}\0" if is_mark else super().number(value)

    def raised(self, base: str, exponent: str) -> str:
        return f"{base}^{exponent}" if exponent[0] == "\0" else super().raised(base, exponent)
