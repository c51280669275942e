"""Carries a fit from a portion of a large table to all of it, a block at a time.

The portion settles the weights and the penalties. Each block is then an ordinary fit with given
coefficients, and their normal equations add up. Since each projects out an offset of its own, a
last term accounts for the differences between those offsets.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.functions.samples import blocks
from unbraid.numerics import optimiser
from unbraid.numerics.linalg import Array, column_norms, extremes, nonzero
from unbraid.problem.definition import Problem
from unbraid.problem.scaling import Data, Scaling, scaled
from unbraid.search.budget import Budget
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.descent import regularised
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective
from unbraid.varpro.residuals import Residuals, student_weights, usual_square

# Numbers in a block's largest array, and the fewest rows for which a block is worth its overhead.
_BLOCK_ELEMENTS, _LEAST_ROWS = 300_000, 500
_STEPS = 8
# Passes end when a lightly damped step promises this little, beside the effect of the noise.
_DAMPING, _SETTLED = 1e-3, 0.01


def fitted_to_the_bulk(fit: Fit, problem: Problem, scaling: Scaling) -> "Stream":
    """The least-squares fit to the whole table, from `fit`, which is to its portion."""
    spans = reach(fit, problem, scaling)
    if fit.has_splines and fit.rank:
        spans = np.array(extremes(np.vstack([spans, fit.layout.spans])))
    fit = fit.like(fit.V, fit.W, fit.layout._replace(spans=spans))
    rest = _Rest(fit, problem, scaling)
    start = Stream(fit if isinstance(fit, Posterior) else regularised(fit), rest)
    if fit.rank == 0:
        return start
    # About the share of the squared error that the parameters take out of pure noise.
    share = max(fit.effective_parameters, 1) / (rest.growth * fit.objective.equations)

    def worth_a_pass(point: Stream) -> bool:
        equations = point.normal_equations()
        step = equations.solve(_DAMPING * point.error**2 * equations.weights)
        return step is None or bool(step @ equations.descent > _SETTLED * share * point.error**2)

    return optimiser.minimise(start, steps=_STEPS, progress=0.0, proceed=worth_a_pass)


def reach(fit: Fit, problem: Problem, scaling: Scaling) -> Array:
    """(2, r): the lowest and the highest argument of each branch, in all the table."""
    V = scaling.input_map @ fit.V / scaling.input_scale[:, None]
    return problem.reach(V) - scaling.input_mean @ V


class _Rest:
    """The rows outside the portion, weighed as the portion is."""

    def __init__(self, fit: Fit, problem: Problem, scaling: Scaling) -> None:
        bulk, objective, metric = problem.bulk, fit.objective, fit.objective.metric
        assert bulk is not None and isinstance(metric, EntryMetric)
        self._problem, self._scaling, self._budget = problem, scaling, objective.budget
        self._precisions, self._rows = metric.precisions, bulk.rest
        self._samples = bulk.samples
        if objective.data.J is None:
            self._samples = revised(bulk.samples, jacobians=None)
        width = max(fit.unknowns, objective.n * (1 + objective.m))
        self._size = max(_BLOCK_ELEMENTS // width, _LEAST_ROWS)
        self.growth = len(bulk.samples) / len(objective.U)
        self._robust: list[Array] = []
        self._bias = 0.0 if metric.biases is None else metric.bias_of(fit.residual)
        if objective.data.J is not None:
            usual = usual_square(*self._squares(fit))
            self._robust = [student_weights(*self._squares(part), usual) for part in self.fits(fit)]

    def _squares(self, fit: Fit) -> tuple[Array, Array]:
        own = Residuals(fit)
        return own.jacobian_squares(self._precisions[:, 1:] * own.sizes), own.entries

    def fits(self, like: Fit) -> Iterator[Fit]:
        """The model of `like` on each block. The work is not counted, since it must be done."""
        basis, budget = like.objective.basis, Budget()
        for number, data in enumerate(self._data()):
            self._budget.spend(0, overhead=False)
            robust = self._robust[number] if self._robust else None
            metric = EntryMetric(data, basis.lowest > 1, self._precisions, robust)
            yield Fit(Objective(data, basis, budget, metric), like.V, like.W, like.layout, C=like.C)

    def _data(self) -> Iterator[Data]:
        for block in blocks(self._samples, self._rows, self._size):
            data = scaled(block, self._scaling, self._problem.everything)
            yield data if data.J is None else replace(data, J=data.J - self._bias)


class _Offsets:
    """Pools the blocks' offsets and linear terms, and those of their derivatives."""

    def __init__(self, first: Fit, with_gram: bool) -> None:
        self._first, self._with_gram = self._columns(first), with_gram
        n, k, count = self._first.shape
        self._weight, self._moment = self._weights(first) + np.zeros((n, k, k)), 0 * self._first
        self._products = np.zeros((count, count if with_gram else 1))

    def add(self, fit: Fit) -> None:
        weight, apart = self._weights(fit), self._columns(fit) - self._first
        self._weight += weight
        self._moment += (moment := weight @ apart)
        self._products += self._product(apart, moment)

    def between(self) -> tuple[Array, Array]:
        """The common affine part, and the products of the columns' differences from theirs."""
        scales = nonzero(np.sqrt(np.einsum("jkk->jk", self._weight)))[:, :, None]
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
        """(n, functions, 1 + unknowns): the affine part of the residual, and of each derivative."""
        metric, own = fit.objective.metric, fit.affine[:, :, None]
        assert isinstance(metric, EntryMetric)
        return np.dstack([own, metric.affine_of(fit.derivatives())]) if fit.rank else own


