"""Hands a linearised model to SciPy, in discrete or in continuous time."""

from typing import TYPE_CHECKING

import numpy as np

from unbraid.dynamics.analysis.continuous import continuous_matrices
from unbraid.dynamics.analysis.linear import realisation
from unbraid.dynamics.loop import Loop
from unbraid.errors import InputError
from unbraid.numerics.linalg import Array

if TYPE_CHECKING:
    import scipy.signal


def linear_system(
    loop: Loop, J: Array, inputs: int, dt: float | None, *, continuous: bool = False
) -> "scipy.signal.StateSpace":
    """Return the SciPy system for the Jacobian J, in discrete or in continuous time."""
    # Imported here because it is slow to load.
    from scipy.signal import StateSpace

    if not np.isfinite(J).all():
        raise InputError("the model has no finite slope at this point, so it has no linearisation")
    if continuous:
        return StateSpace(*continuous_matrices(loop, J, inputs, dt or 1.0))
    return StateSpace(*realisation(loop, J, inputs), dt=dt or 1.0)
