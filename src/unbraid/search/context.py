"""What a search draws on besides its data."""

from typing import NamedTuple

import numpy as np

from unbraid.numerics.workers import Workers
from unbraid.search.budget import Budget


class Context(NamedTuple):
    budget: Budget
    rng: np.random.Generator
    workers: Workers = Workers(1)

    def nested(self, share: float) -> "Context":
        """The context of a search within this one, with that share of the limit on work."""
        return self._replace(budget=self.budget.nested(share))
