"""The algorithm of Dreesen, Ishteva and Schoukens, as `decouple(..., method="cpd")` runs it."""

import math

import numpy as np

from unbraid.classical.decomposition import CPD, compute_cpd
from unbraid.classical.reconstruction import minimum_points, solve_branches
from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.model import Model
from unbraid.numerics.linalg import column_norms, least_squares
from unbraid.problem import validation
from unbraid.problem.definition import Problem
from unbraid.problem.scaling import Data
from unbraid.search.context import Context
from unbraid.search.driver import Stage, State
from unbraid.static.criterion import Accuracy
from unbraid.static.setup import Setup
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.tensor.cpd import Decomposer
from unbraid.tensor.kruskal import is_provably_unique
from unbraid.varpro.fit import Fit
from unbraid.verdict.notes.static import DefaultMethodMayDoBetter
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status


def _refusal(cause: str) -> InputError:
    return InputError(f'method="cpd" cannot work here: {cause}. Use the default, method="auto".')


def require_unweighted(source: Polynomial | Samples) -> None:
    """Raise if the source has weights or a covariance, which this method cannot use."""
    if (source.covariance if isinstance(source, Polynomial) else source.weights) is not None:
        raise _refusal("it can use neither weights nor a covariance")


def with_advice(result: Result, problem: Problem) -> Result:
    """Return the result, with a note that suggests the default method unless it is exact."""
    matches = result.error.max() <= validation.exact_tolerance(problem)
    if matches and result.status is not Status.DEGENERATE:
        return result
    return with_notes(result, DefaultMethodMayDoBetter())


def recipe(accuracy: Accuracy, context: Context) -> Stage[Fit]:
    """Decompose the Jacobian tensor at rising ranks, and fit the branches g by least squares."""
    setup, budget = accuracy.setup, context.budget
    data, request, polynomial = setup.data, setup.request, setup.problem.polynomial
    if data.J is None:
        raise _refusal("it needs Jacobians, and these samples have none")
    if data.seen is not None:
        raise _refusal("it needs every entry of the Jacobians")
    if not request.allows_polynomials:
        raise _refusal("its branches are polynomials")
    if request.linear:
        raise _refusal("it has no free linear term")
    state, J = State(accuracy, budget, setup.affine()), data.J
    if J.size == 0:
        return state
    degree = request.degree or (None if polynomial is None else polynomial.degree)

    def watch(rank: int, error: float) -> None:
        budget.report(rank, degree or 0, error)
        budget.spend(0)

    decomposer = Decomposer(J.transpose(1, 2, 0), watch)
    _, n, m = J.shape
    least = decomposer.subspaces.least_rank_within(
        max(setup.tolerance, accuracy.max_sufficient_error)
    )
    least = max(1, min(least, request.most or J.size))
    # With one input, or with the same Jacobian everywhere, any factors of the matrix will do.
    is_matrix = m == 1 or decomposer.subspaces.bases[2].shape[1] == 1
    # With more terms than this, the span of the slices holds other rank-one matrices too.
    most = n if is_matrix else (m - 1) * (n - 1) + 1
    if least > 1 and n == 1:
        raise _refusal(
            "with one output, or one independent output, the Jacobian tensor is a matrix, "
            "whose factors are not unique"
        )
    if least > most:
        raise _refusal(f"the CPD needs {least} terms or more, and is not unique with over {most}")
    for rank in range(least, most + 1):
        found = compute_cpd(decomposer, rank, context.rng)
        fit = _as_fit(*_fit_branches(found, data, degree, setup.tolerance), setup)
        yield (state := state.with_incumbent(fit))
        watch(rank, found.error)
        if found.error <= setup.tolerance or rank == request.most or accuracy.is_sufficient(fit):
            break
    else:
        if request.tol is None:
            raise _refusal(f"no CPD of up to {most} terms is exact, and a larger one is not unique")
    if not (is_matrix or is_provably_unique(found.V, found.W, found.H)):
        raise _refusal(
            f"the CPD of rank {found.rank} is not unique, as far as Kruskal's and De Lathauwer's "
            "conditions can tell, so its factors need not be those of the branches"
        )
    return state


def _as_fit(degree: int, model: Model, setup: Setup) -> Fit:
    """Return the model as a `Fit` in the default solver's basis, so that its checks apply."""
    objective = setup.objective(degree)
    tables = Fit(objective, model.V, model.W).table
    values = (model.branch_values(objective.U, 0) * column_norms(model.W)).T
    C = [
        least_squares(np.c_[T, np.ones(len(T))], g)[:-1]
        for T, g in zip(tables, values, strict=True)
    ]
    return Fit(objective, model.V, model.W, C=np.array(C))


def _fit_branches(
    found: CPD, data: Data, degree: int | None, tolerance: float
) -> tuple[int, Model]:
    """Fit branches to the factors `found`, and return their degree and the model.

    The degree is the given one, or else the lowest that is exact, or else the best by corrected
    BIC.
    """
    scored: list[tuple[float, int, Model]] = []
    for trial in [degree] if degree else range(1, MAX_FOUND_DEGREE + 1):
        lacking = max(minimum_points(found.W, trial), trial + 1) - len(data.U)
        if lacking > 0:
            if scored and min(scored)[1] < trial - 1:
                break
            raise InputError(
                f'too few points: for branches of degree {trial}, method="cpd" needs at least '
                f"{lacking} more, as it fits them to the values alone and keeps some for the check"
            )
        model = solve_branches(found.V, found.W, data.U, data.Y, trial)
        if (error := float(np.linalg.norm(model(data.U) - data.Y))) <= tolerance:
            return trial, model
        N, size = data.Y.size, found.rank * (trial + 1)
        score = 2 * math.log(error) + size * math.log(N) / max(N - size - 1, 1)
        scored.append((score, trial, model))
        if trial >= min(scored)[1] + 3:
            break
    return min(scored)[1:]
