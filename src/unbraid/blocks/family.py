"""The moves of a local search among splits: blocks are grown, joined, split and shrunk."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.criterion import Parsimony
from unbraid.blocks.fit import BlockFit, terms_of
from unbraid.blocks.setting import BlockSetting
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, orthonormal
from unbraid.search.descent import descend
from unbraid.search.stepwise import local_search

_TRIAL_STEPS, _STEPS = 8, 60
_MOST_ROUGH_TERMS = 1500
# The largest share of the Hessians that a start from algebra may leave out.
_FAIR = 0.4
# Of a fit's neighbours: those tried of each way to grow, and of the ways to shrink.
_TRIED, _NEIGHBOURS = 3, 7
# A split is not worth fitting if algebra leaves out this many times the noise.
_HOPELESS = 30
# How often the same sizes may come up.
_VISITS = 2
# What is left is noise if its strongest direction is within this factor of its typical one.
_WHITE = 2.0


def _bulk(blocks: list[Array]) -> int:
    return sum(V.shape[1] ** 2 for V in blocks)


def front(candidates: list[tuple[float, list[Array]]]) -> list[list[Array]]:
    """The Pareto front of splits, by fineness and by what they leave out; likeliest first."""
    kept, least = [], _FAIR
    for left_out, blocks in sorted(candidates, key=lambda c: (_bulk(c[1]), c[0])):
        if left_out < least:
            kept.append((left_out, blocks))
            least = 0.8 * left_out
    return [blocks for _, blocks in sorted(kept, key=lambda c: c[0] * _bulk(c[1]) ** 3)]


def is_white(fit: BlockFit, hessians: Array) -> bool:
    """Whether what the blocks leave of the Hessians is spread as noise would be."""
    rest = algebra.remainder(hessians, fit.blocks)
    sizes = np.linalg.svd(rest.reshape(-1, rest.shape[-1]), compute_uv=False)
    return fit.rank > 1 and bool(sizes[0] < _WHITE * np.median(sizes))


@dataclass(frozen=True)
class BlockFamily:
    setting: BlockSetting
    rng: np.random.Generator

    @cached_property
    def exact_split(self) -> list[Array]:
        """The V of each block into which the Hessians split, if they are exact; else none."""
        coupled = self.setting.coupled
        exact = coupled is not None and coupled.noise <= self.setting.tolerance
        return algebra.finest(coupled.hessians, self.rng) if coupled and exact else []

    def fit(self, blocks: list[Array], degree: int) -> BlockFit:
        return BlockFit(self.setting.rows([V.shape[1] for V in blocks], degree), blocks, degree)

    def descended(self, fit: BlockFit, steps: int = _STEPS, progress: float = 0.01) -> BlockFit:
        movable = fit.degree > 1 and any(size < self.setting.m for size in fit.sizes)
        return descend(fit, self.setting.budget, steps * movable, progress)

    def tried(self, fit: BlockFit) -> BlockFit:
        """After a descent that is only long enough to compare it with others."""
        return self.descended(fit, _TRIAL_STEPS, 0.05)

    def affordable(self, blocks: list[Array], degree: int) -> bool:
        """Whether the samples determine such blocks, and many fits of them are not too dear."""
        sizes, setting = [V.shape[1] for V in blocks], self.setting
        small = terms_of(sizes, setting.m, degree) <= _MOST_ROUGH_TERMS
        return small and setting.determines(sizes, degree)

    def refined(self, start: BlockFit, criterion: Parsimony) -> BlockFit:
        """The end of a local search among splits, which returns to the same sizes only once."""
        m, budget, seen = self.setting.m, self.setting.budget, Counter[tuple[int, ...]]()

        def move(fit: BlockFit) -> Iterator[BlockFit]:
            seen[tuple(sorted(fit.sizes))] += 1
            for blocks in self._neighbours(fit, criterion):
                sizes = tuple(sorted(V.shape[1] for V in blocks))
                if budget.exhausted:
                    return
                if seen[sizes] < _VISITS and sizes != (m,) and self.affordable(blocks, fit.degree):
                    trial = self.tried(self.fit(blocks, fit.degree))
                    yield self.tried(trial) if criterion.better(trial, fit) else trial

        *_, best = start, *local_search(start, move, criterion)
        return self.descended(best)

    def _neighbours(self, fit: BlockFit, criterion: Parsimony) -> Iterator[list[Array]]:
        """Other splits, likeliest first."""
        coupled = self.setting.coupled
        assert coupled is not None
        splits, level = [], max(fit.noise, criterion.tol or 0)
        for b, V in enumerate(fit.blocks):
            rest = fit.blocks[:b] + fit.blocks[b + 1 :]
            if fit.shares[b] < 3 * level:
                yield rest
            if V.shape[1] > 1 and len(H := hessians_of(fit, b)):
                own = {
                    tuple(sorted(B.shape[1] for B in parts)): (share, parts)
                    for share, parts in sorted(algebra.candidates(H, self.rng), key=lambda c: -c[0])
                }
                splits += [
                    (share * fit.shares[b], rest + [V @ B for B in parts])
                    for share, parts in own.values()
                ]
        if sum(fit.sizes) < self.setting.m:
            yield from algebra.extensions(coupled.hessians, fit.blocks)[:_TRIED]
        smaller = (
            blocks
            for loss, blocks in sorted(
                splits, key=lambda s: s[0] / max(_bulk(fit.blocks) - _bulk(s[1]), 1) ** 2
            )
            if loss < _HOPELESS * level
        )
        yield from itertools.islice(smaller, _NEIGHBOURS)
        yield from () if criterion.tol else self._joined(fit, coupled.hessians)

    def _joined(self, fit: BlockFit, H: Array) -> Iterator[list[Array]]:
        """With the two blocks as one whose coupling best explains what is left of the Hessians."""
        options = []
        for a, b in itertools.combinations(range(len(fit.blocks)), 2):
            if fit.sizes[a] + fit.sizes[b] >= self.setting.m:
                continue
            V = orthonormal(np.hstack([fit.blocks[a], fit.blocks[b]]))
            blocks = [V, *(B for k, B in enumerate(fit.blocks) if k not in (a, b))]
            if self.affordable(blocks, fit.degree):
                left = np.linalg.norm(algebra.remainder(H, blocks))
                options.append((left, fit.sizes[a] * fit.sizes[b], blocks))
        whole = np.linalg.norm(algebra.remainder(H, fit.blocks))
        yield from (o[2] for o in sorted(options, key=lambda o: (o[0] - whole) / o[1])[:_TRIED])


def hessians_of(fit: BlockFit, block: int) -> Array:
    size = fit.sizes[block]
    own = Polynomial(monomials.up_to(size, fit.degree), fit.coefficients(block).T)
    return algebra.condensed(algebra.hessian_slices(own, np.ones(size)))
