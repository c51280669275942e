"""Finds the finest blocks: by algebra where the function is exact, and else by local search."""

from unbraid.blocks import algebra
from unbraid.blocks.criterion import Parsimony
from unbraid.blocks.family import BlockFamily, has_white_remainder, pareto_front
from unbraid.blocks.fit import BlockFit, count_terms
from unbraid.blocks.setting import MAX_TERMS, CoupledSource
from unbraid.errors import InputError
from unbraid.search.driver import Stage, State


def find_finest_blocks(state: State[BlockFit], family: BlockFamily) -> Stage[BlockFit]:
    """Search for the finest split into blocks. The state gets no trials unless a split is found."""
    setting, criterion, budget = family.setting, state.criterion, state.budget
    assert isinstance(criterion, Parsimony)
    if (coupled := setting.coupled) is None:
        raise InputError(
            "the samples are too few to determine a coupled polynomial, from which the blocks "
            "are found; give more samples, or give the sizes"
        )
    noiseless = coupled.noise <= setting.tolerance
    if noiseless and (fit := _fit_exact_split(family, coupled)):
        yield (state := state.with_incumbent(fit))
        if criterion.tol is None:
            return state
        return state.with_incumbent(family.search_locally(fit, criterion))
    sampled_exactly = noiseless and setting.problem.polynomial is None
    if not coupled.hessians.any() or (
        criterion.tol is None and (setting.is_written_exactly or sampled_exactly)
    ):
        return state

    for blocks in pareto_front(algebra.candidate_splits(coupled.hessians, family.rng)):
        if budget.exhausted or not family.is_affordable(blocks, coupled.degree):
            break
        with budget.limit_to(budget.left / 2):
            start = family.optimise_briefly(family.fit(blocks, coupled.degree))
            fit = family.search_locally(family.optimise_briefly(start), criterion)
        yield (state := state.after_offer(fit))
        if state.trials and has_white_remainder(state.best, coupled.hessians):
            break
    return state


def _fit_exact_split(family: BlockFamily, coupled: CoupledSource) -> BlockFit | None:
    """Fit the split of exact Hessians, or return None if it is trivial, too large or inexact."""
    setting, blocks = family.setting, family.exact_split
    sizes, polynomial = [V.shape[1] for V in blocks], setting.problem.polynomial
    if sizes == [setting.m] or count_terms(sizes, setting.m, coupled.degree) > MAX_TERMS:
        return None
    fit = family.fit(blocks, coupled.degree)
    # A degree that is too low leaves an error, but the blocks are still the function's own.
    if polynomial and coupled.degree < polynomial.degree:
        return fit
    return fit if (fit := family.optimise(fit)).error <= setting.tolerance else None
