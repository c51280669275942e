"""The subject of a picture: a model, any result, and some points with their values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid import dynamics
from unbraid.dynamics import result as dynamic
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.functions.categories import decode_levels, encode_levels
from unbraid.functions.levels import without_unweighted_levels
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.functions.scales import exponentials, logarithms
from unbraid.functions.text import format_list
from unbraid.importance.effects import Effects
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.equations import scaled_names
from unbraid.model.informed import Function, InformedModel
from unbraid.model.layered import LayeredModel
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import ACCUMULATED_ROUNDING, Array, safe_divisor
from unbraid.problem.definition import draw_points
from unbraid.verdict import answer
from unbraid.verdict.layered_result import layers_with_points
from unbraid.verdict.outcome import Unseen
from unbraid.verdict.result import Result

# More dots than this only hide each other.
_MOST_POINTS = 2000


@dataclass(frozen=True)
class Scene:
    """Any model to draw, with its data. `points` and `values` are on the model's log scales."""

    whole: StaticModel  # the model in the user's units
    result: Result | dynamics.Result | None
    points: Array  # (N, m), where N may be 0
    values: Array  # (N, n), with NaN for a value that has no weight
    system: System | None = None  # the dynamic model whose function `whole` is
    unseen: Unseen | None = None  # the result's rows with held-out predictions, if it has any

    def held_out_values(self) -> tuple[Array, Array] | None:
        """Return measured values (K, n), and the predictions of them from the other rows."""
        if self.unseen is None or self.result is None:
            return None
        rows, constant = self.unseen.samples, self.result.provenance.constant
        predicted = self.whole.unscaled.values_at(rows.points) + self.unseen.changes
        return _subsample(_values_with_weight(rows) + constant, predicted)

    @property
    def layers(self) -> list["Subject"]:
        """Return each fitted layer with the points that reach it. Only the last is measured."""
        model = self.whole
        assert isinstance(model, LayeredModel)
        # A formula's layers hold only within its bounds, but the data may reach beyond them.
        rows = ~model.outside(self.points) if len(self.points) and model.has_fitted_range else ...
        U, values = self.points[rows], self.values[rows]
        fitted: Function = model
        if isinstance(model, InformedModel) and model.expressions is None:
            fitted, U = model.function, model.function_points(U)
            if model.family != "gaussian":
                values = np.full((len(U), len(fitted.outputs)), np.nan)
        layers = fitted.linked_layers if isinstance(fitted, LayeredModel) else (fitted,)
        *earlier, (last, Z) = layers_with_points(layers, U)
        unmeasured = (
            Subject(layer, None, X, np.full((len(X), len(layer.outputs)), np.nan))
            for layer, X in earlier
        )
        Y = np.where(last.log_masks.outputs & ~(values > 0), np.nan, values)
        measured = Subject(last, None, Z, np.log(Y, Y, where=last.log_masks.outputs))
        return [*unmeasured, measured]


