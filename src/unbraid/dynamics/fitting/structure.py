"""What a search needs to know of a kind of dynamic model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.search.budget import Budget

# An order that lowers the error by this share is clearly needed.
STEEP = 0.2


class Structure(Protocol):
    """How a model holds the past: in lags, or in states. Its order is how many."""

    def lines(self, budget: Budget) -> Iterator[list[FreeRun]]:
        """For each order from the lowest, models without branches from which to start."""

    def conditioned(self, fit: FreeRun) -> FreeRun:
        """The same model, in coordinates that suit a descent."""

    def longer(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        """Starts of a higher order that simulate as the fit does."""

    def shorter(self, fit: FreeRun) -> Iterator[FreeRun]:
        """Starts of a lower order that are near the fit."""


@dataclass(frozen=True)
class GivenStructure:
    """The structure of a coupled model, which stays as it is."""

    line: Callable[[Budget], FreeRun]

    def lines(self, budget: Budget) -> Iterator[list[FreeRun]]:
        yield [self.line(budget)]

    def conditioned(self, fit: FreeRun) -> FreeRun:
        return fit

    def longer(self, fit: FreeRun, rng: np.random.Generator) -> Iterator[FreeRun]:
        yield from ()

    def shorter(self, fit: FreeRun) -> Iterator[FreeRun]:
        yield from ()
