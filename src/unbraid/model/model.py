"""The decoupled model f(u) = offset + linear u + W g(V^T u)."""

import os
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial
from numpy.typing import ArrayLike, NDArray

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import counted
from unbraid.model import document, equations, expansion, files
from unbraid.model.branch import PolynomialBranch, horner
from unbraid.model.parts import Branch, Parts
from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, chunks, khatri_rao

# A fitted point's own argument may come out this much, relatively, beyond the span that it set.
_ROUNDING = 1e-13
# The temporaries that a spline needs for each point.
_SPLINE_WIDTH = 5


class Model(Frozen):
    """f(u) = offset + linear u + W g(V^T u), with V (m, r), W (n, r) and r branches g.

    `offset` is (n,), and `linear` is (n, m) or None. A branch may be a `PolynomialBranch`, a
    `SplineBranch`, a NumPy `Polynomial`, or a polynomial's coefficients from the constant upward.

    `bounds` (2, m) and `spans` (2, r) are the lowest and highest inputs and branch arguments on
    which the model was fitted, or None if that is not known.
    """

    _fields = Parts._fields
    V: Array
    W: Array
    branches: tuple[Branch, ...]
    offset: Array
    linear: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    bounds: Array | None = None
    spans: Array | None = None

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
        ends = _ends(bounds, "bounds", inputs=m), _ends(spans, "spans", branches=len(functions))
        self._set(**Parts(V, W, functions, offset, linear, inputs, outputs, *ends)._asdict())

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
        return affine + sum(m + n - 2 + branch._size for branch in self.branches)

    def __call__(self, points: ArrayLike) -> Array:
        """Values: (N, m) -> (N, n), or (m,) -> (n,)."""
        U, single = checks.point_rows(points, len(self.inputs))
        return self._values(U)[0] if single else self._values(U)

    def _values(self, U: Array) -> Array:
        values = np.empty((len(U), len(self.W)))
        for rows in self._blocks(len(U)):
            block = self.W.dot(self._through(U[rows], 0).T)
            if self.linear is not None:
                block += self.linear @ U[rows].T
            np.add(block, self.offset[:, None], out=values[rows].T)
        return values

    def jacobian(self, points: ArrayLike) -> Array:
        """First derivatives: (N, m) -> (N, n, m), or (m,) -> (n, m)."""
        U, single = checks.point_rows(points, len(self.inputs))
        return self._jacobians(U)[0] if single else self._jacobians(U)

    def _jacobians(self, U: Array) -> Array:
        pairs = khatri_rao(self.W, self.V)
        J: Array = np.empty((len(U), len(pairs)))
        for rows in self._blocks(len(U)):
            np.matmul(self._through(U[rows], 1), pairs.T, out=J[rows])
        J = J.reshape(len(U), len(self.W), len(self.V))
        if self.linear is not None:
            J += self.linear
        return J

    def _blocks(self, count: int) -> list[slice]:
        """Points whose branch values stay in the cache. Splines go a branch at a time."""
        return chunks(count, _SPLINE_WIDTH if self._powers is None else self.rank, CACHE_ELEMENTS)

    @cached_property
    def _powers(self) -> tuple[Array, Array] | None:
        """Of polynomial branches: the coefficients (degree + 1, r, 1) and the centres (r, 1)."""
        polynomials = [g for g in self.branches if isinstance(g, PolynomialBranch)]
        if len(polynomials) < self.rank:
            return None
        powers = np.zeros((max((g.degree for g in polynomials), default=0) + 1, self.rank, 1))
        for i, g in enumerate(polynomials):
            powers[: len(g.coefficients), i, 0] = g.coefficients
        return powers, np.array([g.centre for g in polynomials])[:, None]

    def _through(self, U: Array, order: int) -> Array:
        """(N, r): that derivative of each branch."""
        X = self.V.T @ U.T
        if self._powers is None:
            for x, branch in zip(X, self.branches, strict=True):
                x[:] = branch._at(x, order)
            return X.T
        powers, centres = self._powers
        for _ in range(order):
            powers = (powers * np.arange(len(powers))[:, None, None])[len(powers) > 1 :]
        if np.count_nonzero(centres):
            X -= centres
        return horner(powers, X).T

    def outside(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Whether an input, or a branch's argument, lies beyond those fitted: (N, m) -> (N,)."""
        if self.bounds is None and self.spans is None:
            raise InputError(
                "this model does not record where it was fitted: it was built by hand, or saved "
                "in format version 1"
            )
        U, single = checks.point_rows(points, len(self.inputs))
        beyond = np.zeros(len(U), dtype=bool)
        if self.bounds is not None:
            beyond |= ((self.bounds[0] > U) | (self.bounds[1] < U)).any(axis=1)
        if self.spans is not None:
            X, rounding = U @ self.V, _ROUNDING * (np.abs(U) @ np.abs(self.V))
            beyond |= ((self.spans[0] > X + rounding) | (self.spans[1] < X - rounding)).any(axis=1)
        return beyond[0] if single else beyond

    def expand(self) -> Polynomial:
        """The same function as a coupled polynomial, if no branch is a spline."""
        return expansion.expand(parts_of(self))

    def equations(self, *, digits: int | None = 6) -> str:
        """The model as text, to that many significant digits, or in full for None."""
        return equations.written(parts_of(self), digits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. `path` holds the old file or the new one, never a part."""
        files.write_atomically(path, document.dumps(parts_of(self)))

    def __str__(self) -> str:
        return self.equations()

    def __repr__(self) -> str:
        return (
            f"<Model: {counted(len(self.inputs), 'input')}, "
            f"{counted(len(self.outputs), 'output')}, {counted(self.rank, 'branch')}>"
        )


def has_splines(model: Model) -> bool:
    return not all(isinstance(branch, PolynomialBranch) for branch in model.branches)


def parts_of(model: Model) -> Parts:
    return Parts(**model.__getstate__())


def from_parts(parts: Parts) -> Model:
    return Model(**parts._asdict())


def _ends(given: ArrayLike | None, name: str, **axis: int) -> Array | None:
    if given is None:
        return None
    ends = checks.shaped(given, name, ends=2, **axis)
    if (backward := ends[0] > ends[1]).any():
        raise InputError(f"{name}[0, {np.argmax(backward)}] is above the high end")
    return ends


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
