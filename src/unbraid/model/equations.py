"""Writes a model as equations in the user's names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from unbraid.functions.checks import digit_count, fresh_names
from unbraid.functions.text import format_sum, plural, symbols
from unbraid.model.named import FUNCTION_NAMES, NamedBranch
from unbraid.numerics.linalg import Array, IntArray


class InternalNames(NamedTuple):
    """The names that equations give to the entries of V^T u, and to the functions of g."""

    arguments: tuple[str, ...]
    functions: tuple[str, ...]


class PolynomialTerms(NamedTuple):
    """The terms of a polynomial in the entries `columns` of V^T u, each less its centre."""

    columns: slice
    centre: Array | float
    exponents: IntArray  # (terms, variables)
    coefficients: Any  # floats, or exact numbers
    monomials: list[str]


class FunctionEquation(NamedTuple):
    """The equation of one function of g: its left side, and its right side as text or terms."""

    call: str
    formula: str | None  # None if the terms have no order of their own
    terms: PolynomialTerms | None


def fresh_internal_names(taken: tuple[str, ...], arguments: int, functions: int) -> InternalNames:
    """Return names such as x1 for the arguments and g1 for the functions, avoiding `taken`."""
    return InternalNames(
        fresh_names("xzts", arguments, taken), fresh_names("ghpq", functions, taken)
    )


def symbols_of(model: Any) -> list[str]:
    """Return the inputs and then the outputs, as they stand in the model's equations."""
    arguments, functions = model.internal_names
    own = (*functions, "log", "exp") if model.scales else functions
    named = any(isinstance(g, NamedBranch) for g in getattr(model, "branches", ()))
    return symbols(
        model.inputs + model.outputs, arguments, (*own, *FUNCTION_NAMES) if named else own
    )


def scaled_names(model: Any, names: Sequence[str], form: str = "log({})") -> list[str]:
    """Return the names of the inputs and the outputs, put into `form` where the scale is log."""
    pairs = zip(model.inputs + model.outputs, names, strict=True)
    return [form.format(text) if name in model.scales else text for name, text in pairs]


def compose_sections(
    model: Any,
    numbers: Any,
    calls: list[str],
    formulas: list[str],
    digits: int | None,
    shifts: Sequence[float] | None = None,
) -> dict[str, list[str]]:
    """Return the equations of the arguments, the functions and the outputs, under their headings.

    `numbers` has the V, W, offset and linear term to write: the model's own, or exact ones.
    """
    digits, arguments = digit_count(digits), model.internal_names.arguments
    names = scaled_names(model, symbols_of(model))
    inputs = names[: len(model.inputs)]
    mixing = [
        f"{x} = {format_sum([*zip(v, inputs, strict=True), (shift, '')], digits, ' ')}"
        for x, v, shift in zip(arguments, numbers.V.T, shifts or [0] * len(arguments), strict=True)
    ]
    outputs = []
    for row, name in enumerate(names[len(inputs) :]):
        terms = list(zip(numbers.W[row], calls, strict=True))
        if numbers.linear is not None:
            terms += zip(numbers.linear[row], inputs, strict=True)
        outputs.append(f"{name} = {format_sum([*terms, (numbers.offset[row], '')], digits, ' ')}")
    parts = plural(model.part_noun)
    return {
        "Mix the inputs (V):": mixing,
        f"Apply the {parts}:": [f"{a} = {b}" for a, b in zip(calls, formulas, strict=True)],
        "Mix the outputs (W):" if calls else f"No {parts} are needed:": outputs,
    }


def join_sections(equations: dict[str, list[str]], *, headings: bool) -> str:
    """Return the groups of equations as one text, with or without their headings."""
    return "\n\n".join(
        "\n  ".join([heading, *lines]) if headings else "\n".join(lines)
        for heading, lines in equations.items()
        if lines
    )
