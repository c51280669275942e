"""The linear fit, which replaces a model that held-out points show to be worse.

With few rows for each input, a search can find shapes in the noise that the evidence believes.
"""

import numpy as np

from unbraid.functions.samples import Samples, normalised_weights
from unbraid.functions.scales import exponentials
from unbraid.numerics.linalg import Array, column_std, safe_divisor
from unbraid.problem.baseline import regression_error
from unbraid.problem.definition import Problem
from unbraid.static.setup import Setup
from unbraid.varpro.descent import descend
from unbraid.varpro.fit import Fit


def predict_with_plane(samples: Samples, points: Array) -> Array:
    """Return the values at `points` of the least-squares plane through the samples."""
    U, roots = samples.points, np.sqrt(normalised_weights(samples).min(axis=1, keepdims=True))
    mean, spread = U.mean(axis=0), safe_divisor(column_std(U))
    known, asked = (np.c_[np.ones(len(X)), (X - mean) / spread] for X in (U, points))
    return asked @ np.linalg.lstsq(known * roots, samples.values * roots, rcond=1e-9)[0]


def cross_validated_error(problem: Problem) -> Array:
    """Return the plane's leave-one-group-out error (n,), in the user's units."""
    samples = problem.all_samples
    logs = np.array(samples.log_outputs) if samples.log_outputs else None
    values = samples.values if logs is None else exponentials(samples.values, logs)
    error = regression_error(samples.points, samples.values, values, samples, logs=logs)
    return np.where(np.ptp(values, axis=0) > 0, error, 0.0)


def fit_plane(setup: Setup) -> Fit:
    """Return the plane as the linear term, or else as straight branches within the rank's limit."""
    if setup.request.linear:
        return setup.affine()
    V, _, W = np.linalg.svd(np.linalg.lstsq(setup.data.U, setup.data.Y, rcond=1e-9)[0], False)
    max_rank = setup.request.most
    return descend(Fit(setup.objective(1), V[:, :max_rank], W.T[:, :max_rank]))
