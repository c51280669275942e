"""The moves of a local search among splits: blocks are grown, joined, split and shrunk."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.criterion import Parsimony
from unbraid.blocks.fit import BlockFit, count_terms
from unbraid.blocks.setting import BlockSetting
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, orthonormalise
from unbraid.search.descent import descend
from unbraid.search.stepwise import local_search

_TRIAL_STEPS, _STEPS = 8, 60
# The most terms in a fit of the local search, which makes many fits.
_MAX_SEARCH_TERMS = 1500
# The largest share of the Hessians that a start from algebra may leave out.
_MAX_LEFT_OUT = 0.4
# How many neighbours of a fit are tried for each way to grow, split or join its blocks.
_NEIGHBOURS = 3
# A split is not worth fitting if algebra leaves out this many times the noise.
_HOPELESS = 30
# A remainder is white noise if its largest singular value is within this factor of the median.
_WHITE = 2.0


def _coarseness(blocks: list[Array]) -> int:
    """Return the sum of the squares of the blocks' sizes, which is smaller for a finer split."""
    return sum(V.shape[1] ** 2 for V in blocks)


def pareto_front(candidates: list[tuple[float, list[Array]]]) -> list[list[Array]]:
    """Return the splits that leave out clearly less than any finer one, likeliest first."""
    kept, limit = [], _MAX_LEFT_OUT
    for left_out, blocks in sorted(candidates, key=lambda c: (_coarseness(c[1]), c[0])):
        if left_out < limit:
            kept.append((left_out * _coarseness(blocks) ** 3, blocks))
            limit = 0.8 * left_out
    return [blocks for _, blocks in sorted(kept, key=itemgetter(0))]


def has_white_remainder(fit: BlockFit, hessians: Array) -> bool:
    """Return whether there are several blocks, and they leave only white noise in the Hessians."""
    rest = algebra.remainder(hessians, fit.blocks)
    sizes = np.linalg.svd(rest.reshape(-1, rest.shape[-1]), compute_uv=False)
    return fit.rank > 1 and bool(sizes[0] < _WHITE * np.median(sizes))


@dataclass(frozen=True)
class BlockFamily:
    """The ways to fit a split into blocks, and to move from it to neighbouring splits."""

    setting: BlockSetting
    rng: np.random.Generator

    @cached_property
    def exact_split(self) -> list[Array]:
        """Return each V of the Hessians' finest split, or [] if they are noisy, zero or unknown."""
        coupled = self.setting.coupled
        exact = coupled is not None and coupled.noise <= self.setting.tolerance
        return algebra.finest_split(coupled.hessians, self.rng) if coupled and exact else []

    def fit(self, blocks: list[Array], degree: int) -> BlockFit:
        """Fit the coefficients of blocks whose V are held fixed."""
        return BlockFit(self.setting.rows([V.shape[1] for V in blocks], degree), blocks, degree)

    def optimise(self, fit: BlockFit, steps: int = _STEPS, progress: float = 0.01) -> BlockFit:
        """Optimise the V of a fit's blocks by Levenberg-Marquardt."""
        movable = fit.degree > 1 and any(size < self.setting.m for size in fit.sizes)
        return descend(fit, self.setting.budget, steps if movable else 0, progress)

    def optimise_briefly(self, fit: BlockFit) -> BlockFit:
        """Optimise a fit only for as long as it takes to compare it with others."""
        return self.optimise(fit, _TRIAL_STEPS, 0.05)

    def is_affordable(self, blocks: list[Array], degree: int) -> bool:
        """Return whether the samples determine such blocks, and many fits of them are cheap."""
        sizes, setting = [V.shape[1] for V in blocks], self.setting
        small = count_terms(sizes, setting.m, degree) <= _MAX_SEARCH_TERMS
        return small and setting.determines(sizes, degree)

    def search_locally(self, start: BlockFit, criterion: Parsimony) -> BlockFit:
        """Return the best fit of a local search among splits, which never revisits block sizes."""
        m, budget, seen = self.setting.m, self.setting.budget, set[tuple[int, ...]]()

        def move(fit: BlockFit) -> Iterator[BlockFit]:
            seen.add(tuple(sorted(fit.sizes)))
            for blocks in self._neighbours(fit, criterion):
                sizes = tuple(sorted(V.shape[1] for V in blocks))
                if budget.exhausted:
                    return
                is_open = sizes not in seen and sizes != (m,)
                if is_open and self.is_affordable(blocks, fit.degree):
                    trial = self.optimise_briefly(self.fit(blocks, fit.degree))
                    yield self.optimise_briefly(trial) if criterion.is_better(trial, fit) else trial

        *_, best = start, *local_search(start, move, criterion)
        return self.optimise(best)

    def _neighbours(self, fit: BlockFit, criterion: Parsimony) -> Iterator[list[Array]]:
        """Yield splits with a block dropped, a variable added, a block split, or two joined."""
        coupled = self.setting.coupled
        assert coupled is not None
        splits, noise = [], max(fit.noise, criterion.tol or 0)
        for b, V in enumerate(fit.blocks):
            rest = fit.blocks[:b] + fit.blocks[b + 1 :]
            if fit.shares[b] < 3 * noise:
                yield rest
            if V.shape[1] > 1 and len(H := block_hessians(fit, b)):
                candidates = sorted(algebra.candidate_splits(H, self.rng), key=lambda c: -c[0])
                best_by_sizes = {
                    tuple(sorted(B.shape[1] for B in parts)): (share, parts)
                    for share, parts in candidates
                }
                splits += [
                    (share * fit.shares[b], rest + [V @ B for B in parts])
                    for share, parts in best_by_sizes.values()
                ]
        if sum(fit.sizes) < self.setting.m:
            yield from algebra.extended_splits(coupled.hessians, fit.blocks)[:_NEIGHBOURS]
        smaller = (
            blocks
            for loss, blocks in sorted(
                splits,
                key=lambda s: s[0] / max(_coarseness(fit.blocks) - _coarseness(s[1]), 1) ** 2,
            )
            if loss < _HOPELESS * noise
        )
        yield from itertools.islice(smaller, _NEIGHBOURS)
        if not criterion.tol:
            yield from self._join_pairs(fit, coupled.hessians)

    def _join_pairs(self, fit: BlockFit, H: Array) -> Iterator[list[Array]]:
        """Yield splits with two blocks joined, first those that best explain the Hessians H."""
        options = []
        for a, b in itertools.combinations(range(len(fit.blocks)), 2):
            if fit.sizes[a] + fit.sizes[b] >= self.setting.m:
                continue
            V = orthonormalise(np.hstack([fit.blocks[a], fit.blocks[b]]))
            blocks = [V, *(B for k, B in enumerate(fit.blocks) if k not in (a, b))]
            if self.is_affordable(blocks, fit.degree):
                left_out = np.linalg.norm(algebra.remainder(H, blocks))
                options.append((left_out, fit.sizes[a] * fit.sizes[b], blocks))
        left_out_now = np.linalg.norm(algebra.remainder(H, fit.blocks))
        options.sort(key=lambda option: (option[0] - left_out_now) / option[1])
        yield from (blocks for *_, blocks in options[:_NEIGHBOURS])


def block_hessians(fit: BlockFit, block: int) -> Array:
    """Return the Hessian slices (K, size, size) of one fitted block, in its own variables."""
    size = fit.sizes[block]
    polynomial = Polynomial(monomials.up_to(size, fit.degree), fit.coefficients(block).T)
    return algebra.condense(algebra.hessian_slices(polynomial, np.ones(size)))
