"""A model of several layers, which is either a formula or a chain of one-layer models."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import validate_categories
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.text import format_count
from unbraid.model.base import StaticModel, checked_ranges
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.expression import Sum
from unbraid.model.expression_layer import ExpressionLayer
from unbraid.model.layers import Chain
from unbraid.model.model import Model
from unbraid.model.notation import format_formulas
from unbraid.model.parts import Rational
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array

OneLayer = Model | ScaledModel


class LayeredModel(StaticModel):
    """Several one-layer models that are applied in turn, each to the outputs of the one before.

    The first layer gives the model its `inputs`, `bounds` and `categories`, and the last one its
    `outputs`. A law that `fit` finds is evaluated as its formula is written, so it holds wherever
    the formula does and is NaN elsewhere. Its `layers` equal it within `bounds`.

    >>> squares = unbraid.Model(np.eye(2), [[1, 1]], [[0, 0, 1], [0, 0, 1]], outputs=["s"])
    >>> root = unbraid.NamedBranch("power", [1, 1, 0, 0], exponent=0.5)
    >>> distance = unbraid.LayeredModel([squares, unbraid.Model([[1]], [[1]], [root])])
    >>> distance, distance([3, 4])
    (<LayeredModel: 2 inputs, 1 output, 3 branches in 2 layers>, array([5.]))
    """

    _fields = ("_layers", "expressions", "inputs", "outputs", "bounds", "categories")
    part_noun = "branch"
    _layers: tuple[OneLayer, ...]  # empty for a formula
    expressions: tuple[Sum, ...] | None

    def __init__(self, layers: Iterable[OneLayer]) -> None:
        first, *_ = given = _checked_layers(layers)
        m, n = len(first.inputs), len(given[-1].outputs)
        inputs, outputs = checks.variable_names(first.inputs, given[-1].outputs, m, n)
        self._set(_layers=given, expressions=None, inputs=inputs, outputs=outputs)
        self._set(bounds=first.bounds, categories=first.categories)

    @classmethod
    def from_expressions(
        cls,
        sums: Iterable[Sum],
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        bounds: ArrayLike | None = None,
        categories: Mapping[str, Iterable[str]] | None = None,
    ) -> Self:
        """Return the model that has one of these sums as the formula of each output."""
        expressions, names = tuple(sums), None if inputs is None else tuple(inputs)
        widths = (len(term.powers) for terms in expressions for term in terms)
        m = next(widths, 0) if names is None else len(names)
        names, outputs = checks.variable_names(names, outputs, m, len(expressions))
        return from_fields(
            cls,
            _layers=(),
            expressions=expressions,
            inputs=names,
            outputs=outputs,
            bounds=checked_ranges(bounds, "bounds", inputs=m),
            categories=validate_categories(categories, names),
        )

    @cached_property
    def layers(self) -> tuple[OneLayer, ...]:
        """The one-layer models, in the order in which they are applied."""
        return self._layers

    @property
    def rank(self) -> int:
        """The number of branches in all layers."""
        return sum(layer.rank for layer in self.layers)

    @cached_property
    def chain(self) -> Chain:
        if self.expressions is not None:
            return Chain((ExpressionLayer(self.expressions),))
        return Chain(tuple(part for layer in self.layers for part in layer.chain.layers))

    def with_chain(self, chain: Chain) -> Self:
        """Return the model with the numbers of a refined copy of its own `chain`."""
        if isinstance(chain.layers[0], ExpressionLayer):
            return replace_fields(self, expressions=chain.layers[0].sums)
        refined = (part for part in chain.layers if isinstance(part, BranchLayer))
        return type(self)(map(_with_numbers, self.layers, refined))

    def _outside(self, U: Array) -> NDArray[np.bool_]:
        beyond = super()._outside(U)
        for layer in self._layers:
            within = U[~beyond]
            beyond[~beyond] = (is_out := layer._outside(within))
            U = np.zeros((len(U), len(layer.outputs)))
            U[~beyond] = layer.values_at(within[~is_out])
        return beyond

    def expand(self) -> NoReturn:
        """Raise `InputError`, since only a model of one layer can be expanded."""
        raise InputError(
            "expand needs a model of one layer, and this is a LayeredModel; "
            "model.formula() writes it out, and model.layers holds its one-layer models"
        )

    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        digits = checks.digit_count(digits)
        if self.expressions is not None:
            lines = format_formulas(self.expressions, self.inputs, self.outputs, digits)
            return {"The formula:" if len(lines) == 1 else "The formulas:": lines}
        return {
            f"Layer {k}. {heading}": lines
            for k, layer in enumerate(self.layers, start=1)
            for heading, lines in layer.equation_sections(digits).items()
        }

    def to_document(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def size_in_words(self) -> str:
        if self.expressions is not None:
            return "a formula" if len(self.outputs) == 1 else f"{len(self.outputs)} formulas"
        return f"{super().size_in_words} in {format_count(len(self.layers), 'layer')}"


def _checked_layers(layers: Iterable[OneLayer]) -> tuple[OneLayer, ...]:
    given = tuple(layers) if isinstance(layers, Iterable) else ()
    if not given:
        raise InputError("layers must be a list of one or more models")
    for k, layer in enumerate(given):
        if not isinstance(layer, OneLayer):
            kind = type(layer).__name__
            raise InputError(f"layers[{k}] must be a Model or a ScaledModel, not {kind}")
        if k and layer.categories:
            raise InputError(f"layers[{k}] has categories, which only the first layer may have")
    for k, (before, layer) in enumerate(pairwise(given), start=1):
        if len(layer.inputs) != len(before.outputs):
            raise InputError(
                f"layers[{k}] has {format_count(len(layer.inputs), 'input')}, but "
                f"layers[{k - 1}] has {format_count(len(before.outputs), 'output')}"
            )
    return given


def _with_numbers(model: OneLayer, numbers: BranchLayer) -> OneLayer:
    """Return the model with these numbers, and without the spans, which they have moved."""
    fields = {name: getattr(numbers, name) for name in ("V", "W", "offset", "linear", "branches")}
    function = replace_fields(model.unscaled, **fields, spans=None)
    return ScaledModel(function, model.scales) if isinstance(model, ScaledModel) else function
