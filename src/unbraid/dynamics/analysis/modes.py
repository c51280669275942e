"""Describes the linear part of a model as engineers do: by time constants, damping and gains."""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.loop import Loop
from unbraid.numerics.linalg import Array

# Rounding moves a double pole by 1e-8. One this near the unit circle is taken to lie on it.
_ON_CIRCLE = 1e-6


class Mode(NamedTuple):
    """A real pole or a pair of poles, in the units of the sample time."""

    pole: complex
    time_constant: float
    frequency: float  # of the oscillation, in cycles per unit of time
    natural_frequency: float  # that which it would have without damping
    damping: float


def is_integrator(poles: np.ndarray) -> np.ndarray:
    """Return a mask of the poles that are 1, but for rounding."""
    return np.abs(poles - 1) <= _ON_CIRCLE


def is_unstable(poles: np.ndarray) -> np.ndarray:
    """Return a mask of the poles that lie outside the unit circle by more than rounding."""
    return np.abs(poles) > 1 + _ON_CIRCLE


def time_constants_of(poles: np.ndarray, dt: float | None) -> Array:
    """Return -dt / log|pole|, which is infinite on the unit circle and negative outside it."""
    with np.errstate(divide="ignore"):
        decays = -np.log(np.abs(poles))
        return (dt or 1) / np.where(np.abs(decays) > _ON_CIRCLE, decays, 0)


def modes_of(poles: np.ndarray, dt: float | None) -> list[Mode]:
    """Return a mode for each real pole and each pair, in the order of the poles."""
    # A double real pole may come out as a pair, by rounding.
    poles = np.where(np.abs(poles.imag) > _ON_CIRCLE, poles, poles.real)
    poles = poles[poles.imag >= 0]
    constants = time_constants_of(poles, dt)
    turns = np.where(poles == 0, 0, np.abs(np.angle(poles))) / (dt or 1)
    with np.errstate(divide="ignore"):
        rates = 1 / constants
    natural = np.hypot(rates, turns)
    damping = np.where(rates == 0, 0, np.cos(np.arctan2(turns, rates)))
    columns = poles, constants, turns / (2 * np.pi), natural / (2 * np.pi), damping
    return [Mode(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def steady_state_gains(loop: Loop, J: Array, inputs: int) -> Array:
    """Return the gains (outputs, inputs) for the Jacobian J of a loop without integrators."""
    n = loop.width
    slopes = J @ np.eye(n + inputs)[loop.wires[0]]
    return np.linalg.solve(np.eye(n) - slopes[:, :n], slopes[:, n:])[loop.observed]
