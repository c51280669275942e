"""A model in the logarithms of some variables, which takes and returns the user's own units."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import Categories, indicator_names
from unbraid.functions.frozen import FrozenMap, replace_fields
from unbraid.functions.scales import exponentials, logarithms, validate_scales
from unbraid.functions.text import format_list
from unbraid.model import document, equations, power_laws
from unbraid.model.base import Decoupled
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.layers import Chain, ExpLayer, Layer, LogLayer
from unbraid.model.model import Model, parts_of
from unbraid.model.parts import Branch, Rational
from unbraid.numerics.linalg import ACCUMULATED_ROUNDING, Array


class ScaledModel(Decoupled):
    """The model y = h^-1(function(phi(u))), where phi and h take logarithms of some variables.

    `function` is a `Model` in the transformed variables, under the user's own names. `scales` maps
    a name to "log" or "linear", which is the default; the attribute keeps only the "log" ones.

    Points, values, Jacobians and `bounds` are in the user's units. `V`, `W`, `branches`, `offset`,
    `linear` and `spans` are those of `function`.

    >>> line = unbraid.Model([[2], [-1]], [[1]], [[0, 1]])
    >>> law = unbraid.ScaledModel(line, {"u1": "log", "u2": "log", "y1": "log"})
    >>> law([6, 4]).round(9)
    array([9.])
    """

    _fields = ("function", "scales")
    part_noun = "branch"
    function: Model

    def __init__(self, function: Model, scales: Mapping[str, str]) -> None:
        if not isinstance(function, Model):
            raise InputError(f"function must be a Model, not {type(function).__name__}")
        logs = validate_scales(scales, function.inputs, function.outputs)
        for column, levels in function.categories.items():
            for name in filter(logs.__contains__, indicator_names(column, levels)):
                raise InputError(f"{name} is 1 or 0, so it cannot have a log scale")
        self._set(function=function, scales=FrozenMap(logs))

    @property
    def V(self) -> Array:  # type: ignore[override]
        return self.function.V

    @property
    def W(self) -> Array:  # type: ignore[override]
        return self.function.W

    @property
    def branches(self) -> tuple[Branch, ...]:
        return self.function.branches

    univariate_branches = branches

    @property
    def offset(self) -> Array:  # type: ignore[override]
        return self.function.offset

    @property
    def linear(self) -> Array | None:  # type: ignore[override]
        return self.function.linear

    @property
    def spans(self) -> Array | None:  # type: ignore[override]
        return self.function.spans

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.function.inputs

    @property
    def outputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.function.outputs

    @property
    def categories(self) -> Categories:  # type: ignore[override]
        return self.function.categories

    @cached_property
    def bounds(self) -> Array | None:  # type: ignore[override]
        ends = self.function.bounds
        return (
            None
            if ends is None
            else checks.make_read_only(exponentials(ends, self.log_masks.inputs))
        )

    @property
    def rank(self) -> int:
        """The number of branches."""
        return self.function.rank

    @property
    def mixing_layer(self) -> BranchLayer:
        return self.function.mixing_layer

    @cached_property
    def chain(self) -> Chain:
        into, out = self.log_masks
        before: list[Layer] = [LogLayer(into, self.inputs)] if into.any() else []
        after: list[Layer] = [ExpLayer(out)] if out.any() else []
        return Chain((*before, *self.function.chain.layers, *after))

    def with_parameters(self, arrays: Mapping[str, Array]) -> "ScaledModel":
        return ScaledModel(self.function.with_parameters(arrays), self.scales)

    @property
    def unscaled(self) -> Model:
        return self.function

    @property
    def highest_degree(self) -> int:
        return self.function.highest_degree

    @property
    def internal_names(self) -> equations.InternalNames:
        return self.function.internal_names

    def _outside(self, U: Array) -> NDArray[np.bool_]:
        Z = logarithms(U, self.inputs, self.scales, "points")
        if self.function.bounds is not None:
            # The logarithm of one of `bounds` may miss the function's own by rounding.
            within = np.clip(Z, *self.function.bounds)
            near = self.log_masks.inputs & (
                np.abs(Z - within) <= ACCUMULATED_ROUNDING * (1 + np.abs(Z))
            )
            Z = np.where(near, within, Z)
        return self.function._outside(Z)

    def expand(self) -> NoReturn:
        """Raise `InputError`, since a model with log scales is no polynomial in the inputs."""
        raise InputError(
            f"a model with log scales ({format_list(self.scales)}) is no polynomial; "
            "model.function.expand() gives the polynomial in the logarithms"
        )

    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        digits, laws = checks.digit_count(digits), power_laws.laws_of(self)
        calls, formulas = self.function.equation_sides(digits, exact)
        sections = equations.compose_sections(self, exact or self, calls, formulas, digits)
        mixing, branches, outputs = sections.values()
        names, m = equations.symbols_of(self), len(self.inputs)
        for row, law in laws.items():
            outputs[row] = f"{names[m + row]} = {power_laws.format_law(law, names[:m], digits)}"
        if len(laws) == len(outputs):
            return {"A power law:" if len(laws) == 1 else "Power laws:": outputs}
        for lines in (mixing, branches):
            lines[:] = [lines[i] for i in power_laws.branches_beside_laws(self, laws)]
        return sections

    def function_equations(
        self, digits: int | None, exact: Rational | None = None
    ) -> list[equations.FunctionEquation]:
        return self.function.function_equations(digits, exact)

    def part_table(self) -> dict[str, list[Any]]:
        return self.function.part_table()

    def to_document(self) -> dict[str, Any]:
        return document.to_document(parts_of(self.function), self.scales)


def from_document(content: Any) -> Model | ScaledModel:
    """Return the static model that a document holds, with any scales."""
    arguments, scales = document.read_arguments_and_scales(content)
    scaled = ScaledModel(Model(**arguments), scales)
    return scaled if scaled.scales else scaled.function


def with_categories(model: Any, categories: Categories) -> Any:
    """Return a static model of any kind with these categories, whose indicators it has."""
    if isinstance(model, ScaledModel):
        return replace_fields(model, function=with_categories(model.function, categories))
    return replace_fields(model, categories=categories)
