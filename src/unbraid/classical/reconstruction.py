"""The branches by linear least squares, once V and W are known.

This is step 5 in Dreesen, Ishteva and Schoukens, arXiv 1410.4060.
"""

import math

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.samples import Samples
from unbraid.model.model import Model
from unbraid.numerics.linalg import (
    ACCUMULATED_ROUNDING,
    Array,
    column_cosines,
    least_squares,
    rms,
    safe_divisor,
)
from unbraid.tensor import kruskal


def minimum_points(W: ArrayLike, degree: int) -> int:
    """Return the paper's least number of points, K = ceil((r (d + 1) - dim null W) / n).

    It is necessary, but not always enough: a point gives only rank(W) equations, and every branch
    needs d + 1 distinct arguments.

    >>> unbraid.classical.minimum_points([[1, 2], [-3, -1]], 3)
    4
    """
    W = checks.array_of_shape(W, "W", outputs=None, branches=None)
    (n, r), degree = W.shape, checks.whole_number(degree, "degree", 1)
    return math.ceil((r * degree + kruskal.rank(W)) / max(n, 1))


def block_vandermonde(V: ArrayLike, W: ArrayLike, points: ArrayLike, degree: int) -> Array:
    """Return the matrix R_K, (K n, r (d + 1)), that maps the branches' coefficients to values.

    Rows run over the outputs within each point, and columns over the powers within each branch.

    >>> unbraid.classical.block_vandermonde([[1], [1]], [[1]], [[1, 1], [1, 2]], 2)
    array([[1., 2., 4.],
           [1., 3., 9.]])
    """
    V, W = _check_factors(V, W)
    U, _ = checks.point_rows(points, len(V))
    degree = checks.whole_number(degree, "degree", 1)
    return _design_matrix(V, W, U, degree)


def solve_branches(
    V: ArrayLike, W: ArrayLike, points: ArrayLike, values: ArrayLike, degree: int
) -> Model:
    """Solve y_K = R_K c by least squares. V and W are kept as given.

    If W is rank-deficient, some constants are free, and one choice of them is returned. The offset
    holds only what no branch's constant can, such as a constant output.

    >>> points, values = [[0, 0], [1, 0], [1, 1]], [[0], [1], [4]]
    >>> model = unbraid.classical.solve_branches([[1], [1]], [[1]], points, values, 2)
    >>> model([2, 1]).round(9)
    array([9.])
    """
    V, W = _check_factors(V, W)
    U, Y = _check_samples(V, W, points, values)
    R = block_vandermonde(V, W, U, degree)
    _require_enough_points(R, V, W, U, degree)
    offset = _offset_outside_range(W, Y)
    # Equations of one size keep a small output from drowning in the rounding of a large one.
    weights = np.tile(1 / safe_divisor(rms(Y)), len(U))
    Y = Y - offset
    c = least_squares(R * weights[:, None], Y.ravel() * weights)
    # With as few points as the paper takes, the rounding in R itself shows. A longer float, where
    # the platform has one, measures what that left behind.
    residual = Y.ravel() - _design_matrix(V.astype(np.longdouble), W, U, degree) @ c
    c += least_squares(R * weights[:, None], residual.astype(float) * weights)
    return Model(V, W, c.reshape(V.shape[1], degree + 1), offset=offset)


def integrate_branches(
    V: ArrayLike, W: ArrayLike, H: ArrayLike, points: ArrayLike, values: ArrayLike, degree: int
) -> Model:
    """Fit each g_i' to column i of H, and integrate. `points` are the tensor's operating points.

    The values serve only to fix the constants.

    >>> x = np.array([[0.0], [1], [2]])
    >>> model = unbraid.classical.integrate_branches([[1]], [[1]], 2 * x, x, x**2, 2)
    >>> model([3]).round(9)
    array([9.])
    """
    V, W = _check_factors(V, W)
    U, Y = _check_samples(V, W, points, values)
    H = checks.array_of_shape(H, "H", points=len(U), branches=V.shape[1])
    degree = checks.whole_number(degree, "degree", 1)
    C = np.zeros((V.shape[1], degree + 1))
    for index, (x, h) in enumerate(zip((U @ V).T, H.T, strict=True)):
        table = _powers(x, degree)[:, :-1]
        if _rank(table) < degree:
            raise InputError(
                f"too few points: branch {index + 1} sees {_rank(table)} distinct arguments, "
                f"but the derivative of a branch of degree {degree} needs {degree}"
            )
        C[index, 1:] = least_squares(table, h) / np.arange(1, degree + 1)
    offset = _offset_outside_range(W, Y)
    C[:, 0] = least_squares(W, (Y - offset - Model(V, W, C)(U)).mean(axis=0))
    return Model(V, W, C, offset=offset)


def _offset_outside_range(W: Array, Y: Array) -> Array:
    """Return the part of the mean of Y that lies outside the range of W, or 0 if it is rounding."""
    sizes = safe_divisor(rms(Y))
    scaled, mean = W / sizes[:, None], Y.mean(axis=0) / sizes
    rest = mean - scaled @ least_squares(scaled, mean)
    # The paper's model has no offset, so one that is only rounding is dropped.
    return rest * sizes * (np.abs(rest).max() > ACCUMULATED_ROUNDING)


def _powers(X: np.ndarray, degree: int) -> np.ndarray:
    """Return the powers 0 to `degree` of X along a new last axis, and raise if they overflow."""
    with np.errstate(all="ignore"):
        table = polynomial.polyvander(X, degree)
    if not np.isfinite(table).all():
        raise InputError(f"the branches' arguments overflow at degree {degree}; rescale the points")
    return table


def _design_matrix(V: np.ndarray, W: Array, U: Array, degree: int) -> np.ndarray:
    """Return `block_vandermonde` without checking the arguments, in the precision of V."""
    blocks = W[None, :, :, None] * _powers(U @ V, degree)[:, None]
    return blocks.reshape(len(U) * len(W), V.shape[1] * (degree + 1))


def _check_factors(V: ArrayLike, W: ArrayLike) -> tuple[Array, Array]:
    V = checks.array_of_shape(V, "V", inputs=None, branches=None)
    return V, checks.array_of_shape(W, "W", outputs=None, branches=V.shape[1])


def _check_samples(V: Array, W: Array, points: ArrayLike, values: ArrayLike) -> tuple[Array, Array]:
    samples = Samples(points, values)
    checks.require_shape(samples.points, "points", points=None, inputs=len(V))
    checks.require_shape(samples.values, "values", points=None, outputs=len(W))
    return samples.points, samples.values


def _require_enough_points(R: Array, V: Array, W: Array, U: Array, degree: int) -> None:
    """Raise if the points determine fewer coefficients than the factors V and W allow."""
    needed = sum(_independent_terms(V, W, power) for power in range(degree + 1))
    found = _rank(R)
    if found < needed:
        raise InputError(
            f"too few points: these {len(U)} give {found} independent equations, but the branches "
            f"need {needed}; that takes at least {minimum_points(W, degree)} points, and "
            f"{degree + 1} well-separated arguments for every branch"
        )


def _independent_terms(V: Array, W: Array, power: int) -> int:
    """Return how many of the functions w_i (v_i^T u)^power are linearly independent."""
    return int(np.sum(np.linalg.eigvalsh(column_cosines(W) * column_cosines(V) ** power) > 1e-12))


def _rank(A: Array) -> int:
    return int(np.linalg.matrix_rank(A / safe_divisor(rms(A)))) if A.size else 0
