"""The CP decomposition T = sum over i of a_i o b_i o c_i: an algebraic start, then Gauss-Newton."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from unbraid.numerics import optimiser
from unbraid.numerics.linalg import (
    ACCUMULATED_ROUNDING,
    Array,
    column_norms,
    khatri_rao,
    safe_divisor,
    unfold,
    unit_columns,
)
from unbraid.tensor.algebraic import EXACT_CPD, Factors, Subspaces

_RANDOM_STARTS = 6
_STEPS = 200
_PROGRESS = 1e-3
# Larger tensors are polished in double precision, since long doubles cannot use BLAS.
_MAX_SIZE_IN_LONG_FLOATS = 20_000


class Decomposer:
    """Computes CP decompositions of one tensor, at as many ranks as are asked for.

    `watch` is called with the rank and the error at each step.
    """

    def __init__(self, T: Array, watch: Callable[[int, float], None] = lambda *_: None) -> None:
        self.watch = watch
        self.norm = float(safe_divisor(column_norms(T.ravel())))
        # Scaled by a power of two, which rounds nothing.
        self.unit = 2.0 ** np.round(np.log2(self.norm))
        self.T = T / self.unit
        self.subspaces = Subspaces(T / self.norm, ACCUMULATED_ROUNDING)

    def __call__(self, rank: int, rng: np.random.Generator) -> tuple[Factors, float]:
        """Return the best factors found and their relative error. A and B have unit columns."""
        T = self.subspaces.T
        core, bases = self.subspaces.core(max(T.shape))
        if core.size == 0 or rank == 0:
            A, B, C = (np.zeros((size, rank)) for size in T.shape)
            return (A, B, C), float(np.linalg.norm(T))

        def proceed(point: _CpdFit) -> bool:
            self.watch(rank, point.error)
            return True

        fits = []
        for start in self._starts(bases, rank, rng):
            point = _CpdFit(core, start)
            fits.append(
                optimiser.minimise(point, steps=_STEPS, progress=_PROGRESS, proceed=proceed)
            )
            if fits[-1].error <= EXACT_CPD:
                break
        best = min(fits, key=lambda fit: fit.error)
        A, B, C = (basis @ F for basis, F in zip(bases, best.factors, strict=True))
        return self._polish([A, B, C * (self.norm / self.unit)])

    def _polish(self, factors: list[Array]) -> tuple[Factors, float]:
        """Take a few steps on the full tensor, to regain the digit that its compression cost.

        Return the factors and their relative error. Where the platform has a long double, the
        factors come out right to their last bits.
        """
        precision = np.longdouble if self.T.size <= _MAX_SIZE_IN_LONG_FLOATS else np.float64
        start = _CpdFit(self.T, [F.astype(precision) for F in factors])
        end = optimiser.minimise(start, steps=3, progress=_PROGRESS, goal=0.0)
        A, B, C = end.factors
        C = C * (np.linalg.norm(A, axis=0) * np.linalg.norm(B, axis=0) * self.unit)
        A, B, C = (F.astype(float) for F in (unit_columns(A), unit_columns(B), C))
        error = _CpdFit(self.T, [A, B, C / self.unit]).error * self.unit / self.norm
        return (A, B, C), float(error)

    def _starts(
        self, bases: list[Array], rank: int, rng: np.random.Generator
    ) -> Iterator[list[Array]]:
        """Yield starting factors for the core: the algebraic ones, if any, and then random ones."""
        algebraic = self.subspaces.decompose(rank, rng)
        if algebraic is not None:
            yield [basis.T @ F for basis, F in zip(bases, algebraic, strict=True)]
        for _ in range(_RANDOM_STARTS):
            drawn = [unit_columns(rng.standard_normal((basis.shape[1], rank))) for basis in bases]
            yield [F / rank ** (1 / 6) for F in drawn]


class _CpdFit:
    """CP factors as a point of the optimiser. The unknowns are their rows, factor by factor."""

    def __init__(self, T: Array, factors: Sequence[Array]) -> None:
        norms = [safe_divisor(np.linalg.norm(F, axis=0)) for F in factors]
        shared = np.cbrt(np.prod(norms, axis=0))
        self.T = T
        # Powers of two balance the factors without rounding them.
        scales = [2.0 ** np.round(np.log2(shared / norm)) for norm in norms[:2]]
        scales.append(1 / (scales[0] * scales[1]))
        self.factors = [F * scale for F, scale in zip(factors, scales, strict=True)]
        A, B, C = self.factors
        self.residual = T - (A @ khatri_rao(B, C).T).reshape(T.shape)
        self.error = float(np.linalg.norm(self.residual))

    def moved(self, step: Array) -> "_CpdFit":
        return _CpdFit(
            self.T, [F + d for F, d in zip(self.factors, self._split(step), strict=True)]
        )

    def normal_equations(self) -> optimiser.NormalEquations:
        others = [[F for q, F in enumerate(self.factors) if q != p] for p in range(3)]
        descent = np.concatenate(
            [(unfold(self.residual, p) @ khatri_rao(*others[p])).ravel() for p in range(3)]
        )
        descent = descent.astype(float)
        weights = np.ones_like(descent)
        if len(descent) <= optimiser.DENSE_LIMIT:
            gram = np.block([[self._block(p, q) for q in range(3)] for p in range(3)])
            return optimiser.DenseEquations(gram.astype(float), descent, weights)
        blocks = [np.tile(self._coupling[p][p], (len(F), 1, 1)) for p, F in enumerate(self.factors)]
        return optimiser.IterativeEquations(self._product, blocks, descent, weights)

    @cached_property
    def _coupling(self) -> list[list[Array]]:
        """Return, at [p][q], the elementwise product of the Gram matrices of the other modes."""
        grams = [(F.T @ F).astype(float) for F in self.factors]
        return [
            [np.prod([grams[k] for k in range(3) if k not in (p, q)], axis=0) for q in range(3)]
            for p in range(3)
        ]

    def _block(self, p: int, q: int) -> Array:
        """Return the block of J^T J that couples factors p and q."""
        F, G, coupling = self.factors[p], self.factors[q], self._coupling[p][q]
        if p == q:
            return np.kron(np.eye(len(F)), coupling)
        return np.einsum("aj,bi,ij->aibj", F, G, coupling).reshape(F.size, G.size)

    def _product(self, vector: Array) -> Array:
        """Return J^T J times `vector`, without forming the matrix."""
        steps = self._split(vector)
        overlaps = [d.T @ F for d, F in zip(steps, self.factors, strict=True)]
        images = [
            steps[p] @ self._coupling[p][p]
            + F @ sum(self._coupling[p][q] * overlaps[q] for q in range(3) if q != p)
            for p, F in enumerate(self.factors)
        ]
        return np.concatenate([image.ravel() for image in images]).astype(float)

    def _split(self, vector: Array) -> list[Array]:
        """Split a vector of unknowns into three arrays that are shaped like the factors."""
        rows = vector.reshape(-1, self.factors[0].shape[1])
        return np.split(rows, np.cumsum(self.T.shape)[:-1])
