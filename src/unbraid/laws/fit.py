"""A draft with its error on some data, and the likelihood-ratio test between two such fits."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from unbraid.laws.draft import Draft
from unbraid.laws.limits import Limits
from unbraid.model.model import Model
from unbraid.numerics.linalg import ROUNDING_EIGENVALUE, Array, least_squares, rms
from unbraid.numerics.optimiser import NormalEquations
from unbraid.refine.covariance import scaled_eigenpairs
from unbraid.search.budget import Budget
from unbraid.search.criterion import CHI_SQUARE_LEVEL
from unbraid.verdict.terms import ERROR_FLOOR

# With fewer values than this for each of its numbers, a model follows the noise.
LEAST_REDUNDANCY = 2


class DraftFit(ABC):
    """A draft on its data, as a point for the optimiser. A step begins with the free parameters."""

    draft: Draft
    budget: Budget
    limits: Limits
    error: float  # the RMS of weighted residuals, relative to the outputs' spread
    count: float  # the effective number of independent residuals
    floor: float = ERROR_FLOOR  # no difference in `error` below this counts as evidence

    @abstractmethod
    def with_draft(self, draft: Draft) -> Self:
        """Return the fit of another draft to the same data."""

    @abstractmethod
    def moved(self, step: Array) -> Self: ...

    @abstractmethod
    def normal_equations(self) -> NormalEquations: ...

    @abstractmethod
    def information(self) -> Array:
        """Return the Gram matrix of the mean squared residual, in the free parameters."""

    @abstractmethod
    def curve(self, i: int) -> tuple[Array, Array]:
        """Return the arguments of branch i at the data, and the values that it should take."""

    @abstractmethod
    def sample_errors(self) -> Array:
        """Return each output's relative error at the real samples, which `limits` bounds."""

    @property
    def redundancy(self) -> float:
        """Return the number of values for each fitted or rounded number, or inf if not counted."""
        return np.inf

    @property
    def model(self) -> Model:
        return self.draft.model

    @property
    def chi_square_unit(self) -> float:
        """Return the change in the squared error that is one unit of chi-square."""
        spare = max(self.count - self.draft.free.sum(), self.count / 2)
        return max(self.error**2 / spare, self.floor**2)

    @cached_property
    def covariance(self) -> Array:
        """Return the free parameters' covariance, which is huge where the data leave them free."""
        values, axes, sizes = scaled_eigenpairs(self.information())
        self.budget.spend(10 * len(values) ** 3)
        root = axes / np.sqrt(np.maximum(values, ROUNDING_EIGENVALUE)) / sizes[:, None]
        return np.asarray(self.chi_square_unit * root @ root.T)

    def chi_square(self, other: "DraftFit") -> float:
        """Return the rise in chi-square from this fit to `other`, given this fit's noise."""
        if not other.error < 1e100:
            return np.inf
        return (other.error**2 - self.error**2) / self.chi_square_unit

    def admits(self, simpler: "DraftFit", removed: int) -> bool:
        """Return whether chance explains the loss in `simpler`, with `removed` fewer parameters."""
        # Imported here because it is slow to load.
        from scipy.special import chdtri

        return bool(self.chi_square(simpler) <= chdtri(max(removed, 1), CHI_SQUARE_LEVEL))

    @abstractmethod
    def effect(self, i: int) -> float:
        """Estimate the relative error that a straight line in place of branch i would cause."""


def rms_about_line(x: Array, g: Array) -> float:
    """Return the RMS residual of the least-squares line through the points (x, g)."""
    line = np.c_[np.ones(len(x)), x - x.mean()]
    return float(rms(g - line @ least_squares(line, g)))
