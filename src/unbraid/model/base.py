"""The base of all static models, which evaluates their chain of layers at a user's points."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import NO_CATEGORIES, Categories, encode_levels
from unbraid.functions.frozen import Frozen, FrozenMap
from unbraid.functions.scales import Mask, log_scale_mask
from unbraid.functions.text import format_count
from unbraid.model import document, equations, files
from unbraid.model.expression import Sum
from unbraid.model.layers import Chain, MixingLayer
from unbraid.model.notation import format_formulas
from unbraid.model.parts import Branch, Rational
from unbraid.model.substitution import substituted_formulas
from unbraid.numerics.linalg import ACCUMULATED_ROUNDING, Array


class LogMasks(NamedTuple):
    """Which inputs (m,) and which outputs (n,) have a log scale."""

    inputs: Mask
    outputs: Mask


class StaticModel(Frozen, ABC):
    """A function of named inputs, which is computed by a chain of layers."""

    part_noun: ClassVar[str]  # what a part is called
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    bounds: Array | None = None
    scales: FrozenMap[str] = FrozenMap({})
    categories: Categories = NO_CATEGORIES

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @property
    @abstractmethod
    def chain(self) -> Chain:
        """Return the layers that map the user's points to the user's values."""

    @abstractmethod
    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        """Return the equations under their headings, with the `exact` numbers if given."""

    @abstractmethod
    def to_document(self) -> dict[str, Any]: ...

    @property
    def n_parameters(self) -> int:
        """How many numbers are needed to evaluate the model.

        The offset stands for the constants of all parts. What a change of scale or of basis within
        a part leaves free is not counted.
        """
        return self.chain.n_parameters

    def values_at(self, U: Array) -> Array:
        """Return the values (N, n) at points (N, m) that have already been checked."""
        return self.chain.values_at(U)

    def jacobians_at(self, U: Array) -> Array:
        """Return the Jacobians (N, n, m) at points (N, m) that have already been checked."""
        return self.chain.jacobians_at(U)

    @property
    def unscaled(self) -> "StaticModel":
        """Return the model in the transformed variables, or this model if it has no scales."""
        return self

    @cached_property
    def log_masks(self) -> LogMasks:
        masks = (log_scale_mask(names, self.scales) for names in (self.inputs, self.outputs))
        return LogMasks(*masks)

    def checked_points(self, points: ArrayLike) -> tuple[Array, bool]:
        """Return the user's points as numbers (N, m), and whether they were a single point."""
        return checks.input_rows(self, encode_levels(points, self, self.categories))

    def __call__(self, points: ArrayLike) -> Array:
        """Return the values (N, n) at points (N, m), or (n,) at one point (m,)."""
        U, single = self.checked_points(points)
        return self.values_at(U)[0] if single else self.values_at(U)

    def jacobian(self, points: ArrayLike) -> Array:
        """Return the first derivatives (N, n, m) at points (N, m), or (n, m) at one point."""
        U, single = self.checked_points(points)
        return self.jacobians_at(U)[0] if single else self.jacobians_at(U)

    @property
    def has_fitted_range(self) -> bool:
        return self.bounds is not None

    def outside(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Return whether each point has an input or a branch's argument beyond the fitted range.

        Points (N, m) give (N,).
        """
        if not self.has_fitted_range:
            raise InputError(
                "this model does not record where it was fitted: it was built by hand, or saved "
                "in format version 1"
            )
        U, single = self.checked_points(points)
        return self._outside(U)[0] if single else self._outside(U)

    def _outside(self, U: Array) -> NDArray[np.bool_]:
        beyond = np.zeros(len(U), dtype=bool)
        if self.bounds is not None:
            beyond |= ((self.bounds[0] > U) | (self.bounds[1] < U)).any(axis=1)
        return beyond

    def equations(self, *, digits: int | None = 6) -> str:
        """Return the model as text, to this many significant digits, or in full for None."""
        return equations.join_sections(self.equation_sections(digits), headings=False)

    @property
    def formulas(self) -> Sequence[Sum] | None:
        """Return a sum for each output that is fit to be printed, or None if there is a spline."""
        return substituted_formulas(self.chain, len(self.inputs))

    def formula(self, digits: int | None = 6) -> str:
        """Return a line for each output, as a scientist would write it in the inputs' names.

        Fitted numbers have this many significant digits, or all for None, and exact ones are
        named, as in 1/(4 pi). A model with a spline has no formula, and gives its `equations`.

        >>> print(unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 4]], inputs=["a", "b"]).formula())
        y1 = 4 (a + 2 b)^3
        """
        digits = checks.digit_count(digits)
        if (sums := self.formulas) is None:
            return self.equations(digits=digits)
        return "\n".join(format_formulas(sums, self.inputs, self.outputs, digits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `path` holds the old file or the new one, never a part."""
        files.write_atomically(path, document.format_json(self.to_document()) + "\n")

    @property
    def size_in_words(self) -> str:
        """Return the number of parts as text, such as "3 branches"."""
        return format_count(self.rank, self.part_noun)

    def __str__(self) -> str:
        return self.equations()

    def __repr__(self) -> str:
        sizes = format_count(len(self.inputs), "input"), format_count(len(self.outputs), "output")
        return f"<{type(self).__name__}: {sizes[0]}, {sizes[1]}, {self.size_in_words}>"


