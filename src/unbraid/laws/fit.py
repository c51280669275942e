"""A draft with its error on some data, and the likelihood-ratio test between two such fits."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from unbraid.laws.draft import Draft
from unbraid.laws.limits import Limits
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, least_squares, rms, symmetric_eigenpairs
from unbraid.numerics.optimiser import NormalEquations
from unbraid.search.budget import Budget

# A sound simplification is refused this often by chance.
_LEVEL = 1e-3
# Relative errors of this size are only rounding.
FLOOR = 1e-12
# With fewer values than this for each of its numbers, a model follows the noise.
AMPLE = 2
# A combination of numbers counts as known at least this well, beside the best known.
_LEAST_INFORMATION = 1e-14


class DraftFit(ABC):
    """A point for the optimiser. Its steps begin with the draft's free numbers."""

    draft: Draft
    budget: Budget
    limits: Limits
    error: float  # the RMS of weighted residuals, relative to the outputs' spread
    count: float  # of residuals that are independent, in effect
    floor: float = FLOOR

    @abstractmethod
    def having(self, draft: Draft) -> Self: ...

    @abstractmethod
    def moved(self, step: Array) -> Self: ...

    @abstractmethod
    def normal_equations(self) -> NormalEquations: ...

    @abstractmethod
    def information(self) -> Array:
        """The Gram matrix of the mean squared residual, in the free numbers."""

    @abstractmethod
    def curve(self, i: int) -> tuple[Array, Array]:
        """Arguments of branch i, and the values that the data ask of it there."""

    @abstractmethod
    def measured(self) -> Array:
        """Return each output's relative error at the real samples, which `limits` bounds."""

    @property
    def redundancy(self) -> float:
        """Return how many values the data have for each number that was fitted or rounded."""
        return np.inf

    @property
    def model(self) -> Model:
        return self.draft.model

    @property
    def unit(self) -> float:
        """The change in the squared error that is one unit of chi-square."""
        spare = max(self.count - self.draft.free.sum(), self.count / 2)
        return max(self.error**2 / spare, self.floor**2)

    @cached_property
    def covariance(self) -> Array:
        """That of the free numbers. It is huge along any change that the data do not show."""
        gram = np.nan_to_num(self.information(), posinf=0, neginf=0)
        sizes = np.sqrt(np.maximum(gram.diagonal(), 1e-200))
        values, axes = symmetric_eigenpairs(gram / sizes / sizes[:, None])
        self.budget.spend(10 * len(gram) ** 3)
        root = axes / np.sqrt(np.maximum(values, _LEAST_INFORMATION)) / sizes[:, None]
        return np.asarray(self.unit * root @ root.T)

    def chi_square(self, other: "DraftFit") -> float:
        """How much worse `other` fits, in units of this fit's own noise."""
        return (other.error**2 - self.error**2) / self.unit if other.error < 1e100 else np.inf

    def admits(self, simpler: "DraftFit", removed: int) -> bool:
        """Whether chance explains the loss from removing that many degrees of freedom."""
        # Imported here because it is slow to load.
        from scipy.special import chdtri

        return bool(self.chi_square(simpler) <= chdtri(max(removed, 1), _LEVEL))

    @abstractmethod
    def effect(self, i: int) -> float:
        """Roughly the relative error that leaving out the curved part of branch i would cause."""


def curved_part(x: Array, g: Array) -> float:
    """The RMS of what the least-squares line in x leaves of g."""
    line = np.c_[x * 0 + 1, x - x.mean()]
    return float(rms(g - line @ least_squares(line, g)))
