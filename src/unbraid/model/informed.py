"""A model that was fitted under what its user knows, and that keeps to it by construction."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import Categories
from unbraid.functions.frozen import FrozenMap, replace_fields
from unbraid.functions.text import format_list, format_number, format_sum, symbols
from unbraid.model import document, layered, links, scaled
from unbraid.model.base import Decoupled, checked_ranges
from unbraid.model.knowledge import Knowledge
from unbraid.model.layered import LayeredModel, OneLayer
from unbraid.model.model import Model
from unbraid.model.parts import Branch, Rational
from unbraid.model.slopes import is_monotone
from unbraid.numerics.linalg import Array, safe_divisor

Function = OneLayer | LayeredModel
# Samples that span this share of a period cover it all.
_NEARLY_WHOLE = 0.85


class InformedModel(LayeredModel):
    """The model that `decouple` or `fit` returns when given `monotone`, `periodic` or a `family`.

    `function` is the fitted part. It takes the cosine and the sine of each periodic input, and for
    a family it gives scores, such as logits, which the model turns into probabilities or rates.
    Each row of `phases` is a further angle in turns, in which other inputs shift a periodic one.
    `V`, `W`, `branches`, `offset`, `linear` and `rank` are those of `function`.

    A model that claims to be monotone is checked, and refused unless its slopes prove that.

    >>> line = unbraid.Model([[1]], [[1]], [[0, 2]], inputs=["dose"], outputs=["logit"])
    >>> model = unbraid.InformedModel(
    ...     line, outputs=["cured"], monotone={"dose": "increasing"}, family="binomial"
    ... )
    >>> model([0.0])
    array([0.5])
    """

    _fields = (*LayeredModel._fields, "function", "knowledge", "phases")  # type: ignore[assignment]
    function: Function
    knowledge: Knowledge
    phases: Array

    def __init__(
        self,
        function: Function,
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        bounds: ArrayLike | None = None,
        monotone: Mapping[str, str] | None = None,
        periodic: Mapping[str, float] | None = None,
        family: str | None = None,
        phases: ArrayLike = (),
    ) -> None:
        if not isinstance(function, Function) or isinstance(function, InformedModel):
            kind = type(function).__name__
            raise InputError(
                f"function must be a Model, a ScaledModel or a LayeredModel, not {kind}"
            )
        known = Knowledge.of(monotone, periodic, family)
        shifted = checks.real_array(phases, "phases")
        m = len(function.inputs) - len(known.periodic) - 2 * len(np.atleast_1d(shifted))
        n = len(function.outputs)
        if inputs is None and not known.periodic:
            inputs = function.inputs
        if outputs is None and known.family == "gaussian":
            outputs = function.outputs
        names, outputs = checks.variable_names(inputs, outputs, m, n)
        known.require_inputs(names, function.categories)
        self._set(inputs=names, outputs=outputs, knowledge=known)
        self._set(phases=_checked_phases(shifted, known, names))
        self._set(bounds=checked_ranges(bounds, "bounds", inputs=m), categories=function.categories)
        self._set_function(function)

    def _set_function(self, function: Function) -> None:
        """Set the function and the layers around it, once it is shown to fit the knowledge."""
        known, circle = self.knowledge, self.circle
        wanted = self.inputs if circle is None else circle.outputs
        if function.inputs != wanted:
            raise InputError(f"the function's inputs must be {format_list(wanted)}")
        if known.monotone and not (
            isinstance(function, OneLayer)
            and is_monotone(function.mixing_layer, known.signs(function.inputs))
        ):
            raise InputError(
                f"the function's slopes do not prove it monotone in {format_list(known.monotone)}"
            )
        expressions = function.expressions if isinstance(function, LayeredModel) else None
        if expressions is not None and known.family == "gaussian":
            if circle is not None:
                expressions = tuple(links.with_circle_substituted(f, circle) for f in expressions)
            return self._set(function=function, expressions=expressions, _layers=())
        before = [] if circle is None else [scaled.with_categories(circle, self.categories)]
        own = function.layers if isinstance(function, LayeredModel) else (function,)
        after = links.link_layers(known.family, function.outputs, self.outputs)
        return self._set(function=function, expressions=None, _layers=(*before, *own, *after))

    def _set(self, **values: object) -> None:
        if values.keys() == {"categories"}:
            self.__dict__.update(values)
            categories = cast(Categories, values["categories"])
            return self._set_function(scaled.with_categories(self.function, categories))
        return super()._set(**values)

    @cached_property
    def circle(self) -> Model | None:
        """Return the layer that gives the function its inputs, or None if none is periodic."""
        if not self.periodic:
            return None
        return links.circle_layer(self.inputs, self.periodic, self.phases, self.outputs)

    def function_points(self, U: Array) -> Array:
        """Return the checked points U (N, m) as `function` takes them."""
        return U if self.circle is None else self.circle.values_at(U)

    @property
    def monotone(self) -> FrozenMap[str]:
        """The direction, "increasing" or "decreasing", of each monotone input."""
        return self.knowledge.monotone

    @property
    def periodic(self) -> FrozenMap[float]:
        """The period of each periodic input."""
        return self.knowledge.periodic

    @property
    def family(self) -> str:
        """The distribution of the outputs under which the model was fitted."""
        return self.knowledge.family

    @property
    def rank(self) -> int:
        return self.function.rank

    @property
    def n_parameters(self) -> int:
        return self.function.n_parameters

    @property
    def _one_layer(self) -> OneLayer:
        if not isinstance(self.function, Decoupled):
            raise AttributeError("this model's function has several layers; see model.layers")
        return self.function

    @property
    def V(self) -> Array:
        return self._one_layer.V

    @property
    def W(self) -> Array:
        return self._one_layer.W

    @property
    def branches(self) -> tuple[Branch, ...]:
        return self._one_layer.branches

    @property
    def offset(self) -> Array:
        return self._one_layer.offset

    @property
    def linear(self) -> Array | None:
        return self._one_layer.linear

    @property
    def has_fitted_range(self) -> bool:
        return self.function.has_fitted_range

    def _outside(self, U: Array) -> NDArray[np.bool_]:
        if not self.periodic or self.bounds is None:
            return self.function._outside(self.function_points(U))
        # The ranges of cosines and sines have gaps that the ranges of the inputs lack.
        (low, high), periods = self.bounds, np.array([self.periodic.get(k, 0) for k in self.inputs])
        turned = np.where(periods > 0, low + (U - low) % safe_divisor(periods), U)
        is_covered = (periods > 0) & (high - low >= _NEARLY_WHOLE * periods)
        return np.asarray((((turned < low) | (turned > high)) & ~is_covered).any(axis=1))

    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        if self.expressions is not None:
            return super().equation_sections(digits)
        before, after = self.fixed_sections(checks.digit_count(digits))
        return before | self.function.equation_sections(digits) | after

    def fixed_sections(self, digits: int | None) -> tuple[dict[str, list[str]], ...]:
        """Return the equations that come before those of `function`, and those that come after."""
        names = self.inputs + self.outputs + self.function.inputs + self.function.outputs
        shown, waves = dict(zip(names, symbols(names), strict=True)), []
        if (circle := self.circle) is not None:
            for v, w, g in zip(circle.V.T, circle.W.T, circle.branches, strict=True):
                wave = "cos" if g.coefficients[2] else "sin"
                terms = (
                    (round(entry * period), f"pi {shown[name]} / {format_number(period, None)}")
                    if (period := self.periodic.get(name))
                    else (entry * np.pi, shown[name])
                    for name, entry in zip(self.inputs, 2 * v, strict=True)
                )
                angle = format_sum(terms, digits, " ")
                waves.append(f"{shown[circle.outputs[w.argmax()]]} = {wave}({angle})")
        scores = [shown[name] for name in self.function.outputs]
        total = " + ".join(f"exp({score})" for score in scores)
        form = {"binomial": "1 / (1 + exp(-{}))", "poisson": "exp({})"}.get(self.family)
        linked = [
            f"{shown[name]} = {form.format(score) if form else f'exp({score}) / ({total})'}"
            for name, score in zip(self.outputs, scores, strict=True)
            if self.family != "gaussian"
        ]
        return {"Put the periodic inputs on a circle:": waves}, {"Apply the link:": linked}

    def to_document(self) -> dict[str, Any]:
        return {
            "format": document.INFORMED_FORMAT,
            "version": document.INFORMED_VERSION,
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "monotone": dict(self.monotone),
            "periodic": dict(self.periodic),
            "phases": self.phases.tolist(),
            "family": self.family,
            "bounds": None if self.bounds is None else self.bounds.tolist(),
            "function": self.function.to_document(),
        }

    @property
    def size_in_words(self) -> str:
        has_only_a_line = isinstance(self.function, OneLayer) and not self.rank
        if has_only_a_line and self.linear is not None:
            return "a linear term"
        return self.function.size_in_words


def _checked_phases(phases: Array, known: Knowledge, inputs: tuple[str, ...]) -> Array:
    """Return the phases (k, m), or raise an error if they would break what is known."""
    if not phases.size:
        return np.zeros((0, len(inputs)))
    checks.require_shape(phases, "phases", phases=None, inputs=len(inputs))
    turns = phases[:, np.isin(inputs, [*known.periodic])]
    if (turns % 1).any() or not turns.any(axis=1).all() or (phases * known.signs(inputs)).any():
        raise InputError(
            "phases must each take some periodic input a whole number of times, and no monotone one"
        )
    return phases


def with_function(model: InformedModel, function: Function) -> InformedModel:
    """Return the model around another function of the same variables."""
    other = replace_fields(model)
    other._set_function(function)
    return other


def from_document(content: dict[str, Any]) -> InformedModel:
    """Return the model that a document of the informed format holds."""
    document.version_of(content, document.INFORMED_VERSION)
    options = ("inputs", "outputs", "monotone", "periodic", "phases", "family", "bounds")
    document.require_keys(content, ("format", "version", *options, "function"), "the model")
    for key in ("inputs", "outputs"):
        document.require_list(content[key], key)
    document.require_numbers(content["phases"], "phases", 2)
    if content["bounds"] is not None:
        document.require_numbers(content["bounds"], "bounds", 2)
    inner = content["function"]
    is_layered = isinstance(inner, dict) and inner.get("format") == document.LAYERED_FORMAT
    try:
        function = (layered if is_layered else scaled).from_document(inner)
    except InputError as error:
        raise InputError(f"function: {error}") from None
    return InformedModel(function, **{key: content[key] for key in options})
