"""The linear fit as a model of branches, for a search that stops before it has a better one."""

import numpy as np

from unbraid.functions.samples import Samples, normalised_weights, point_moments
from unbraid.model.model import Model
from unbraid.numerics.linalg import safe_divisor, thin_svd


def linear_model(samples: Samples, most: int | None) -> Model:
    """Return the least-squares plane, or its best part of rank `most`, as straight branches."""
    weights, scale = (
        normalised_weights(samples).mean(axis=1),
        safe_divisor(point_moments(samples)[1]),
    )
    mean, level = weights @ samples.points, weights @ samples.values
    Z = (samples.points - mean) / scale
    variances, axes = np.linalg.eigh(Z.T * weights @ Z)
    # The ridge keeps a table of about as many rows as inputs from being fitted exactly.
    whitening = axes / np.sqrt(np.maximum(variances, 0) + min(Z.shape[1] / len(Z), 1) ** 4 + 1e-12)
    left, sizes, right = thin_svd((Z @ whitening).T * weights @ samples.values)
    rank = min(int(np.count_nonzero(sizes > 1e-12 * sizes.max(initial=0))), most or len(sizes))
    V, W = whitening @ left[:, :rank] / scale[:, None], right[:rank].T * sizes[:rank]
    offset = level - W @ (mean @ V)
    return Model(
        V, W, [[0, 1]] * rank, offset=offset, inputs=samples.inputs, outputs=samples.outputs
    )
