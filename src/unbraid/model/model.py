"""The decoupled model f(u) = offset + linear u + W g(V^T u)."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import NO_CATEGORIES, validate_categories
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_polynomial, format_power
from unbraid.model import document, equations, expansion
from unbraid.model.base import Decoupled, checked_ranges
from unbraid.model.branch import PolynomialBranch, centred_text
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.layers import Chain
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch, Parts, Rational
from unbraid.numerics.linalg import Array


class Model(Decoupled):
    """The model f(u) = offset + linear u + W g(V^T u), with V (m, r), W (n, r) and r branches g.

    `offset` is (n,), and `linear` is (n, m) or None. A branch may be a `PolynomialBranch`, a
    `SplineBranch`, a `NamedBranch`, a NumPy `Polynomial`, or a polynomial's coefficients from the
    constant upward.

    `bounds` (2, m) and `spans` (2, r) are the lowest and highest inputs and branch arguments on
    which the model was fitted, or None if that is not known. `categories` maps a column of text
    to its levels. Each level but the first has an input named as in `material=steel`.

    The factors are kept as given, whereas `decouple` returns them in canonical form.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> model.branches, model([1, 1]), model.jacobian([1, 1])
    ((<PolynomialBranch: x^3>,), array([27.]), array([[27., 54.]]))
    """

    _fields = Parts._fields
    part_noun = "branch"
    branches: tuple[Branch, ...]

    def __init__(
        self,
        V: ArrayLike,
        W: ArrayLike,
        branches: Iterable[Branch | NumpyPolynomial | ArrayLike],
        *,
        offset: ArrayLike | None = None,
        linear: ArrayLike | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        bounds: ArrayLike | None = None,
        spans: ArrayLike | None = None,
        categories: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        if not isinstance(branches, Iterable):
            raise InputError("branches must be a list, with one entry for each column of V")
        functions = tuple(_as_branch(branch, index) for index, branch in enumerate(branches))
        V = checks.array_of_shape(V, "V", inputs=None, branches=len(functions))
        W = checks.array_of_shape(W, "W", outputs=None, branches=len(functions))
        m, n = len(V), len(W)
        if n == 0:
            raise InputError("W has no rows; a model needs at least one output")
        offset = (
            np.zeros(n) if offset is None else checks.array_of_shape(offset, "offset", outputs=n)
        )
        linear = (
            None if linear is None else checks.array_of_shape(linear, "linear", outputs=n, inputs=m)
        )
        inputs, outputs = checks.variable_names(inputs, outputs, m, n)
        ends = (
            checked_ranges(bounds, "bounds", inputs=m),
            checked_ranges(spans, "spans", branches=len(functions)),
        )
        parts = Parts(V, W, functions, offset, linear, inputs, outputs, *ends)
        self._set(**parts._replace(categories=validate_categories(categories, inputs))._asdict())

    def _set(self, **values: object) -> None:
        if self.categories and values.get("inputs", self.inputs) != self.inputs:
            # Indicators that are renamed, as in a dynamic model, are plain inputs.
            values = {"categories": NO_CATEGORIES, **values}
        super()._set(**values)

    @property
    def rank(self) -> int:
        """The number of branches."""
        return len(self.branches)

    @cached_property
    def mixing_layer(self) -> BranchLayer:
        return BranchLayer(self.V, self.W, self.offset, self.linear, self.branches)

    @property
    def chain(self) -> Chain:
        return Chain((self.mixing_layer,))

    def branch_values(self, U: Array, order: int) -> Array:
        """Return each branch's derivative of this order at the points U (N, m), as (N, r)."""
        return self.mixing_layer.branch_values(U, order)

    def with_parameters(self, arrays: Mapping[str, Array]) -> "Model":
        branches = [
            type(g)(**g.__getstate__() | {"coefficients": arrays[f"branches.{i}.coefficients"]})
            for i, g in enumerate(self.branches)
        ]
        return Model(
            *(arrays["V"], arrays["W"], branches),
            offset=arrays["offset"],
            linear=arrays.get("linear"),
            inputs=self.inputs,
            outputs=self.outputs,
            categories=self.categories,
        )

    def expand(self) -> Polynomial:
        """Return the model as a coupled polynomial, if all its branches are polynomials."""
        return expansion.expand(parts_of(self))

    @property
    def unscaled(self) -> "Model":
        return self

    @property
    def highest_degree(self) -> int:
        return max((branch.degree for branch in self.branches), default=0)

    @property
    def internal_names(self) -> equations.InternalNames:
        return equations.fresh_internal_names(self.inputs + self.outputs, self.rank, self.rank)

    @property
    def univariate_branches(self) -> tuple[Branch, ...]:
        return self.branches

    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        return equations.compose_sections(
            self, exact or self, *self.equation_sides(digits, exact), digits
        )

    def equation_sides(
        self, digits: int | None, exact: Rational | None
    ) -> tuple[list[str], list[str]]:
        """Return the left and the right side of each branch's equation."""
        digits, (arguments, functions) = checks.digit_count(digits), self.internal_names
        calls = [f"{g}({x})" for g, x in zip(functions, arguments, strict=True)]
        formulas = [
            g.formula(x, digits=digits)
            if exact is None
            else format_polynomial(x, exact.powers[i], digits)
            for i, (x, g) in enumerate(zip(arguments, self.branches, strict=True))
        ]
        return calls, formulas

    def function_equations(
        self, digits: int | None, exact: Rational | None = None
    ) -> list[equations.FunctionEquation]:
        found, (calls, formulas) = [], self.equation_sides(digits, exact)
        for i, (x, g) in enumerate(zip(self.internal_names.arguments, self.branches, strict=True)):
            terms = None
            if g.power_series is not None:
                coefficients, centre = (exact.powers[i], 0.0) if exact else g.power_series
                base, orders = centred_text(x, centre, digits), range(len(coefficients))
                monomials = [format_power(base, k) for k in orders]
                terms = equations.PolynomialTerms(
                    slice(i, i + 1), centre, np.c_[orders], coefficients, monomials
                )
            found.append(equations.FunctionEquation(calls[i], formulas[i], terms))
        return found

    def part_table(self) -> dict[str, list[Any]]:
        shapes = [g.form if isinstance(g, NamedBranch) else g.degree for g in self.branches]
        heading = "form or degree" if has_named_branches(self) else "degree"
        return {"branch": list(self.internal_names.functions), heading: shapes}

    def to_document(self) -> dict[str, Any]:
        return document.to_document(parts_of(self))


def has_nonpolynomial_branches(model: Decoupled) -> bool:
    """Return whether any branch of the model is no polynomial."""
    return any(branch.power_series is None for branch in model.univariate_branches)


def has_named_branches(model: Decoupled) -> bool:
    """Return whether any branch of the model is a named function."""
    return any(isinstance(branch, NamedBranch) for branch in model.univariate_branches)


def parts_of(model: Model) -> Parts:
    return Parts(**model.__getstate__())


def from_parts(parts: Parts) -> Model:
    return Model(**parts._asdict())


def _as_branch(branch: Any, index: int) -> Branch:
    if isinstance(branch, tuple(document.BRANCH_KINDS.values())):
        return cast(Branch, branch)
    try:
        if isinstance(branch, NumpyPolynomial):
            shift, stretch = branch.mapparms()
            powers = stretch ** np.arange(len(branch.coef))
            return PolynomialBranch(branch.coef * powers, centre=-shift / stretch + 0.0)
        return PolynomialBranch(branch)
    except InputError as error:
        raise InputError(f"branches[{index}]: {error}") from None