@dataclass(frozen=True)
class Subject(Scene):
    """A model of one layer to draw, whose `model` is in the transformed variables."""

    whole: Decoupled

    @property
    def layers(self) -> list["Subject"]:
        return [self]

    @property
    def is_measured(self) -> bool:
        """Return whether there are values for the outputs, as there are none for a hidden layer."""
        return not np.isnan(self.values).all()

    @property
    def model(self) -> Decoupled:
        """Return the model in its transformed variables, such as logarithms."""
        return self.whole.unscaled

    @property
    def variables(self) -> tuple[list[str], list[str]]:
        """Return the names of the inputs and of the outputs, as log(speed) on a log scale."""
        names = scaled_names(self.whole, self.whole.inputs + self.whole.outputs)
        return names[: len(self.model.inputs)], names[len(self.model.inputs) :]

    @property
    def arguments(self) -> tuple[str, ...]:
        """Return the names of the branches' arguments."""
        return self.model.internal_names.arguments

    @property
    def functions(self) -> tuple[str, ...]:
        """Return the names of the branch functions."""
        return self.model.internal_names.functions

    @property
    def branches(self) -> tuple[Branch, ...]:
        """Return the branches, of which a model of blocks has none."""
        return self.model.univariate_branches

    @cached_property
    def effects(self) -> Effects:
        """Return the effects at the points that the summary uses, so that both have one order."""
        if isinstance(self.result, Result):
            return answer.static_effects(self.result)
        if self.result is not None:
            return dynamic.step_effects(self.result)
        return Effects(self.whole, self.points)

    @property
    def parts(self) -> list[tuple[slice, slice]]:
        """Return each branch's or block's columns of V and of W."""
        return [(part.arguments, part.functions) for part in self.model.mixing_layer.parts]

    @property
    def _box(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds of the inputs, by default -1 and 1."""
        ones = np.ones(len(self.model.V))
        low, high = (-ones, ones) if self.model.bounds is None else self.model.bounds
        return low, high

    @cached_property
    def spans(self) -> Array:
        """Return each branch's range (2, r): as fitted, or else over the points or the bounds."""
        V = self.model.V
        if self.model.spans is not None:
            return self.model.spans
        if len(self.points):
            return np.array([(self.points @ V).min(axis=0), (self.points @ V).max(axis=0)])
        return np.sort(np.array(self._box)[:, :, None] * V, axis=0).sum(axis=1)

    def curve(self, branch: int) -> tuple[Array, Array]:
        """Return arguments across the branch's span, and its values there."""
        x = np.linspace(self.spans[0, branch], self.spans[1, branch], 200)
        return x, self.branches[branch](x)

    def input_scales(self) -> Array:
        """Return the width (m,) of each input's range, or ones if the ranges are unknown."""
        bounds = self.model.bounds
        return np.ones(len(self.model.V)) if bounds is None else np.ptp(bounds, axis=0)

    def output_scales(self) -> Array:
        """Return each output's standard deviation (n,), or else its largest swing by a branch."""
        if not self.is_measured:
            return safe_divisor(np.abs(self._swings).max(axis=1, initial=0))
        return safe_divisor(np.ma.masked_invalid(self.values).std(axis=0).filled(0))

    def relative_swings(self) -> Array:
        """Return how far each branch moves each output (n, r), in that output's scale."""
        return self._swings / self.output_scales()[:, None]

    @cached_property
    def _swings(self) -> Array:
        """Return W (n, r) times the peak-to-peak range of each branch function."""
        model = self.model
        if self.branches:
            return model.W * [np.ptp(self.curve(i)[1]) for i in range(model.rank)]
        X = (draw_points(*self._box, 200, 0) @ model.V).T
        parts = model.mixing_layer.parts
        return model.W * [h for part in parts for h in np.ptp(part.g(X[part.arguments]), axis=1)]

    def partial_values(self, branch: int) -> Array:
        """Return the branch's partial residuals (N,): its best values, given the other branches."""
        scales, model = self.output_scales(), self.model
        residuals = (self.values - model(self.points)) / scales
        w = np.where(np.isnan(residuals), 0, model.W[:, branch] / scales)
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = np.nansum(residuals * w, axis=1) / np.sum(w**2, axis=1)
        return self.branches[branch](self.points @ model.V[:, branch]) + excess


def subject_of(source: object, data: Samples | None = None) -> Scene:
    """Return the subject to draw. Without `data`, a result supplies its own samples."""
    if isinstance(source, dynamics.Result | System):
        return _dynamic_subject(source, data)
    result = source if isinstance(source, Result) else None
    model = source if result is None else result.model
    if not isinstance(model, StaticModel):
        raise InputError(f"expected a Result or a Model, not {type(source).__name__}")
    U, Y = _subsample(*_points_and_values(model, result, data))
    unseen = None
    if result is not None and result.provenance.from_samples and data is None:
        unseen = result.provenance.unseen
    if isinstance(model, Decoupled):
        return Subject(model, result, U, Y, unseen=unseen)
    return Scene(model, result, U, Y, unseen=unseen)


def _points_and_values(
    model: StaticModel, result: Result | None, data: Samples | None
) -> tuple[Array, Array]:
    """Return the data, or else the result's samples within its bounds, on the model's scales."""
    if data is not None:
        return _match_data(data, model)
    if result is None or not (parts := result.provenance.samples):
        return np.zeros((0, len(model.inputs))), np.zeros((0, len(model.outputs)))
    U, Y = np.vstack([part.points for part in parts]), np.vstack([*map(_values_with_weight, parts)])
    low, high = result.bounds
    in_user_units = exponentials(U, model.log_masks.inputs)
    slack = ACCUMULATED_ROUNDING * model.log_masks.inputs * in_user_units
    inside = ((low <= in_user_units + slack) & (high >= in_user_units - slack)).all(axis=1)
    return U[inside], Y[inside] + result.provenance.constant


def _dynamic_subject(source: dynamics.Result | System, data: Samples | None) -> Scene:
    result, system = (None, source) if isinstance(source, System) else (source, source.model)
    if isinstance(system.function, Polynomial):
        raise InputError("this model is still coupled, so it has no branches; decouple it first")
    return replace(subject_of(system.function, data), result=result, system=system)


def _subsample(U: Array, Y: Array) -> tuple[Array, Array]:
    if len(U) <= _MOST_POINTS:
        return U, Y
    rows = np.random.default_rng(0).choice(len(U), _MOST_POINTS, replace=False)
    return U[rows], Y[rows]


def _values_with_weight(samples: Samples) -> Array:
    """Return the samples' values, with NaN where the weight is zero."""
    if samples.weights is None:
        return samples.values
    return np.where(samples.weights.reshape(len(samples), -1) > 0, samples.values, np.nan)


def _match_data(data: object, model: StaticModel) -> tuple[Array, Array]:
    """Return the data on the model's scales and in its order, by name or else by position."""
    if not isinstance(data, Samples):
        raise InputError(f"data must be Samples, not {type(data).__name__}")

    def reorder(A: Array, have: tuple[str, ...], want: tuple[str, ...], kind: str) -> Array:
        if set(want) <= set(have):
            return A[:, [have.index(name) for name in want]]
        if len(have) != len(want) or set(have) & set(want):
            raise InputError(
                f"the model has the {kind} {format_list(want)}, but data {format_list(have)}"
            )
        return A

    if model.categories and data.categories:
        # The data may have other levels, and so another reference.
        data = without_unweighted_levels(data)
        U = encode_levels(
            decode_levels(data.points, data.inputs, data.categories), model, model.categories
        )
    else:
        U = reorder(data.points, data.inputs, model.inputs, "inputs")
    Y = reorder(_values_with_weight(data), data.outputs, model.outputs, "outputs")
    if not model.scales:
        return U, Y
    # A row without any weight may hold anything.
    unused = np.isnan(Y).all(axis=1, keepdims=True)
    U = logarithms(np.where(unused, np.nan, U), model.inputs, model.scales, "data")
    rows = np.flatnonzero(~unused)
    return U[rows], logarithms(Y, model.outputs, model.scales, "data")[rows]
