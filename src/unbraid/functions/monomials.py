"""Sets of monomials, held as exponent arrays (terms, m)."""

import itertools
import math
from functools import lru_cache

import numpy as np

from unbraid.numerics.linalg import CACHE_ELEMENTS, Array, IntArray, chunks

_TERMS_AT_ONCE = 256


def count(inputs: int, degree: int) -> int:
    """How many monomials have at most this total degree."""
    return math.comb(inputs + degree, degree)


def up_to(inputs: int, degree: int) -> IntArray:
    """All monomials of at most this total degree, lowest degree first."""
    exponents = np.zeros((count(inputs, degree), inputs + 1), dtype=np.int64)
    # Column 0 stands for the factor 1, which pads every product to the same length.
    factors = np.array(
        list(itertools.combinations_with_replacement(range(inputs + 1), degree)), dtype=np.int64
    )
    for column in factors.T:
        exponents[np.arange(len(exponents)), column] += 1
    return exponents[:, 1:]


def table(points: Array, degree: int) -> Array:
    """(N, m) -> (N, terms): the monomials of `up_to`, each as an earlier one times an input."""
    columns = np.ascontiguousarray(points.T)
    rows = np.ones((count(len(columns), degree), len(points)), np.result_type(points, float))
    end, lengths = 1, [1] * len(columns)
    for _ in range(degree):
        # The monomials of the last degree that lack the earlier inputs are the last so many.
        start = end
        for column, length in zip(columns, lengths, strict=True):
            np.multiply(rows[start - length : start], column, out=rows[end : end + length])
            end += length
        lengths = list(itertools.accumulate(reversed(lengths)))[::-1]
    return rows.T


@lru_cache(maxsize=32)
def derivatives(size: int, degree: int) -> tuple[IntArray, IntArray]:
    """(size, terms) each: the derivative of a monomial is the second times the first monomial."""
    E = up_to(size, degree)
    places = {row.tobytes(): place for place, row in enumerate(E)}
    lower = [
        [places.get(row.tobytes(), 0) for row in E - unit] for unit in np.eye(size, dtype=E.dtype)
    ]
    return np.array(lower).reshape(size, len(E)).astype(np.int64), E.T


def multinomials(exponents: IntArray) -> Array:
    """The coefficient of each monomial in (u1 + ... + um) raised to the monomial's degree."""
    top = int(exponents.sum(axis=1).max(initial=0))
    binomial = np.array([[math.comb(a, b) for b in range(top + 1)] for a in range(top + 1)], float)
    return binomial[np.cumsum(exponents, axis=1), exponents].prod(axis=1)


class Monomials:
    """Evaluates monomials at a cost that follows their nonzero exponents, not the inputs."""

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
        """(N, m) -> (N, terms), for real or complex points."""
        return self._products(self._powers_at(points), slice(None)).T

    def combine(self, coefficients: Array, points: np.ndarray) -> np.ndarray:
        """(n, terms), (N, m) -> (N, n), in blocks that stay in the cache."""
        values = np.zeros((len(points), len(coefficients)), dtype=points.dtype)
        terms = coefficients.shape[1]
        for rows in chunks(len(points), min(terms, _TERMS_AT_ONCE), CACHE_ELEMENTS):
            powers = self._powers_at(points[rows])
            for some in chunks(terms, powers.shape[1], CACHE_ELEMENTS):
                values[rows] += self._products(powers, some).T @ coefficients[:, some].T
        return values

    def _powers_at(self, points: np.ndarray) -> np.ndarray:
        powers = np.ones((len(self.powers) + 1, len(points)), dtype=points.dtype)
        powers[:-1] = points.T[self.variables] ** self.powers[:, None]
        return powers

    def _products(self, powers: np.ndarray, terms: slice) -> np.ndarray:
        product = powers.take(self.factors[0, terms], axis=0)
        for factor in self.factors[1:, terms]:
            product *= powers.take(factor, axis=0)
        return product
