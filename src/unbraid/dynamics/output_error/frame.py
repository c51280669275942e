"""The coordinates in which a dynamic fit takes its steps.

The model stays in the user's units, but steps are taken in whitened arguments, since lagged
signals are nearly collinear.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error.task import Task
from unbraid.numerics.linalg import Array, column_space, mean_and_std, rms, safe_divisor
from unbraid.search.budget import Budget

# No step goes along a direction in which the arguments vary less than this, relatively.
_FLAT = 1e-7


class Frame(NamedTuple):
    """Coordinates for steps, in which the whitened arguments are (z - mean) @ whitening.

    A step of the affine part is any (n, 1 + k) coefficients of a one and those arguments, in units
    of `scales`. If there are `directions` (n, 1 + k, a), it is a combination of them.
    """

    mean: Array
    whitening: Array
    scales: Array  # of the function's outputs
    directions: Array | None = None

    def whiten(self, arguments: Array) -> Array:
        return (arguments - self.mean) @ self.whitening


def frame_of(arguments: Array, values: Array, *, centred: bool = True) -> Frame:
    """Return the frame that whitens these arguments (N, m) and scales these values (N, n)."""
    mean = mean_and_std(arguments)[0]
    mean = mean if centred else 0 * mean
    sizes = safe_divisor(rms(arguments - mean))
    axes, spreads = column_space(((arguments - mean) / sizes).T / np.sqrt(len(arguments)))
    kept = spreads > _FLAT * spreads[0]
    scales = safe_divisor(mean_and_std(values)[1])
    return Frame(mean, axes[:, kept] / spreads[kept] / sizes[:, None], scales)


def blank_frame(task: Task, state_scales: Array) -> Frame:
    """Return a frame that leaves the arguments as they are, for a run that is yet to be made."""
    size, spread = len(task.loop.taps), task.spread
    scales = np.r_[state_scales, spread, spread[: task.loop.disturbances]]
    return Frame(np.zeros(size), np.eye(size), scales)


@dataclass(frozen=True)
class RunSetting:
    """What stays fixed during a descent: the records, the coordinates and the budget."""

    task: Task
    frame: Frame
    budget: Budget
    keep_linear: bool = False  # whether the value and the slope at 0 stay as they are
