"""Waring decompositions, which write a form as a sum of powers of linear forms.

A monomial has one by polarisation, a quadratic form Lagrange's, and a binary form Sylvester's.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from unbraid.numerics.linalg import Array

# Singular values and entries that are relatively smaller than this are zero.
_NULL = 1e-11
# Roots that are closer than this stand for a double one, which gives no decomposition.
_DISTINCT = 1e-3
# A smaller pivot, relative to the rest of its row, would give large squares that cancel.
_MIN_PIVOT = 0.25


def simple_ratios(count: int) -> list[float]:
    """Return the first `count` of 1, -1, 2, -2, 1/2, -1/2, 3, ...: fractions in order of height."""
    pairs = ((p, q) for p in itertools.count(1) for q in range(1, p + 1) if math.gcd(p, q) == 1)
    ratios = (x for p, q in pairs for x in dict.fromkeys((p / q, -p / q, q / p, -q / p)))
    return list(itertools.islice(ratios, count))


def monomial_size(powers: Iterable[int]) -> int:
    """Return the number of terms in the Waring decomposition that `decompose_monomial` gives."""
    return math.prod(power + 1 for power in powers) // 2


@cache
def decompose_monomial(powers: tuple[int, ...]) -> tuple[Array, Array]:
    """Return V (variables, r) and c (r,) with x^powers = sum of c_i (v_i.x)^k, k = sum(powers).

    The divided difference of (v.x)^k in each v_a, on a grid of powers[a] + 1 nodes, leaves just
    that monomial. The grid is symmetric, so half of it will do, and monomials share its nodes.
    Directions may repeat.
    """
    nodes = [np.array(simple_ratios(p + 1) if p % 2 else [0.0, *simple_ratios(p)]) for p in powers]
    weights = [1 / (x[:, None] - x + np.eye(len(x))).prod(axis=1) for x in nodes]
    V = np.array(list(itertools.product(*nodes))).T
    c = np.array(list(itertools.product(*weights))).prod(axis=1)
    half = V[(V != 0).argmax(axis=0), np.arange(len(c))] > 0
    multinomial = math.factorial(sum(powers)) // math.prod(map(math.factorial, powers))
    return V[:, half], 2 * c[half] / multinomial


def decompose_quadratic_form(Q: Array) -> tuple[Array, Array]:
    """Return V (m, r) and c (r,) with Q = V diag(c) V^T, by Lagrange's completion of squares.

    The row with the fewest entries goes first, which keeps V sparse.
    """
    columns, weights, zero = [], [], _NULL * np.abs(Q).max()
    while (Q := Q * (np.abs(Q) > zero)).any():
        counts = np.count_nonzero(Q, axis=1)
        a = int(np.where(counts, counts, np.inf).argmin())
        b = int(np.abs(Q[a]).argmax())
        rows = next(([i] for i in (a, b) if abs(Q[i, i]) >= _MIN_PIVOT * abs(Q[a, b])), [a, b])
        columns.append(v := Q[rows].sum(axis=0))
        weights.append(1 / v[rows].sum())
        Q = Q - np.outer(v, v) * weights[-1]
    return np.reshape(columns, (-1, len(Q))).T, np.array(weights)


def decompose_binary_forms(V: Array, weights: Array, limit: int) -> Iterator[Array]:
    """Yield sets of up to `limit` directions (2, r) whose powers span some forms in two variables.

    Form j of degree k is the sum of weights[k, j, i] (v_i.x)^k. A set has some simple directions,
    with or without each axis, and the fewest others that complete them.
    """
    simple = np.array([np.ones(limit), simple_ratios(limit)])
    for axes in ([0, 1], [0], [1], []):
        for count in range(limit - len(axes)):
            fixed = np.hstack([np.eye(2)[:, axes], simple[:, :count]])
            if (
                rest := _complete_directions(V, weights, fixed, limit - fixed.shape[1])
            ) is not None:
                yield np.hstack([fixed, rest])
                break


def _complete_directions(V: Array, weights: Array, fixed: Array, limit: int) -> Array | None:
    """Return the fewest directions, up to `limit`, that with `fixed` span the forms.

    By Sylvester's method, they are the roots of the form of lowest degree whose product with one
    that vanishes at `fixed` is apolar to every form. Return None unless that form is unique
    and its roots are real and distinct.
    """
    x, y = V
    sizes = np.abs(weights).max(axis=(1, 2), keepdims=True)
    weights = weights / np.where(sizes > 0, sizes, 1.0)
    weights = weights * (np.outer(fixed[0], y) - np.outer(fixed[1], x)).prod(axis=0)
    moments = [
        part @ (x[:, None] ** np.arange(k, -1, -1) * y[:, None] ** np.arange(k + 1))
        for k, part in enumerate(weights[fixed.shape[1] :])
    ]
    for count in range(min(limit + 1, len(moments))):
        rows = [M[:, j : j + count + 1] for M in moments for j in range(M.shape[1] - count)]
        _, values, vectors = np.linalg.svd(np.linalg.qr(np.vstack(rows), mode="r"))
        nullity = count + 1 - np.count_nonzero(values > _NULL)
        if nullity:
            roots = np.roots(vectors[-1, ::-1] * (np.abs(vectors[-1, ::-1]) > _NULL))
            angles = np.r_[np.arctan(roots.real), np.arctan2(fixed[1], fixed[0])]
            gaps = np.abs(np.sin(angles[:, None] - angles)) + np.eye(len(angles))
            # A complex pair shares its real part, and so counts as a double root.
            is_valid = nullity == 1 and len(roots) == count and (gaps > _DISTINCT).all()
            return np.array([np.ones(count), roots.real]) if is_valid else None
    return None
