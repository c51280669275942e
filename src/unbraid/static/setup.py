"""A problem in the solver's coordinates, with what its derivatives show. A search only reads it."""

from dataclasses import dataclass, replace
from functools import cached_property

from unbraid.model.basis import PolynomialBasis
from unbraid.model.model import Model
from unbraid.numerics.optimiser import ROUNDING_ERROR
from unbraid.problem import rounding, validation
from unbraid.problem.components import standardise
from unbraid.problem.definition import Problem, Request, points_needed
from unbraid.problem.scaling import Data, Scaling, fit_scaling
from unbraid.search.budget import Budget
from unbraid.static.lower_bound import LowerBound
from unbraid.static.restore import Branches, restore
from unbraid.static.tensors import DerivativeTensors
from unbraid.varpro import moves
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective
from unbraid.varpro.stream import Stream

# Samples that are fitted this closely could gain only a few roundings from more work.
_ROUNDING_PER_ORDER = 2e-15


@dataclass(frozen=True, eq=False)
class Setup:
    """A problem and its request, with the data and derivative tensors in solver coordinates."""

    problem: Problem
    request: Request
    budget: Budget
    data: Data
    scaling: Scaling
    metric: EntryMetric
    tensors: DerivativeTensors
    tolerance: float  # the error of an exact fit
    noise: float  # the error that the rounding of a polynomial's coefficients accounts for
    whitened: bool = True

    @classmethod
    def of(cls, problem: Problem, request: Request, budget: Budget) -> "Setup":
        """Scale a problem to solver coordinates, and estimate the rounding in its data.

        With neither `rank` nor `tol`, outputs whose rounding differs widely are weighted to even it
        out.
        """
        data, scaling = fit_scaling(problem.fitted, request.linear, gaps=problem.gaps)
        errors = rounding.output_noise(problem, scaling)
        if request.is_open_ended and (weights := rounding.levelling_weights(errors)) is not None:
            data, scaling = fit_scaling(problem.fitted, request.linear, weights)
            errors = errors * weights
        tolerance, metric = validation.fit_tolerance(problem), EntryMetric(data, request.linear)
        tensors = DerivativeTensors(problem, request, data.without_gaps, scaling, tolerance, budget)
        noise = rounding.total_noise(errors)
        return cls(problem, request, budget, data, scaling, metric, tensors, tolerance, noise)

    @cached_property
    def bound(self) -> LowerBound:
        return LowerBound(self.tensors)

    @property
    def standardised(self) -> "Setup":
        """Return the setup with inputs that are only centred and scaled, and not mixed.

        A zero in V is then a zero in the user's units too. Many outputs may be replaced by their
        principal components.
        """
        return self._standardised if self.whitened else self

    @cached_property
    def _standardised(self) -> "Setup":
        data, scaling = standardise(self.problem.fitted, self.request.linear, self.problem.gaps)
        metric = EntryMetric(data, self.request.linear)
        return replace(self, data=data, scaling=scaling, metric=metric, whitened=False)

    @cached_property
    def start_tensors(self) -> DerivativeTensors:
        """Return the tensors for rough starts, on the outputs' principal components if in use.

        Those are far smaller than the tensors of all the outputs.
        """
        if self.scaling.output_sizes is None or self.tensors.exact_degree is not None:
            return self.tensors
        return DerivativeTensors(
            self.problem, self.request, self.data, self.scaling, self.tolerance, self.budget
        )

    def portable(self) -> "Setup":
        """Return a copy for worker processes, with no tensors, and only a table's subsample."""
        problem = self.problem.subsample
        return replace(self, problem=problem, tensors=self.tensors.without_tensors(problem))

    @property
    def degree(self) -> int | None:
        """Return the branches' degree, if the user gave it or the function is a polynomial."""
        return self.request.degree or self.tensors.exact_degree

    @property
    def lowest_order(self) -> int:
        """Return the lowest power in a branch, which is 2 if the model has a linear term."""
        return 2 if self.request.linear else 1

    def objective(self, degree: int) -> Objective:
        """Return the objective for polynomial branches of this degree, with no noise model."""
        basis = PolynomialBasis(degree, self.lowest_order)
        # A polynomial's model is also used far from its points, so there the last digit counts.
        goal = ROUNDING_ERROR if self.problem.polynomial else _ROUNDING_PER_ORDER * degree
        return Objective(self.data, basis, self.budget, self.metric, goal)

    def affine(self) -> Fit:
        """Return the fit with no branches."""
        return moves.empty_fit(self.objective(1))

    def has_enough_points(self, rank: int, degree: int) -> bool:
        """Return whether the points give as many equations as such a model has unknowns."""
        fitted = self.problem.fitted
        return points_needed(fitted, rank, degree, self.request.linear) <= len(fitted)

    def scaling_of(self, fit: Fit) -> Scaling:
        """Return the scaling of the coordinates in which this fit was made."""
        return self.standardised.scaling if isinstance(fit, Posterior) else self.scaling

    def model(self, fit: Fit, stream: Stream | None = None, *, subsample: bool = False) -> Model:
        """Return the fit in the user's units, with the range of the table or of its `subsample`."""
        problem, request = self.problem.subsample if subsample else self.problem, self.request
        parts = Branches.of(fit, stream.row_ratio if stream else 1.0, request.allows_polynomials)
        parts = parts._replace(affine=stream.affine) if stream else parts
        return restore(parts, problem, self.scaling_of(fit), request.linear)