class Decoupled(StaticModel):
    """The model f(u) = offset + linear u + W g(V^T u), where g falls into independent parts.

    Where `scales` has a variable's name, u or f holds its logarithm. So code that uses the factors
    with the user's points must apply `scales`, or else work on `unscaled`.
    """

    part_variables: ClassVar[str] = "one variable"  # what a part is a function of
    V: Array
    W: Array
    offset: Array
    linear: Array | None = None
    spans: Array | None = None

    @property
    @abstractmethod
    def mixing_layer(self) -> MixingLayer:
        """Return the layer that holds V, W and the parts of g."""

    @property
    @abstractmethod
    def highest_degree(self) -> int: ...

    @property
    @abstractmethod
    def internal_names(self) -> equations.InternalNames:
        """Return names for the columns of V and of W that differ from all the user's names."""

    @abstractmethod
    def with_parameters(self, arrays: Mapping[str, Array]) -> Self:
        """Return the model with other numbers, and without a fitted range.

        `arrays` has V, W, the offset and any linear term under those names, and each part's
        coefficients under a name such as "branches.0.coefficients".
        """

    @abstractmethod
    def function_equations(
        self, digits: int | None, exact: Rational | None = None
    ) -> list[equations.FunctionEquation]:
        """Return the equation of each function of g, with the `exact` numbers if given."""

    @abstractmethod
    def part_table(self) -> dict[str, list[Any]]:
        """Return the columns of a table that has a row for each part, under their headings."""

    @property
    def univariate_branches(self) -> tuple[Branch, ...]:
        """Return the branches, of which a model of blocks has none."""
        return ()

    @property
    def unscaled(self) -> "Decoupled":
        return self

    @property
    def has_fitted_range(self) -> bool:
        return self.bounds is not None or self.spans is not None

    def _outside(self, U: Array) -> NDArray[np.bool_]:
        beyond = super()._outside(U)
        if self.spans is not None:
            X, rounding = U @ self.V, ACCUMULATED_ROUNDING * (np.abs(U) @ np.abs(self.V))
            beyond |= ((self.spans[0] > X + rounding) | (self.spans[1] < X - rounding)).any(axis=1)
        return beyond


def checked_ranges(given: ArrayLike | None, name: str, **axis: int) -> Array | None:
    """Return the low and the high ends of some ranges as a checked array (2, k), or None."""
    if given is None:
        return None
    ends = checks.array_of_shape(given, name, ends=2, **axis)
    if (backward := ends[0] > ends[1]).any():
        raise InputError(f"{name}[0, {np.argmax(backward)}] is above the high end")
    return ends
