"""The decoupled model f(u) = offset + linear u + W g(V^T u)."""

import os
from collections.abc import Iterable

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import counted
from unbraid.model import document, equations, expansion, files
from unbraid.model.branch import PolynomialBranch
from unbraid.model.parts import Parts
from unbraid.numerics.linalg import Array, khatri_rao


class Model(Frozen):
    """f(u) = offset + linear u + W g(V^T u), with V (m, r), W (n, r) and r branches g.

    `offset` is (n,), and `linear` is (n, m) or None. A branch may be given as a
    `PolynomialBranch`, a NumPy `Polynomial`, or its coefficients from the constant upward.
    """

    _fields = Parts._fields
    V: Array
    W: Array
    branches: tuple[PolynomialBranch, ...]
    offset: Array
    linear: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __init__(
        self,
        V: ArrayLike,
        W: ArrayLike,
        branches: Iterable[PolynomialBranch | NumpyPolynomial | ArrayLike],
        *,
        offset: ArrayLike | None = None,
        linear: ArrayLike | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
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
        self._set(**Parts(V, W, functions, offset, linear, inputs, outputs)._asdict())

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
        return affine + sum(m + n - 2 + branch.degree for branch in self.branches)

    def __call__(self, points: ArrayLike) -> Array:
        """Values: (N, m) -> (N, n), or (m,) -> (n,)."""
        U, single = checks.point_rows(points, len(self.inputs))
        values = self._through(self.branches, U) @ self.W.T
        if self.linear is not None:
            values += U @ self.linear.T
        values += self.offset
        return values[0] if single else values

    def jacobian(self, points: ArrayLike) -> Array:
        """First derivatives: (N, m) -> (N, n, m), or (m,) -> (n, m)."""
        U, single = checks.point_rows(points, len(self.inputs))
        H = self._through([branch.derivative() for branch in self.branches], U)
        J = (H @ khatri_rao(self.W, self.V).T).reshape(len(U), len(self.W), len(self.V))
        if self.linear is not None:
            J += self.linear
        return J[0] if single else J

    def _through(self, functions: Iterable[PolynomialBranch], U: Array) -> Array:
        X = self.V.T @ U.T
        for x, function in zip(X, functions, strict=True):
            x[:] = function._at(x)
        return X.T

    def expand(self) -> Polynomial:
        """The same function as a coupled polynomial."""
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


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote, in this version of unbraid or an earlier one."""
    text = files.read_text(path)
    try:
        return Model(**document.loads(text))
    except document.ForeignFile as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: the model file is damaged: {error}") from None


def parts_of(model: Model) -> Parts:
    return Parts(**model.__getstate__())


def from_parts(parts: Parts) -> Model:
    return Model(**parts._asdict())


def _as_branch(
    branch: PolynomialBranch | NumpyPolynomial | ArrayLike, index: int
) -> PolynomialBranch:
    if isinstance(branch, PolynomialBranch):
        return branch
    try:
        if isinstance(branch, NumpyPolynomial):
            shift, stretch = branch.mapparms()
            powers = stretch ** np.arange(len(branch.coef))
            return PolynomialBranch(branch.coef * powers, centre=-shift / stretch + 0.0)
        return PolynomialBranch(branch)
    except InputError as error:
        raise InputError(f"branches[{index}]: {error}") from None