class Stream:
    """A point of the optimiser, which makes one pass over the table.

    The first pass also sums the Gram matrix. The steps are so short that it serves for them all.
    """

    def __init__(self, fit: Fit, rest: _Rest, gram: Array | None = None) -> None:
        self.fit, self._rest, self.growth = fit, rest, rest.growth
        wanted = gram is None and 0 < fit.unknowns <= optimiser.DENSE_LIMIT
        offsets, squares = _Offsets(fit, wanted), fit.error**2
        self._descent, total = np.zeros(fit.unknowns), np.zeros((fit.unknowns * wanted,) * 2)
        for part in rest.fits(fit):
            offsets.add(part)
            squares += part.misfit**2
            if fit.rank:
                self._descent += part.adjoint(part.weighed_residual)
            if wanted:
                total += part.gram()
        self.affine, between = offsets.between()
        self._descent += between[1:, 0]
        self._gram = total + between[1:, 1:] if wanted else total if gram is None else gram
        self.error = math.sqrt(abs(squares + between[0, 0]) / rest.growth)

    def normal_equations(self) -> optimiser.NormalEquations:
        """The table's normal equations. If they are too large, the portion's matrix is used."""
        own, growth = self.fit.normal_equations(), self._rest.growth
        descent = (own.descent + self._descent) / growth
        if isinstance(self.fit, Posterior):
            descent *= self.fit.free.ravel()
        if not isinstance(own, optimiser.DenseEquations) or not self._gram.size:
            return own.toward(descent)
        more = self._gram if own.free is None else self._gram[np.ix_(own.free, own.free)]
        return replace(own, gram=(own.gram + more) / growth, descent=descent)

    def moved(self, step: Array) -> "Stream":
        fit, (dV, dC, dW) = self.fit, self.fit.split(step)
        V, W = fit.V + dV, fit.W + dW
        # Unit columns again, for the same function.
        layout = fit.layout._replace(spans=fit.layout.spans / column_norms(V))
        C = (fit.C + dC) * column_norms(W)[:, None]
        return Stream(fit.like(V, W, layout, C), self._rest, self._gram)

    def moments(self, variance: float) -> tuple[Array, Array]:
        """What the rest of the table adds to the Gram matrix and to the gradient's scatter."""
        offsets = _Offsets(self.fit, True)
        gram, scatter = np.zeros((2, self.fit.unknowns, self.fit.unknowns))
        for part in self._rest.fits(self.fit):
            offsets.add(part)
            gram += part.gram()
            scatter += part.objective.metric.scatter(part.derivatives(), part.residual)
        between = offsets.between()[1][1:, 1:]
        return gram + between, scatter + variance * between
