"""What a search needs to know of a kind of dynamic model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.records import Record
from unbraid.search.budget import Budget

# An order that lowers the error by this share is clearly needed.
STEEP_GAIN = 0.2


class Method(NamedTuple):
    """How one search fits its models."""

    noise_model: bool = False  # whether it minimises prediction errors, and not a free run's
    feedthrough: bool | None = None  # whether inputs act at once; None leaves that to the data


class Structure(Protocol):
    """How a model remembers the past: by lags or by states. Its order is their number."""

    @property
    def records(self) -> tuple[Record, ...]:
        """Return the records that the model is fitted to."""

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        """Yield for each order, from the lowest, the linear models from which to start."""

    def recondition(self, fit: FreeRun) -> FreeRun:
        """Return the same model in coordinates that suit a descent."""

    def higher_orders(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        """Yield starts of a higher order, whose runs equal those of the fit."""

    def lower_orders(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield starts of a lower order that approximate the fit."""

    def other_dead_times(self, fit: FreeRun, size: int) -> Iterator[FreeRun]:
        """Yield starts with a dead time moved by `size` samples, unless the orders cover that."""

    def without_feedthrough(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield starts in which no input acts at once, if the fit has that and may lose it."""


@dataclass(frozen=True)
class GivenStructure:
    """The structure of a coupled model, which stays as it is."""

    records: tuple[Record, ...]
    linear_fit: Callable[[Budget], FreeRun]

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        yield [self.linear_fit(budget)]

    def recondition(self, fit: FreeRun) -> FreeRun:
        return fit

    def higher_orders(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        yield from ()

    def lower_orders(self, fit: FreeRun) -> Iterator[FreeRun]:
        yield from ()

    def other_dead_times(self, fit: FreeRun, size: int) -> Iterator[FreeRun]:
        yield from ()

    without_feedthrough = lower_orders
