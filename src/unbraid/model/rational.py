"""Models with whole-number directions, proved equal to a polynomial in exact arithmetic.

The directions are guessed by rounding. For each power k, the coefficients then follow from normal
equations in the Bombieri inner product, in which <p, (v.u)^k> is simply p(v). The residual's norm
comes out of the same numbers, and the model equals the polynomial exactly when that is zero.
"""

import math
from fractions import Fraction

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import Exact, as_fraction
from unbraid.model.model import Model
from unbraid.model.parts import Rational

# The largest entry of a direction that is still called small.
_LARGEST = 10_000
# How far rounding may move an entry, beside the largest. The proof catches any wrong guess.
_GUESS = 1e-7
# Branches times terms, in arithmetic on Python's integers: some seconds' work.
_MAX_PRODUCTS = 1_000_000


def to_float_model(exact: Rational, names: Polynomial) -> Model:
    """Return the model whose numbers are the floats nearest to the exact ones."""
    V, W, powers, offset, linear = exact
    return Model(
        V, W, list(powers), offset=offset, linear=linear, inputs=names.inputs, outputs=names.outputs
    )


def prove_rational_model(
    model: Model, polynomial: Polynomial, coefficients: Exact
) -> Rational | None:
    """Return an exact model with nearly these directions that equals `polynomial`, or None."""
    V, W = _whole_columns(model.V), _whole_columns(model.W)
    if V is None or W is None or model.rank * len(polynomial.exponents) > _MAX_PRODUCTS:
        return None
    E, orders = polynomial.exponents, polynomial.exponents.sum(axis=1)
    linear = None
    if model.linear is not None:
        linear = coefficients[:, orders == 1] @ E[orders == 1].astype(object)
    degrees = np.array([branch.degree for branch in model.branches], dtype=int)
    powers = np.zeros((model.rank, polynomial.degree + 1), dtype=object)
    for k in range(1 if linear is None else 2, polynomial.degree + 1):
        # Where coefficients are free, the first branches take them, so no degree rises.
        order = np.lexsort((-degrees, degrees != k))
        part = _coefficients_of_power(
            V[:, order], W[:, order], E[orders == k], coefficients[:, orders == k], k
        )
        if part is None:
            return None
        powers[order, k] = part
    used = (powers != 0).any(axis=1)
    offset = coefficients[:, orders == 0].sum(axis=1)
    return Rational(V[:, used], W[:, used], powers[used], offset, linear)


def _whole_columns(A: np.ndarray) -> Exact | None:
    """Return each column scaled to small coprime integers that start positive, or None."""
    whole = np.zeros(A.shape, dtype=object)
    for index, column in enumerate((A / np.abs(A).max(axis=0, initial=0.0)).T):
        ratios = [Fraction(entry).limit_denominator(_LARGEST) for entry in column]
        scale = math.lcm(*(ratio.denominator for ratio in ratios))
        if scale > _LARGEST or np.abs(np.array(ratios, dtype=float) - column).max() > _GUESS:
            return None
        sign = 1 if next(filter(None, ratios)) > 0 else -1
        whole[:, index] = [int(sign * scale * ratio) for ratio in ratios]
    return whole


def _coefficients_of_power(V: Exact, W: Exact, E: np.ndarray, C: Exact, k: int) -> Exact | None:
    """Return the c for which the sum of c_i w_i (v_i.u)^k equals the terms E, C of degree k.

    Return None if there is no such c, or if one of its entries would not survive as a float.
    """
    denominator = math.lcm(*(c.denominator for row in C for c in row))
    C = np.array([[int(c * denominator) for c in row] for row in C], dtype=object)
    monomials = np.ones((len(E), V.shape[1]), dtype=object)
    for term, variable in zip(*np.nonzero(E), strict=True):
        monomials[term] *= V[variable] ** int(E[term, variable])
    products = ((C @ monomials) * W).sum(axis=0)
    solution = _solve_exactly((W.T @ W) * (V.T @ V) ** k, products)
    weights = np.array([math.prod(map(math.factorial, row)) for row in E.tolist()], dtype=object)
    if solution @ products * math.factorial(k) != (C * C * weights).sum():
        return None
    solution = solution / denominator
    return solution if all(_survives_as_float(c) for c in solution) else None


def _solve_exactly(gram: Exact, right: Exact) -> Exact:
    """Solve normal equations exactly by Bareiss elimination, with 0 for each redundant unknown."""
    rows, previous, pivots = np.column_stack([gram, right]), 1, []
    for i in range(len(rows)):
        if rows[i, i] != 0:
            below = rows[i + 1 :]
            below[:] = (below * rows[i, i] - np.outer(below[:, i], rows[i])) // previous
            previous = rows[i, i]
            pivots.append(i)
    solution = np.full(len(rows), Fraction(0), dtype=object)
    for i in reversed(pivots):
        solution[i] = (rows[i, -1] - rows[i, :-1] @ solution) / Fraction(rows[i, i])
    return solution


def _survives_as_float(value: Fraction) -> bool:
    try:
        return as_fraction(float(value)) == value
    except OverflowError:
        return False
