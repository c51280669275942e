"""The effect of a term: its standard deviation over the points at which the model is used."""

import numpy as np

from unbraid.importance.swaps import (
    Swaps,
    input_directions,
    inputs_by_column,
    swaps_of,
    used_inputs,
)
from unbraid.model.base import Decoupled, StaticModel
from unbraid.numerics.linalg import Array, column_std, min_and_max, rms, safe_divisor

# Enough points to put effects in order, and enough pairs of them to give shares to 1% or 2%.
_POINTS, _PAIRS = 4000, 32_000
# Large models get fewer pairs, so that a summary evaluates branches at most this many times.
_MOST_WORK = 1e7


class Effects:
    """The standard deviations of a model's parts at `points` (N, m), given on the model's scales.

    Without points, a Latin hypercube fills the model's bounds, or else the box from -1 to 1.

    `inputs` (m,) holds the standard deviation of each input, and `functions` that of the function
    that each column of W multiplies. `arguments` (N, r) holds the values of V^T u. `sizes` (n,
    parts) holds the standard deviation of each branch's or block's term in each output, divided by
    that of the output. It can exceed 1 where terms cancel.
    """

    def __init__(self, model: Decoupled, points: Array | None = None) -> None:
        inner = model.unscaled
        if points is None or not len(points):
            points = _latin_hypercube(inner)
        elif len(points) > _POINTS:
            points = np.random.default_rng(0).choice(points, _POINTS, replace=False)
        with np.errstate(all="ignore"):
            evaluated = Swaps(inner, points.T)
            self.inputs, self.functions = column_std(points), column_std(evaluated.G.T)
            terms = [column_std((inner.W[:, w] @ evaluated.G[w]).T) for _, w, _ in evaluated.parts]
            sizes = np.reshape(terms, (-1, len(inner.W))) / safe_divisor(
                column_std(evaluated.values.T)
            )
        self.model, self.parts, self.arguments = model, evaluated.parts, evaluated.X.T
        self.sizes = np.nan_to_num(sizes * ~evaluated.constant).T

    @property
    def order(self) -> list[int]:
        """Return the indices of the branches or blocks, by falling largest effect on any output."""
        return descending_order(self.sizes.max(axis=0))


def descending_order(sizes: Array) -> list[int]:
    """Return the indices that sort `sizes` downward. Sizes equal to six digits keep their order."""
    return np.argsort([-float(f"{size:.6g}") for size in sizes], kind="stable").tolist()


def _latin_hypercube(model: Decoupled) -> Array:
    """Return a Latin hypercube (N, m) in the model's bounds, or from -1 to 1 if it has none.

    All inputs use one grid, so that equal ranges give equal spreads and chance does not order them.
    """
    low, high = (-1, 1) if model.bounds is None else model.bounds
    grid = np.tile(np.linspace(0, 1, _POINTS)[:, None], len(model.V))
    return low + (high - low) * np.random.default_rng(0).permuted(grid, axis=0)


def permutation_importance(model: StaticModel, points: Array) -> Array:
    """Return the importance (n, m) of each input to each output, measured by shuffling the input.

    It is half the mean square change in the output, divided by the output's variance, which for
    independent inputs is the total Sobol index. Unlike an index on a box, it keeps the input's own
    distribution and leaves the other inputs as they were sampled. A shuffle of correlated inputs
    can still reach points where the model extrapolates badly, so outputs are clipped to their range
    at `points`. The points are on the model's scales.
    """
    rng, shares = np.random.default_rng(0), np.zeros((len(model.outputs), len(model.inputs)))
    work = int(np.count_nonzero(input_directions(model))) + shares.size
    count = int(np.clip(_MOST_WORK / max(work, 1), _POINTS / 10, _PAIRS))
    rows, other = (rng.permutation(np.resize(rng.permutation(len(points)), count)) for _ in "ab")
    evaluated, used = swaps_of(model, np.ascontiguousarray(points[rows].T)), used_inputs(model)
    spread = safe_divisor(column_std(evaluated.values.T))
    low, high = min_and_max(evaluated.values.T)
    for inputs in inputs_by_column(model).values():
        if used[inputs].any():
            changes = evaluated.changes(inputs, points[np.ix_(other, inputs)].T).T
            changes = np.clip(changes, low - evaluated.values.T, high - evaluated.values.T)
            # A shuffle may leave the domain of a logarithm.
            changes = changes[~np.isnan(changes).any(axis=1)]
            shares[:, inputs] = ((rms(changes) / spread) ** 2 / 2 * ~evaluated.constant)[:, None]
    return np.minimum(shares, 1)
