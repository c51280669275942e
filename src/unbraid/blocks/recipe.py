"""Finds the finest blocks: by algebra where the function is exact, and else by local search."""

from unbraid.blocks import algebra
from unbraid.blocks.criterion import Parsimony
from unbraid.blocks.family import BlockFamily, front, is_white
from unbraid.blocks.fit import BlockFit, terms_of
from unbraid.blocks.setting import MAX_TERMS, CoupledSource
from unbraid.errors import InputError
from unbraid.search.driver import Stage, State


def finest(state: State[BlockFit], family: BlockFamily) -> Stage[BlockFit]:
    """The state has no trials for as long as the function is not known to split."""
    setting, criterion, budget = family.setting, state.criterion, state.budget
    assert isinstance(criterion, Parsimony)
    if (coupled := setting.coupled) is None:
        raise InputError(
            "the samples are too few to determine a coupled polynomial, from which the blocks "
            "are found; give more samples, or give the sizes"
        )
    noiseless = coupled.noise <= setting.tolerance
    if noiseless and (fit := _exact_split(family, coupled)):
        yield (state := state.taking(fit))
        return state if criterion.tol is None else state.taking(family.refined(fit, criterion))
    sampled_exactly = noiseless and setting.problem.polynomial is None
    if not coupled.hessians.any() or (
        criterion.tol is None and (setting.written_exactly or sampled_exactly)
    ):
        return state

    for blocks in front(algebra.candidates(coupled.hessians, family.rng)):
        if budget.exhausted or not family.affordable(blocks, coupled.degree):
            break
        with budget.limited(budget.left / 2):
            fit = family.refined(
                family.tried(family.tried(family.fit(blocks, coupled.degree))), criterion
            )
        yield (state := state.offered(fit))
        if state.trials and is_white(state.best, coupled.hessians):
            break
    return state


def _exact_split(family: BlockFamily, coupled: CoupledSource) -> BlockFit | None:
    """The fit of the blocks that exact Hessians show; None for one block, or too large ones."""
    setting, blocks = family.setting, family.exact_split
    sizes, polynomial = [V.shape[1] for V in blocks], setting.problem.polynomial
    if sizes == [setting.m] or terms_of(sizes, setting.m, coupled.degree) > MAX_TERMS:
        return None
    fit = family.fit(blocks, coupled.degree)
    # A degree that is too low leaves an error, but the blocks are still the function's own.
    if polynomial and coupled.degree < polynomial.degree:
        return fit
    return fit if (fit := family.descended(fit)).error <= setting.tolerance else None
