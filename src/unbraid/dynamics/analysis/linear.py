"""The linearisation of a fed-back function, as the matrices of a state-space model."""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.loop import Loop
from unbraid.dynamics.state import state_entries
from unbraid.numerics.linalg import Array


class Matrices(NamedTuple):
    """The matrices of x(t+1) = A x + B u and y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array


def realisation(loop: Loop, J: Array, inputs: int) -> Matrices:
    """Return A, B, C and D for the Jacobian J. The state is each signal's past, newest first."""
    past = state_entries(loop)
    known = [*past, *((loop.width + k, 0) for k in range(inputs))]
    rows = dict(zip(known, np.eye(len(known)), strict=True))
    values = J @ np.array([rows[tap] for tap in loop.taps])
    rows |= {(k, 0): row for k, row in enumerate(values)}
    steps = np.array([rows[k, lag - 1] for k, lag in past]).reshape(len(past), len(known))
    n, seen = len(past), values[loop.observed]
    return Matrices(steps[:, :n], steps[:, n:], seen[:, :n], seen[:, n:])


def poles_of(loop: Loop, J: Array) -> np.ndarray:
    """Return the poles for the Jacobian J, slowest first, without those of the inputs' delays."""
    fed = loop.wires[0] < loop.width
    if not fed.any():
        return np.zeros(0, complex)
    inner = Loop(tuple(tap for tap in loop.taps if tap[0] < loop.width), loop.width)
    poles = np.linalg.eigvals(realisation(inner, J[:, fed], 0).A).astype(complex)
    return poles[np.argsort(-np.abs(poles), kind="stable")]
