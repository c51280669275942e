"""The decoupled model f(u) = offset + linear u + W g(V^T u)."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import NO_CATEGORIES, checked
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import powers_of
from unbraid.model import document, equations, expansion
from unbraid.model.base import Decoupled, ends_of
from unbraid.model.branch import PolynomialBranch, horner
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch, Parts, Rational
from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, chunks, khatri_rao

# The temporaries that a spline needs for each point.
_SPLINE_WIDTH = 5


class Model(Decoupled):
    """f(u) = offset + linear u + W g(V^T u), with V (m, r), W (n, r) and r branches g.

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
        V = checks.shaped(V, "V", inputs=None, branches=len(functions))
        W = checks.shaped(W, "W", outputs=None, branches=len(functions))
        m, n = len(V), len(W)
        if n == 0:
            raise InputError("W has no rows; a model needs at least one output")
        offset = np.zeros(n) if offset is None else checks.shaped(offset, "offset", outputs=n)
        linear = None if linear is None else checks.shaped(linear, "linear", outputs=n, inputs=m)
        inputs, outputs = checks.signature(inputs, outputs, m, n)
        ends = ends_of(bounds, "bounds", inputs=m), ends_of(spans, "spans", branches=len(functions))
        parts = Parts(V, W, functions, offset, linear, inputs, outputs, *ends)
        self._set(**parts._replace(categories=checked(categories, inputs))._asdict())

    def _set(self, **values: object) -> None:
        if self.categories and values.get("inputs", self.inputs) != self.inputs:
            # Indicators that are renamed, as in a dynamic model, are plain inputs.
            values = {"categories": NO_CATEGORIES, **values}
        super()._set(**values)

    @property
    def rank(self) -> int:
        """The number of branches."""
        return len(self.branches)

    @property
    def n_parameters(self) -> int:
        """The numbers needed to evaluate the model, less the two scales of each branch.

        The offset stands for the constants of all branches.
        """
        m, n = len(self.inputs), len(self.outputs)
        affine = n + (0 if self.linear is None else n * m)
        return affine + sum(m + n - 2 + branch.n_parameters for branch in self.branches)

    def values_at(self, U: Array) -> Array:
        values = np.empty((len(U), len(self.W)))
        for rows in self._blocks(len(U)):
            block = self.W.dot(self.branch_values(U[rows], 0).T)
            if self.linear is not None:
                block += self.linear @ U[rows].T
            np.add(block, self.offset[:, None], out=values[rows].T)
        return values

    def jacobians_at(self, U: Array) -> Array:
        pairs = khatri_rao(self.W, self.V)
        J: Array = np.empty((len(U), len(pairs)))
        for rows in self._blocks(len(U)):
            np.matmul(self.branch_values(U[rows], 1), pairs.T, out=J[rows])
        J = J.reshape(len(U), len(self.W), len(self.V))
        if self.linear is not None:
            J += self.linear
        return J

    def _blocks(self, count: int) -> list[slice]:
        """Points whose branch values stay in the cache. Splines go a branch at a time."""
        return chunks(count, _SPLINE_WIDTH if self._powers is None else self.rank, CACHE_ELEMENTS)

    @cached_property
    def _powers(self) -> tuple[Array, Array] | None:
        """The polynomial branches' coefficients (degree + 1, r, 1) and centres (r, 1)."""
        polynomials = [g for g in self.branches if isinstance(g, PolynomialBranch)]
        if len(polynomials) < self.rank:
            return None
        powers = np.zeros((max((g.degree for g in polynomials), default=0) + 1, self.rank, 1))
        for i, g in enumerate(polynomials):
            powers[: len(g.coefficients), i, 0] = g.coefficients
        return powers, np.array([g.centre for g in polynomials])[:, None]

    def branch_values(self, U: Array, order: int) -> Array:
        """(N, r): that derivative of each branch."""
        X = self.V.T @ U.T
        if self._powers is None:
            for x, branch in zip(X, self.branches, strict=True):
                x[:] = branch.evaluate(x, order)
            return X.T
        powers, centres = self._powers
        for _ in range(order):
            powers = (powers * np.arange(len(powers))[:, None, None])[len(powers) > 1 :]
        if np.count_nonzero(centres):
            X -= centres
        return horner(powers, X).T

    def expand(self) -> Polynomial:
        """The same function as a coupled polynomial, if all its branches are polynomials."""
        return expansion.expand(parts_of(self))

    @property
    def unscaled(self) -> "Model":
        return self

    @property
    def highest_degree(self) -> int:
        return max((branch.degree for branch in self.branches), default=0)

    @property
    def internal_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return equations.fresh_internal_names(self.inputs + self.outputs, self.rank, self.rank)

    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        return equations.composed(self, exact or self, *self.equation_sides(digits, exact), digits)

    def equation_sides(
        self, digits: int | None, exact: Rational | None
    ) -> tuple[list[str], list[str]]:
        """The left and the right side of each branch's equation."""
        digits, (arguments, functions) = checks.digit_count(digits), self.internal_names
        calls = [f"{g}({x})" for g, x in zip(functions, arguments, strict=True)]
        formulas = [
            g.formula(x, digits=digits) if exact is None else powers_of(x, exact.powers[i], digits)
            for i, (x, g) in enumerate(zip(arguments, self.branches, strict=True))
        ]
        return calls, formulas

    def to_document(self) -> dict[str, Any]:
        return document.to_document(parts_of(self))


def has_splines(model: Decoupled) -> bool:
    """Whether any branch is no polynomial."""
    branches = model.unscaled.branches if isinstance(model.unscaled, Model) else ()
    return not all(isinstance(branch, PolynomialBranch) for branch in branches)


def has_names(model: Decoupled) -> bool:
    branches = model.unscaled.branches if isinstance(model.unscaled, Model) else ()
    return any(isinstance(branch, NamedBranch) for branch in branches)


def parts_of(model: Model) -> Parts:
    return Parts(**model.__getstate__())


def from_parts(parts: Parts) -> Model:
    return Model(**parts._asdict())


def _as_branch(branch: Branch | NumpyPolynomial | ArrayLike, index: int) -> Branch:
    if isinstance(branch, Branch):
        return branch
    try:
        if isinstance(branch, NumpyPolynomial):
            shift, stretch = branch.mapparms()
            powers = stretch ** np.arange(len(branch.coef))
            return PolynomialBranch(branch.coef * powers, centre=-shift / stretch + 0.0)
        return PolynomialBranch(branch)
    except InputError as error:
        raise InputError(f"branches[{index}]: {error}") from None
