"""Extends a fit from a subsample of a large table to the whole table, a block of rows at a time.

The fit to the subsample fixes the weights and the penalties. Each block is then an ordinary fit
with given coefficients, and the blocks' normal equations add up. Each block projects out its own
affine part (offset and any linear term), so a last term accounts for the differences between those.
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
    """Take a few optimiser steps on the whole table from `fit`, and return the last iterate."""
    spans = _argument_ranges(fit, problem, scaling)
    if not fit.is_polynomial and fit.rank:
        spans = np.array(min_and_max(np.vstack([spans, fit.layout.spans])))
    fit = fit.with_factors(fit.V, fit.W, fit.layout._replace(spans=spans))
    rest = _RemainingRows(fit, problem, scaling)
    start = Stream(fit if isinstance(fit, Posterior) else with_scaled_penalty(fit), rest)
    if fit.rank == 0:
        return start
    # About the share of the squared error that the parameters take out of pure noise.
    share = max(fit.effective_parameters, 1) / (rest.row_ratio * fit.objective.equations)

    def is_worth_a_pass(iterate: Stream) -> bool:
        equations = iterate.normal_equations()
        step = equations.solve(_DAMPING * iterate.error**2 * equations.weights)
        return step is None or bool(
            step @ equations.descent > _LEAST_GAIN * share * iterate.error**2
        )

    return optimiser.minimise(start, steps=_STEPS, progress=0.0, proceed=is_worth_a_pass)


def _argument_ranges(fit: Fit, problem: Problem, scaling: Scaling) -> Array:
    """Return the lowest and the highest argument (2, r) of each branch over the whole table."""
    V = scaling.input_map @ fit.V / scaling.input_scale[:, None]
    return problem.argument_range(V) - scaling.input_mean @ V


class _RemainingRows:
    """The rows outside the subsample, under the weights that were estimated on the subsample."""

    def __init__(self, fit: Fit, problem: Problem, scaling: Scaling) -> None:
        table, objective, metric = problem.bulk, fit.objective, fit.objective.metric
        assert table is not None and isinstance(metric, EntryMetric)
        self._problem, self._scaling, self._budget = problem, scaling, objective.budget
        self._precisions, self._rows = metric.precisions, table.rest
        self._samples = table.samples
        if objective.data.J is None:
            self._samples = replace_fields(table.samples, jacobians=None)
        width = max(fit.unknowns, objective.n * (1 + objective.m))
        self._size = max(_BLOCK_ELEMENTS // width, _LEAST_ROWS)
        self.row_ratio = len(table.samples) / len(objective.U)
        self._robust: list[Array] = []
        self._bias = 0.0 if metric.biases is None else metric.bias_of(fit.residual)
        if objective.data.J is not None:
            mean = winsorised_mean_square(*self._squares(fit))
            self._robust = [student_weights(*self._squares(part), mean) for part in self.fits(fit)]

    def _squares(self, fit: Fit) -> tuple[Array, Array]:
        """Return each point's weighted mean square of Jacobian residuals, and their number."""
        residuals = Residuals(fit)
        weights = self._precisions[:, 1:] * residuals.sizes
        return residuals.jacobian_squares(weights), residuals.entries

    def fits(self, fit: Fit) -> Iterator[Fit]:
        """Yield the model of `fit` as a fit to each block.

        The work is not charged to the budget, since it cannot be skipped.
        """
        basis, budget = fit.objective.basis, Budget()
        for number, data in enumerate(self._unbiased_blocks()):
            self._budget.spend(0, overhead=False)
            robust = self._robust[number] if self._robust else None
            metric = EntryMetric(data, basis.lowest > 1, self._precisions, robust)
            yield Fit(Objective(data, basis, budget, metric), fit.V, fit.W, fit.layout, C=fit.C)

    def _unbiased_blocks(self) -> Iterator[Data]:
        for block in row_blocks(self._samples, self._rows, self._size):
            data = apply_scaling(block, self._scaling, self._problem.all_samples)
            yield data if data.J is None else replace(data, J=data.J - self._bias)


