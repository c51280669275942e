"""The products of powers that are screened for a new term or factor."""

from functools import cached_property
from itertools import combinations, product

import numpy as np

from unbraid.discovery.factor_bank import FactorBank, Shape, shapes_of
from unbraid.discovery.table import LawTable
from unbraid.model.expression import Factor, Term
from unbraid.numerics.linalg import Array, safe_divisor

# The most patterns of signs that are screened as terms, and as the arguments of sines.
_MOST_PATTERNS, _MOST_ANGLES = 1500, 60
# The angles, in radians, through which a sine's argument may turn over the samples.
_TURNS = np.arange(2.5, 60, 2.0)
# The square of an exponential of more than this might overflow.
_LARGEST_EXPONENT = 200


class Dictionary:
    """Products of a few small powers of a table's variables, with their values at its rows."""

    def __init__(self, table: LawTable) -> None:
        self.table = table
        self.is_signed = ~np.isin(np.arange(table.X.shape[1]), table.positive)
        self._shapes: dict[bytes, list[Shape]] = {}
        self.patterns = _sign_patterns(self.is_signed)

    def values(self, exponents: Array) -> Array:
        """Return the products (N, C) that have these exponents (C, k)."""
        X, values = self.table.X, np.exp(self.table.logs @ exponents.T)
        for k in np.flatnonzero(self.is_signed):
            values *= np.sign(X[:, [k]]) ** exponents[:, k]
        return values

    def allowed(self, exponents: Array) -> Array:
        """Return the distinct rows in which a variable of either sign has a whole power from 0."""
        signed = exponents[:, self.is_signed]
        is_allowed = ((signed >= 0) & (signed % 1 == 0)).all(axis=1) & exponents.any(axis=1)
        kept = exponents[is_allowed]
        return kept[np.sort(np.unique(kept.round(1), axis=0, return_index=True)[1])]

    @cached_property
    def monomials(self) -> tuple[Array, Array]:
        """Return the exponents (C, k) and the values (N, C) of the products, 1 first."""
        size, patterns = len(self.is_signed), self.patterns
        mixed = [*product(range(-2, 4), repeat=size)] if 6**size <= _MOST_PATTERNS else patterns
        exponents = self.allowed(np.r_[patterns, 2 * patterns, patterns / 2, mixed])
        exponents = np.r_[np.zeros((1, exponents.shape[1])), exponents]
        return exponents, self.values(exponents)

    def waves(self, exponents: Array) -> tuple[Array, Array, Array]:
        """Return sines' arguments, as exponents (C, k) and rates, and cos and sin (2, N, C)."""
        P = self.values(exponents)
        low, high = np.quantile(P, [0.02, 0.98], axis=0)
        rates = _TURNS / safe_divisor(high - low)[:, None]
        angles = (P[:, :, None] * rates).reshape(len(P), -1).astype(np.float32)
        return (
            exponents.repeat(len(_TURNS), axis=0),
            rates.ravel(),
            np.stack([np.cos(angles), np.sin(angles)]),
        )

    @cached_property
    def simple_waves(self) -> tuple[Array, Array, Array]:
        """Return the `waves` of the products that have the fewest variables."""
        return self.waves(self.patterns[:_MOST_ANGLES])

    @cached_property
    def curves(self) -> tuple[list[tuple[Array, Factor]], Array]:
        """Return decays and logarithms of one variable, each with a product, and their values."""
        X, found, columns = self.table.X, list[tuple[Array, Factor]](), []
        axes = np.eye(X.shape[1])
        products = np.r_[0 * axes[:1], axes]
        values = self.values(products).T
        for k, axis in enumerate(axes):
            for rate in np.outer([-1, 1], np.geomspace(0.5, 40, 9)).ravel() / np.ptp(X[:, k]):
                if abs(rate * X[:, k]).max() < _LARGEST_EXPONENT:
                    found += product(products, [Factor("exp", (self.term(rate, axis),))])
                    columns += [*(values * np.exp(rate * X[:, k]))]
            if k in self.table.positive:
                found += product(products, [Factor("log", (self.term(1, axis),))])
                columns += [*(values * self.table.logs[:, k])]
        return found, np.reshape(columns, (len(found), len(X))).T

    def term(self, coefficient: float, exponents: Array, *factors: Factor) -> Term:
        """Return a term whose coefficient and whose powers of positive variables are fitted."""
        return Term(
            float(coefficient), tuple(exponents.tolist()), factors, True, self.table.positive
        )

    def factor_bank(self, arguments: Array) -> FactorBank:
        """Return the factors of every shape, of the products with these exponents (C, k)."""
        for row in (row for row in arguments if row.tobytes() not in self._shapes):
            P = self.values(row[None])[:, 0]
            self._shapes[row.tobytes()] = [*shapes_of(self.term(1, row), P)]
        return FactorBank([shape for row in arguments for shape in self._shapes[row.tobytes()]])


def _sign_patterns(is_signed: np.ndarray) -> Array:
    """Return rows of exponents -1, 0 and 1, with as many variables each as their number allows."""
    size, rows = len(is_signed), list[Array]()
    for count in range(1, size + 1):
        more = []
        for used in combinations(range(size), count):
            for signs in product(*((1,) if is_signed[k] else (1, -1) for k in used)):
                more.append(np.zeros(size))
                more[-1][list(used)] = signs
            if count > 1 and len(rows) + len(more) > _MOST_PATTERNS:
                return np.array(rows)
        rows += more
    return np.array(rows)
