"""The named term of a branch, a h(b x + c), as an expression in a target's language."""

from collections.abc import Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

from unbraid.export.code import literal
from unbraid.model.forms import FORMS, FUNCTIONS
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch


class Term(NamedTuple):
    """Code for z from `x`, and then for the term's value and its slope by x."""

    branch: int
    argument: str
    value: str
    slope: str
    one_sided: bool


class _Expression:
    """Code that arithmetic extends."""

    def __init__(self, text: str, dot: str) -> None:
        self.text, self.dot = text, dot

    def _joined(self, left: object, sign: str, right: object) -> "_Expression":
        sign = self.dot * (sign in "*/") + sign
        return _Expression(f"({_text(left)} {sign} {_text(right)})", self.dot)

    def __add__(self, other: object) -> "_Expression":
        return self._joined(self, "+", other)

    def __radd__(self, other: object) -> "_Expression":
        return self._joined(other, "+", self)

    def __rsub__(self, other: object) -> "_Expression":
        return self._joined(other, "-", self)

    def __mul__(self, other: object) -> "_Expression":
        return self._joined(self, "*", other)

    def __rmul__(self, other: object) -> "_Expression":
        return self._joined(other, "*", self)

    def __truediv__(self, other: object) -> "_Expression":
        return self._joined(self, "/", other)

    def __rtruediv__(self, other: object) -> "_Expression":
        return self._joined(other, "/", self)

    def __neg__(self) -> "_Expression":
        return _Expression(f"(-{self.text})", self.dot)


def _text(item: object) -> str:
    return item.text if isinstance(item, _Expression) else literal(item)  # type: ignore[arg-type]


def named_terms(
    model: Model, x: str, calls: Mapping[str, str], prefix: str = "", dot: str = ""
) -> Iterator[Term]:
    """The model's named terms.

    Args:
        x: Code for a branch's argument.
        calls: Templates for the functions that are not `prefix` and their name.
        dot: What precedes * and / in the language.
    """

    def call(template: str, *arguments: object) -> _Expression:
        return _Expression(template.format(*map(_text, arguments)), dot)

    templates = {name: f"{prefix}{name}({{}})" for name in FUNCTIONS} | dict(calls)
    m = SimpleNamespace(**{name: partial(call, text) for name, text in templates.items()})
    for i, g in enumerate(model.branches):
        if isinstance(g, NamedBranch):
            (a, b, c, _), form, z = g.coefficients.tolist(), FORMS[g.form], _Expression("z", dot)
            value, slope = a * form.value(m, z, g.exponent), a * b * form.slope(m, z, g.exponent)
            argument = b * _Expression(x, dot) + c
            yield Term(
                i,
                argument.text[1:-1],
                value.text[1:-1],
                slope.text[1:-1],
                g.needs_positive_argument,
            )
