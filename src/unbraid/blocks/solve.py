"""`decouple_blocks`: from a polynomial, or its samples, to blocks and their verdict."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.blocks import verdict
from unbraid.blocks.assembly import Assembly, as_one_block
from unbraid.blocks.criterion import BlockError, Parsimony
from unbraid.blocks.family import BlockFamily
from unbraid.blocks.fit import BlockFit, Rows, count_terms
from unbraid.blocks.recipe import find_finest_blocks
from unbraid.blocks.setting import MAX_TERMS, BlockSetting
from unbraid.blocks.sized import fit_given_sizes
from unbraid.blocks.verdict import BlockResult
from unbraid.errors import InputError
from unbraid.functions import checks, foreign
from unbraid.functions.balance import balanced_box
from unbraid.functions.frozen import replace_fields
from unbraid.functions.levels import samples_to_fit
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.model.blocks import BlockModel, blocks_from_branches
from unbraid.numerics.threads import one_thread
from unbraid.problem import arguments, validation
from unbraid.problem.definition import Request
from unbraid.progress import Bar, Listener, progress_listener
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.search.driver import State, drive
from unbraid.static.recipe import recipe
from unbraid.static.solve import solve
from unbraid.static.units import check_on_unit_box
from unbraid.verdict.outcome import warn_and_mark_stop, with_categories
from unbraid.verdict.terms import Status

# For m inputs, `algebra` solves an eigenproblem of order m^2.
_MAX_INPUTS = 50
# Inputs whose balanced ranges are within this factor of each other are taken to share a unit.
_SAME_UNIT_FACTOR = 30


def decouple_blocks(
    source: Polynomial | Samples | Any,
    *,
    sizes: Iterable[int] | None = None,
    degree: int | None = None,
    tol: float | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> BlockResult:
    """Rewrite `source` as offset + the sum of W_b g_b(V_b^T u), each g_b in few variables.

    Args:
        source: A `Polynomial`, or `Samples` of one.
        sizes: The number of variables in each block, which may add up to more than the inputs.
            None finds the finest blocks whose V have independent columns.
        degree: The highest degree of a block. None takes the polynomial's, or finds it.
        tol: Split as finely as this error allows. None allows only what looks like noise.

    The other arguments are those of `decouple`.

    >>> f = unbraid.Polynomial.parse("f = (a + b)^2*c + (a - b)^3")
    >>> sorted(unbraid.decouple_blocks(f).model.sizes)
    [1, 2]
    """
    request = arguments.build_request(None, degree, "polynomial", False, tol, None)
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    rng, source = checks.seeded_generator(seed), _check_source(source)
    if isinstance(source, Samples):
        source, bounds = samples_to_fit(source, bounds), None
    with progress_listener(progress) as listener, one_thread():
        budget = Budget(listener, seconds)
        box = (
            _common_bounds(source) if bounds is None and isinstance(source, Polynomial) else bounds
        )
        problem = arguments.pose_problem(source, box, None, request, 1)[1]
        setting = BlockSetting.of(problem, budget, validation.fit_tolerance(problem), degree)
        given = None if sizes is None else _check_sizes(sizes, setting)
        family = BlockFamily(setting, rng)
        state = _search_blocks(family, tol, given)
        model = _build_model(source, family, state.best if state and state.trials else None)
        if given is None and budget.stop is None:
            with budget.stoppable():
                model = _prefer_branch_model(source, model, setting, bounds, Context(budget, rng))
        result = verdict.build_block_result(
            model, family, state, request, given, bounded=bounds is not None
        )
    if isinstance(source, Samples):
        result = with_categories(result, source.categories)
    return warn_and_mark_stop(result, budget.stop)


def _search_blocks(
    family: BlockFamily, tol: float | None, sizes: list[int] | None
) -> State[BlockFit] | None:
    """Run the search for blocks and return its last state, or None for a constant function."""
    setting, budget = family.setting, family.setting.budget
    if setting.m > _MAX_INPUTS:
        raise InputError(
            f"the function varies in {setting.m} directions, but the limit for blocks is "
            f"{_MAX_INPUTS}; use decouple instead"
        )
    if not Rows(setting.data, budget).count:
        raise InputError("blocks need samples that have a weight in every output, and none has")
    if not (setting.data.Y.size and setting.m):
        return None
    criterion = Parsimony(setting, tol) if sizes is None else BlockError(setting, tol, sizes)
    start = State(criterion, budget, family.fit([], 1))
    stages = (
        find_finest_blocks(start, family)
        if sizes is None
        else fit_given_sizes(start, family, sizes)
    )
    return drive(stages, budget, fallback=lambda: start)


def _check_source(source: object) -> Polynomial | Samples:
    """Return the source as a polynomial without a covariance or as samples, or else raise."""
    source = foreign.convert(source) if foreign.is_convertible(source) else source
    if isinstance(source, Polynomial):
        return replace_fields(source, covariance=None)
    if not isinstance(source, Samples):
        raise InputError(
            f"blocks are found in a Polynomial, or in Samples of one, not a {type(source).__name__}"
        )
    return source


def _common_bounds(source: Polynomial) -> tuple[ArrayLike, ArrayLike] | None:
    """Return bounds of one width for all inputs if their balanced ranges are alike, or else None.

    Such inputs are probably in like units, and so the noise in their terms is alike too.
    """
    widths = balanced_box(source)[1]
    if not widths.size or widths.max() > _SAME_UNIT_FACTOR * widths.min():
        return None
    return -(width := float(np.exp(np.log(widths).mean()))), width


def _check_sizes(given: Any, setting: BlockSetting) -> list[int]:
    if not isinstance(given, Iterable) or isinstance(given, str) or not (sizes := list(given)):
        raise InputError("sizes must be a list, with the number of variables in each block")
    inputs = len(setting.problem.fitted.inputs)
    # No block can use a direction in which the function does not vary.
    return [
        min(checks.whole_number(size, "a size", 1, inputs or None), setting.m) for size in sizes
    ]


def _build_model(
    source: Polynomial | Samples, family: BlockFamily, fit: BlockFit | None
) -> BlockModel:
    """Return the fit as a model in the user's units, or without a fit one block or a constant."""
    setting = family.setting
    if fit is not None:
        return Assembly(fit, setting).model()
    if isinstance(source, Polynomial) and (setting.given_degree or source.degree) >= source.degree:
        return as_one_block(source)
    if not (setting.data.Y.size and setting.m):
        constant = setting.scaling.output_mean + setting.problem.constant
        return BlockModel([], offset=constant, inputs=source.inputs, outputs=source.outputs)
    degree = setting.coupled.degree if setting.coupled else 1
    if count_terms([setting.m], setting.m, degree) > MAX_TERMS:
        raise InputError(f"no split was found, and one block would have over {MAX_TERMS:,} terms")
    return Assembly(family.fit([np.eye(setting.m)], degree), setting).model()


def _prefer_branch_model(
    source: Polynomial | Samples,
    model: BlockModel,
    setting: BlockSetting,
    bounds: Any,
    context: Context,
) -> BlockModel:
    """Swap exact blocks of one variable for the model of `decouple`, if exact and no larger."""
    if (
        set(model.sizes) != {1}
        or validation.held_out_error(model, setting.problem).max() > validation.LOOSEST_EXACT
    ):
        return model
    degree = setting.given_degree if isinstance(source, Polynomial) else model.highest_degree
    request, context = Request(None, degree, False, max_rank=model.W.shape[1]), context.nested(1)
    problem = arguments.pose_problem(source, bounds, None, request, 1)[1]
    result = solve(problem, request, context, refit=False)
    if bounds is None:
        result = check_on_unit_box(result, problem, request, context, recipe)
    other = blocks_from_branches(result.model)
    return other if result.status is Status.EXACT and other.rank <= model.rank else model
