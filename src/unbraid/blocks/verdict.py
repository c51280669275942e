"""Turns a block model into a result, with its verdict and the uniqueness of its split."""

import itertools
from dataclasses import replace

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.criterion import LOUD_NOISE
from unbraid.blocks.family import BlockFamily
from unbraid.blocks.fit import BlockFit, count_terms
from unbraid.blocks.setting import MAX_TERMS
from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.model.block_layer import Block
from unbraid.model.blocks import BlockModel
from unbraid.numerics.linalg import Array, column_std, safe_divisor, unit_columns
from unbraid.problem.definition import Problem, Request
from unbraid.search.driver import State
from unbraid.tensor.kruskal import DEPENDENCE_TOLERANCE
from unbraid.verdict.assess import assess
from unbraid.verdict.doubts import notes_on_inputs
from unbraid.verdict.facts import coupled_size, evidence_of
from unbraid.verdict.notes import Note, static
from unbraid.verdict.notes.status import CancellingBlocks
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Uniqueness


class BlockResult(Result):
    """A `Result` with a `BlockModel`. It has no lower bound, trials or standard errors."""

    _fields = (*Result._fields, "_uniqueness")
    part_noun = "block"
    model: BlockModel  # type: ignore[assignment]
    _uniqueness: Uniqueness = Uniqueness.UNKNOWN

    @property
    def uniqueness(self) -> Uniqueness:
        """Return whether the blocks' subspaces are unique. Within a block, any basis will do."""
        return self._uniqueness if self.is_sound else Uniqueness.UNKNOWN

    @property
    def freedom(self) -> None:
        """Return None, since free directions are not counted for blocks."""
        return None


def build_block_result(
    model: BlockModel,
    family: BlockFamily,
    state: State[BlockFit] | None,
    request: Request,
    sizes: list[int] | None,
    *,
    bounded: bool,
) -> BlockResult:
    """Return the result for a block model. `bounded` says that the user gave the bounds."""
    problem, degeneracy = family.setting.problem, None
    if state is not None and state.criterion.degenerate(state.best):
        degeneracy = CancellingBlocks(state.best.shares.max())
    assessment = assess(
        model,
        problem,
        tol=request.tol,
        degree=request.degree,
        degeneracy=degeneracy,
        at_least_own_error=True,
    )
    uniqueness, freedom = Uniqueness.UNKNOWN, list[Note]()
    # A model that does not match says nothing about the function.
    if sizes is None and (
        assessment.matches or (model.rank > 1 and assessment.error.max() <= LOUD_NOISE)
    ):
        uniqueness, freedom = _uniqueness(model, problem)
    finished = sizes is None and family.setting.budget.stop is None
    obstacles = _obstacles(family) if finished and state is not None else []
    notes = [*assessment.notes, *obstacles, *freedom, *notes_on_inputs(problem)]
    if problem.polynomial is not None and (request.degree or np.inf) < problem.polynomial.degree:
        notes.append(static.DegreeTooLow(problem.polynomial.degree, "blocks"))
    if finished and not obstacles:
        split, matches = tuple(model.sizes), assessment.matches
        notes.append(static.BlockStructure(split, matches, request.degree, request.tol))
        if bounded and problem.polynomial is not None:
            notes.append(static.StructureWithinBounds())
    if sizes is not None and model.rank > len(sizes):
        notes.append(static.LinearBlocksAdded())
    return from_fields(
        BlockResult,
        model=replace_fields(model, bounds=np.array(problem.bounds)),
        status=assessment.status,
        error=assessment.error,
        typed_notes=tuple(notes),
        n_coefficients=coupled_size(problem, model),
        _low=problem.bounds[0],
        _high=problem.bounds[1],
        provenance=replace(evidence_of(problem, assessment), from_samples=problem.source is None),
        _uniqueness=uniqueness,
    )


def _obstacles(family: BlockFamily) -> list[Note]:
    """Return notes on what kept the search from finding the finest blocks, if anything did."""
    coupled, m = family.setting.coupled, family.setting.m
    assert coupled is not None
    notes: list[Note] = [] if coupled.settled else [static.DegreeUnsettled(coupled.degree)]
    sizes = [V.shape[1] for V in family.exact_split]
    if sizes != [m] and count_terms(sizes, m, coupled.degree) > MAX_TERMS:
        notes.append(static.BlocksTooLarge(tuple(sizes)))
    return notes


def _uniqueness(model: BlockModel, problem: Problem) -> tuple[Uniqueness, list[Note]]:
    """Return whether the split into blocks is the only one, and notes on why it is not."""
    if model.rank < 2:
        return Uniqueness.UNIQUE, []
    scales = safe_divisor(problem.input_spread)[:, None]
    if (
        np.linalg.matrix_rank(unit_columns(model.V * scales), DEPENDENCE_TOLERANCE)
        < model.V.shape[1]
    ):
        return Uniqueness.UNKNOWN, []
    slices = [_hessian_slices(block, problem) for block in model.blocks if block.degree > 1]
    notes: list[Note] = []
    if any(_have_other_splits(*pair) for pair in itertools.combinations(slices, 2)):
        notes.append(static.QuadraticBlocksMix())
    if len(slices) < model.rank:
        notes.append(static.LinearBlocksMix())
    return (Uniqueness.NOT_UNIQUE if notes else Uniqueness.UNIQUE), notes


def _hessian_slices(block: Block, problem: Problem) -> tuple[Array, Array]:
    """Return a block's Hessian slices: of its quadratic terms, by output, and of higher terms."""
    E, C = block.g.exponents, block.W / problem.spread[:, None] @ block.g.coefficients
    reach, degrees = safe_divisor(column_std(problem.fitted.points @ block.V)), E.sum(axis=1)
    quadratic, higher = (
        algebra.hessian_slices(Polynomial(E[kept], C[:, kept]), reach)
        for kept in (degrees == 2, degrees > 2)
    )
    size = np.hypot(np.linalg.norm(quadratic), np.linalg.norm(higher))
    return quadratic.sum(axis=0) / size, algebra.condense(higher)


def _have_other_splits(first: tuple[Array, Array], second: tuple[Array, Array]) -> bool:
    """Return whether the sum of two blocks, given by their Hessian slices, splits another way.

    It does if the algebra of the sum is larger than the two blocks' own algebras together. Only
    their quadratic terms share slices.
    """
    a, b = first[0].shape[1], second[0].shape[1]
    left = [np.pad(H, [(0, 0), (0, b), (0, b)]) for H in first]
    right = [np.pad(H, [(0, 0), (a, 0), (a, 0)]) for H in second]
    both = np.concatenate([left[0] + right[0], left[1], right[1]])
    return algebra.dimension(both) > sum(
        algebra.dimension(np.concatenate(H)) for H in (first, second)
    )
