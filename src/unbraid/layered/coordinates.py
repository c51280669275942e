"""The coordinates in which a tree is fitted: inputs from -1 to 1, and a standardised output."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, value_moments
from unbraid.functions.scales import apply_log_scales, logarithms
from unbraid.numerics.linalg import Array, min_and_max, safe_divisor
from unbraid.refine.observations import Observations


class Coordinates(NamedTuple):
    """The logarithms that `scales` names, followed by a shift and a scale for each variable."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    scales: Mapping[str, str]
    centre: Array  # (m,)
    half: Array  # (m,)
    mean: Array  # (n,)
    spread: Array  # (n,)

    @classmethod
    def of(cls, samples: Samples, scales: Mapping[str, str]) -> Self:
        """Return the coordinates that suit the samples on these scales."""
        scaled = apply_log_scales(samples, scales)
        (low, high), (mean, spread) = min_and_max(scaled.points), value_moments(scaled)
        inputs = (low + high) / 2, safe_divisor((high - low) / 2)
        return cls(samples.inputs, samples.outputs, scales, *inputs, mean, safe_divisor(spread))

    def of_points(self, U: Array) -> Array:
        """Return the user's points (N, m) in these coordinates."""
        return (logarithms(U, self.inputs, self.scales, "points") - self.centre) / self.half

    def of_samples(self, samples: Samples) -> Samples:
        """Return the user's samples in these coordinates."""
        scaled = apply_log_scales(samples, self.scales)
        J = scaled.jacobians
        return replace_fields(
            scaled,
            points=(scaled.points - self.centre) / self.half,
            values=(scaled.values - self.mean) / self.spread,
            jacobians=None if J is None else J * self.half / self.spread[:, None],
        )

    def observations(self, samples: Samples) -> list[Observations]:
        """Return the observations of each output in these coordinates."""
        data = Observations.of(self.of_samples(samples))
        return [
            data._replace(targets=data.targets[:, [j]], roots=data.roots[:, [j]])
            for j in range(len(self.outputs))
        ]

    @property
    def log_outputs(self) -> np.ndarray:
        return np.array([name in self.scales for name in self.outputs])
