"""Levenberg-Marquardt: the one optimiser loop.

    (J^T J + damping diag(weights)) step = J^T residual

A problem supplies points that know their error and their normal equations. The loop owns the
damping, the step limit and the handling of steps that fail.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from unbraid.numerics.linalg import ACCUMULATED_ROUNDING, EPSILON, Array, IntArray

# Above this many unknowns, conjugate gradients beat a dense factorisation.
DENSE_LIMIT = 1500
# A relative error this small is due to rounding alone.
ROUNDING_ERROR = 4 * EPSILON

# Added to the diagonal, relatively, so that free directions leave the Gram matrix definite.
_RIDGE = 1e-14
_FIRST_DAMPING = 0.1
_DAMPING_RANGE = (1e-16, 1e8)
# Progress is judged over this many accepted steps.
_WINDOW = 8
# The descent has converged if damping accounts for at most the first share of a step's predicted
# decrease, and that decrease is at most the second share of the progress that is required.
_UNDAMPED, _CONVERGED = 0.1, 0.01
_CG_STEPS = 200
_CG_TOLERANCE = 1e-3


class NormalEquations(Protocol):
    """The Gauss-Newton equations J^T J step = J^T r at one point."""

    @property
    def descent(self) -> Array:
        """Return the right-hand side J^T r, for the residual r = data - model."""

    @property
    def weights(self) -> Array:
        """Return the relative strength with which each unknown is damped."""

    def solve(self, shift: Array) -> Array | None:
        """Solve with J^T J + diag(shift), or return None if that is not positive definite."""

    def with_descent(self, descent: Array) -> "NormalEquations":
        """Return equations with this matrix and the right-hand side `descent`."""


class Point(Protocol):
    """A point in parameter space, as `minimise` needs it. A step gives a new point."""

    @property
    def error(self) -> float:
        """Return the norm of the residual, for data scaled so that 1 means no fit at all."""

    def normal_equations(self) -> NormalEquations: ...

    def moved(self, step: Array) -> Self: ...


P = TypeVar("P", bound=Point)


@dataclass
class Damping:
    """The damping of a descent's next step, at an error of 1.

    A descent leaves its last value here. Short descents of similar problems can share one, so that
    each does not spend its few steps on finding the value again.
    """

    value: float = _FIRST_DAMPING


def minimise(
    point: P,
    *,
    steps: int,
    progress: float,
    goal: float = ROUNDING_ERROR,
    proceed: Callable[[P], bool] = lambda _: True,
    first_damping: Damping | None = None,
) -> P:
    """Try at most `steps` Levenberg-Marquardt steps from `point`, and return the best point.

    `progress` is the least relative gain: the descent ends if the error has fallen by a smaller
    fraction over `_WINDOW` accepted steps, or if a barely damped step predicts far less. It also
    ends at `goal`, at rounding level, at the highest damping, or once `proceed(point)` is False.
    """
    memory, unit = first_damping or Damping(), min(point.error, 1.0) ** 2
    damping, damping_factor = memory.value * unit, 2.0
    errors = [point.error]
    system = None
    for _ in range(steps):
        if point.error <= goal or damping > _DAMPING_RANGE[1] or not proceed(point):
            break
        system = system or point.normal_equations()
        damping = max(damping, _DAMPING_RANGE[0])
        shift = damping * system.weights
        step = system.solve(shift)
        trial = point.moved(step) if step is not None and np.isfinite(step).all() else None
        if step is None or trial is None:
            damping, damping_factor = damping * damping_factor, 2 * damping_factor
            continue
        penalty = float(step @ (shift * step))
        predicted = float(step @ system.descent) + penalty
        if penalty <= _UNDAMPED * predicted <= _UNDAMPED * _CONVERGED * progress * point.error**2:
            point = trial if trial.error < point.error else point
            break
        if not trial.error < point.error:
            if point.error < ACCUMULATED_ROUNDING:
                break
            damping, damping_factor = damping * damping_factor, 2 * damping_factor
            continue
        ratio = min((point.error**2 - trial.error**2) / predicted, 1.0) if predicted > 0 else 1.0
        damping *= max(0.1, 1 - (2 * ratio - 1) ** 3)
        point, system, damping_factor = trial, None, 2.0
        errors.append(point.error)
        # So near rounding, a good step gains whole digits, and a small gain marks the limit.
        if errors[-2] / 2 < point.error < ACCUMULATED_ROUNDING:
            break
        if len(errors) > _WINDOW and point.error > (1 - progress) * errors[-1 - _WINDOW]:
            break
    if unit > 0 and damping <= _DAMPING_RANGE[1]:
        memory.value = damping / unit
    return point


def cholesky_solver(
    matrix: Array, shift: Array | float, coupled: np.ndarray | None = None
) -> Callable[[Array], Array] | None:
    """Return a solver for `matrix` + diag(shift), or None if that is not positive definite.

    With a mask `coupled`, `matrix` has only those rows and columns, and the others are zero.
    """
    if coupled is not None:
        at, shift = np.flatnonzero(coupled), np.asarray(shift)
        if (solver := cholesky_solver(matrix, shift[at])) is None:
            return None

        def solve(b: Array) -> Array:
            x = (b.T / shift).T
            x[at] = solver(b[at])
            return x

        return solve
    shifted = matrix.copy()
    shifted.ravel()[:: len(matrix) + 1] += shift
    factor, failed = lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)
    return None if failed else lambda b: lapack.dpotrs(factor, b)[0]


@dataclass(frozen=True)
class DenseEquations:
    """Normal equations with an explicit Gram matrix, solved by Cholesky factorisation.

    If `free` lists some of the unknowns, `gram` covers only those, and the others do not move.
    """

    gram: Array
    descent: Array
    weights: Array
    free: IntArray | None = None

    def solve(self, shift: Array) -> Array | None:
        free = slice(None) if self.free is None else self.free
        if (solver := cholesky_solver(self.gram, shift[free] + _ridge(np.diag(self.gram)))) is None:
            return None
        step = np.zeros(len(shift))
        step[free] = solver(self.descent[free])
        return step

    def with_descent(self, descent: Array) -> Self:
        return replace(self, descent=descent)


@dataclass(frozen=True)
class IterativeEquations:
    """Normal equations that are solved by conjugate gradients, with block Jacobi preconditioning.

    The Gram matrix is known only by its `product` with a vector and by its diagonal `blocks`.
    """

    product: Callable[[Array], Array]
    blocks: list[Array]  # stacks (count, size, size) that run along the diagonal in order
    descent: Array
    weights: Array

    def solve(self, shift: Array) -> Array | None:
        diagonal = np.concatenate([np.einsum("bii->bi", stack).ravel() for stack in self.blocks])
        shift = shift + _ridge(diagonal)
        # Each block is singular along its own scalings, which must not be amplified.
        precondition = self._block_inverse(shift + 1e-8 * diagonal)
        return conjugate_gradients(
            lambda vector: self.product(vector) + shift * vector,
            precondition,
            self.descent,
            _CG_STEPS,
            _CG_TOLERANCE,
        )

    def with_descent(self, descent: Array) -> Self:
        return replace(self, descent=descent)

    def _block_inverse(self, shift: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies by the inverse of the shifted diagonal blocks."""
        cuts = np.cumsum([stack.shape[0] * stack.shape[1] for stack in self.blocks])[:-1]
        inverses = [
            _shifted_inverses(stack, part.reshape(len(stack), -1))
            for stack, part in zip(self.blocks, np.split(shift, cuts), strict=True)
        ]
        return lambda vector: np.concatenate(
            [
                (inverse @ part.reshape(len(inverse), -1, 1)).ravel()
                for inverse, part in zip(inverses, np.split(vector, cuts), strict=True)
            ]
        )


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    steps: int,
    tolerance: float,
) -> Array:
    """Return x for which product(x) is near the target, after at most this many steps."""
    solution, residual = np.zeros_like(target), target
    direction = precondition(residual)
    squared_norm = initial = residual @ direction
    for _ in range(steps):
        if not squared_norm > tolerance**2 * initial:
            break
        image = product(direction)
        if not (curvature := direction @ image) > 0:
            break
        solution = solution + squared_norm / curvature * direction
        residual = residual - squared_norm / curvature * image
        preconditioned = precondition(residual)
        squared_norm, previous = residual @ preconditioned, squared_norm
        direction = preconditioned + squared_norm / previous * direction
    return solution


def _shifted_inverses(stack: Array, shifts: Array) -> Array:
    """Invert each symmetric matrix of a stack, after adding its row of `shifts` to its diagonal."""
    inverses = stack.copy()
    np.einsum("bii->bi", inverses)[:] += shifts
    for matrix in inverses:
        factor, failed = lapack.dpotrf(matrix.T)
        root = None if failed else lapack.dtrtri(factor, overwrite_c=True)[0]
        matrix[:] = np.linalg.pinv(matrix) if root is None else root @ root.T
    return inverses


def _ridge(diagonal: Array) -> Array:
    return _RIDGE * (np.abs(diagonal) + EPSILON * diagonal.max())
