"""The result of a partial decoupling, and what is said of it."""

import itertools

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.criterion import LOUD_NOISE
from unbraid.blocks.family import BlockFamily
from unbraid.blocks.fit import BlockFit, terms_of
from unbraid.blocks.setting import MAX_TERMS
from unbraid.functions.frozen import assembled, revised
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import listing
from unbraid.model.blocks import Block, BlockModel
from unbraid.numerics.linalg import Array, nonzero, unit_columns, variation
from unbraid.problem import validation
from unbraid.problem.definition import Problem, Request
from unbraid.search.driver import State
from unbraid.tensor.kruskal import DEPENDENT
from unbraid.verdict import status
from unbraid.verdict.facts import coupled_size, pictured, spread_behind
from unbraid.verdict.outcome import Evidence
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Uniqueness

_BOUNDED = "This is how it looks within the bounds. Very narrow or distant ones hide its structure."


class BlockResult(Result):
    """A `Result` with a `BlockModel`. It has no lower bound, trials or standard errors."""

    _fields = (*Result._fields, "_uniqueness")
    part_noun = "block"
    model: BlockModel  # type: ignore[assignment]
    _uniqueness: Uniqueness = Uniqueness.UNKNOWN

    @property
    def uniqueness(self) -> Uniqueness:
        """Whether the blocks' subspaces are the only ones. Within a block, any basis will do."""
        return self._uniqueness if self.is_sound else Uniqueness.UNKNOWN

    @property
    def freedom(self) -> None:
        return None


def judged(
    model: BlockModel,
    family: BlockFamily,
    state: State[BlockFit] | None,
    request: Request,
    sizes: list[int] | None,
    *,
    bounded: bool,
) -> BlockResult:
    """The result for a block model. `bounded` says that the user gave the bounds."""
    problem, degeneracy = family.setting.problem, None
    error = validation.held_out_error(model, problem)
    error = error if problem.whole_box else np.maximum(error, validation.own_error(model, problem))
    if state is not None and state.criterion.degenerate(state.best):
        degeneracy = f"{status.cancelling('blocks', state.best.shares.max())} Allow larger blocks."
    checks = status.Checks(
        error=error,
        exact_below=validation.exact_tolerance(problem),
        doubts=validation.doubts(model, error, problem, request),
        degeneracy=degeneracy,
        tol=request.tol,
    )
    matches = error.max() <= checks.exact_below
    uniqueness, freedom = Uniqueness.UNKNOWN, list[str]()
    # A model that does not match says nothing about the function.
    if sizes is None and (matches or (model.rank > 1 and error.max() <= LOUD_NOISE)):
        uniqueness, freedom = _uniqueness(model, problem)
    finished = sizes is None and family.setting.budget.stop is None
    limits = _limits(family) if finished and state is not None else []
    said = [*checks.notes, *limits, *freedom, *validation.on_inputs(problem)]
    if problem.polynomial is not None and (request.degree or np.inf) < problem.polynomial.degree:
        said.append(f"An exact model needs blocks of degree {problem.polynomial.degree}.")
    if finished and not limits:
        said.append(_statement(model, matches, request))
        said += [_BOUNDED] * (bounded and problem.polynomial is not None)
    if sizes is not None and model.rank > len(sizes):
        said.append("Blocks of degree 1 were added, for what is only linear.")
    evidence = Evidence(
        samples=pictured(problem),
        constant=problem.constant,
        spread=spread_behind(error, problem),
        from_samples=problem.source is None,
    )
    return assembled(
        BlockResult,
        model=revised(model, bounds=np.array(problem.bounds)),
        status=checks.status,
        error=error,
        notes=tuple(said),
        n_coefficients=coupled_size(problem, model),
        _low=problem.bounds[0],
        _high=problem.bounds[1],
        provenance=evidence,
        _uniqueness=uniqueness,
    )


def _limits(family: BlockFamily) -> list[str]:
    """What kept the search from finding the finest blocks, if anything did."""
    coupled, m, said = family.setting.coupled, family.setting.m, []
    assert coupled is not None
    if not coupled.settled:
        said.append(
            f"No polynomial was fitted of a degree above {coupled.degree}; "
            "if the function has one, give the degree, and the sizes or more samples."
        )
    sizes = [V.shape[1] for V in family.exact_split]
    if sizes != [m] and terms_of(sizes, m, coupled.degree) > MAX_TERMS:
        said.append(f"It splits into blocks of sizes {sizes}, but those are too large to fit.")
    return said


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
    cause = "if the error is noise; for exact blocks only, give a small tol"
    cause = "within tol" if request.tol else cause
    return f"The function splits into blocks of sizes {sizes}, {cause}."


def _uniqueness(model: BlockModel, problem: Problem) -> tuple[Uniqueness, list[str]]:
    """The split is the only one if the algebra of each pair of blocks is no more than their two."""
    if model.rank < 2:
        return Uniqueness.UNIQUE, []
    scales = nonzero(problem.input_spread)[:, None]
    if np.linalg.matrix_rank(unit_columns(model.V * scales), DEPENDENT) < model.V.shape[1]:
        return Uniqueness.UNKNOWN, []
    slices, said = [_slices(block, problem) for block in model.blocks if block.degree > 1], []
    if any(_mix(*pair) for pair in itertools.combinations(slices, 2)):
        said.append("Purely quadratic parts split in many ways, and this is only one of them.")
    if len(slices) < model.rank:
        said.append("Some blocks are purely linear. Their directions can trade with the others'.")
    return (Uniqueness.NOT_UNIQUE if said else Uniqueness.UNIQUE), said


def _slices(block: Block, problem: Problem) -> tuple[Array, Array]:
    """The Hessian slices of a block's quadratic terms, by output, and of its higher terms."""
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
