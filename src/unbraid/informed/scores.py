"""Finds the scores of labels or counts: a linear term, and the branches that earn their evidence.

This is local scoring (Hastie and Tibshirani, Generalized Additive Models, 1990). About a linear
fit, the likelihood is a weighted least-squares problem, on which the ordinary search proposes
directions. The inputs that show a bend propose themselves. The refiner then fits them all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples, subset
from unbraid.informed.smoothing import Smoother
from unbraid.informed.standard_units import LEAST_PIECES, zero_branch
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.layers import Chain
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array, least_squares, safe_divisor
from unbraid.problem.definition import Request
from unbraid.problem.holdout import from_samples
from unbraid.refine.families import Family, Multinomial, Poisson
from unbraid.refine.fit import ChainFit
from unbraid.refine.monotone import Monotone
from unbraid.refine.parameters import ChainParameters
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.static.noisy.recipe import ROUGH_SHARE, rough_approximation
from unbraid.static.solve import solve

# The most inputs that get a branch of their own to begin with.
_MOST_AXES = 10
# No prior starts narrower than this, in units of the score.
_FIRST_WIDTH = 0.3
# A row's working residual is that of at least this share of the mean variance, since the few rows
# that a fit takes for impossible would otherwise decide the directions.
_LEAST_VARIANCE = 0.1
# The priors of a table with at most this many rows may be halved up to so many times.
_FEW_ROWS, _RELAXATIONS = 1000, 3
_MOST_PIECES = 24


@dataclass(frozen=True, eq=False)
class ScoreProblem:
    """Standardised samples of a family, whose weights are counts, and what was asked of the fit."""

    samples: Samples
    kind: type[Family]
    monotone: Monotone
    request: Request
    budget: Budget

    def on(self, rows: np.ndarray) -> "ScoreProblem":
        """Return the problem on the rows of a mask."""
        return replace(self, samples=subset(self.samples, rows))

    @cached_property
    def family(self) -> Family:
        assert self.samples.weights is not None
        return self.kind(self.samples.values, self.samples.weights.reshape(len(self.samples), -1))

    @property
    def degree(self) -> int | None:
        """Return the degree of the branches, or None if they are splines."""
        return self.request.degree or (3 if self.request.basis == "polynomial" else None)

    @cached_property
    def constant(self) -> Array:
        """Return the scores (n,) without any input, after half a count is added to each."""
        Y, weights = self.family.Y, self.family.weights
        return self.kind.score((np.sum(weights * Y, axis=0) + 0.5) / (weights.sum(axis=0) + 1))

    def dispersion(self, scores: Array, spent: float) -> Array:
        """Return Pearson's estimate (n,) of how much more than the family's the variance is."""
        if self.kind is not Poisson:
            return np.ones(scores.shape[1])
        residuals, weights = self.family.residuals_and_weights(scores)
        spare = np.maximum(self.family.weights.sum(axis=0) - spent / scores.shape[1], 1)
        return np.maximum(np.sum(weights * residuals**2, axis=0) / spare, 1)

    def _quasi_likelihood(self, fit: ChainFit, spent: float) -> Family:
        weights = self.family.weights / self.dispersion(fit.predictions, spent)
        return replace(self.family, weights=weights)

    def smoother(self, layer: BranchLayer, *, has_linear: bool) -> Smoother:
        """Return the smoother that starts at this layer."""
        m = len(layer.V)
        unknowns = ChainParameters.of(Chain((layer,)), np.zeros(m))
        fit = ChainFit(unknowns, self.samples.points, self.family, self.budget)
        smoother = Smoother(
            fit, self.monotone, self._quasi_likelihood if self.kind is Poisson else None
        )
        return smoother.starting_at(layer, np.full(m, has_linear), _FIRST_WIDTH)

    def linear_fit(self) -> Smoother:
        """Return the generalised linear model, with the ridge penalty that the evidence chooses."""
        m, n = len(self.samples.inputs), len(self.constant)
        layer = BranchLayer(np.zeros((m, 0)), np.zeros((n, 0)), self.constant, np.zeros((n, m)), ())
        return self.smoother(layer, has_linear=True).settled()

    def working_samples(self, linear: Smoother) -> Samples:
        """Return the weighted least-squares problem that the likelihood is about a linear fit."""
        scores, mean = linear.fit.predictions, self.kind.mean(linear.fit.predictions)
        variance, weights = self.kind.variance(mean), self.family.weights
        typical = np.sum(weights * variance, axis=0) / weights.sum(axis=0)
        variance = variance + _LEAST_VARIANCE * typical
        values = scores + (self.family.Y - mean) / variance
        return replace_fields(self.samples, values=values, weights=weights * variance)

    def search_directions(self, linear: Smoother, context: Context) -> tuple[Array, Array]:
        """Return the V and the W of the branches that the search finds about a linear fit."""
        working = self.working_samples(linear)
        if self.has_linear:
            working = replace_fields(working, values=working.values - linear.fit.predictions)
        request = Request(None, self.request.degree, False, max_rank=self.request.most)
        try:
            problem = from_samples(working, request)
        except InputError:
            # The rows are too few for any branch in all the inputs.
            return linear.layer.V, linear.layer.W
        whole = replace(problem, fitted=problem.all_samples, bulk=None)
        found = solve(whole, request, context.nested(ROUGH_SHARE), rough_approximation, refit=False)
        return found.model.V, found.model.W

    @property
    def has_linear(self) -> bool:
        """Return whether the model has a linear term, as it has unless its rank is limited."""
        return self.request.linear or self.request.most is None

    def fit(self, linear: Smoother, V: Array, W: Array, most: int | None = None) -> Smoother:
        """Return the fit that grows from a linear one, with these branches and bent inputs."""
        start, U = linear.layer, self.samples.points
        assert start.linear is not None
        if not self.has_linear:
            mixing, sizes, directions = np.linalg.svd(start.linear, full_matrices=False)
            V, W = np.c_[directions[sizes > 0].T, V], np.c_[mixing[:, sizes > 0], W]
        axes, mixing = self._bent_inputs(linear)
        is_new = np.abs(axes.T @ (V * (np.count_nonzero(V, axis=0) == 1))).sum(axis=1) == 0
        V, W = np.c_[V, axes[:, is_new]], np.c_[W, mixing[:, is_new]]
        V, W = (A / safe_divisor(np.abs(A).max(axis=0, initial=0)) for A in (V, W))
        branches = tuple(zero_branch(x, self.degree, _pieces_for(x)) for x in (U @ V).T)
        layer = BranchLayer(V, W, start.offset, start.linear * self.has_linear, branches)
        limits = [limit for limit in (most, self.request.most) if limit is not None]
        settled = self.smoother(layer, has_linear=self.has_linear).settled(
            min(limits, default=None)
        )
        return self._relaxed(settled)

    def _relaxed(self, smoother: Smoother) -> Smoother:
        """Return the fit with weaker priors, for as long as that lowers its leave-one-out deviance.

        Laplace's evidence shrinks too much where a few rows decide the boundary between classes.
        """
        if self.kind is Poisson or len(self.samples) > _FEW_ROWS:
            return smoother
        best, least = smoother, self._left_out_deviance(smoother)
        for _ in range(_RELAXATIONS):
            weaker = best.with_priors_times(1 / 2).descended(6)
            if not (deviance := self._left_out_deviance(weaker)) < least:
                break
            best, least = weaker, deviance
        return best

    def _left_out_deviance(self, smoother: Smoother) -> float:
        """Return the deviance of each observation under one Newton step to the fit without it."""
        free, scores = smoother.fit.unknowns.free, smoother.fit.predictions
        G, p = smoother.fit.derivatives().in_full(), self.kind.mean(scores)
        variances = G @ smoother.covariance[np.ix_(free, free)] @ G.swapaxes(1, 2)
        information = self.kind.variance(p)[:, :, None] * np.eye(p.shape[1])
        if self.kind is Multinomial:
            information -= p[:, :, None] * p[:, None]
        pulls = variances @ (self.family.Y - p)[:, :, None]
        changes = np.linalg.pinv(np.eye(p.shape[1]) - variances @ information) @ pulls
        return self.family.deviance(scores - changes[:, :, 0])

    def _bent_inputs(self, linear: Smoother) -> tuple[Array, Array]:
        """Return the V and the W of a branch for each input that a score test finds most bent."""
        U, found = self.samples.points, []
        residuals, weights = self.family.residuals_and_weights(linear.fit.predictions)
        roots = np.sqrt(weights.mean(axis=1, keepdims=True))
        for k, x in compress(enumerate(U.T), [len(np.unique(x)) > 2 for x in U.T]):
            table = roots * SplineBranch(np.zeros(7), low=x.min(), high=x.max()).design_matrix(x)[0]
            line = roots * np.c_[np.ones(len(x)), x]
            table -= line @ least_squares(line, table)
            whitening = np.linalg.cholesky(table.T @ table + np.eye(table.shape[1]))
            scores = np.linalg.solve(
                whitening, table.T @ (residuals * weights / safe_divisor(roots))
            )
            _, sizes, mixing = np.linalg.svd(scores, full_matrices=False)
            found.append((-sizes[0], k, mixing[0]))
        best = sorted(found, key=lambda each: each[:2])[:_MOST_AXES]
        mixing = np.reshape([w for *_, w in best], (len(best), residuals.shape[1])).T
        return np.eye(U.shape[1])[:, [k for _, k, _ in best]], mixing


def _pieces_for(x: Array) -> int:
    """Return the pieces of a new spline: enough for four in the middle half of its arguments."""
    low, high = np.quantile(x, [0.25, 0.75])
    wanted = 4 * np.ptp(x) / (high - low) if high > low else 0
    return int(np.clip(wanted, LEAST_PIECES, _MOST_PIECES))
