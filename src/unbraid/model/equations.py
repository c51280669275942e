"""A model as equations in the user's names."""

from unbraid.functions.checks import digit_count, fresh_names
from unbraid.functions.text import powers_of, weighted_sum
from unbraid.model.parts import Parts, Rational


def internal_names(model: Parts) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Names for the branches' arguments and for the branches, which the user's names leave free."""
    taken, rank = model.inputs + model.outputs, len(model.branches)
    return fresh_names("xzts", rank, taken), fresh_names("ghpq", rank, taken)


def written(model: Parts, digits: int | None, *, headings: bool = False) -> str:
    return joined(blocks(model, digits), headings=headings)


def blocks(model: Parts, digits: int | None, exact: Rational | None = None) -> dict[str, list[str]]:
    """The arguments (V), the branches and the outputs (W), each under its heading.

    `exact` holds the numbers that those of `model` round, and is then written instead.
    """
    digits, numbers = digit_count(digits), exact or model
    arguments, functions = internal_names(model)
    calls = [f"{g}({x})" for g, x in zip(functions, arguments, strict=True)]
    mixing = [
        f"{x} = {weighted_sum(zip(v, model.inputs, strict=True), digits, ' ')}"
        for x, v in zip(arguments, numbers.V.T, strict=True)
    ]
    formulas = [
        g.formula(x, digits=digits) if exact is None else powers_of(x, exact.powers[i], digits)
        for i, (x, g) in enumerate(zip(arguments, model.branches, strict=True))
    ]
    outputs = []
    for row, name in enumerate(model.outputs):
        terms = list(zip(numbers.W[row], calls, strict=True))
        if numbers.linear is not None:
            terms += zip(numbers.linear[row], model.inputs, strict=True)
        outputs.append(f"{name} = {weighted_sum([*terms, (numbers.offset[row], '')], digits, ' ')}")
    return {
        "Mix the inputs (V):": mixing,
        "Apply the branches:": [f"{a} = {b}" for a, b in zip(calls, formulas, strict=True)],
        "Mix the outputs (W):" if calls else "No branches are needed:": outputs,
    }


def joined(equations: dict[str, list[str]], *, headings: bool) -> str:
    return "\n\n".join(
        "\n  ".join([heading, *lines]) if headings else "\n".join(lines)
        for heading, lines in equations.items()
        if lines
    )
