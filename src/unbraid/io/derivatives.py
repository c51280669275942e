"""Puts columns of derivatives in order: all those of the first output, then of the second."""

from unbraid.errors import InputError
from unbraid.functions.derivative_names import positions
from unbraid.io.tables.table import Table


def ordered(table: Table, chosen: list[int], inputs: list[int], outputs: list[int]) -> list[int]:
    """The chosen columns in the Jacobian's order, if names such as dy1/dx2 tell it."""
    m, n = len(inputs), len(outputs)
    if len(chosen) != n * m:
        raise InputError(
            f"jacobians chooses {len(chosen)} columns, but {n} outputs and {m} inputs need {n * m}"
        )
    for name, (columns, shape) in table.variables.items():
        if list(columns) == chosen and len(shape) == 2 and min(shape) > 1 and shape != (n, m):
            raise InputError(
                f"each sample of {name} must be {n} outputs by {m} inputs, not {shape}"
            )
    told = positions(*([table.names[k] for k in side] for side in (chosen, inputs, outputs)))
    if set(told) == set(range(n * m)):
        return [chosen[told.index(place)] for place in range(n * m)]
    for place, (column, meant) in enumerate(zip(chosen, told, strict=True)):
        if meant not in (None, place):
            j, i = divmod(place, m)
            raise InputError(
                f"jacobians: {table.label(column)} stands where d {table.label(outputs[j])} / "
                f"d {table.label(inputs[i])} should; list the first output's derivatives, "
                "then the second's"
            )
    return chosen
