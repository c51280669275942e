"""Gives the answer of a search its status, and gathers the rest of the result."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from unbraid.functions import monomials
from unbraid.functions.frozen import revised
from unbraid.functions.samples import Samples
from unbraid.model.base import Decoupled
from unbraid.model.model import Model, has_splines
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array
from unbraid.problem import validation
from unbraid.problem.definition import Problem, ample_points
from unbraid.search.budget import Stop
from unbraid.static import notes
from unbraid.static.criterion import Entry
from unbraid.static.noisy.refit import Refit
from unbraid.static.setup import Workspace
from unbraid.verdict.facts import Evidence
from unbraid.verdict.result import Result
from unbraid.verdict.tails import tail_error
from unbraid.verdict.terms import Status, Trial
from unbraid.verdict.uncertainty import MAX_UNKNOWNS, Uncertainty


def judge(
    answer: Entry,
    model: Model,
    error: Array,
    space: Workspace,
    advice: list[str],
    *,
    rational: Rational | None = None,
    final: Refit | None = None,
) -> Result:
    """`model` is `answer` in the user's units, and `error` its held-out one.

    `advice` is passed on if the model does not match. `final` is `answer` fitted to all the points.
    It is returned with the error that `model` has.
    """
    problem, request = space.problem, space.request
    own, doubts = _trial(answer, model, error, space, explain=True)
    bound = space.lower_bound(answer, float(own.error.max()))
    said, uncertainty = [], None
    if request.tol is not None and (worst := validation.worst_error(model, problem)) > request.tol:
        said.append(notes.missed(request.tol, worst))
    status = Status.MISSED if said else own.status
    if final is not None:
        own, uncertainty, more = _refitted(own, final, space, status is not Status.MISSED)
        model, said = own.model, said + more
    # Values alone bound the rank through the polynomial that fits them, which a doubt unsettles.
    if doubts and problem.fitted.jacobians is None:
        bound = min(bound, 1)

    if answer.degenerate:
        said.append(notes.degenerate(answer))
    said += doubts
    if own.status is Status.EXACT:
        said += notes.spare_rank(model, request)
    elif answer.degenerate or own.error.max() > validation.exact_tolerance(problem):
        said += [*notes.why_inexact(answer, bound, space), *advice]
    if own.status is Status.APPROXIMATE and validation.too_coarse(problem):
        said.append(notes.coarse(problem))
    said += notes.on_inputs(problem)

    trials = []
    for entry in space.ledger.beside(answer):
        other = space.model(entry)
        trials.append(_trial(entry, other, validation.held_out_error(other, problem), space)[0])
    by_rank = {trial.rank: trial for trial in [*reversed(trials), own]}
    evidence = Evidence(
        points=_some_points(problem, answer),
        samples=pictured(problem),
        constant=problem.constant,
        rational=rational,
        from_samples=problem.polynomial is None,
        within_noise=space.within_noise(answer),
        unchecked_jacobians=problem.fitted.jacobians is not None
        and own.status is not Status.EXACT
        and space.tensors.exact_degree is None,
    )
    return revised(
        Result(model=model, status=status, error=own.error, bounds=problem.bounds, notes=(*said,)),
        lower_bound=bound,
        n_coefficients=coefficients(problem, model),
        trials=tuple(by_rank[rank] for rank in sorted(by_rank)),
        uncertainty=uncertainty,
        _evidence=evidence,
    )


def _refitted(
    checked: Trial, final: Refit, space: Workspace, met: bool
) -> tuple[Trial, Uncertainty | None, list[str]]:
    """`checked` with the model of `final`, unless that is degenerate or loses a `tol` it `met`."""
    problem, entry = space.problem, final.entry
    model, limit = space.model(entry), (met and space.request.tol) or np.inf
    if problem.whole_box:
        measured = error = validation.held_out_error(model, problem)
    else:
        # A few held-out points can be lucky, but no model does better on new points than its own.
        own = validation.own_error(model, problem)
        measured = np.maximum(checked.error, own)
        error = np.maximum(measured, np.hypot(own, tail_error(model, problem, own)))
    if entry.degenerate or measured.max() > limit:
        return checked, None, []
    said = notes.unexplained(final.fit, space)
    # `tol` limits what was measured, and the tails are only an estimate.
    if error.max() > limit:
        said, error = [*said, notes.tails(float(error.max()))], measured
    noisy = problem.polynomial is None or problem.covariance is not None
    uncertainty = None
    if noisy and 0 < final.fit.unknowns <= MAX_UNKNOWNS:
        uncertainty = Uncertainty(final, model, space.scaling)
    return Trial(model=model, status=checked.status, error=error), uncertainty, said


def _trial(
    entry: Entry, model: Model, error: Array, space: Workspace, *, explain: bool = False
) -> tuple[Trial, list[str]]:
    """Also the reasons why a small error would not show that the model is exact.

    Without `explain`, they are sought only where they could change the status.
    """
    problem = space.problem
    matches = error.max() <= validation.exact_tolerance(problem)
    doubts = validation.sample_doubts(model, problem, space.request) if matches or explain else []
    if matches and not validation.matches_jacobians(model, problem):
        doubts.append("The model matches the values, but not the Jacobians.")
    status = Status.EXACT if matches and not doubts else Status.APPROXIMATE
    status = Status.DEGENERATE if entry.degenerate else status
    return Trial(model=model, status=status, error=error), doubts


def pictured(problem: Problem) -> tuple[Samples, ...]:
    return revised(problem.fitted, jacobians=None), revised(problem.held_out, jacobians=None)


def coefficients(problem: Problem, model: Decoupled) -> int | None:
    """The polynomial's nonzero ones; for samples, all that one of the model's degree has."""
    if problem.polynomial is not None:
        return int(np.count_nonzero(np.c_[problem.polynomial.coefficients, problem.constant]))
    if has_splines(model):
        return None
    degree = max(model._degree, int(model.linear is not None))
    varying = int(np.count_nonzero(problem.input_spread))
    return len(model.outputs) * monomials.count(varying, degree)


def _some_points(problem: Problem, answer: Entry) -> np.ndarray:
    points = problem.fitted.points
    if (count := ample_points(points.shape[1], answer.rank, answer.degree)) >= len(points):
        return points
    return points[np.sort(np.random.default_rng(0).choice(len(points), count, replace=False))]


R = TypeVar("R", bound=Result)


def as_stopped(result: R, stop: Stop) -> R:
    """For work that ended early, whatever the model is like."""
    return revised(
        result,
        status=Status.STOPPED,
        notes=(notes.stopped(stop), *result.notes),
        _evidence=replace(result._evidence, stop=stop, otherwise=result.status),
    )
