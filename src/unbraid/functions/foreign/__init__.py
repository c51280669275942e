"""Conversion of other packages' objects to polynomials or formulas, without importing them."""

from collections.abc import Callable, Mapping
from typing import Any

from unbraid.functions import checks
from unbraid.functions.foreign import expansions, pipelines, sindy, symbolic
from unbraid.functions.foreign.common import Names, classes_from, holds_object_from
from unbraid.functions.formula import Formula
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial

# PySINDy's models derive from scikit-learn's, so they come first.
_CONVERTERS: dict[str, Callable[[Any, Names], Polynomial | Formula]] = {
    "pysindy": sindy.convert,
    "sklearn": pipelines.convert,
    "numpoly": expansions.convert,
    "sympy": symbolic.convert,
}


def _package(source: object) -> str | None:
    """Return the name of the package whose converter takes `source`, or None."""
    if isinstance(source, Mapping | list | tuple):
        return "sympy" if holds_object_from(source, "sympy") else None
    return next((package for package in _CONVERTERS if classes_from(source, package)), None)


def is_convertible(source: object) -> bool:
    """Return whether `source` comes from a package for which there is a converter."""
    return _package(source) is not None


def convert(source: Any, inputs: Names = None, outputs: Names = None) -> Polynomial | Formula:
    """Convert `source` to a function. `inputs` order SymPy's symbols, and rename other inputs."""
    package = _package(source)
    assert package is not None
    function = _CONVERTERS[package](source, inputs)
    if outputs is None:
        return function
    sizes = len(function.inputs), len(function.outputs)
    _, outputs = checks.variable_names(function.inputs, outputs, *sizes)
    return replace_fields(function, outputs=outputs, notes=function.notes)
