"""The order of columns of derivatives: all those of the first output, then of the second."""

from unbraid.errors import InputError
from unbraid.functions.derivative_names import positions
from unbraid.io.tables.table import Table


def in_jacobian_order(
    table: Table, chosen: list[int], inputs: list[int], outputs: list[int]
) -> list[int]:
    """Return the chosen columns in row-major Jacobian order, as names such as dy1/dx2 give it.

    Unless the names place every column, the given order is kept, and no name may contradict it.
    """
    m, n = len(inputs), len(outputs)
    if len(chosen) != n * m:
        raise InputError(
            f"jacobians chooses {len(chosen)} columns, but {n} outputs and {m} inputs need {n * m}"
        )
    for name, (columns, shape) in table.arrays.items():
        if list(columns) == chosen and len(shape) == 2 and min(shape) > 1 and shape != (n, m):
            raise InputError(
                f"each sample of {name} must be {n} outputs by {m} inputs, not {shape}"
            )
    names = ([table.names[k] for k in side] for side in (chosen, inputs, outputs))
    named_places = positions(*names)
    if set(named_places) == set(range(n * m)):
        return [chosen[named_places.index(place)] for place in range(n * m)]
    for place, (column, meant) in enumerate(zip(chosen, named_places, strict=True)):
        if meant not in (None, place):
            j, i = divmod(place, m)
            raise InputError(
                f"jacobians: {table.label(column)} stands where d {table.label(outputs[j])} / "
                f"d {table.label(inputs[i])} should; list the first output's derivatives, "
                "then the second's"
            )
    return chosen
