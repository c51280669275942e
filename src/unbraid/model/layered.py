"""A model of several layers, which is either a formula or a chain of one-layer models."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, NoReturn, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import Categories, validate_categories
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.text import format_count
from unbraid.model import document, scaled
from unbraid.model.base import StaticModel, checked_ranges
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.equations import InternalNames, fresh_internal_names
from unbraid.model.expression import Evaluation, Sum
from unbraid.model.expression_document import checked_sums, read_sums, sum_entries
from unbraid.model.expression_layer import ExpressionLayer
from unbraid.model.layers import Chain, LogLayer
from unbraid.model.model import Model
from unbraid.model.notation import format_formulas
from unbraid.model.parts import Rational
from unbraid.model.scaled import ScaledModel
from unbraid.model.unfolding import unfold
from unbraid.numerics.linalg import Array, unit_columns

OneLayer = Model | ScaledModel
# Unit gradients at this many points are along one direction if they stray by no more than this.
_PROBES, _SAME_DIRECTION = 16, 1e-6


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
        if not m or not expressions:
            raise InputError("a formula needs at least one input and one output")
        names, outputs = checks.variable_names(names, outputs, m, len(expressions))
        return from_fields(
            cls,
            _layers=(),
            expressions=checked_sums(expressions, m),
            inputs=names,
            outputs=outputs,
            bounds=checked_ranges(bounds, "bounds", inputs=m),
            categories=validate_categories(categories, names),
        )

    @cached_property
    def layers(self) -> tuple[OneLayer, ...]:
        """The one-layer models, in the order in which they are applied."""
        return self._layers if self.expressions is None else unfold(self.expressions, self)

    @property
    def formulas(self) -> Sequence[Sum] | None:
        return self.expressions or super().formulas

    @cached_property
    def linked_layers(self) -> tuple[OneLayer, ...]:
        """Return the layers under names that are distinct, and that agree from one to the next."""
        links = self._link_names()
        taken = tuple(name for names in links for name in names)
        count = sum(layer.rank for layer in self.layers)
        arguments, functions = map(iter, fresh_internal_names(taken, count, count))
        linked = []
        for layer, (inputs, outputs) in zip(self.layers, pairwise(links), strict=True):
            own = InternalNames(*(tuple(islice(it, layer.rank)) for it in (arguments, functions)))
            fields = layer.unscaled.__getstate__() | {"inputs": inputs, "outputs": outputs}
            function = from_fields(_NumberedModel, **fields, numbered_names=own)
            pairs = zip(layer.inputs + layer.outputs, inputs + outputs, strict=True)
            scales = {new: "log" for old, new in pairs if old in layer.scales}
            linked.append(ScaledModel(function, scales) if scales else function)
        return tuple(linked)

    def _set(self, **values: object) -> None:
        # Categories that are given to the whole model belong to its first layer too.
        if values.keys() == {"categories"} and self._layers:
            first = scaled.with_categories(self._layers[0], cast(Categories, values["categories"]))
            values["_layers"] = (first, *self._layers[1:])
        super()._set(**values)

    def _link_names(self) -> list[tuple[str, ...]]:
        """Return the names of the inputs, and then of each layer's outputs."""
        links = [self.inputs, *(layer.outputs for layer in self.layers)]
        names = [name for link in links for name in link]
        do_agree = all(a.outputs == b.inputs for a, b in pairwise(self.layers))
        if do_agree and len(set(names)) == len(names):
            return links
        fresh = iter(checks.fresh_names("zsw", len(names), self.inputs + self.outputs))
        return [self.inputs, *(tuple(islice(fresh, len(k))) for k in links[1:-1]), self.outputs]

    @cached_property
    def rank(self) -> int:
        """The number of branches in all layers.

        A formula that is a sum of curves along fewer directions has one for each direction, however
        many layers it takes to spell those curves.
        """
        count = sum(layer.rank for layer in self.layers)
        if self.expressions is None or self.bounds is None:
            return count
        return min(count, _count_directions(self.expressions, self.bounds) or count)

    @cached_property
    def chain(self) -> Chain:
        if self.expressions is not None:
            return Chain((ExpressionLayer(self.expressions, len(self.inputs)),))
        first, *later = (part for layer in self.layers for part in layer.chain.layers)
        return Chain((first, *(LogLayer(p.mask) if isinstance(p, LogLayer) else p for p in later)))

    def with_chain(self, chain: Chain) -> Self:
        """Return the model with the numbers of a refined copy of its own `chain`."""
        if isinstance(chain.layers[0], ExpressionLayer):
            return replace_fields(self, expressions=chain.layers[0].sums)
        refined = (part for part in chain.layers if isinstance(part, BranchLayer))
        return type(self)(map(_with_numbers, self.layers, refined))

    @property
    def has_fitted_range(self) -> bool:
        return self.bounds is not None or any(layer.has_fitted_range for layer in self._layers)

    def _outside(self, U: Array) -> NDArray[np.bool_]:
        if self.expressions is not None:
            return super()._outside(U) | np.isnan(self.values_at(U)).any(axis=1)
        # Only the points that are still inside go on to the next layer.
        beyond, rows = np.ones(len(U), bool), np.arange(len(U))
        for k, layer in enumerate(self.layers):
            is_defined = ~(np.isnan(U) | (layer.log_masks.inputs & (U <= 0) & (k > 0))).any(axis=1)
            U, rows = U[is_defined], rows[is_defined]
            is_inside = ~layer._outside(U)
            U, rows = layer.values_at(U[is_inside]), rows[is_inside]
        beyond[rows] = False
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
            for k, layer in enumerate(self.linked_layers, start=1)
            for heading, lines in layer.equation_sections(digits).items()
        }

    def to_document(self) -> dict[str, Any]:
        head = {"format": document.LAYERED_FORMAT, "version": document.LAYERED_VERSION}
        if self.expressions is None:
            return head | {"layers": [layer.to_document() for layer in self.layers]}
        return head | {
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "categories": {column: list(levels) for column, levels in self.categories.items()},
            "formulas": list(map(sum_entries, self.expressions)),
            "bounds": None if self.bounds is None else self.bounds.tolist(),
        }

    @property
    def size_in_words(self) -> str:
        if self.expressions is not None:
            return "a formula" if len(self.outputs) == 1 else f"{len(self.outputs)} formulas"
        return f"{super().size_in_words} in {format_count(len(self.layers), 'layer')}"


