"""The result of a partial decoupling, and what is said of it."""

import itertools

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.search import LOUD_NOISE, Search
from unbraid.functions.frozen import assembled, revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import listing
from unbraid.model.blocks import Block, BlockModel
from unbraid.numerics.linalg import Array, nonzero, unit_columns, variation
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.search.budget import Stop
from unbraid.static import conclusion, notes
from unbraid.varpro.degeneracy import CANCELLATION
from unbraid.verdict.facts import Evidence
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status, Uniqueness

_INDEPENDENT = 1e-8
# Blocks that cancel are sound only if their error is this near to rounding.
_ROUNDED = 1e-13
_BOUNDED = "This is how it looks within the bounds. Very narrow or distant ones hide its structure."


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
    model: BlockModel,
    search: Search,
    request: Request,
    stop: Stop | None,
    sizes: list[int] | None,
    *,
    bounded: bool,
) -> BlockResult:
    problem, fit = search.setting.problem, search.best
    error = validation.held_out_error(model, problem)
    error = error if problem.whole_box else np.maximum(error, validation.own_error(model, problem))
    matches = error.max() <= validation.exact_tolerance(problem)
    said = validation.sample_doubts(model, problem, request)
    if matches and not validation.matches_jacobians(model, problem):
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
    # A model that does not match says nothing about the function.
    telling = matches or (model.rank > 1 and error.max() <= LOUD_NOISE)
    examined = (
        _uniqueness(model, problem) if sizes is None and telling else (Uniqueness.UNKNOWN, [])
    )
    uniqueness, freedom = examined
    said += search.notes + freedom + notes.on_inputs(problem)
    if problem.polynomial is not None and (request.degree or np.inf) < problem.polynomial.degree:
        said.append(f"An exact model needs blocks of degree {problem.polynomial.degree}.")
    if sizes is None and stop is None and not search.notes:
        said.append(_statement(model, matches, request))
        said += [_BOUNDED] * (bounded and problem.polynomial is not None)
    if sizes is not None and model.rank > len(sizes):
        said.append("Blocks of degree 1 were added, for what is only linear.")
    evidence = Evidence(
        samples=conclusion.pictured(problem),
        constant=problem.constant,
        from_samples=problem.polynomial is None,
    )
    result = assembled(
        BlockResult,
        model=revised(model, bounds=np.array(problem.bounds)),
        status=status,
        error=error,
        notes=tuple(said),
        n_coefficients=conclusion.coefficients(problem, model),
        _low=problem.bounds[0],
        _high=problem.bounds[1],
        _evidence=evidence,
        _uniqueness=uniqueness,
    )
    return result if stop is None else conclusion.as_stopped(result, stop)


def _statement(model: BlockModel, exact: bool, request: Request) -> str:
    sizes = listing(map(str, model.sizes))
    if model.rank < 2 and not exact:
        return "No split was found. The error is noise, or else the function needs a higher degree."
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
    if request.degree and not request.tol:
        return f"At this degree, the blocks have sizes {sizes}."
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
    slices, said = [_slices(block, problem) for block in model.blocks if block.degree > 1], []
    if any(_mix(*pair) for pair in itertools.combinations(slices, 2)):
        said.append("Purely quadratic parts split in many ways, and this is only one of them.")
    if len(slices) < model.rank:
        said.append("Some blocks are purely linear. Their directions can trade with the others'.")
    return (Uniqueness.NOT_UNIQUE if said else Uniqueness.UNIQUE), said


def _slices(block: Block, problem: Problem) -> tuple[Array, Array]:
    """Those of its quadratic terms, one for each output; and those of its higher terms."""
    E, C = block.g.exponents, block.W / problem.spread[:, None] @ block.g.coefficients
    reach, degrees = nonzero(variation(problem.fitted.points @ block.V)), E.sum(axis=1)
    quadratic, higher = (
        algebra.hessian_slices(Polynomial(E[kept], C[:, kept]), reach)
        for kept in (degrees == 2, degrees > 2)
    )
    size = np.hypot(np.linalg.norm(quadratic), np.linalg.norm(higher))
    return quadratic.sum(axis=0) / size, algebra.condensed(higher)


def _mix(first: tuple[Array, Array], second: tuple[Array, Array]) -> bool:
    """Whether two blocks have other splits. Only their quadratic terms share slices."""
    a, b = first[0].shape[1], second[0].shape[1]
    left = [np.pad(H, [(0, 0), (0, b), (0, b)]) for H in first]
    right = [np.pad(H, [(0, 0), (a, 0), (a, 0)]) for H in second]
    both = np.concatenate([left[0] + right[0], left[1], right[1]])
    return algebra.dimension(both) > sum(
        algebra.dimension(np.concatenate(H)) for H in (first, second)
    )
