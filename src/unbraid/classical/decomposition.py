"""The Jacobian tensor and its CP decomposition, J(u_k) = W diag(H[k]) V^T.

These are steps 1 to 4 in Dreesen, Ishteva and Schoukens, arXiv 1410.4060.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.balance import balanced_box
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array
from unbraid.numerics.threads import threads_for
from unbraid.tensor.algebraic import EXACT_CPD
from unbraid.tensor.cpd import Decomposer


@dataclass(frozen=True, eq=False)
class CPD:
    """A CP decomposition J = sum over i of w_i o v_i o h_i, with V (m, r), W (n, r) and H (N, r).

    V and W have unit columns. `error` is the relative error in the Frobenius norm.

    >>> f = unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2")
    >>> J = unbraid.classical.jacobian_tensor(f, [[1, 0], [0, 2], [1, 2]])
    >>> factors = unbraid.classical.cpd(J, 2)
    >>> factors.V.shape, factors.W.shape, factors.H.shape
    ((2, 2), (2, 2), (3, 2))
    """

    V: Array
    W: Array
    H: Array
    error: float

    @property
    def rank(self) -> int:
        """Return the number of terms, r."""
        return self.V.shape[1]


def operating_points(
    function: Polynomial | Model,
    count: int,
    *,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    seed: int = 0,
) -> Array:
    """Draw points (count, m) uniformly within `bounds`.

    The default is a polynomial's balanced box, and -1 to 1 for a model.

    >>> f = unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2")
    >>> unbraid.classical.operating_points(f, 5, bounds=(0, 1)).shape
    (5, 2)
    """
    if not isinstance(function, Polynomial | Model):
        raise InputError(f"function must be a Polynomial or a Model, not {type(function).__name__}")
    if bounds is None:
        bounds = balanced_box(function) if isinstance(function, Polynomial) else (-1, 1)
    low, high = checks.validate_bounds(bounds, function.inputs)
    count = checks.whole_number(count, "count", 1)
    return checks.seeded_generator(seed).uniform(low, high, (count, len(low)))


def jacobian_tensor(
    function: Polynomial | Model | Samples, points: ArrayLike | None = None
) -> Array:
    """Stack the Jacobians at `points` (N, m) into a tensor (n, m, N). Samples bring their own.

    >>> f = unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2")
    >>> unbraid.classical.jacobian_tensor(f, [[1, 0], [0, 2]])[:, :, 0]
    array([[ 3.,  3.],
           [ 2., -2.]])
    """
    if isinstance(function, Samples):
        if points is not None or function.jacobians is None:
            raise InputError("the Jacobian tensor of Samples needs their jacobians, and no points")
        return function.jacobians.transpose(1, 2, 0).copy()
    if not isinstance(function, Polynomial | Model):
        kind = type(function).__name__
        raise InputError(f"function must be a Polynomial, a Model or Samples, not {kind}")
    if points is None:
        raise InputError("points are missing; give your own, or draw them with operating_points")
    U, _ = checks.input_rows(function, points)
    return function.jacobian(U).transpose(1, 2, 0)


def rank_bound(m: int, n: int, N: int) -> int:
    """Return min(mn, mN, nN), the bound on the rank for m inputs, n outputs and N points.

    >>> unbraid.classical.rank_bound(3, 2, 10)
    6
    """
    m, n, N = (checks.whole_number(x, name, 0) for x, name in ((m, "m"), (n, "n"), (N, "N")))
    return min(m * n, m * N, n * N)


def cpd(tensor: ArrayLike, rank: int, *, seed: int = 0) -> CPD:
    """Return the best CP decomposition found with `rank` terms.

    It is computed by Gauss-Newton steps from an algebraic start, or else from random starts.

    >>> f = unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2")
    >>> J = unbraid.classical.jacobian_tensor(f, [[1, 0], [0, 2], [1, 2]])
    >>> print(unbraid.classical.cpd(J, 2).error < 1e-12)
    True
    """
    J, rank = _check_tensor(tensor), checks.whole_number(rank, "rank", 1)
    with threads_for(J.size):
        return compute_cpd(Decomposer(J), rank, checks.seeded_generator(seed))


def find_rank(
    tensor: ArrayLike, *, tol: float = EXACT_CPD, max_rank: int | None = None, seed: int = 0
) -> CPD:
    """Try consecutive ranks, and return the first decomposition whose error is within `tol`.

    If there is none up to `max_rank`, or up to `rank_bound`, the last is returned: check its error.

    >>> f = unbraid.Polynomial.parse("p = (a + b)^3; q = (a - b)^2")
    >>> J = unbraid.classical.jacobian_tensor(f, [[1, 0], [0, 2], [1, 2]])
    >>> unbraid.classical.find_rank(J).rank
    2
    """
    J, tol = _check_tensor(tensor), float(checks.array_of_shape(tol, "tol"))
    if tol <= 0:
        raise InputError(f"tol must be above 0, not {tol:g}")
    most = None if max_rank is None else checks.whole_number(max_rank, "max_rank", 1)
    rng, bound = checks.seeded_generator(seed), rank_bound(*J.shape)
    last = bound if most is None else min(most, bound)
    with threads_for(J.size):
        decomposer = Decomposer(J)
        # The unfoldings rule out the ranks below the first.
        for rank in range(min(decomposer.subspaces.least_rank_within(tol), last), last + 1):
            found = compute_cpd(decomposer, rank, rng)
            if found.error <= tol:
                break
    return found


def compute_cpd(decomposer: Decomposer, rank: int, rng: np.random.Generator) -> CPD:
    """Decompose a Jacobian tensor (n, m, N) with `rank` terms, and return read-only factors."""
    (W, V, H), error = decomposer(rank, rng)
    return CPD(checks.make_read_only(V), checks.make_read_only(W), checks.make_read_only(H), error)


def _check_tensor(tensor: ArrayLike) -> Array:
    J = checks.array_of_shape(tensor, "tensor", outputs=None, inputs=None, points=None)
    if J.size == 0:
        raise InputError(f"tensor is empty: its shape is {J.shape}")
    return J