class _NumberedModel(Model):
    """A layer as it is shown, whose branches are numbered on from those of the layer before."""

    _fields = (*Model._fields, "numbered_names")  # type: ignore[assignment]
    numbered_names: InternalNames

    @property
    def internal_names(self) -> InternalNames:
        return self.numbered_names


def from_document(content: dict[str, Any]) -> LayeredModel:
    """Return the model that a document of the layered format holds."""
    document.version_of(content, document.LAYERED_VERSION)
    if "formulas" not in content:
        document.require_keys(content, ("format", "version", "layers"), "the model")
        return LayeredModel(_read_layers(document.require_list(content["layers"], "layers")))
    keys = ("format", "version", "inputs", "outputs", "categories", "formulas", "bounds")
    document.require_keys(content, keys, "the model")
    inputs, outputs = (document.require_list(content[key], key) for key in ("inputs", "outputs"))
    bounds = content["bounds"]
    return LayeredModel.from_expressions(
        read_sums(content["formulas"], len(inputs)),
        inputs=inputs,
        outputs=outputs,
        bounds=None if bounds is None else document.require_numbers(bounds, "bounds", 2),
        categories=document.categories_of(content),
    )


def _read_layers(entries: list[Any]) -> Iterator[OneLayer]:
    for k, entry in enumerate(entries):
        try:
            yield scaled.from_document(entry)
        except InputError as error:
            raise InputError(f"layers[{k}]: {error}") from None


def _count_directions(sums: Iterable[Sum], bounds: Array) -> int | None:
    """Count the directions along which the terms vary, or return None if one needs several."""
    U, count = np.random.default_rng(0).uniform(bounds[0], bounds[1], (_PROBES, bounds.shape[1])), 0
    for terms in sums:
        found = list[Array]()
        for term in terms:
            with np.errstate(all="ignore"):
                G = Evaluation((term,), U).gradients() * np.ptp(bounds, axis=0)
            G = unit_columns(G[np.isfinite(G).all(axis=1) & G.any(axis=1)].T)
            if G.size and not _are_parallel(G):
                return None
            if G.size and not any(_are_parallel(np.c_[G[:, 0], v]) for v in found):
                found.append(G[:, 0])
        count += len(found)
    return count


def _are_parallel(directions: Array) -> bool:
    return bool(np.linalg.matrix_rank(directions, _SAME_DIRECTION) == 1)


def _checked_layers(layers: Iterable[OneLayer]) -> tuple[OneLayer, ...]:
    given = tuple(islice(layers, limits.MODEL_LAYERS + 1)) if isinstance(layers, Iterable) else ()
    if not 0 < len(given) <= limits.MODEL_LAYERS:
        raise InputError(f"layers must be a list of 1 to {limits.MODEL_LAYERS} models")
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
