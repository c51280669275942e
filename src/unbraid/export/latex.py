"""Prints a program as LaTeX, for a document that loads amsmath."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from string import Template
from typing import cast

from unbraid.export import latex_names
from unbraid.export.code import Exported, ExportOptions, describe_levels
from unbraid.export.lower import ModelProgram, lower
from unbraid.functions.text import format_number
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.curve import Curve
from unbraid.model.equations import fresh_internal_names, scaled_names
from unbraid.model.expression import Sum
from unbraid.model.forms import ALL_FORMS
from unbraid.model.layered import LayeredModel
from unbraid.model.notation import Notation, Power
from unbraid.model.power_laws import PowerLaw, branches_beside_laws, laws_of
from unbraid.model.steps import AffineStep, CurveStep, PolynomialStep, TransformStep

# Printed characters that fit on a line beside its left-hand side.
_LINE = 60


def write(program: ModelProgram, options: ExportOptions) -> Exported:
    """Return an `align*` with a group of equations for each step, or with the formulas."""
    equations = _equation_groups(program.function, options.digits)
    groups = (" \\\\\n".join(lines) for lines in equations if lines)
    body = " \\\\[1ex]\n".join(groups)
    definition = f"{latex_names.DEFINITION}\n" if latex_names.SPELLING in body else ""
    comment = "".join(f"% {line}\n" for line in describe_levels(program.function, json.dumps))
    return Exported(
        f"{comment}{{\\allowdisplaybreaks\n{definition}"
        f"\\begin{{align*}}\n{body}\n\\end{{align*}}}}\n"
    )


class _LatexNotation(Notation):
    """Writes formulas in LaTeX."""

    pi, times = "\\pi", "\\,"

    def number(self, value: float) -> str:
        return _number(value, self.digits)

    def brackets(self, text: str) -> str:
        return f"\\left({text}\\right)"

    def call(self, form: str, argument: str) -> str:
        return f"\\sqrt{{{argument}}}" if form == "sqrt" else f"\\{form}{self.brackets(argument)}"

    def raised(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}"

    def ratio(self, above: list[Power], below: list[Power], is_outermost: bool) -> str:
        return f"\\frac{{{self.product(above, True)}}}{{{self.product(below, True)}}}"


def _equation_groups(model: StaticModel, digits: int | None) -> Iterator[list[str]]:
    """Yield the equations of a formula, or those of each layer in turn."""
    layers: Sequence[Decoupled] = [cast(Decoupled, model)]
    if isinstance(model, LayeredModel):
        if model.expressions is not None:
            yield list(_formulas(model, model.expressions, digits))
            return
        layers = model.linked_layers
    arguments, functions, symbols = _symbols(layers)
    for layer in layers:
        names = [symbols[name] for name in layer.inputs + layer.outputs]
        yield from _layer_groups(layer, arguments, functions, names, digits)


def _formulas(model: StaticModel, sums: Sequence[Sum], digits: int | None) -> Iterator[str]:
    symbols = latex_names.typeset(model.inputs + model.outputs, (), ())
    # A variable that would look like the constant is quoted, as it is in text.
    symbols |= {k: "\\text{``$\\pi$''}" for k in symbols if symbols[k] == _LatexNotation.pi}
    notation = _LatexNotation([symbols[name] for name in model.inputs], digits)
    for name, terms in zip(model.outputs, sums, strict=True):
        yield f"{symbols[name]} &= {_in_lines(notation.signed_terms(terms, True))}"


def _layer_groups(
    model: Decoupled,
    arguments: Iterator[str],
    functions: Iterator[str],
    names: list[str],
    digits: int | None,
) -> Iterator[list[str]]:
    """Yield the equations of each step. A logarithm has none, but stands round its variable."""
    program = lower(model)
    m, laws = len(model.inputs), laws_of(model)
    scaled = scaled_names(model, names, "\\log({})")
    # The outputs that are power laws are written as such, and may leave some branches unused.
    unused = set(range(model.rank)) - set(branches_beside_laws(model, laws)) if laws else set()
    last = [step for step in program.steps if isinstance(step, AffineStep)][-1]
    symbols = {"u": names[:m]}
    for step in program.steps:
        source = symbols[step.sources[0]]
        if isinstance(step, TransformStep):
            symbols[step.name] = scaled[:m] if step.sources == ("u",) else names[m:]
        elif isinstance(step, AffineStep):
            left = scaled[m:] if step is last else [next(arguments) for _ in range(step.size)]
            symbols[step.name] = left
            lines = [
                f"{x} &= {_affine_entry(step, i, symbols, digits)}" for i, x in enumerate(left)
            ]
            if step is not last:
                yield [line for i, line in enumerate(lines) if i not in unused]
                continue
            for j, law in laws.items():
                lines[j] = f"{names[m + j]} &= {_power_law(law, names[:m], digits)}"
            yield lines
        elif isinstance(step, CurveStep):
            symbols[step.name] = calls = [f"{next(functions)}({x})" for x in source]
            shown = ((i, g) for i, g in enumerate(step.curves) if i not in unused)
            yield [line for i, g in shown for line in _curve(calls[i], source[i], g, digits)]
        elif isinstance(step, PolynomialStep):
            sides = list(_polynomials(step, source, functions, digits))
            symbols[step.name] = [call for call, _ in sides]
            yield [f"{call} &= {formula}" for call, formula in sides]


def _affine_entry(
    step: AffineStep, i: int, symbols: dict[str, list[str]], digits: int | None
) -> str:
    terms = [
        pair for t in step.terms for pair in zip(t.factor[:, i], symbols[t.source], strict=True)
    ]
    return _sum([*terms, (step.offset.array[i] if step.offset else 0, "")], digits)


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
    text, used = factors[0], _printed_length(factors[0])
    for factor in factors[1:]:
        full = used + _printed_length(factor) > _LINE
        text += (" \\\\\n  &\\quad \\times " if full else "\\,") + factor
        used = _printed_length(factor) + (0 if full else used)
    return text


def _printed_length(text: str) -> int:
    """Return about how many characters this LaTeX prints."""
    return len(re.sub(r"\\[a-z]+|[\\{}^_, $]|[^ -~]", "", text))


def _symbols(layers: Sequence[Decoupled]) -> tuple[Iterator[str], Iterator[str], dict[str, str]]:
    """Return LaTeX for the branches' arguments, for their functions, and for the user's names."""
    names = (*layers[0].inputs, *(name for layer in layers for name in layer.outputs))
    counts = (sum(len(layer.internal_names[k]) for layer in layers) for k in (0, 1))
    # A user's x_1 is set as our x1 would be, so ours move on to another letter.
    alike = (re.sub("[_{}]", "", latex_names.math_symbol(name) or name) or name for name in names)
    arguments, functions = fresh_internal_names((*names, *alike), *counts)
    symbols = latex_names.typeset(names, arguments, functions)
    typeset = symbols.__getitem__
    return map(typeset, arguments), map(typeset, functions), symbols


def _number(value: float, digits: int | None) -> str:
    mantissa, _, exponent = format_number(value, digits).partition("e")
    return f"{mantissa} \\times 10^{{{int(exponent)}}}" if exponent else mantissa


def _sum(terms: Iterable[tuple[float, str]], digits: int | None) -> str:
    texts: list[str] = []
    for coefficient, factor in terms:
        if coefficient == 0:
            continue
        size = _number(abs(coefficient), digits)
        body = size if not factor else factor if size == "1" else f"{size}\\,{factor}"
        texts.append((("+ ", "- ") if texts else ("", "-"))[bool(coefficient < 0)] + body)
    return _in_lines(texts) or "0"


def _in_lines(terms: Iterable[str]) -> str:
    """Return terms that have their signs as one sum, with line breaks where a line is full."""
    text, used = "", 0
    for term in terms:
        printed = _printed_length(term.lstrip("+-")) + 3
        if text and used + printed > _LINE:
            text, used = text + " \\\\\n  &\\quad", 0
        text, used = f"{text} {term}" if text else term, used + printed
    return text


def _power(variable: str, k: int) -> str:
    return "" if k == 0 else variable if k == 1 else f"{variable}^{{{k}}}"


def _power_series(coefficients: Iterable[float], variable: str, digits: int | None) -> str:
    return _sum(reversed([(c, _power(variable, k)) for k, c in enumerate(coefficients)]), digits)


def _polynomials(
    step: PolynomialStep, source: list[str], functions: Iterator[str], digits: int | None
) -> Iterator[tuple[str, str]]:
    """Yield the left and the right side of each polynomial, under the next function's name."""
    for columns, exponents, coefficients in step.groups:
        variables = [source[k] for k in columns]
        monomials = ["".join(map(_power, variables, row)) for row in exponents.tolist()]
        for row in coefficients:
            call = f"{next(functions)}({', '.join(variables)})"
            yield call, _sum(zip(row, monomials, strict=True), digits)


