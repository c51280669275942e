"""The paper's algorithm from end to end, as `decouple(..., method="cpd")` runs it."""

import numpy as np

from unbraid.classical.decomposition import CPD, decomposed
from unbraid.classical.reconstruction import minimum_points, solve_branches
from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.problem.scaling import Data
from unbraid.static.criterion import Entry
from unbraid.static.degrees import information
from unbraid.static.restore import Branches
from unbraid.static.setup import Workspace
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.tensor.cpd import Decomposer
from unbraid.tensor.kruskal import proved_unique
from unbraid.varpro.fit import Fit

REMARK = 'The default, method="auto", may do better: it fits the branches and the factors together.'


def refusal(cause: str) -> InputError:
    return InputError(f'method="cpd" cannot work here: {cause}. Use the default, method="auto".')


def require_unweighted(source: Polynomial | Samples) -> None:
    if (source.covariance if isinstance(source, Polynomial) else source.weights) is not None:
        raise refusal("it can use neither weights nor a covariance")


def run(space: Workspace) -> None:
    """Leaves its answer in the ledger."""
    data, request, ledger = space.data, space.request, space.ledger
    if data.J is None:
        raise refusal("it needs Jacobians, and these samples have none")
    if data.seen is not None:
        raise refusal("it needs every entry of the Jacobians")
    if request.basis == "spline":
        raise refusal("its branches are polynomials")
    if request.linear:
        raise refusal("it has no free linear term")
    ledger.answer = ledger.entry(space.affine()) if data.J.size == 0 else _unique(data.J, space)


def _unique(J: np.ndarray, space: Workspace) -> Entry:
    request, polynomial = space.request, space.problem.polynomial
    degree = request.degree or (None if polynomial is None else polynomial.degree)

    def watch(rank: int, error: float) -> None:
        space.budget.report(rank, degree or 0, error)
        space.budget.spend(0)

    def attempt(rank: int) -> tuple[CPD, Entry]:
        found = decomposed(decomposer, rank, space.rng)
        branches = _branches(found, space.data, degree, space.tolerance)
        fit = Fit(space.objective(np.asarray(branches.curves).shape[1] - 1), found.V, found.W)
        space.ledger.record(entry := space.ledger.entry(fit, branches))
        watch(rank, found.error)
        return found, entry

    decomposer = Decomposer(J.transpose(1, 2, 0), watch)
    _, n, m = J.shape
    least = decomposer.subspaces.least_rank_within(max(space.tolerance, space.leeway))
    least = max(1, min(least, request.most or J.size))
    # With one input, or with the same Jacobian everywhere, any factors of the matrix will do.
    matrix = m == 1 or decomposer.subspaces.bases[2].shape[1] == 1
    # With more terms than this, the span of the slices holds other rank-one matrices too.
    most = n if matrix else (m - 1) * (n - 1) + 1
    if least > 1 and n == 1:
        raise refusal(
            "with one output, or one independent output, the Jacobian tensor is a matrix, "
            "whose factors are not unique"
        )
    if least > most:
        raise refusal(f"the CPD needs {least} terms or more, and is not unique with over {most}")
    for rank in range(least, most + 1):
        found, entry = attempt(rank)
        if found.error <= space.tolerance or rank == request.most or space.enough(entry):
            break
    else:
        if request.tol is None:
            raise refusal(f"no CPD of up to {most} terms is exact, and a larger one is not unique")
    if not (matrix or proved_unique(found.V, found.W, found.H)):
        raise refusal(
            f"the CPD of rank {found.rank} is not unique, as far as Kruskal's and De Lathauwer's "
            "conditions can tell, so its factors need not be those of the branches"
        )
    return entry


def _branches(found: CPD, data: Data, degree: int | None, tolerance: float) -> Branches:
    """At the given degree, or else at the lowest exact one or the one that best repays its size."""
    scored: list[tuple[float, int, Branches]] = []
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
        powers = np.zeros((found.rank, trial + 1))
        for row, branch in zip(powers, model.branches, strict=True):
            row[: branch.degree + 1] = branch.coefficients
        error = float(np.linalg.norm(model(data.U) - data.Y))
        branches = Branches(found.V, found.W, powers, model.offset[:, None])
        if error <= tolerance:
            return branches
        scored.append((information(error, data.Y.size, powers.size), trial, branches))
        if trial >= min(scored)[1] + 3:
            break
    return min(scored)[2]
