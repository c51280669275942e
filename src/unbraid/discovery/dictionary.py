"""The products of powers that are screened for a new term, and the shapes of a new factor."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, combinations, product

import numpy as np

from unbraid.discovery.editing import constant_term
from unbraid.discovery.table import LawTable
from unbraid.model.expression import FACTOR_FORMS, Factor, Term
from unbraid.numerics.linalg import Array, safe_divisor

# The most patterns of signs that are screened as terms, and as the arguments of sines.
_MOST_PATTERNS, _MOST_ANGLES = 1500, 60
# The angles, in radians, through which a sine's argument may turn over the samples.
_TURNS = np.arange(2.5, 60, 2.0)
# The square of an exponential of more than this might overflow.
_LARGEST_EXPONENT = 200
# The powers at which a new factor starts.
FACTOR_POWERS = np.array([1, -1, 0.5, -0.5, 2, -2])

# The name of a factor's shape, and the exponents of its product as bytes.
Shape = tuple[str, bytes]


class Dictionary:
    """Products of a few small powers of a table's variables, with their values at its rows."""

    def __init__(self, table: LawTable) -> None:
        self.table = table
        self.is_signed = ~np.isin(np.arange(table.X.shape[1]), table.positive)
        self._banks: dict[bytes, tuple[list[Shape], tuple[Factor, ...], Array]] = {}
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
        X, found, columns = self.table.X, [], []
        axes = np.eye(X.shape[1])
        products = np.r_[0 * axes[:1], axes]
        for k, axis in enumerate(axes):
            for rate in np.outer([-1, 1], np.geomspace(0.5, 40, 9)).ravel() / np.ptp(X[:, k]):
                if abs(rate * X[:, k]).max() < _LARGEST_EXPONENT:
                    found += [(row, Factor("exp", (self.term(rate, axis),))) for row in products]
                    columns += [*(self.values(products).T * np.exp(rate * X[:, k]))]
            if k in self.table.positive:
                found += [(row, Factor("log", (self.term(1, axis),))) for row in products]
                columns += [*(self.values(products).T * self.table.logs[:, k])]
        return found, np.reshape(columns, (len(found), len(X))).T

    def term(self, coefficient: float, exponents: Array, *factors: Factor) -> Term:
        """Return a term whose coefficient and whose powers of positive variables are fitted."""
        return Term(
            float(coefficient), tuple(exponents.tolist()), factors, True, self.table.positive
        )

    def factor_bank(self, arguments: Array) -> tuple[list[Shape], list[Factor], Array]:
        """Return the shapes, factors and logarithms (N, C) of the factors of these products."""
        for row in (row for row in arguments if row.tobytes() not in self._banks):
            names, factors = zip(*self._factors(row), strict=True)
            # Each factor is a function of one product, and is far cheaper to evaluate as that.
            P = self.values(row[None])
            logs = np.log([_factor_values(factor, P[:, 0]) for factor in factors])
            logs[~np.isfinite(logs).all(axis=1)] = 0
            self._banks[row.tobytes()] = [(name, row.tobytes()) for name in names], factors, logs
        shapes, every, tables = zip(*(self._banks[row.tobytes()] for row in arguments), strict=True)
        return [*chain(*shapes)], [*chain(*every)], np.vstack(tables).T

    def _factors(self, exponents: Array) -> Iterator[tuple[str, Factor]]:
        """Yield positive functions of one product at several rates, each under its shape's name."""
        P, size = self.values(exponents[None])[:, 0], len(exponents)
        one, typical, largest = constant_term(1.0, size), np.median(np.abs(P)) or 1, np.abs(P).max()

        def scaled(rate: float) -> tuple[Term]:
            return (self.term(rate, exponents),)

        def exponential(coefficient: float, rate: float) -> Term:
            return Term(coefficient, one.powers, (Factor("exp", scaled(rate)),), True)

        for rate in np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.99]) / largest:
            yield "difference", Factor("", (one, *scaled(-rate)))
            yield "arcsin", Factor("arcsin", scaled(rate))
            yield "cosine", Factor("cos", scaled(rate * np.pi / 2))
            yield "sine", Factor("sin", scaled(rate * np.pi))
        for rate in np.geomspace(0.05, 12, 11) / typical:
            yield "sum", Factor("", (one, *scaled(rate)))
            yield "logarithm", Factor("log", scaled(np.exp(rate * typical / 2) / np.abs(P).min()))
            yield "tanh", Factor("tanh", scaled(rate))
            yield "arctan", Factor("arctan", scaled(rate))
            yield "log", Factor("log", (one, *scaled(rate)))
            yield "saturation", Factor("", (one, exponential(-1, -rate)))
            yield "growth", Factor("", (constant_term(-1.0, size), exponential(1, rate)))
            yield "cosh", Factor("", (exponential(1, -rate), exponential(1, rate)))
            yield "decay", Factor("exp", scaled(-rate))
            for sign, weight in product((1, -1), (0.1, 1, 10)):
                yield f"logistic {sign}", Factor("", (one, exponential(weight, sign * rate)))


def _factor_values(factor: Factor, P: Array) -> Array:
    """Return a factor whose terms are multiples of 1, of the product P, or of another factor."""
    total = np.zeros(len(P))
    for term in factor.argument:
        base = _factor_values(term.factors[0], P) if term.factors else P if any(term.powers) else 1
        total += term.coefficient * base
    return FACTOR_FORMS[factor.form][0](total)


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
