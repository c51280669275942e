"""Normal equations with unknowns that all records share, and a first state for each record.

    [ gram     cross_1^T  cross_2^T ]
    [ cross_1  own_1                ]
    [ cross_2             own_2     ]

The states are eliminated by the Schur complement, so the work is linear in the number of records.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from unbraid.numerics.linalg import Array
from unbraid.numerics.optimiser import DenseEquations

# This share of the diagonal is added to it where there is no other damping.
RIDGE = 1e-9


@dataclass(frozen=True)
class ArrowEquations:
    """Normal equations of arrowhead form, in P shared unknowns and K for each record."""

    gram: Array  # (P, P)
    cross: Array  # (records, K, P)
    own: Array  # (records, K, K)
    descent: Array  # (P + records K,)
    weights: Array  # like `descent`: the scale of each unknown's damping

    def solve(self, shift: Array) -> Array | None:
        """Return the step with `shift` added to the diagonal, or None if that is singular."""
        with np.errstate(all="ignore"):
            if (eliminated := self._eliminate_states(shift)) is None:
                return None
            shared, solved = eliminated
            size, sizes = len(self.gram), np.sqrt(self.weights[: len(self.gram)])
            step = shared.solve(shift[:size] / self.weights[:size]) if size else sizes
            if step is None:
                return None
            step = step / sizes
            return np.r_[step, (solved[:, :, -1] - solved[:, :, :-1] @ step).ravel()]

    def shared(self) -> DenseEquations | None:
        """Return the equations of the shared unknowns alone, scaled to damping weights of 1."""
        with np.errstate(all="ignore"):
            eliminated = self._eliminate_states(RIDGE * self.weights)
        return eliminated and eliminated[0]

    def _eliminate_states(self, shift: Array) -> tuple[DenseEquations, Array] | None:
        """Return the scaled Schur complement, and own^-1 [cross, descent]; None if singular."""
        size, (records, K, _) = len(self.gram), self.own.shape
        floor = RIDGE**1.5 * np.einsum("rkk->rk", self.own)
        own = self.own + (shift[size:].reshape(records, K) + floor)[:, :, None] * np.eye(K)
        sides = np.concatenate([self.cross, self.descent[size:].reshape(records, K, 1)], axis=2)
        try:
            solved = np.linalg.solve(own, sides)
        except np.linalg.LinAlgError:
            return None
        taken = self.cross.reshape(records * K, size).T @ solved.reshape(records * K, size + 1)
        sizes = np.sqrt(self.weights[:size])
        gram = (self.gram - taken[:, :-1]) / sizes / sizes[:, None]
        descent = (self.descent[:size] - taken[:, -1]) / sizes
        return DenseEquations(gram, descent, np.ones(size)), solved

    def restricted(self, forbidden: Array) -> Self:
        """Return equations whose steps are orthogonal to the orthonormal columns of `forbidden`.

        The damping must be the same for all the unknowns that one column involves.
        """
        P = len(self.gram)
        projector = np.eye(P) - forbidden @ forbidden.T
        gram = (
            projector @ self.gram @ projector + (forbidden * self.weights[:P, None]) @ forbidden.T
        )
        descent = np.r_[projector @ self.descent[:P], self.descent[P:]]
        return replace(self, gram=gram, cross=self.cross @ projector, descent=descent)

    def with_descent(self, descent: Array) -> Self:
        """Return the equations with another right-hand side."""
        return replace(self, descent=descent)
