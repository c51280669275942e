"""Fits blocks of given sizes, which may overlap, from algebra and from restarts."""

import itertools
from collections.abc import Iterator

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.fit import BlockFit, terms_of
from unbraid.blocks.search import Search, front, hessians_of
from unbraid.blocks.setting import HIGHEST_DEGREE, MAX_TERMS
from unbraid.errors import InputError
from unbraid.numerics.linalg import Array, column_space, orthonormal, unfold
from unbraid.varpro.degeneracy import CANCELLATION

_RESTARTS, _FROM_ALGEBRA, _SPARE_STEPS = 150, 3, 25
# Starts that must end in the best minimum: if its error could be noise, and otherwise.
_CONFIRMATIONS, _QUIET = (6, 60), 2e-3
_SAME, _KEPT = 0.01, 0.6


def with_sizes(search: Search, sizes: list[int]) -> None:
    setting, coupled = search.setting, search.setting.coupled
    known = coupled.degree if coupled and coupled.settled else setting.given_degree
    degrees = [known] if known else range(2, HIGHEST_DEGREE + 1)
    usable = [
        d
        for d in degrees
        if terms_of(sizes, setting.m, d) <= MAX_TERMS and setting.determines(sizes, d)
    ]
    if not usable:
        raise InputError(
            f"blocks of sizes {sizes} have too many terms for these samples, or over {MAX_TERMS:,}"
        )
    for degree in usable:
        before = search.best
        with search.budget.limited(search.budget.left / min(len(usable), 3)):
            _restarted(search, sizes, degree, _RESTARTS if known else _RESTARTS // 10)
        if search.best is not None and (
            search.exact(search.best) or (search.best is before and degree > 4)
        ):
            break


def _demerit(fit: BlockFit) -> float:
    """Blocks that cancel must do far better than sound ones."""
    return fit.noise * (1 if fit.shares.max() < CANCELLATION[0] else 2)


def _restarted(search: Search, sizes: list[int], degree: int, restarts: int) -> None:
    confirmations, coupled = 0, search.setting.coupled
    quiet = max(_QUIET, 1.2 * coupled.noise if coupled else 0)
    for blocks in itertools.islice(_starts(search, sizes, degree), restarts):
        start = search.fit(blocks, degree)
        best = search.best = search.best or start
        fit = search.descended(start, progress=0.02)
        if _demerit(fit) < (1 - _SAME) * _demerit(best):
            best, search.best, confirmations = fit, fit, 0
        confirmations += abs(fit.noise - best.noise) <= 3 * _SAME * best.noise
        met = search.exact(best) or best.noise < (search.tol or 0)
        if met or confirmations >= _CONFIRMATIONS[best.noise > quiet] or search.budget.exhausted:
            return


def _starts(search: Search, sizes: list[int], degree: int) -> Iterator[list[Array]]:
    """From algebra; then by turns at random, from part of the best fit, and via a larger one."""
    coupled, m, rng = search.setting.coupled, search.setting.m, search.rng
    if coupled is not None and coupled.hessians.any() and sum(sizes) <= m:
        yield _packed(algebra.finest(coupled.hessians, rng), sizes, m, rng)
        for blocks in front(algebra.candidates(coupled.hessians, rng))[:_FROM_ALGEBRA]:
            yield _packed(blocks, sizes, m, rng)
    while True:
        yield _packed([], sizes, m, rng)
        assert search.best is not None
        yield _packed([V for V in search.best.blocks if rng.random() < _KEPT], sizes, m, rng)
        kept = [V for V in search.best.blocks if rng.random() < _KEPT]
        larger = [min(size + int(rng.random() < 0.5), max(m - 1, size)) for size in sizes] + [1]
        if terms_of(larger, m, degree) <= MAX_TERMS // 4 and search.setting.determines(
            larger, degree
        ):
            spare = search.descended(
                search.fit(_packed(kept, larger, m, rng), degree), _SPARE_STEPS
            )
            yield _strongest(spare, sizes)


def _packed(blocks: list[Array], sizes: list[int], m: int, rng: np.random.Generator) -> list[Array]:
    """Each goes where it fits most tightly, and random directions fill what is left."""
    bins = [np.zeros((m, 0))] * len(sizes)
    for V in sorted(blocks, key=lambda V: -V.shape[1]):
        spare = [size - held.shape[1] - V.shape[1] for size, held in zip(sizes, bins, strict=True)]
        if max(spare) >= 0:
            at = spare.index(min(room for room in spare if room >= 0))
            bins[at] = np.hstack([bins[at], V])
    fill = (
        rng.standard_normal((m, size - held.shape[1]))
        for size, held in zip(sizes, bins, strict=True)
    )
    return [orthonormal(np.hstack(pair)) for pair in zip(bins, fill, strict=True)]


def _strongest(fit: BlockFit, sizes: list[int]) -> list[Array]:
    """For each size, largest first, the leading directions of the block that most needs so many."""
    spare, blocks = [], list[Array]()
    for b, V in enumerate(fit.blocks):
        directions, strengths = column_space(
            unfold(np.concatenate([hessians_of(fit, b), 1e-9 * np.eye(V.shape[1])[None]]), 1)
        )
        spare.append((V @ directions, strengths * min(fit.shares[b], 1)))
    for size in sorted(sizes, reverse=True):
        able = [at for at, (_, strengths) in enumerate(spare) if len(strengths) >= size]
        blocks.append(spare.pop(max(able, key=lambda at: spare[at][1][size - 1]))[0][:, :size])
    return blocks
