"""The layout of a dynamic model's state, which users, exports and linearisations all share.

The state is the past of each signal in turn, newest first: the function's outputs that are fed
back, then the delayed inputs, and last the disturbances of any noise model.
"""

import numpy as np

from unbraid.dynamics.loop import Loop, lagged
from unbraid.numerics.linalg import Array, IntArray


def state_entries(loop: Loop) -> list[tuple[int, int]]:
    """Return the channel and the lag of each entry of the state."""
    depths = loop.depths(int(loop.wires[0].max(initial=-1)) + 1)
    entries = [(k, lag) for k, depth in enumerate(depths) for lag in range(1, depth + 1)]
    return sorted(entries, key=lambda entry: loop.plant.width <= entry[0] < loop.width)


def state_wires(loop: Loop) -> tuple[IntArray, IntArray]:
    """Return the channels and the lags of the state's entries, as two arrays."""
    return Loop(tuple(state_entries(loop)), loop.width).wires


def read_state(loop: Loop, Z: Array, row: int) -> Array:
    """Return the state from which a run computes this row of its signal table."""
    return lagged(Z, np.array([row]), state_wires(loop))[0]


def write_state(loop: Loop, Z: Array, state: Array) -> None:
    """Write a state, or its first entries, into the rows of a signal table before sample 0."""
    channels, lags = (wire[: len(state)] for wire in state_wires(loop))
    Z[loop.memory - lags, channels] = state
