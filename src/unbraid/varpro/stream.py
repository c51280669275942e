"""Extends a fit from a portion of a large table to the whole table, a block of rows at a time.

The fit to the portion fixes the weights and the penalties. Each block is then an ordinary fit with
given coefficients, and the blocks' normal equations add up. Since each block projects out an offset
of its own, a last term accounts for the differences between those offsets.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import row_blocks
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import Array, column_norms, min_and_max, safe_divisor
from unbraid.problem.definition import Problem
from unbraid.problem.scaling import Data, Scaling, apply_scaling
from unbraid.search.budget import Budget
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.descent import with_scaled_penalty
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective
from unbraid.varpro.residuals import Residuals, student_weights, winsorised_mean_square

# Numbers in a block's largest array, and the fewest rows for which a block is worth its overhead.
_BLOCK_ELEMENTS, _LEAST_ROWS = 300_000, 500
_STEPS = 8
# Passes end once a step with this damping promises less than this share of what fitting the noise
# gains.
_DAMPING, _LEAST_GAIN = 1e-3, 0.01


def fit_whole_table(fit: Fit, problem: Problem, scaling: Scaling) -> "Stream":
    """Return the least-squares fit to the whole table, starting from `fit` to its portion."""
    spans = _argument_ranges(fit, problem, scaling)
    if not fit.is_polynomial and fit.rank:
        spans = np.array(min_and_max(np.vstack([spans, fit.layout.spans])))
    fit = fit.with_factors(fit.V, fit.W, fit.layout._replace(spans=spans))
    rest = _RemainingRows(fit, problem, scaling)
    start = Stream(fit if isinstance(fit, Posterior) else with_scaled_penalty(fit), rest)
    if fit.rank == 0:
        return start
    # About the share of the squared error that the parameters take out of pure noise.
    share = max(fit.effective_parameters, 1) / (rest.growth * fit.objective.equations)

    def is_worth_a_pass(point: Stream) -> bool:
        equations = point.normal_equations()
        step = equations.solve(_DAMPING * point.error**2 * equations.weights)
        return step is None or bool(step @ equations.descent > _LEAST_GAIN * share * point.error**2)

    return optimiser.minimise(start, steps=_STEPS, progress=0.0, proceed=is_worth_a_pass)


def _argument_ranges(fit: Fit, problem: Problem, scaling: Scaling) -> Array:
    """Return the lowest and the highest argument (2, r) of each branch over the whole table."""
    V = scaling.input_map @ fit.V / scaling.input_scale[:, None]
    return problem.argument_range(V) - scaling.input_mean @ V


class _RemainingRows:
    """The rows outside the portion, under the weights that were estimated on the portion."""

    def __init__(self, fit: Fit, problem: Problem, scaling: Scaling) -> None:
        bulk, objective, metric = problem.bulk, fit.objective, fit.objective.metric
        assert bulk is not None and isinstance(metric, EntryMetric)
        self._problem, self._scaling, self._budget = problem, scaling, objective.budget
        self._precisions, self._rows = metric.precisions, bulk.rest
        self._samples = bulk.samples
        if objective.data.J is None:
            self._samples = replace_fields(bulk.samples, jacobians=None)
        width = max(fit.unknowns, objective.n * (1 + objective.m))
        self._size = max(_BLOCK_ELEMENTS // width, _LEAST_ROWS)
        self.growth = len(bulk.samples) / len(objective.U)
        self._robust: list[Array] = []
        self._bias = 0.0 if metric.biases is None else metric.bias_of(fit.residual)
        if objective.data.J is not None:
            usual = winsorised_mean_square(*self._squares(fit))
            self._robust = [student_weights(*self._squares(part), usual) for part in self.fits(fit)]

    def _squares(self, fit: Fit) -> tuple[Array, Array]:
        """Return each point's weighted mean square of Jacobian residuals, and their number."""
        residuals = Residuals(fit)
        weights = self._precisions[:, 1:] * residuals.sizes
        return residuals.jacobian_squares(weights), residuals.entries

    def fits(self, like: Fit) -> Iterator[Fit]:
        """Yield the model of `like` as a fit to each block.

        The work is not charged to the budget, since it cannot be skipped.
        """
        basis, budget = like.objective.basis, Budget()
        for number, data in enumerate(self._data()):
            self._budget.spend(0, overhead=False)
            robust = self._robust[number] if self._robust else None
            metric = EntryMetric(data, basis.lowest > 1, self._precisions, robust)
            yield Fit(Objective(data, basis, budget, metric), like.V, like.W, like.layout, C=like.C)

    def _data(self) -> Iterator[Data]:
        for block in row_blocks(self._samples, self._rows, self._size):
            data = apply_scaling(block, self._scaling, self._problem.all_samples)
            yield data if data.J is None else replace(data, J=data.J - self._bias)


