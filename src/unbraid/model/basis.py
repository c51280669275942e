"""The basis in which branches are fitted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from unbraid.model.branch import shifted_powers
from unbraid.numerics.linalg import Array, IntArray, nonzero


@dataclass(frozen=True)
class PolynomialBasis:
    """Legendre polynomials of orders `lowest` to `degree`, stretched over each branch's range.

    The orders below `lowest` are left to the model's offset and linear term.
    """

    degree: int
    lowest: int

    @property
    def size(self) -> int:
        return self.degree - self.lowest + 1

    def tabulate(self, X: Array, degrees: IntArray | None = None) -> tuple[Array, Array, Array]:
        """Values and two derivatives at the arguments X (N, r), each (r, N, size).

        The orders above each branch's entry in `degrees` are zero.
        """
        middle, half = _range(X)
        table = legendre.legvander(((X - middle) / half).T, self.degree)
        operators = self._operators
        if degrees is not None and (degrees < self.degree).any():
            used = np.arange(self.lowest, self.degree + 1) <= degrees[:, None, None]
            operators = [operator * used for operator in operators]
        values, slopes, curvatures = (table @ operator for operator in operators)
        return values, slopes / half[:, None, None], curvatures / half[:, None, None] ** 2

    def powers(self, X: Array, C: Array) -> Array:
        """The branches with coefficients C (r, size) in plain powers of x, (r, degree + 1)."""
        middle, half = _range(X)
        stretched = C @ self._to_powers / half[:, None] ** np.arange(self.degree + 1)
        return shifted_powers(stretched, -middle)

    @cached_property
    def _operators(self) -> list[Array]:
        kept = np.diag(np.sqrt(2 * np.arange(self.degree + 1) + 1))[:, self.lowest :]
        derivative = np.zeros((self.degree + 1, self.degree + 1))
        derivative[:-1] = legendre.legder(np.eye(self.degree + 1))
        return [kept, derivative @ kept, derivative @ derivative @ kept]

    @cached_property
    def _to_powers(self) -> Array:
        matrix = np.zeros((self.size, self.degree + 1))
        for row, series in zip(matrix, self._operators[0].T, strict=True):
            plain = legendre.leg2poly(series)
            row[: len(plain)] = plain
        return matrix


def _range(X: Array) -> tuple[Array, Array]:
    low, high = X.min(axis=0), X.max(axis=0)
    return (high + low) / 2, nonzero((high - low) / 2)
