"""A model as LaTeX, for a document that loads amsmath."""

import json
import re
from collections.abc import Iterable, Iterator
from string import Template

from unbraid.export import latex_names
from unbraid.export.code import levels_listed
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import number
from unbraid.model.base import Decoupled
from unbraid.model.blocks import BlockModel
from unbraid.model.equations import fresh_internal_names, on_scales
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.pieces import pieces_of
from unbraid.model.power_laws import PowerLaw, laws_of, other_branches
from unbraid.model.spline import SplineBranch

# Printed characters that fit on a line beside its left-hand side.
_LINE = 60
_NAMED = {
    **{name: f"\\{name}($z)" for name in ("exp", "log", "sin", "tanh")},
    **{name: f"\\operatorname{{{name}}}($z)" for name in ("logistic", "softplus")},
    "gaussian": "\\exp(-{$base}^{2})",
    "abs": "\\lvert $z \\rvert",
    "power": "{$base}^{$p}",
    "abs_power": "\\lvert $z \\rvert^{$p}",
    "signed_power": "\\operatorname{sign}($z)\\,\\lvert $z \\rvert^{$p}",
}


def source(model: Decoupled, digits: int | None) -> str:
    own, names = _symbols(model)
    arguments, functions = ([own[name] for name in group] for group in model.internal_names)
    plain, m = [names[name] for name in model.inputs + model.outputs], len(model.inputs)
    scaled = on_scales(model, plain, "\\log({})")
    laws, inputs, model = laws_of(model), scaled[:m], model.unscaled
    shown: Iterable[int] = range(len(arguments))
    if isinstance(model, Model):
        shown = other_branches(model, laws)
        calls, shifts = (
            [f"{g}({x})" for g, x in zip(functions, arguments, strict=True)],
            [0.0] * model.rank,
        )
        branches = [
            line
            for i in shown
            for line in _branch(calls[i], arguments[i], model.branches[i], digits)
        ]
    else:
        assert isinstance(model, BlockModel)
        pairs = [pair for block in model.blocks for pair in _block(block.g, own, digits)]
        calls, shifts = [call for call, _ in pairs], [-c for b in model.blocks for c in b.centre]
        branches = [f"{call} &= {formula}" for call, formula in pairs]
    mixing = [
        f"{arguments[i]} &= "
        + _sum([*zip(model.V[:, i], inputs, strict=True), (shifts[i], "")], digits)
        for i in shown
    ]
    outputs = []
    for j, name in enumerate(scaled[m:]):
        if j in laws:
            outputs.append(f"{plain[m + j]} &= {_power_law(laws[j], plain[:m], digits)}")
            continue
        terms = list(zip(model.W[j], calls, strict=True))
        terms += [] if model.linear is None else zip(model.linear[j], inputs, strict=True)
        outputs.append(f"{name} &= {_sum([*terms, (model.offset[j], '')], digits)}")
    body = " \\\\[1ex]\n".join(
        " \\\\\n".join(lines) for lines in (mixing, branches, outputs) if lines
    )
    definition = f"{latex_names.DEFINITION}\n" * (latex_names.SPELLING in body)
    comment = "".join(f"% {line}\n" for line in levels_listed(model, json.dumps))
    return (
        f"{comment}{{\\allowdisplaybreaks\n{definition}"
        f"\\begin{{align*}}\n{body}\n\\end{{align*}}}}\n"
    )


def _power_law(law: PowerLaw, inputs: list[str], digits: int | None) -> str:
    factors = [
        name if (text := _number(power, digits)) == "1" else f"{{{name}}}^{{{text}}}"
        for name, power in zip(inputs, law.powers, strict=True)
        if power
    ]
    if law.rates.any() or law.rest:
        terms = [*zip(law.rates, inputs, strict=True), (law.rest, "")]
        factors.append(f"\\exp({_sum(terms, digits)})")
    if (size := _number(law.factor, digits)) != "1" or not factors:
        factors.insert(0, size)
    text, used = factors[0], _printed(factors[0])
    for factor in factors[1:]:
        full = used + _printed(factor) > _LINE
        text += (" \\\\\n  &\\quad \\times " if full else "\\,") + factor
        used = _printed(factor) + used * (not full)
    return text


def _printed(text: str) -> int:
    """About how many characters this LaTeX prints."""
    return len(re.sub(r"\\[a-z]+|[\\{}^_, $]|[^ -~]", "", text))


def _symbols(model: Decoupled) -> tuple[dict[str, str], dict[str, str]]:
    """LaTeX for the model's own arguments and functions, and for the user's names."""
    names, (xs, gs) = model.inputs + model.outputs, model.internal_names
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
        printed = _printed(body) + 3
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
    if isinstance(branch, NamedBranch):
        a, b, c, d = branch.coefficients
        z = _sum([(b, x), (c, "")], digits)
        parts = {
            "z": z,
            "base": z if z == x else f"({z})",
            "p": _number(branch.exponent or 0, digits),
        }
        h = Template(_NAMED[branch.form]).substitute(parts)
        yield f"{call} &= {_sum([(a, h), (d, x)], digits)}"
        return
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
