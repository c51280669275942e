"""The result of a partial decoupling, and what is said of it."""

import itertools

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.search import Search
from unbraid.fit.degeneracy import CANCELLATION
from unbraid.fit.effort import Stop
from unbraid.fit.problem import Problem, Request
from unbraid.functions.frozen import assembled, revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import listing
from unbraid.model.blocks import BlockModel
from unbraid.numerics.linalg import nonzero, unit_columns, variation
from unbraid.verdict import check, judge, notes
from unbraid.verdict.facts import Evidence
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Uniqueness

_INDEPENDENT = 1e-8
# Blocks that cancel are sound only if their error is this near to rounding.
_ROUNDED = 1e-13


class BlockResult(Result):
    """A `Result` with a `BlockModel`. It has no lower bound, trials or standard errors."""

    _fields = (*Result._fields, "_uniqueness")
    model: BlockModel  # type: ignore[assignment]
    _uniqueness: Uniqueness = Uniqueness.UNKNOWN

    @property
    def uniqueness(self) -> Uniqueness:
        """Of the blocks' subspaces. Within a block, any basis will do."""
        return self._uniqueness if self._sound else Uniqueness.UNKNOWN

    @property
    def freedom(self) -> None:
        return None


def judged(
    model: BlockModel, search: Search, request: Request, stop: Stop | None, sizes: list[int] | None
) -> BlockResult:
    problem, fit = search.setting.problem, search.best
    error = check.held_out_error(model, problem)
    error = error if problem.whole_box else np.maximum(error, check.own_error(model, problem))
    matches = error.max() <= check.exact_tolerance(problem)
    said = check.sample_doubts(model, problem, request)
    if matches and not check.matches_jacobians(model, problem):
        said.append("The model matches the values, but not the Jacobians.")
    status = Status.EXACT if matches and not said else Status.APPROXIMATE
    cancellation = 0.0 if fit is None else float(fit.shares.max(initial=0))
    if fit is not None and cancellation > CANCELLATION[fit.error <= _ROUNDED * cancellation]:
        status = Status.DEGENERATE
        said.insert(
            0,
            f"Some blocks are {cancellation:.0f} times larger than their sum, so they mean "
            "nothing singly. Allow larger blocks.",
        )
    if request.tol is not None and error.max() > request.tol:
        status, said = Status.MISSED, [notes.missed(request.tol, error.max()), *said]
    uniqueness, freedom = _uniqueness(model, problem) if sizes is None else (Uniqueness.UNKNOWN, [])
    said += search.notes + freedom + notes.on_inputs(problem)
    if sizes is None and stop is None and not search.notes:
        said.append(_statement(model, matches, request))
    evidence = Evidence(
        samples=judge.pictured(problem),
        constant=problem.constant,
        from_samples=problem.polynomial is None,
    )
    result = assembled(
        BlockResult,
        model=revised(model, bounds=np.array(problem.bounds)),
        status=status,
        error=error,
        notes=tuple(said),
        n_coefficients=judge.coefficients(problem, model),
        _low=problem.bounds[0],
        _high=problem.bounds[1],
        _evidence=evidence,
        _uniqueness=uniqueness,
    )
    return result if stop is None else judge.as_stopped(result, stop)


def _statement(model: BlockModel, exact: bool, request: Request) -> str:
    sizes = listing(map(str, model.sizes))
    if not model.blocks:
        return "The function is constant."
    if model.rank == 1:
        size = model.sizes[0]
        return (
            f"The function does not split: it is one block of {size} variable{'s' * (size > 1)}."
            + (" Blocks that share directions may still fit; for those, give sizes." * (size > 1))
        )
    if exact:
        return f"The blocks have sizes {sizes}, and none of them splits further."
    cause = (
        "within tol"
        if request.tol
        else "if the error is noise; for exact blocks only, give a small tol"
    )
    return f"The function splits into blocks of sizes {sizes}, {cause}."


def _uniqueness(model: BlockModel, problem: Problem) -> tuple[Uniqueness, list[str]]:
    """The split is the only one if the algebra of each pair of blocks is no more than their two."""
    if model.rank < 2:
        return Uniqueness.UNIQUE, []
    scales = nonzero(problem.input_spread)[:, None]
    if np.linalg.matrix_rank(unit_columns(model.V * scales), _INDEPENDENT) < model.V.shape[1]:
        return Uniqueness.UNKNOWN, []
    slices = []
    for block in model.blocks:
        outputs = Polynomial(
            block.g.exponents, block.W / problem.spread[:, None] @ block.g.coefficients
        )
        reach = nonzero(variation(problem.fitted.points @ block.V))
        slices.append((algebra.hessian_slices(outputs, reach), block.g.degree))
    quadratic = [H[0] for H, degree in slices if degree == 2]
    said = []
    if any(_mix(*pair) for pair in itertools.combinations(quadratic, 2)):
        said.append("Purely quadratic parts split in many ways, and this is only one of them.")
    if any(degree == 1 for _, degree in slices):
        said.append("Some blocks are purely linear. Their directions can trade with the others'.")
    return (Uniqueness.NOT_UNIQUE if said else Uniqueness.UNIQUE), said


def _mix(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two quadratic blocks, with these Hessians (n, size, size), have other splits."""
    a, b = (H / np.linalg.norm(H) for H in (first, second))
    both = np.pad(a, [(0, 0), *[(0, b.shape[1])] * 2]) + np.pad(b, [(0, 0), *[(a.shape[1], 0)] * 2])
    return algebra.dimension(both) > algebra.dimension(a) + algebra.dimension(b)
