"""A model as LaTeX, for a document that loads amsmath."""

import re
from collections.abc import Iterable, Iterator

from unbraid.export import latex_names
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import number
from unbraid.model.base import Decoupled
from unbraid.model.blocks import BlockModel
from unbraid.model.equations import fresh_internal_names
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.pieces import pieces_of
from unbraid.model.spline import SplineBranch

# Printed characters that fit on a line beside its left-hand side.
_LINE = 60


def source(model: Decoupled, digits: int | None) -> str:
    own, names = _symbols(model)
    arguments, functions = ([own[name] for name in group] for group in model._names)
    inputs = [names[name] for name in model.inputs]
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
        pairs = [pair for block in model.blocks for pair in _block(block.g, own, digits)]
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
        outputs.append(f"{names[name]} &= {_sum([*terms, (model.offset[j], '')], digits)}")
    body = " \\\\[1ex]\n".join(
        " \\\\\n".join(lines) for lines in (mixing, branches, outputs) if lines
    )
    definition = f"{latex_names.DEFINITION}\n" * (latex_names.SPELLING in body)
    return f"{{\\allowdisplaybreaks\n{definition}\\begin{{align*}}\n{body}\n\\end{{align*}}}}\n"


def _symbols(model: Decoupled) -> tuple[dict[str, str], dict[str, str]]:
    """LaTeX for the model's own arguments and functions, and for the user's names."""
    names, (xs, gs) = model.inputs + model.outputs, model._names
    # A user's x_1 is set as our x1 would be, so ours move on to another letter.
    alike = (re.sub("[_{}]", "", latex_names.mathematics(name) or name) or name for name in names)
    arguments, functions = fresh_internal_names((*names, *alike), len(xs), len(gs))
    symbols = latex_names.typeset(names, arguments, functions)
    return {
        old: symbols[new] for old, new in zip(xs + gs, arguments + functions, strict=True)
    }, symbols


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
        printed = len(re.sub(r"\\[a-z]+|[\\{}^_, $]|[^ -~]", "", body)) + 3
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


def _block(g: Polynomial, symbols: dict[str, str], digits: int | None) -> Iterator[tuple[str, str]]:
    """Each of its functions' left and right sides."""
    variables = [symbols[name] for name in g.inputs]
    monomials = ["".join(map(_raised, variables, row)) for row in g.exponents.tolist()]
    for name, row in zip(g.outputs, g.coefficients, strict=True):
        yield (
            f"{symbols[name]}({', '.join(variables)})",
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
