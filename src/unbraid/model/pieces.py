"""Any branch as polynomial pieces: the one form that exported and compiled code evaluates."""

from typing import NamedTuple

import numpy as np

from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch, piece_powers
from unbraid.numerics.linalg import Array


class Pieces(NamedTuple):
    """g is row p of `powers`, a polynomial in t, where (x - origin) / width + shift = p + t.

    A polynomial is one piece, of width 1. A spline's first and last pieces are its straight tails,
    and its shift is 1. Past the ends, p stays and t goes on. Of a named branch this is only the
    line d x, to which its term must be added.
    """

    origin: float
    width: float
    powers: Array  # (pieces, degree + 1), from the constant upward

    @property
    def shift(self) -> int:
        return int(len(self.powers) > 1)


def pieces_of(branch: Branch) -> Pieces:
    if isinstance(branch, SplineBranch):
        width = (branch.high - branch.low) / branch.pieces
        return Pieces(branch.low, width, piece_powers(branch.coefficients).T)
    if isinstance(branch, NamedBranch):
        return Pieces(0.0, 1.0, np.array([[0.0, branch.coefficients[3]]]))
    return Pieces(branch.centre, 1.0, branch.coefficients[None])
