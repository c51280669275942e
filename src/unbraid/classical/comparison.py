"""Compares equivalent models: step 6 in Dreesen, Ishteva and Schoukens, arXiv 1410.4060."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial as NumpyPolynomial

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.polynomial import Polynomial
from unbraid.model.branch import plain_powers
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, IntArray, column_norms, safe_divisor, unit_columns
from unbraid.tensor import kruskal


def coefficient_error(model: Model, polynomial: Polynomial) -> Array:
    """Return ||c - c_true|| / ||c_true|| for each output, c being the expanded coefficients.

    Inputs and outputs pair up by position. For an output that is zero, the error is absolute.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> f = unbraid.Polynomial.parse("2*(u1 + 2*u2)^3")
    >>> unbraid.classical.coefficient_error(model, f).round(9)
    array([0.5])
    """
    if not (isinstance(model, Model) and isinstance(polynomial, Polynomial)):
        raise InputError("coefficient_error takes a Model and then a Polynomial")
    _require_same_size(model, polynomial, "polynomial")
    expanded = model.expand()
    difference = Polynomial(
        np.vstack([expanded.exponents, polynomial.exponents]),
        np.hstack([expanded.coefficients, -polynomial.coefficients]),
    )
    error, size = (column_norms(p.coefficients.T) for p in (difference, polynomial))
    return checks.make_read_only(error / safe_divisor(size))


@dataclass(frozen=True, eq=False)
class Match:
    """A pairing of branches: a model's branch `order[i]` is the reference's branch i, rescaled.

        model.V[:, order] = reference.V * alpha        model.W[:, order] = reference.W * beta

    The reference's coefficient of x^k is then beta alpha^k times the model's. `factor_error` is the
    largest sine of an angle between paired columns. `coefficient_error` (r,) is each branch's
    relative misfit in that relation, and NaN for a spline.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> doubled = unbraid.Model([[2], [4]], [[1]], [[0, 0, 0, 1 / 8]])
    >>> unbraid.classical.match(doubled, model).alpha.round(9)
    array([2.])
    """

    order: IntArray
    alpha: Array
    beta: Array
    factor_error: float
    coefficient_error: Array


def match(model: Model, reference: Model) -> Match:
    """Pair the branches of two models, and find their scales.

    Constants are compared only where they are determined: if W has full column rank and the models
    have the same offset. So are slopes, if either model has a linear term.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> doubled = unbraid.Model([[2], [4]], [[1]], [[0, 0, 0, 1 / 8]])
    >>> print(unbraid.classical.match(doubled, model).factor_error < 1e-12)
    True
    """
    # Imported here because it takes longer than the rest of unbraid together.
    from scipy.optimize import linear_sum_assignment

    if not (isinstance(model, Model) and isinstance(reference, Model)):
        raise InputError("match takes two Models")
    _require_same_size(model, reference, "reference")
    if model.rank != reference.rank:
        raise InputError(f"the model has rank {model.rank}, but the reference {reference.rank}")
    pairs = ((reference.V, model.V), (reference.W, model.W))
    likeness = np.prod([np.abs(unit_columns(A).T @ unit_columns(B)) for A, B in pairs], axis=0)
    order = linear_sum_assignment(likeness, maximize=True)[1].astype(np.int64)
    (alpha, v_error), (beta, w_error) = (_column_scales(A, B[:, order]) for A, B in pairs)

    lowest = 1
    if model.linear is not None or reference.linear is not None:
        lowest = 1 if np.array_equal(np.asarray(model.linear), np.asarray(reference.linear)) else 2
    if lowest == 1 and kruskal.rank(reference.W) == model.rank:
        lowest = 0 if np.array_equal(model.offset, reference.offset) else 1
    misfit = np.zeros(model.rank)
    for i, j in enumerate(order):
        true = NumpyPolynomial(plain_powers(reference.branches[i]))
        found = NumpyPolynomial(plain_powers(model.branches[j]))
        found.coef = beta[i] * alpha[i] ** np.arange(len(found)) * found.coef
        size = np.linalg.norm(true.coef[lowest:])
        misfit[i] = np.linalg.norm((found - true).coef[lowest:]) / (size or 1.0)
    for array in (order, alpha, beta, misfit):
        array.flags.writeable = False
    return Match(order, alpha, beta, max(v_error, w_error), misfit)


def _column_scales(reference: Array, columns: Array) -> tuple[Array, float]:
    """Return the scales that fit `reference` to `columns`, and the largest sine between a pair."""
    scales = np.sum(reference * columns, axis=0) / safe_divisor(np.sum(reference**2, axis=0))
    apart = np.linalg.norm(columns - reference * scales, axis=0)
    return scales, float(np.max(apart / safe_divisor(np.linalg.norm(columns, axis=0)), initial=0.0))


def _require_same_size(model: Model, other: Model | Polynomial, name: str) -> None:
    """Raise unless both have equally many inputs and outputs, and shared names are in one order."""
    for kind in ("inputs", "outputs"):
        ours, theirs = getattr(model, kind), getattr(other, kind)
        if len(ours) != len(theirs):
            raise InputError(f"the model has {len(ours)} {kind}, but the {name} has {len(theirs)}")
        if ours != theirs and set(ours) == set(theirs):
            raise InputError(f"the model and the {name} list their {kind} in different orders")
