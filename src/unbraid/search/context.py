"""The resources of a search, apart from its data."""

from typing import NamedTuple

import numpy as np

from unbraid.numerics.workers import Workers
from unbraid.search.budget import Budget


class Context(NamedTuple):
    """The budget, the random generator and the workers of a search."""

    budget: Budget
    rng: np.random.Generator
    workers: Workers = Workers(1)

    def nested(self, share: float) -> "Context":
        """Return the context of an inner search, which may spend `share` of `WORK_LIMIT`."""
        return self._replace(budget=self.budget.nested(share))
