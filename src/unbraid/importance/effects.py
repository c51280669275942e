"""The effect of a term: its standard deviation over the points at which the model is used."""

import numpy as np

from unbraid.importance.swaps import Swaps, columns_in, slopes_of, used_inputs
from unbraid.model.base import Decoupled
from unbraid.numerics.linalg import Array, extremes, nonzero, rms, variation

# Enough points to put effects in order, and enough pairs of them to give shares to 1% or 2%.
_POINTS, _PAIRS = 4000, 32_000
# Large models get fewer pairs, so that a summary takes no more values of branches than this.
_MOST_WORK = 1e7


class Effects:
    """The standard deviations of a model's parts at `points` (N, m), which are on its scales.

    Without points, the model's box is filled, or else that from -1 to 1.

    `inputs` is (m,), `functions` has an entry for each column of W, and `arguments` (N, r) holds
    the values of V^T u. `sizes` (n, parts) has each branch's or block's term in each output, over
    that output's own standard deviation. Terms that cancel can exceed 1.
    """

    def __init__(self, model: Decoupled, points: Array | None = None) -> None:
        inner = model.unscaled
        if points is None or not len(points):
            points = _latin_hypercube(inner)
        elif len(points) > _POINTS:
            points = np.random.default_rng(0).choice(points, _POINTS, replace=False)
        with np.errstate(all="ignore"):
            at = Swaps(inner, points.T)
            self.inputs, self.functions = variation(points), variation(at.G.T)
            terms = [variation((inner.W[:, w] @ at.G[w]).T) for _, w, _ in at.parts]
            sizes = np.reshape(terms, (-1, len(inner.W))) / nonzero(variation(at.values.T))
        self.model, self.parts, self.arguments = model, at.parts, at.X.T
        self.sizes = np.nan_to_num(sizes * ~at.constant).T

    @property
    def order(self) -> list[int]:
        """The branches or blocks, by the largest effect that each has on any output."""
        return descending(self.sizes.max(axis=0))


def descending(sizes: Array) -> list[int]:
    """Indices from the largest size down. Those that differ only by rounding keep their order."""
    return np.argsort([-float(f"{size:.6g}") for size in sizes], kind="stable").tolist()


def _latin_hypercube(model: Decoupled) -> Array:
    """(N, m). Inputs of equal range have equal spreads, so that chance does not order them."""
    low, high = (-1, 1) if model.bounds is None else model.bounds
    grid = np.tile(np.linspace(0, 1, _POINTS)[:, None], len(model.V))
    return low + (high - low) * np.random.default_rng(0).permuted(grid, axis=0)


def permutation_importance(model: Decoupled, points: Array) -> Array:
    """(n, m): half the mean square change in an output, over its variance, if an input is shuffled.

    For independent inputs this is the total Sobol index. Unlike that on a box, it keeps the input's
    own distribution and leaves the others as they were sampled. A shuffle of correlated inputs can
    still reach points where the model is wild, so outputs are kept within their range at `points`,
    which are on the model's scales.
    """
    rng, shares = np.random.default_rng(0), np.zeros((len(model.W), len(model.V)))
    work = int(np.count_nonzero(slopes_of(model))) + shares.size
    count = int(np.clip(_MOST_WORK / max(work, 1), _POINTS / 10, _PAIRS))
    own, other = (rng.permutation(np.resize(rng.permutation(len(points)), count)) for _ in "ab")
    at, used = Swaps(model, np.ascontiguousarray(points[own].T)), used_inputs(model)
    spread, (low, high) = nonzero(variation(at.values.T)), extremes(at.values.T)
    for inputs in columns_in(model).values():
        if used[inputs].any():
            changes = at.changes(inputs, points[np.ix_(other, inputs)].T).T
            changes = np.clip(changes, low - at.values.T, high - at.values.T)
            # A shuffle may leave the domain of a logarithm.
            changes = changes[~np.isnan(changes).any(axis=1)]
            shares[:, inputs] = ((rms(changes) / spread) ** 2 / 2 * ~at.constant)[:, None]
    return np.minimum(shares, 1)
