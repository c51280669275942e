"""The course of a search for an inexact model: the rank, the kind of branch, and the noise."""

from dataclasses import replace

import numpy as np

from unbraid.model.basis import PolynomialBasis
from unbraid.static import degrees
from unbraid.static.exact.family import Solver
from unbraid.static.noisy import shapes
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.family import Growth
from unbraid.static.noisy.noise import Criterion, EstimatedNoise, Residuals
from unbraid.static.noisy.shapes import TAME_DEGREE
from unbraid.static.setup import Workspace
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric
from unbraid.varpro.objective import Objective

# Splines are refined until the relative error is this, or a tenth of `tol`.
_SPLINE_FLOOR = 1e-4
# Outputs get weights of their own if their variances differ by the first factor, and if no output's
# squared error then grows by the second.
_UNEQUAL, _SACRIFICE = 2.0, 1.2
# High powers replace splines only if the function is plainly a polynomial, by this factor in error.
_PLAINLY = 30.0
# No line wins with this many times the error of a fit that has so many values for each parameter.
_PLAINLY_CURVED, _AMPLE_VALUES = 5.0, 2


def criterion_for(space: Workspace) -> Criterion:
    if space.problem.covariance is not None:
        return KnownNoise(space.problem, space.scaling, space.data, space.request.linear)
    floor = min(_SPLINE_FLOOR, (space.request.tol or 1) / 10)
    return EstimatedNoise(floor)


def approximated(solver: Solver, start: Fit | None = None) -> Fit:
    space = solver.space
    growth = Growth(solver, criterion_for(space))
    fit = start or moves.empty(_first_objective(space))
    if fit.objective.basis.size == 0:
        return fit
    if space.request.basis == "auto" and not fit.has_splines:
        growth.highest_degree = TAME_DEGREE
    fit = growth.climbed(growth.settled(growth.criterion.reweighted(fit)))
    if (plainer := _as_polynomials(fit, growth)) is not fit:
        fit = growth.climbed(plainer)
    fit = _with_own_noise(growth.shaken(fit), growth)
    space.criterion = growth.criterion
    with space.budget.extended():
        fit = _as_lines(_as_polynomials(fit, growth), growth)
        if fit.objective.basis.highest == 1:
            return fit
        if fit.has_splines:
            final = growth.settled(fit, final=True)
            return fit if space.met(fit) and not space.met(final) else final
        fit = growth.kept(fit, growth.settled(fit, final=True))
        if space.exact(fit) or space.ledger.degenerate(fit):
            return fit
        allowed = growth.criterion.penalty(fit) * growth.criterion.unit_variance(fit)
        return degrees.lowest_degrees(fit, solver, allowed)


def _first_objective(space: Workspace) -> Objective:
    """Splines come first wherever they are allowed, since they can stand in for any polynomial."""
    request, rank = space.request, space.request.rank or 1
    degrees = range(shapes.FIRST_DEGREE, request.linear, -1)
    degree = next((d for d in degrees if space.determined(rank, d)), 1 + request.linear)
    objective = space.objective(space.degree or degree)
    free = (
        request.basis == "auto" and not space.degree and space.determined(rank, shapes.FIRST_SIZE)
    )
    if free or request.basis == "spline":
        return objective.with_basis(shapes.first_splines(objective.basis.lowest))
    return objective


def _as_polynomials(fit: Fit, growth: Growth) -> Fit:
    """`fit`, unless polynomials are allowed in place of its splines and are better."""
    if not fit.has_splines or growth.request.basis == "spline" or fit.rank == 0:
        return fit
    polynomials = growth.settled(growth.as_polynomials(fit))
    wild = polynomials.objective.basis.highest > TAME_DEGREE
    error, other = (np.linalg.norm(each.residual.values) for each in (polynomials, fit))
    if wild and not (_PLAINLY * error < other or growth.space.exact(polynomials)):
        return fit
    if (kept := growth.kept(fit, polynomials)) is polynomials and not wild:
        growth.highest_degree = TAME_DEGREE
    return kept


def _as_lines(fit: Fit, growth: Growth) -> Fit:
    """`fit`, unless a linear model is better. Few samples of many inputs may support no more."""
    request, objective = growth.request, fit.objective
    if request.linear or request.basis == "spline" or growth.space.met(fit):
        return fit
    objective = objective.with_basis(PolynomialBasis(1, lowest=1))
    slopes = EntryMetric(objective.data, linear=True).affine(objective.observed)[:, 1:]
    curved = np.linalg.norm(objective.target.values - objective.U @ slopes.T)
    ample = objective.data.Y.size > _AMPLE_VALUES * fit.parameters
    if ample and curved > _PLAINLY_CURVED * np.linalg.norm(fit.residual.values):
        return fit
    W, _, V = np.linalg.svd(slopes, full_matrices=False)
    for rank in range(1, min(len(V), fit.rank + 1) + 1):
        fit = growth.kept(fit, Fit(objective, V[:rank].T, W[:, :rank]))
    return fit


def _with_own_noise(fit: Fit, growth: Growth) -> Fit:
    """Weigh each output by its own noise, unless that only gives one up for another."""
    pooled, before = growth.criterion, Residuals(fit).squares[:, 0]
    if not isinstance(pooled, EstimatedNoise) or before.max() <= _UNEQUAL * before.min():
        return fit
    if growth.space.met(fit) or growth.space.kept_small:
        return fit
    growth.criterion = replace(pooled, pooled=False)
    other = growth.shaken(growth.climbed(growth.settled(fit)))
    if np.all(Residuals(other).squares[:, 0] <= _SACRIFICE * before):
        return other
    growth.criterion, growth.space.kept_small = pooled, False
    return fit
