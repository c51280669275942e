"""Fits blocks of given sizes, which may overlap, by multistart."""

from collections.abc import Iterator

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.family import BlockFamily, block_hessians, has_white_remainder, pareto_front
from unbraid.blocks.fit import BlockFit, count_terms
from unbraid.blocks.setting import HIGHEST_DEGREE, MAX_TERMS
from unbraid.errors import InputError
from unbraid.numerics.linalg import Array, column_space, orthonormalise, unfold
from unbraid.search.driver import Stage, State, offer
from unbraid.search.multistart import KEPT_SHARE, multistart

_RESTARTS = 150
# How many starts must end in the best minimum if its error could be noise, and how many otherwise.
# An error up to `_LOW_NOISE` is always small enough to be noise.
_CONFIRMATIONS, _LOW_NOISE = (6, 60), 2e-3


def fit_given_sizes(
    state: State[BlockFit], family: BlockFamily, sizes: list[int]
) -> Stage[BlockFit]:
    """Fit blocks of these sizes at the function's degree or, if that is unknown, at rising ones."""
    setting, coupled, budget = family.setting, family.setting.coupled, state.budget
    known_degree = coupled.degree if coupled and coupled.settled else setting.given_degree
    degrees = [known_degree] if known_degree else range(2, HIGHEST_DEGREE + 1)
    small = (d for d in degrees if count_terms(sizes, setting.m, d) <= MAX_TERMS)
    usable = [d for d in small if setting.determines(sizes, d)]
    if not usable:
        raise InputError(
            f"blocks of sizes {sizes} have too many terms for these samples, or over "
            f"{MAX_TERMS:,}; give smaller sizes, a lower degree or more samples"
        )
    for degree in usable:
        before, tries = state.best, _RESTARTS if known_degree else _RESTARTS // 10
        with budget.limit_to(budget.left / min(len(usable), 3)):
            state = yield from offer(state, _fits_at_degree(state, family, sizes, degree, tries))
        if state.best.error <= setting.tolerance or (state.best is before and degree > 4):
            break
    return state


def _fits_at_degree(
    state: State[BlockFit], family: BlockFamily, sizes: list[int], degree: int, tries: int
) -> Iterator[BlockFit]:
    """Yield ever better fits: from algebraic starts, and then from at most `tries` restarts."""
    coupled, m, rng = family.setting.coupled, family.setting.m, family.rng
    noise_limit, splits = max(_LOW_NOISE, 1.2 * coupled.noise if coupled else 0), []
    if coupled is not None and coupled.hessians.any() and sum(sizes) <= m:
        splits = [algebra.finest_split(coupled.hessians, rng)]
        splits += pareto_front(algebra.candidate_splits(coupled.hessians, rng))

    def optimise(blocks: list[Array]) -> BlockFit:
        return family.optimise(family.fit(blocks, degree), progress=0.02)

    def restarts(best: BlockFit | None, made: int) -> Iterator[tuple[BlockFit, bool]]:
        for number in range(made, tries):
            yield optimise(_restart_blocks(family, sizes, degree, best, number)), True

    def confirmations(best: BlockFit) -> int:
        H = None if coupled is None else coupled.hessians
        white = H is None or not H.any() or has_white_remainder(best, H)
        few, many = _CONFIRMATIONS
        return many if best.noise > noise_limit or not white else few

    return multistart(
        (optimise(_pack_blocks(blocks, sizes, m, rng)) for blocks in splits),
        restarts,
        state.criterion,
        state.budget,
        confirmations=confirmations,
    )


def _restart_blocks(
    family: BlockFamily, sizes: list[int], degree: int, best: BlockFit | None, number: int
) -> list[Array]:
    """Return starting blocks: by turns random, partly from `best`, and cut from a larger fit."""
    m, rng = family.setting.m, family.rng
    kept = [V for V in best.blocks if rng.random() < KEPT_SHARE] if best and number % 3 else []
    larger = [min(size + int(rng.random() < 0.5), max(m - 1, size)) for size in sizes] + [1]
    small = count_terms(larger, m, degree) <= MAX_TERMS // 4
    if number % 3 < 2 or not (small and family.setting.determines(larger, degree)):
        return _pack_blocks(kept, sizes, m, rng)
    spare = family.fit(_pack_blocks(kept, larger, m, rng), degree)
    return _truncate_blocks(family.optimise(spare), sizes)


def _pack_blocks(
    blocks: list[Array], sizes: list[int], m: int, rng: np.random.Generator
) -> list[Array]:
    """Pack `blocks` into blocks of `sizes` by best-fit bin packing, and fill up at random."""
    bins = [np.zeros((m, 0))] * len(sizes)
    for V in sorted(blocks, key=lambda V: -V.shape[1]):
        spare = [size - held.shape[1] - V.shape[1] for size, held in zip(sizes, bins, strict=True)]
        if max(spare) >= 0:
            at = spare.index(min(room for room in spare if room >= 0))
            bins[at] = np.hstack([bins[at], V])
    fill = (rng.standard_normal((m, s - V.shape[1])) for s, V in zip(sizes, bins, strict=True))
    return [orthonormalise(np.hstack(pair)) for pair in zip(bins, fill, strict=True)]


def _truncate_blocks(fit: BlockFit, sizes: list[int]) -> list[Array]:
    """Cut a fit's blocks down to `sizes`, keeping the leading directions of their Hessians.

    Each size k, largest first, takes the remaining block whose k-th direction is the strongest.
    """
    spare, blocks = [], list[Array]()
    for b, V in enumerate(fit.blocks):
        H = np.concatenate([block_hessians(fit, b), 1e-9 * np.eye(V.shape[1])[None]])
        directions, strengths = column_space(unfold(H, 1))
        spare.append((V @ directions, strengths * min(fit.shares[b], 1)))
    for size in sorted(sizes, reverse=True):
        able = [at for at, (_, strengths) in enumerate(spare) if len(strengths) >= size]
        blocks.append(spare.pop(max(able, key=lambda at: spare[at][1][size - 1]))[0][:, :size])
    return blocks
