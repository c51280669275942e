"""What a search needs to know of a kind of dynamic model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.search.budget import Budget

# An order that lowers the error by this share is clearly needed.
STEEP_GAIN = 0.2


class Structure(Protocol):
    """How a model remembers the past: by lags or by states. Its order is their number."""

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        """Yield for each order, from the lowest, the linear models from which to start."""

    def recondition(self, fit: FreeRun) -> FreeRun:
        """Return the same model in coordinates that suit a descent."""

    def higher_orders(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        """Yield starts of a higher order, whose runs equal those of the fit."""

    def lower_orders(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Yield starts of a lower order that approximate the fit."""


@dataclass(frozen=True)
class GivenStructure:
    """The structure of a coupled model, which stays as it is."""

    linear_fit: Callable[[Budget], FreeRun]

    def linear_starts(self, budget: Budget) -> Iterator[list[FreeRun]]:
        yield [self.linear_fit(budget)]

    def recondition(self, fit: FreeRun) -> FreeRun:
        return fit

    def higher_orders(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        yield from ()

    def lower_orders(self, fit: FreeRun) -> Iterator[FreeRun]:
        yield from ()