class _PooledAffine:
    """Running sums that pool the affine parts of the blocks' residuals and derivatives."""

    def __init__(self, first: Fit, with_gram: bool) -> None:
        self._first, self._with_gram = self._columns(first), with_gram
        n, k, count = self._first.shape
        self._weight, self._moment = self._weights(first) + np.zeros((n, k, k)), 0 * self._first
        self._products = np.zeros((count, count if with_gram else 1))

    def add(self, fit: Fit) -> None:
        """Add one block to the sums."""
        weight, difference = self._weights(fit), self._columns(fit) - self._first
        self._weight += weight
        self._moment += (moment := weight @ difference)
        self._products += self._product(difference, moment)

    def between(self) -> tuple[Array, Array]:
        """Return the pooled affine part, and the between-block sums of products.

        The products are those of each block's `_columns`, less their pooled values.
        """
        scales = safe_divisor(np.sqrt(np.einsum("jkk->jk", self._weight)))[:, :, None]
        inverse = np.linalg.pinv(self._weight / scales / scales.swapaxes(1, 2), 1e-12, True)
        common = inverse @ (self._moment / scales) / scales
        affine = (self._first + common)[:, :, 0]
        return affine, self._products - self._product(common, self._moment)

    def _product(self, A: Array, B: Array) -> Array:
        B = B if self._with_gram else B[:, :, :1]
        return np.tensordot(A, B, axes=((0, 1), (0, 1)))

    @staticmethod
    def _weights(fit: Fit) -> Array:
        assert isinstance(fit.objective.metric, EntryMetric)
        return fit.objective.metric.affine_grams()

    @staticmethod
    def _columns(fit: Fit) -> Array:
        """Return the affine part of the data less the branches, and then of each derivative.

        The shape is (n, affine functions, 1 + unknowns).
        """
        metric, affine = fit.objective.metric, fit.affine[:, :, None]
        assert isinstance(metric, EntryMetric)
        return np.dstack([affine, metric.affine_of(fit.derivatives())]) if fit.rank else affine


class Stream:
    """A fit to the whole table, as a point of the optimiser. Making one takes a pass over it.

    The first pass also sums the Gram matrix, which serves for all steps since they are short.
    `growth` is the number of rows in the table over that in the portion.
    """

    def __init__(self, fit: Fit, rest: _RemainingRows, gram: Array | None = None) -> None:
        self.fit, self._rest, self.growth = fit, rest, rest.growth
        with_gram = gram is None and 0 < fit.unknowns <= optimiser.DENSE_LIMIT
        offsets, squares = _PooledAffine(fit, with_gram), fit.error**2
        order = fit.unknowns if with_gram else 0
        self._descent, total = np.zeros(fit.unknowns), np.zeros((order, order))
        for part in rest.fits(fit):
            offsets.add(part)
            squares += part.misfit**2
            if fit.rank:
                self._descent += part.adjoint(part.weighted_residual)
            if with_gram:
                total += part.gram()
        self.affine, between = offsets.between()
        self._descent += between[1:, 0]
        self._gram = total + between[1:, 1:] if with_gram else total if gram is None else gram
        self.error = math.sqrt(abs(squares + between[0, 0]) / rest.growth)

    def normal_equations(self) -> optimiser.NormalEquations:
        """Return the table's normal equations, with the portion's matrix if they are not dense."""
        portion, growth = self.fit.normal_equations(), self._rest.growth
        descent = (portion.descent + self._descent) / growth
        if isinstance(self.fit, Posterior):
            descent *= self.fit.free.ravel()
        if not isinstance(portion, optimiser.DenseEquations) or not self._gram.size:
            return portion.with_descent(descent)
        free = portion.free
        more = self._gram if free is None else self._gram[np.ix_(free, free)]
        return replace(portion, gram=(portion.gram + more) / growth, descent=descent)

    def moved(self, step: Array) -> "Stream":
        """Return the fit after a step in V, C and W, which takes another pass over the table."""
        fit, (dV, dC, dW) = self.fit, self.fit.split(step)
        V, W = fit.V + dV, fit.W + dW
        # The fit normalises the columns, so the spans and coefficients must make up for that.
        layout = fit.layout._replace(spans=fit.layout.spans / column_norms(V))
        C = (fit.C + dC) * column_norms(W)[:, None]
        return Stream(fit.with_factors(V, W, layout, C), self._rest, self._gram)

    def moments(self, variance: float) -> tuple[Array, Array]:
        """Return what the remaining rows add to the Gram matrix and the gradient's covariance."""
        offsets = _PooledAffine(self.fit, True)
        gram, scatter = np.zeros((2, self.fit.unknowns, self.fit.unknowns))
        for part in self._rest.fits(self.fit):
            offsets.add(part)
            gram += part.gram()
            scatter += part.objective.metric.scatter(part.derivatives(), part.residual)
        between = offsets.between()[1][1:, 1:]
        return gram + between, scatter + variance * between
