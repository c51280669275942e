"""Sets of monomials, held as exponent arrays (terms, m)."""

import itertools
import math
from functools import lru_cache

import numpy as np

from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, IntArray, row_chunks

_TERMS_AT_ONCE = 256


def count(inputs: int, degree: int) -> int:
    """Return the number of monomials in `inputs` variables with total degree at most `degree`."""
    return math.comb(inputs + degree, degree)


def up_to(inputs: int, degree: int) -> IntArray:
    """Return the exponents (terms, m) of all monomials up to a total degree, lowest first."""
    exponents = np.zeros((count(inputs, degree), inputs + 1), dtype=np.int64)
    # Column 0 stands for the factor 1, which pads every product to the same length.
    factors = np.array(
        list(itertools.combinations_with_replacement(range(inputs + 1), degree)), dtype=np.int64
    )
    for column in factors.T:
        exponents[np.arange(len(exponents)), column] += 1
    return exponents[:, 1:]


def table(points: Array, degree: int) -> Array:
    """Evaluate the monomials of `up_to` at points (N, m), and return them as (N, terms)."""
    columns = np.ascontiguousarray(points.T)
    rows = np.ones((count(len(columns), degree), len(points)), np.result_type(points, float))
    end, lengths = 1, [1] * len(columns)
    for _ in range(degree):
        # Each input multiplies the last `length` monomials of the previous degree, which are
        # those that contain no earlier input.
        start = end
        for column, length in zip(columns, lengths, strict=True):
            np.multiply(rows[start - length : start], column, out=rows[end : end + length])
            end += length
        lengths = list(itertools.accumulate(reversed(lengths)))[::-1]
    return rows.T


@lru_cache(maxsize=32)
def derivatives(size: int, degree: int) -> tuple[IntArray, IntArray]:
    """Return the derivatives of the monomials of `up_to` as (index, factor), each (size, terms).

    The derivative of monomial t by variable i is `factor[i, t]` times monomial `index[i, t]`.
    """
    E = up_to(size, degree)
    places = {row.tobytes(): place for place, row in enumerate(E)}
    lower = [
        [places.get(row.tobytes(), 0) for row in E - unit] for unit in np.eye(size, dtype=E.dtype)
    ]
    return np.array(lower).reshape(size, len(E)).astype(np.int64), E.T


def multinomials(exponents: IntArray) -> Array:
    """Return each monomial's coefficient in (u1 + ... + um) raised to the monomial's degree."""
    top = int(exponents.sum(axis=1).max(initial=0))
    binomial = np.array([[math.comb(a, b) for b in range(top + 1)] for a in range(top + 1)], float)
    return binomial[np.cumsum(exponents, axis=1), exponents].prod(axis=1)


class Monomials:
    """An evaluator of monomials, whose cost grows with the number of nonzero exponents only."""

    def __init__(self, exponents: IntArray) -> None:
        terms, variables = np.nonzero(exponents)
        stride = int(exponents.max(initial=0)) + 1
        codes, which = np.unique(
            variables * stride + exponents[terms, variables], return_inverse=True
        )
        self.variables, self.powers = np.divmod(codes, stride)
        slots = np.arange(len(terms)) - np.searchsorted(terms, terms)
        # Row s lists each term's s-th factor, as a row of the table of powers. The last row is 1.
        self.factors = np.full((slots.max(initial=0) + 1, len(exponents)), len(codes))
        self.factors[slots, terms] = which

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the monomials at real or complex points: (N, m) -> (N, terms)."""
        return self._products(self._powers_at(points), slice(None)).T

    def combine(self, coefficients: Array, points: np.ndarray) -> np.ndarray:
        """Evaluate the polynomials with coefficients (n, terms) at points: (N, m) -> (N, n)."""
        values = np.zeros((len(points), len(coefficients)), dtype=points.dtype)
        terms = coefficients.shape[1]
        # The blocks are small enough to stay in the cache.
        for rows in row_chunks(len(points), min(terms, _TERMS_AT_ONCE), CACHE_ELEMENTS):
            powers = self._powers_at(points[rows])
            for some in row_chunks(terms, powers.shape[1], CACHE_ELEMENTS):
                values[rows] += self._products(powers, some).T @ coefficients[:, some].T
        return values

    def _powers_at(self, points: np.ndarray) -> np.ndarray:
        """Return a row (N,) for each distinct power of a variable, and then a row of ones."""
        powers = np.ones((len(self.powers) + 1, len(points)), dtype=points.dtype)
        powers[:-1] = points.T[self.variables] ** self.powers[:, None]
        return powers

    def _products(self, powers: np.ndarray, terms: slice) -> np.ndarray:
        """Multiply rows of `powers` to give the chosen monomials, as (terms, N)."""
        product = powers.take(self.factors[0, terms], axis=0)
        for factor in self.factors[1:, terms]:
            product *= powers.take(factor, axis=0)
        return product
