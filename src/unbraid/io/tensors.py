"""The reading of a polynomial from the stiffness tensors in a file of arrays."""

import re
from fnmatch import fnmatchcase

from unbraid.errors import InputError
from unbraid.functions.forms import tensor_terms
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_list
from unbraid.io.arrays import tabulation

Names = tuple[str, ...] | None


def sum_of_forms(
    arrays: tabulation.Arrays, wanted: list[str], inputs: Names, outputs: Names
) -> Polynomial:
    """Return the sum of the homogeneous forms of the arrays whose names match `wanted`."""
    shapes = tabulation.numeric_shapes(arrays)
    names = []
    for word in wanted:
        matches = [] if word in shapes else [name for name in shapes if fnmatchcase(name, word)]
        names += matches or [word]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"tensors names {repeated[0]} twice")
    tensors = {name: tabulation.load_array(arrays, name) for name in names}
    _require_degrees({name: K.shape for name, K in tensors.items()})
    # MATLAB saves a constant (n,) as a column.
    if any(K.shape[1:2] > (1,) for K in tensors.values()):
        tensors = {name: K[:, 0] if K.shape[1:] == (1,) else K for name, K in tensors.items()}
    polynomial = Polynomial(*tensor_terms(tensors), inputs=inputs, outputs=outputs)
    forms = format_list(f"{name} (degree {K.ndim - 1})" for name, K in tensors.items())
    notes = [f"Summed the forms of {forms}, with the outputs along the first axis."]
    if unused := [name for name in shapes if name not in tensors]:
        notes.append(f"Not used: {format_list(unused)}")
    return replace_fields(polynomial, notes=tuple(notes))


def _require_degrees(shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise InputError if the degrees are lost, since MATLAB drops trailing axes of length 1."""
    has_one_input = all(shape[1:] == (1,) for shape in shapes.values())
    if has_one_input and (len(shapes) > 1 or re.search("[2-9]$", next(iter(shapes)))):
        raise InputError(
            f"with one input, the shape of {format_list(shapes)} does not tell the degree, since "
            "MATLAB drops trailing axes of length 1; write the polynomial as a formula"
        )


def likely_tensors(arrays: tabulation.Arrays) -> list[str]:
    """Return the arrays that could be a polynomial's tensors, if one has a degree above 1."""
    all_shapes = tabulation.numeric_shapes(arrays)
    shapes = {name: s for name, s in all_shapes.items() if len(set(s[1:])) == 1 and s[1] > 1}
    highest = max(shapes.values(), key=len, default=())
    fitting = [n for n, shape in shapes.items() if len(highest) > 2 and shape[:2] == highest[:2]]
    # Beside K1 and K3, the matrices M and C are the mass and the damping.
    letters = {name[0] for name in fitting if len(shapes[name]) > 2}
    alike = [name for name in fitting if name[0] in letters]
    return alike if any(len(shapes[name]) == 2 for name in alike) else fitting


def are_all_forms(arrays: tabulation.Arrays) -> bool:
    """Return whether the arrays are all n by n, n by n by n and so on, and not named as samples."""
    sizes = {size for shape in tabulation.numeric_shapes(arrays).values() for size in shape}
    return (
        len(sizes) == 1 and len(likely_tensors(arrays)) > 1 and tabulation.lack_usual_names(arrays)
    )


def lone_form(arrays: tabulation.Arrays) -> list[str]:
    """Return the name of the file's only array, if it is a tensor of too many axes for samples."""
    shapes = tabulation.numeric_shapes(arrays)
    return [name for name in likely_tensors(arrays) if len(shapes) == 1 and len(shapes[name]) > 3]