class _PooledAffine:
    """Running sums that pool the affine parts of the blocks' residuals and derivatives."""

    def __init__(self, first: Fit, with_gram: bool) -> None:
        self._reference, self._with_gram = self._affine_coefficients(first), with_gram
        n, k, count = self._reference.shape
        self._total_gram = self._affine_grams(first) + np.zeros((n, k, k))
        self._moment = 0 * self._reference
        self._products = np.zeros((count, count if with_gram else 1))

    def add(self, fit: Fit) -> None:
        gram, difference = self._affine_grams(fit), self._affine_coefficients(fit) - self._reference
        self._total_gram += gram
        self._moment += (moment := gram @ difference)
        self._products += self._product(difference, moment)

    def between(self) -> tuple[Array, Array]:
        """Return the pooled affine part, and the between-block sums of products.

        The products are those of each block's `_affine_coefficients`, less their pooled values.
        """
        scales = safe_divisor(np.sqrt(np.einsum("jkk->jk", self._total_gram)))[:, :, None]
        inverse = np.linalg.pinv(self._total_gram / scales / scales.swapaxes(1, 2), 1e-12, True)
        common = inverse @ (self._moment / scales) / scales
        affine = (self._reference + common)[:, :, 0]
        return affine, self._products - self._product(common, self._moment)

    def _product(self, A: Array, B: Array) -> Array:
        B = B if self._with_gram else B[:, :, :1]
        return np.tensordot(A, B, axes=((0, 1), (0, 1)))

    @staticmethod
    def _affine_grams(fit: Fit) -> Array:
        assert isinstance(fit.objective.metric, EntryMetric)
        return fit.objective.metric.affine_grams()

    @staticmethod
    def _affine_coefficients(fit: Fit) -> Array:
        """Return the affine part of the data less the branches, and then of each derivative.

        The shape is (n, affine functions, 1 + unknowns).
        """
        metric, affine = fit.objective.metric, fit.affine[:, :, None]
        assert isinstance(metric, EntryMetric)
        return np.dstack([affine, metric.affine_of(fit.derivatives())]) if fit.rank else affine


class Stream:
    """One iterate of the optimiser on the whole table. Making one takes a pass over the table.

    The first pass also sums the Gram matrix, if that is small enough, and later steps reuse it.
    `row_ratio` is the table's rows over the subsample's, and `error` is scaled to the subsample.
    """

    def __init__(self, fit: Fit, rest: _RemainingRows, gram: Array | None = None) -> None:
        self.fit, self._rest, self.row_ratio = fit, rest, rest.row_ratio
        with_gram = gram is None and 0 < fit.unknowns <= optimiser.DENSE_LIMIT
        affine_parts, squares = _PooledAffine(fit, with_gram), fit.error**2
        order = fit.unknowns if with_gram else 0
        self._descent, total = np.zeros(fit.unknowns), np.zeros((order, order))
        for part in rest.fits(fit):
            affine_parts.add(part)
            squares += part.misfit**2
            if fit.rank:
                self._descent += part.adjoint(part.weighted_residual)
            if with_gram:
                total += part.gram()
        self.affine, between = affine_parts.between()
        self._descent += between[1:, 0]
        self._gram = total + between[1:, 1:] if with_gram else total if gram is None else gram
        self.error = math.sqrt(abs(squares + between[0, 0]) / rest.row_ratio)

    def normal_equations(self) -> optimiser.NormalEquations:
        """Return the table's normal equations, with the subsample's matrix if they are large."""
        equations, row_ratio = self.fit.normal_equations(), self._rest.row_ratio
        descent = (equations.descent + self._descent) / row_ratio
        if isinstance(self.fit, Posterior):
            descent *= self.fit.free.ravel()
        if not isinstance(equations, optimiser.DenseEquations) or not self._gram.size:
            return equations.with_descent(descent)
        free = equations.free
        rest_gram = self._gram if free is None else self._gram[np.ix_(free, free)]
        return replace(equations, gram=(equations.gram + rest_gram) / row_ratio, descent=descent)

    def moved(self, step: Array) -> "Stream":
        """Return the iterate after a step in V, C and W, which takes another pass."""
        fit, (dV, dC, dW) = self.fit, self.fit.split(step)
        V, W = fit.V + dV, fit.W + dW
        # The fit normalises the columns, so the spans and coefficients must make up for that.
        layout = fit.layout._replace(spans=fit.layout.spans / column_norms(V))
        C = (fit.C + dC) * column_norms(W)[:, None]
        return Stream(fit.with_factors(V, W, layout, C), self._rest, self._gram)

    def moments(self, variance: float) -> tuple[Array, Array]:
        """Return what the remaining rows add to the Gram matrix and the gradient's covariance."""
        affine_parts = _PooledAffine(self.fit, True)
        gram, covariance = np.zeros((2, self.fit.unknowns, self.fit.unknowns))
        for part in self._rest.fits(self.fit):
            affine_parts.add(part)
            gram += part.gram()
            covariance += part.objective.metric.scatter(part.derivatives(), part.residual)
        between = affine_parts.between()[1][1:, 1:]
        return gram + between, covariance + variance * between
