"""The paper's algorithm from end to end, as `decouple(..., method="cpd")` runs it."""

import numpy as np

from unbraid.classical.decomposition import CPD, consecutive, decomposed
from unbraid.classical.reconstruction import minimum_points, solve_branches
from unbraid.errors import InputError
from unbraid.fit.effort import Effort
from unbraid.fit.problem import Request
from unbraid.fit.restore import Branches
from unbraid.fit.scaling import Data
from unbraid.fit.search import information
from unbraid.fit.slices import MAX_FOUND_DEGREE
from unbraid.tensor.cpd import Decomposer
from unbraid.tensor.kruskal import proved_unique

REMARK = 'The default, method="auto", may do better: it fits the branches and the factors together.'


def refusal(cause: str) -> InputError:
    return InputError(f'method="cpd" cannot work here: {cause}. Use the default, method="auto".')


def run(
    data: Data, request: Request, tolerance: float, rng: np.random.Generator, effort: Effort
) -> Branches:
    if data.J is None:
        raise refusal("it needs Jacobians, and these samples have none")
    if request.linear:
        raise refusal("it has no free linear term")
    if data.J.size == 0:
        return Branches(
            np.zeros((data.U.shape[1], 0)), np.zeros((data.Y.shape[1], 0)), np.eye(0, 2)
        )
    found = _unique_factors(data.J.transpose(1, 2, 0), request, tolerance, rng, effort)
    return _branches(found, data, request.degree, tolerance)


def _unique_factors(
    J: np.ndarray, request: Request, tolerance: float, rng: np.random.Generator, effort: Effort
) -> CPD:
    decomposer = Decomposer(J)
    n, m, _ = J.shape
    least = min(decomposer.subspaces.least_rank_within(tolerance), request.rank or J.size)
    # With one input, or with the same Jacobian everywhere, any factors of the matrix will do.
    if m == 1 or decomposer.subspaces.bases[2].shape[1] == 1:
        return decomposed(decomposer, max(least, 1), rng)
    if least > 1 and n == 1:
        raise refusal(
            "with one output, or one independent output, the Jacobian tensor is a matrix, "
            "whose factors are not unique"
        )
    # With more terms than this, the span of the slices holds other rank-one matrices too.
    most = (m - 1) * (n - 1) + 1
    if least > most:
        raise refusal(f"the CPD needs {least} terms or more, and is not unique with over {most}")
    for found in consecutive(decomposer, tolerance, min(request.rank or most, most), rng):
        effort.report(found.rank, request.degree or 0, found.error)
    if found.error > tolerance and found.rank != request.rank:
        raise refusal(f"no CPD of up to {most} terms is exact, and a larger one is not unique")
    if not proved_unique(found.V, found.W, found.H):
        raise refusal(
            f"the CPD of rank {found.rank} is not unique, as far as Kruskal's and De Lathauwer's "
            "conditions can tell, so its factors need not be those of the branches"
        )
    return found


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
        branches = Branches(found.V, found.W, powers)
        if error <= tolerance:
            return branches
        scored.append((information(error, data.Y.size, powers.size), trial, branches))
        if trial >= min(scored)[1] + 3:
            break
    return min(scored)[2]
