"""A lower bound on the number of branches, from the ranks of flattenings.

    branches >= rank(flattening of the tensor) / rank(flattening of one term)

Each branch adds a term of rank one to every tensor of derivatives, whatever its shape. So the rank
of any matrix made linearly from such a tensor, over the rank that one term gives it, is a bound.
"""

import itertools
import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, column_norms, safe_divisor
from unbraid.static.tensors import DerivativeTensors
from unbraid.tensor import koszul
from unbraid.tensor.algebraic import Subspaces

# The most entries in one flattening. Its singular values then take about 0.1 s.
_MAX_ENTRIES = 600_000
_KOSZUL_ORDERS = (1, 2, 3)
# Coefficients are far less well determined than the values that they give.
_COEFFICIENT_MARGIN = 100


class _Spectrum(NamedTuple):
    """A flattening's singular values."""

    values: Array
    magnification: float  # the factor by which it magnifies an error in the data
    per_term: int = 1  # the rank that one branch gives it
    margin: float = 1.0  # a safety factor on the threshold for a nonzero singular value


class LowerBound:
    """A lower bound on the rank, whose flattenings are computed cheapest first and on demand.

    In each method, `noise` is a relative error. The bound holds for all functions within that
    error.
    """

    def __init__(self, tensors: DerivativeTensors) -> None:
        self._tensors = tensors
        self._made: list[_Spectrum] = []
        # A cycle would keep the tensors until the next collection.
        self._pending = LowerBound._spectra(weakref.proxy(self))

    def reaches(self, rank: int, noise: float = 0.0) -> bool:
        """Return whether the bound reaches `rank`, computing flattenings until that is known."""
        while self.so_far(noise) < rank:
            if (spectrum := next(self._pending, None)) is None:
                return False
            self._made.append(spectrum)
        return True

    def is_known_above(self, rank: int, noise: float = 0.0) -> bool:
        """Return whether the bound so far exceeds `rank`, after computing it as far as 1."""
        self.reaches(1)
        return self.so_far(noise) > rank

    def greatest(self, noise: float = 0.0) -> int:
        """Return the bound from all the flattenings."""
        self._made += self._pending
        return self.so_far(noise)

    def so_far(self, noise: float = 0.0) -> int:
        """Return the bound from the flattenings that have been computed so far."""
        bounds = [0]
        for values, magnification, per_term, margin in self._made:
            threshold = margin * max(self._tensors.negligible, magnification * noise)
            bounds.append(math.ceil(np.count_nonzero(values > threshold) / per_term))
        return max(bounds)

    def _spectra(self) -> Iterator[_Spectrum]:
        """Yield the singular values of each flattening, cheapest first."""
        tensors = []
        for tensor, order in self._tensors.measured_tensors():
            # Differentiation magnifies errors by less than the degree.
            magnification = 1.0 if order == 1 else float(self._tensors.exact_degree or 1)
            tensors.append((tensor, magnification))
            yield from (_Spectrum(values, magnification) for values in tensor.singular_values)
        if (degree := self._tensors.exact_degree) is None:
            return
        polynomial, reach = self._tensors.coefficient_form()
        for order in range(3, polynomial.degree - 1):
            if (matrix := _derivative_coefficients(polynomial, reach, order)) is not None:
                values = np.linalg.svd(matrix, compute_uv=False)
                yield _Spectrum(values, float(degree) ** order, margin=_COEFFICIENT_MARGIN)
        for p, (tensor, magnification) in itertools.product(_KOSZUL_ORDERS, tensors):
            if (matrix := self._koszul(tensor, p)) is not None:
                values = np.linalg.svd(matrix, compute_uv=False)
                yield _Spectrum(values, magnification, koszul.rank_of_one_term(p))

    def _koszul(self, tensor: Subspaces, p: int) -> Array | None:
        """Return the Koszul flattening of order p along the smallest mode.

        The result is None if the flattening is too large, or could not raise the bound.
        """
        count, rows, columns = sorted(basis.shape[1] for basis in tensor.bases)
        ceiling = koszul.block_count(p) * rows / koszul.rank_of_one_term(p)
        too_large = koszul.block_count(p) ** 2 * rows * columns > _MAX_ENTRIES
        if count < 2 * p + 1 or too_large or ceiling <= self.so_far():
            return None
        core = tensor.core(columns)[0]
        tensors = np.moveaxis(core, int(np.argmin(core.shape)), 0)
        return koszul.flattening(tensors, p, np.random.default_rng(p))


def _derivative_coefficients(polynomial: Polynomial, reach: Array, order: int) -> Array | None:
    """Return the coefficients of each derivative of this order as a row, or None if too many.

    The inputs are scaled by `reach`. The weights keep the norm of an output's rows below 1.
    """
    m, n, rest = len(reach), len(polynomial.outputs), polynomial.degree - order
    if n * monomials.count(m - 1, order) * monomials.count(m, rest) * m > 4 * _MAX_ENTRIES:
        return None
    E = polynomial.exponents
    C = polynomial.coefficients * monomials.Monomials(E)(reach[None])
    C = C / safe_divisor(column_norms(C.T))[:, None] / monomials.multinomials(E)
    rows, columns = monomials.up_to(m, order), monomials.up_to(m, rest)
    rows = rows[rows.sum(axis=1) == order]
    products = (rows[:, None] + columns).reshape(-1, m)
    labels = np.unique(np.vstack([E, products]), axis=0, return_inverse=True)[1].ravel()
    table = np.zeros((n, labels.max() + 1))
    table[:, labels[: len(E)]] = C
    weights = np.sqrt(np.outer(monomials.multinomials(rows), monomials.multinomials(columns)))
    return (table[:, labels[len(E) :]] * weights.ravel()).reshape(-1, len(columns))
