"""Independent inputs, by default uniform on a box, drawn from a scrambled Sobol sequence."""

from collections.abc import Iterator, Mapping

import numpy as np

from unbraid.importance.marginals import Quantiles
from unbraid.importance.swaps import input_directions, inputs_by_column, used_inputs
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array, unit_columns

BATCH = 4096


class Box:
    """The box of inputs from `low` to `high`, in the user's units, from which points are drawn.

    The columns in `marginals` follow those distributions instead, whose widths the box then gives.
    A category's levels are otherwise equally likely. `columns` lists the input indices of each of
    the user's columns that varies and that the model uses. The most influential come first, since
    the early dimensions of a Sobol sequence are the most evenly spread.
    """

    def __init__(
        self,
        model: StaticModel,
        low: Array,
        high: Array,
        marginals: Mapping[str, Quantiles] | None = None,
    ) -> None:
        self.model, self.low, self.high = model, low, high
        self.indicators = np.zeros(len(low), dtype=bool)
        varying, columns = low < high, inputs_by_column(model)
        for name, levels in model.categories.items():
            self.indicators[columns[name]], varying[columns[name]] = True, len(levels) > 1
        self._quantiles = {int(columns[name][0]): q for name, q in (marginals or {}).items()}
        # The range that stands for a skewed distribution may reach below 0.
        is_below = model.log_masks.inputs & (low <= 0)
        ends = self._to_model_scales(np.column_stack([np.where(is_below, high / 2, low), high]))
        # Inputs that are not drawn stay at `low`, but the indicator of a lone level is always 1.
        self._fixed = np.where(self.indicators, ~varying, ends[:, 0])
        widths = np.where(self.indicators, 1, np.ptp(ends, axis=1))
        weights = np.sum(unit_columns(input_directions(model) * widths[:, None]) ** 2, axis=1)
        active = varying & used_inputs(model)
        self.columns = sorted(
            (inputs for inputs in columns.values() if active[inputs].any()),
            key=lambda inputs: -weights[inputs].sum(),
        )

    @property
    def half_widths(self) -> Array:
        """Return half of each input's range (m,), or 0 for the indicator of a category."""
        return (self.high - self.low) / 2 * ~self.indicators

    def _to_model_scales(self, U: Array) -> Array:
        """Return the points U (m, N), with logarithms taken of the inputs on a log scale."""
        return np.log(U, np.array(U), where=self.model.log_masks.inputs[:, None])

    def batches(self, copies: int) -> Iterator[Array]:
        """Yield, without end, arrays (m, copies * BATCH) of points on the model's scales.

        Each array holds `copies` independent sets of points, side by side.
        """
        # Imported here because it is slow to load, and most programs never need it.
        from scipy.stats.qmc import Sobol

        count = copies * len(self.columns)
        sequence, rng = Sobol(min(count, Sobol.MAXDIM), seed=0), np.random.default_rng(0)
        while True:
            unit = np.vstack([sequence.random(BATCH).T, rng.random((count - sequence.d, BATCH))])
            Z = np.repeat(self._fixed[:, None], copies * BATCH, axis=1)
            for inputs, t in zip(self.columns, unit.reshape(-1, copies * BATCH), strict=True):
                quantiles = self._quantiles.get(k := inputs[0])
                if self.indicators[k]:
                    drawn = quantiles(t) if quantiles else np.floor(t * (len(inputs) + 1))
                    Z[inputs] = drawn == np.arange(1, len(inputs) + 1)[:, None]
                else:
                    width = self.high[k] - self.low[k]
                    u = quantiles(t) if quantiles else self.low[k] + t * width
                    Z[k] = np.log(u) if self.model.log_masks.inputs[k] else u
            yield Z
