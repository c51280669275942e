"""Reads a polynomial from the stiffness tensors in a file of arrays."""

import re
from fnmatch import fnmatchcase

from unbraid.errors import InputError
from unbraid.functions.forms import tensor_terms
from unbraid.functions.frozen import revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import listing
from unbraid.io.arrays import tabulation

Names = tuple[str, ...] | None


def polynomial_of(
    found: tabulation.Arrays, wanted: list[str], inputs: Names, outputs: Names
) -> Polynomial:
    """The sum of the forms of the arrays that have these names, or match these patterns."""
    shapes = tabulation.shapes(found)
    names = [
        name
        for word in wanted
        for name in (
            [word] if word in shapes else [n for n in shapes if fnmatchcase(n, word)] or [word]
        )
    ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"tensors names {repeated[0]} twice")
    tensors = {name: tabulation.array_named(found, name) for name in names}
    _require_degrees({name: K.shape for name, K in tensors.items()})
    # MATLAB saves a constant (n,) as a column.
    if any(K.shape[1:2] > (1,) for K in tensors.values()):
        tensors = {name: K[:, 0] if K.shape[1:] == (1,) else K for name, K in tensors.items()}
    polynomial = Polynomial(*tensor_terms(tensors), inputs=inputs, outputs=outputs)
    forms = listing(f"{name} (degree {K.ndim - 1})" for name, K in tensors.items())
    notes = [f"Summed the forms of {forms}, with the outputs along the first axis."]
    if unused := [name for name in shapes if name not in tensors]:
        notes.append(f"Not used: {listing(unused)}")
    return revised(polynomial, notes=tuple(notes))


def _require_degrees(shapes: dict[str, tuple[int, ...]]) -> None:
    """MATLAB drops trailing axes of length 1, so with one input every degree looks like 1."""
    if all(shape[1:] == (1,) for shape in shapes.values()) and (
        len(shapes) > 1 or re.search("[2-9]$", next(iter(shapes)))
    ):
        raise InputError(
            f"with one input, the shape of {listing(shapes)} does not tell the degree, since "
            "MATLAB drops trailing axes of length 1; write the polynomial as a formula"
        )


def candidates(found: tabulation.Arrays) -> list[str]:
    """The arrays that could be a polynomial's tensors, if one has a degree above 1."""
    shapes = {
        n: s for n, s in tabulation.shapes(found).items() if len(set(s[1:])) == 1 and s[1] > 1
    }
    highest = max(shapes.values(), key=len, default=())
    fitting = [n for n, shape in shapes.items() if len(highest) > 2 and shape[:2] == highest[:2]]
    # Beside K1 and K3, the matrices M and C are the mass and the damping.
    letters = {name[0] for name in fitting if len(shapes[name]) > 2}
    alike = [name for name in fitting if name[0] in letters]
    return alike if any(len(shapes[name]) == 2 for name in alike) else fitting


def are_all_forms(found: tabulation.Arrays) -> bool:
    """Whether every array is n by n, or n by n by n, and so on, as no samples would be."""
    sizes = {size for shape in tabulation.shapes(found).values() for size in shape}
    return len(sizes) == 1 and len(candidates(found)) > 1 and tabulation.are_unnamed(found)


def lone_form(found: tabulation.Arrays) -> list[str]:
    """The file's only array, if it is a tensor with too many axes to be samples."""
    shapes = tabulation.shapes(found)
    return [name for name in candidates(found) if len(shapes) == 1 and len(shapes[name]) > 3]
