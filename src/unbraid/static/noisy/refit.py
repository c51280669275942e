"""The last step for an inexact model: once it has been checked, fit it to all the points."""

from typing import NamedTuple

from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.problem.scaling import scaled
from unbraid.static.criterion import Entry
from unbraid.static.exact.family import Solver
from unbraid.static.noisy import shapes
from unbraid.static.noisy.recipe import criterion_for
from unbraid.static.restore import Branches
from unbraid.static.setup import Workspace
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.stream import Stream, fitted_to_the_bulk, reach

_ROUNDS, _STEPS, _PROGRESS = 2, 12, 1e-6
# Knots that reach this near, relatively, to a branch's last argument were meant to cover them all.
_COVERING = 0.01


class Refit(NamedTuple):
    entry: Entry
    fit: Fit
    variance: float  # the squared error that one free parameter takes out of pure noise
    stream: Stream | None  # the rest of a large table, of which `fit` holds only a portion


def refitted(answer: Entry, space: Workspace) -> Refit:
    """The rank, the degrees and the numbers of knots stay as they were chosen."""
    problem, solver = space.problem, Solver(space)
    data = space.data if problem.whole_box else scaled(problem.everything, space.scaling)
    data = data if answer.with_jacobians else data.values_only
    objective = Objective(data, answer.basis, space.budget)
    fit = answer.fit(objective)
    if fit.has_splines:
        spans, X = answer.layout.spans, space.data.U @ fit.V
        slack = _COVERING * (spans[1] - spans[0])
        covering = (spans[0] - slack <= X.min(axis=0)) & (X.max(axis=0) <= spans[1] + slack)
        whole = fit.X if problem.bulk is None else reach(fit, space)
        spans = spans + covering * (answer.basis.layout(whole).spans - spans)
        fit = Fit(objective, fit.V, fit.W, fit.layout._replace(spans=spans))
    criterion = space.criterion = space.criterion or criterion_for(space)
    # Further rounds mostly let the smoothing settle, and a large fit does without them.
    for _ in range(_ROUNDS if fit.has_splines or fit.unknowns <= DENSE_LIMIT else 1):
        fit = criterion.reweighted(fit)
        if fit.rank:
            fit = shapes.smoothed(fit, criterion) if fit.has_splines else fit
            fit = solver.regularised_descent(fit, _STEPS, _PROGRESS)
    variance = criterion.unit_variance(fit)
    if problem.bulk is None:
        return Refit(space.ledger.entry(fit), fit, variance, None)
    stream = fitted_to_the_bulk(fit, space)
    fit = stream.fit
    branches = Branches(fit.V, fit.W, answer.basis.curves(fit.X, fit.C, fit.layout), stream.affine)
    return Refit(space.ledger.entry(fit, branches), fit, variance, stream)
