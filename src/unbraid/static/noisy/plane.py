"""The linear fit, which replaces a model that held-out points show to be worse.

With few rows for each input, a search can find shapes in the noise that the evidence believes.
"""

import numpy as np

from unbraid.functions.samples import Samples, shares
from unbraid.numerics.linalg import Array, nonzero, variation
from unbraid.static.setup import Setup
from unbraid.varpro.descent import NEARLY, descend
from unbraid.varpro.fit import Fit

# The factor in error that is worth the loss of a model's zeros.
_WORSE = 1.05


def predictions(samples: Samples, points: Array) -> Array:
    """The values at `points` of the least-squares plane through the samples."""
    U, roots = samples.points, np.sqrt(shares(samples).min(axis=1, keepdims=True))
    mean, spread = U.mean(axis=0), nonzero(variation(U))
    known, asked = (np.c_[np.ones(len(X)), (X - mean) / spread] for X in (U, points))
    return asked @ np.linalg.lstsq(known * roots, samples.values * roots, rcond=1e-9)[0]


def is_better(own: Array, others: Array, rival: Fit) -> bool:
    """Whether the plane's misses (K, n) are less than the others, which are those of `rival`.

    They must be less beyond one standard error, unless the plane is the smaller model and leaves
    little. One that leaves much may only seem better because outliers have bent its rival.
    """
    gains = np.sum(others**2 - own**2, axis=1)
    smaller = rival.effective_parameters > rival.objective.m * rival.objective.n + 1
    if smaller and np.mean(own**2) < NEARLY**2:
        return bool(gains.mean() > 0)
    clear = gains.mean() > gains.std() / np.sqrt(len(gains))
    return bool(clear and np.sum(others**2) > _WORSE**2 * np.sum(own**2))


def fitted(setup: Setup) -> Fit:
    """The plane as straight branches, or as the linear term if the model has one."""
    if setup.request.linear:
        return setup.affine()
    V, _, W = np.linalg.svd(np.linalg.lstsq(setup.data.U, setup.data.Y, rcond=1e-9)[0], False)
    most = setup.request.most
    return descend(Fit(setup.objective(1), V[:, :most], W.T[:, :most]))
