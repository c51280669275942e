"""A model as LaTeX, for a document that loads amsmath."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from unbraid.functions.grammar.program import plain_digits
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import GREEK, number
from unbraid.model.base import Decoupled
from unbraid.model.blocks import BlockModel
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.pieces import pieces_of
from unbraid.model.spline import SplineBranch

# Printed characters that fit on a line beside its left-hand side.
_LINE = 60
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def source(model: Decoupled, digits: int | None) -> str:
    arguments, functions = ([*map(symbol, names)] for names in model._names)
    inputs = [*map(symbol, model.inputs)]
    if isinstance(model, Model):
        calls, shifts = (
            [f"{g}({x})" for g, x in zip(functions, arguments, strict=True)],
            [0.0] * model.rank,
        )
        branches = [
            line
            for call, x, branch in zip(calls, arguments, model.branches, strict=True)
            for line in _branch(call, x, branch, digits)
        ]
    else:
        assert isinstance(model, BlockModel)
        pairs = [pair for block in model.blocks for pair in _block(block.g, digits)]
        calls, shifts = [call for call, _ in pairs], [-c for b in model.blocks for c in b.centre]
        branches = [f"{call} &= {formula}" for call, formula in pairs]
    mixing = [
        f"{x} &= {_sum([*zip(v, inputs, strict=True), (shift, '')], digits)}"
        for x, v, shift in zip(arguments, model.V.T, shifts, strict=True)
    ]
    outputs = []
    for j, name in enumerate(model.outputs):
        terms = list(zip(model.W[j], calls, strict=True))
        terms += [] if model.linear is None else zip(model.linear[j], inputs, strict=True)
        outputs.append(f"{symbol(name)} &= {_sum([*terms, (model.offset[j], '')], digits)}")
    body = " \\\\[1ex]\n".join(
        " \\\\\n".join(lines) for lines in (mixing, branches, outputs) if lines
    )
    return f"{{\\allowdisplaybreaks\n\\begin{{align*}}\n{body}\n\\end{{align*}}}}\n"


def symbol(name: str) -> str:
    """A letter with a number is set as mathematics, and any other name as text."""
    if lagged := re.fullmatch(r"(.+)(\(t(?:-[0-9]+)?\))", name):
        return symbol(lagged[1]) + lagged[2]
    name = plain_digits(name)
    if match := re.fullmatch(r"([^\W\d_]+)(?:_?([0-9]+))?", name):
        stem = _greek(match[1]) or match[1]
        if stem in GREEK or (len(stem) == 1 and stem.isascii()):
            return "\\" * (stem in GREEK) + stem + (f"_{{{match[2]}}}" if match[2] else "")
    text = (f"$\\{_greek(c)}$" if _greek(c) else _ESCAPES.get(c, c) for c in name)
    return f"\\text{{{''.join(text)}}}"


def _greek(letter: str) -> str | None:
    words = unicodedata.name(letter, "").split() if len(letter) == 1 else []
    if words[:1] != ["GREEK"] or len(words) != 4:
        return None
    name = words[3].lower().replace("lamda", "lambda")
    name = name.capitalize() if words[1] == "CAPITAL" else name
    return name if name in GREEK else None


def _number(value: float, digits: int | None) -> str:
    mantissa, _, exponent = number(value, digits).partition("e")
    return f"{mantissa} \\times 10^{{{int(exponent)}}}" if exponent else mantissa


def _sum(terms: Iterable[tuple[float, str]], digits: int | None) -> str:
    text, used = "", 0
    for coefficient, factor in terms:
        if coefficient == 0:
            continue
        size = _number(abs(coefficient), digits)
        body = size if not factor else factor if size == "1" else f"{size}\\,{factor}"
        printed = len(re.sub(r"\\[a-z]+|[\\{}^_, ]", "", body)) + 3
        if text and used + printed > _LINE:
            text, used = text + " \\\\\n  &\\quad", 0
        sign = "-" if coefficient < 0 else "+"
        text += f" {sign} {body}" if text else body if sign == "+" else f"-{body}"
        used += printed
    return text or "0"


def _raised(variable: str, k: int) -> str:
    return "" if k == 0 else variable if k == 1 else f"{variable}^{{{k}}}"


def _powers(coefficients: Iterable[float], variable: str, digits: int | None) -> str:
    return _sum(reversed([(c, _raised(variable, k)) for k, c in enumerate(coefficients)]), digits)


def _block(g: Polynomial, digits: int | None) -> Iterator[tuple[str, str]]:
    """Each of its functions' left and right sides."""
    variables = [*map(symbol, g.inputs)]
    monomials = ["".join(map(_raised, variables, row)) for row in g.exponents.tolist()]
    for name, row in zip(g.outputs, g.coefficients, strict=True):
        yield (
            f"{symbol(name)}({', '.join(variables)})",
            _sum(zip(row, monomials, strict=True), digits),
        )


def _less(x: str, origin: float, digits: int | None) -> str:
    sign = "-" if origin > 0 else "+"
    return f"({x} {sign} {_number(abs(origin), digits)})" if origin else x


def _branch(call: str, x: str, branch: Branch, digits: int | None) -> Iterator[str]:
    if not isinstance(branch, SplineBranch):
        yield f"{call} &= {_powers(branch.coefficients, _less(x, branch.centre, digits), digits)}"
        return
    origin, width, powers = pieces_of(branch)
    last = len(powers) - 1
    position = f"{_less(x, origin, digits)} / ({_number(width, digits)}) + 1"
    yield f"{call} &= P_{{k}}(\\xi - k), \\quad k = \\min(\\max(\\lfloor \\xi \\rfloor, 0), {last})"
    yield f"\\xi &= {position}"
    for k, row in enumerate(powers):
        yield f"P_{{{k}}}(t) &= {_powers(row, 't', digits)}"