def _difference(x: str, origin: float, digits: int | None) -> str:
    sign = "-" if origin > 0 else "+"
    return f"({x} {sign} {_number(abs(origin), digits)})" if origin else x


def _curve(call: str, x: str, curve: Curve, digits: int | None) -> Iterator[str]:
    """Yield the equation of one branch, and then those of its pieces if it has several."""
    origin, width, powers, term = curve
    if term is not None:
        z = _sum([(term.b, x), (term.c, "")], digits)
        parts = {
            "z": z,
            "base": z if z == x else f"({z})",
            "p": _number(term.exponent or 0, digits),
        }
        h = Template(ALL_FORMS[term.form].latex).substitute(parts)
        others = [(c, _power(x, k)) for k, c in enumerate(powers[0])]
        yield f"{call} &= {_sum([(term.a, h), *reversed(others)], digits)}"
        return
    if len(powers) == 1:
        yield f"{call} &= {_power_series(powers[0], _difference(x, origin, digits), digits)}"
        return
    last = len(powers) - 1
    position = f"{_difference(x, origin, digits)} / ({_number(width, digits)}) + 1"
    yield f"{call} &= P_{{k}}(\\xi - k), \\quad k = \\min(\\max(\\lfloor \\xi \\rfloor, 0), {last})"
    yield f"\\xi &= {position}"
    for k, row in enumerate(powers):
        yield f"P_{{{k}}}(t) &= {_power_series(row, 't', digits)}"
