"""A model as equations in the user's names."""

from unbraid.functions.checks import digit_count, fresh_names
from unbraid.functions.text import weighted_sum
from unbraid.model.parts import Parts


def _internal_names(model: Parts) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Names for the branches' arguments and for the branches, which the user's names leave free."""
    taken, rank = model.inputs + model.outputs, len(model.branches)
    return fresh_names("xzts", rank, taken), fresh_names("ghpq", rank, taken)


def written(model: Parts, digits: int | None, *, headings: bool = False) -> str:
    """Three blocks: the arguments (V), the branches, and the outputs (W)."""
    digits = digit_count(digits)
    arguments, functions = _internal_names(model)
    calls = [f"{g}({x})" for g, x in zip(functions, arguments, strict=True)]
    mixing = [
        f"{x} = {weighted_sum(zip(v, model.inputs, strict=True), digits, ' ')}"
        for x, v in zip(arguments, model.V.T, strict=True)
    ]
    branches = [
        f"{call} = {branch.formula(x, digits=digits)}"
        for call, x, branch in zip(calls, arguments, model.branches, strict=True)
    ]
    outputs = []
    for row, name in enumerate(model.outputs):
        terms = list(zip(model.W[row], calls, strict=True))
        if model.linear is not None:
            terms += zip(model.linear[row], model.inputs, strict=True)
        outputs.append(f"{name} = {weighted_sum([*terms, (model.offset[row], '')], digits, ' ')}")
    blocks = {
        "Mix the inputs (V):": mixing,
        "Apply the branches:": branches,
        "Mix the outputs (W):" if calls else "No branches are needed:": outputs,
    }
    return "\n\n".join(
        "\n  ".join([heading, *lines]) if headings else "\n".join(lines)
        for heading, lines in blocks.items()
        if lines
    )
