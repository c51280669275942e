"""Finds the blocks: by algebra alone where the function is exact, and otherwise with fitting."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.fit import BlockFit, terms_of
from unbraid.blocks.setting import MAX_TERMS, Setting
from unbraid.errors import InputError
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, column_space, orthonormal
from unbraid.numerics.optimiser import minimise
from unbraid.varpro.degeneracy import CANCELLATION

# The error that coefficients may have as noise. Where many equations agree, it may be the second.
NOISE, LOUD_NOISE, _MANY = 0.01, 0.05, 100
# A simpler fit may add this share to the squared error, and so many times what chance would add.
_SLACK, _CHANCE, _UNEVEN = 0.12, 3, 0.003
_POLISHED = 1e-14
_TRIAL_STEPS, _STEPS = 8, 60
_MOST_ROUGH_TERMS = 1500
# Starts from algebra, and the largest share of the Hessians that one may leave out.
_STARTS, _FAIR = 6, 0.4
# Of a fit's neighbours: those tried of each way to grow, and of the ways to shrink.
_TRIED, _NEIGHBOURS = 3, 7
# A split is not worth fitting if algebra leaves out this many times the noise.
_HOPELESS = 30
# How often the same sizes may come up, and the size above which a block is dear to fit.
_VISITS, _LARGE = 2, 6
# A poor start is given up after this many moves, once one keeps this share of the error.
_PATIENCE, _SLOW = 3, 0.8
# What is left is noise if its strongest direction is within this factor of its typical one.
_WHITE = 2.0


def allowance(fit: BlockFit, saved: float) -> float:
    """The share by which the squared error may grow, if that many parameters are saved."""
    return _SLACK + _CHANCE * saved / max(fit.freedom, 1)


def _bulk(blocks: list[Array]) -> int:
    return sum(V.shape[1] ** 2 for V in blocks)


def front(candidates: list[tuple[float, list[Array]]]) -> list[list[Array]]:
    """Those that leave out much less than any finer one, with the best for their size first."""
    kept, least = [], _FAIR
    for left_out, blocks in sorted(candidates, key=lambda c: (_bulk(c[1]), c[0])):
        if left_out < least:
            kept.append((left_out, blocks))
            least = 0.8 * left_out
    return [blocks for _, blocks in sorted(kept, key=lambda c: c[0] * _bulk(c[1]) ** 3)]


class Search:
    """`best` is None for as long as the function is not known to split."""

    def __init__(self, setting: Setting, tol: float | None, rng: np.random.Generator) -> None:
        self.setting, self.tol, self.rng, self.budget = setting, tol, rng, setting.budget
        self.best: BlockFit | None = None
        self.notes: list[str] = []

    def fit(self, blocks: list[Array], degree: int) -> BlockFit:
        return BlockFit(self.setting.rows([V.shape[1] for V in blocks], degree), blocks, degree)

    def descended(self, fit: BlockFit, steps: int = _STEPS, progress: float = 0.01) -> BlockFit:
        def proceed(point: BlockFit) -> bool:
            self.budget.report(len(point.blocks), point.degree, point.error)
            return not self.budget.exhausted

        movable = fit.degree > 1 and any(size < self.setting.m for size in fit.sizes)
        return minimise(
            fit, steps=steps * movable, progress=progress, goal=_POLISHED, proceed=proceed
        )

    def exact(self, fit: BlockFit) -> bool:
        return fit.error <= self.setting.tolerance

    def unaided(self) -> None:
        setting, coupled = self.setting, self.setting.coupled
        if coupled is None:
            raise InputError(
                "the samples are too few to determine a coupled polynomial, from which the blocks "
                "are found; give more samples, or give the sizes"
            )
        if not coupled.settled:
            self.notes.append(
                f"No polynomial was fitted of a degree above {coupled.degree}; "
                "if the function has one, give the degree, and the sizes or more samples."
            )
        if coupled.noise <= setting.tolerance:
            self._exactly(algebra.finest(coupled.hessians, self.rng), coupled.degree)
        sampled_exactly = setting.problem.polynomial is None and coupled.noise <= setting.tolerance
        known_exact = self.best is not None or setting.written_exactly or sampled_exactly
        if self.tol is None and known_exact:
            return
        if self.best is None:
            self._roughly(coupled.hessians, coupled.degree)
        else:
            self.best = self._refined(self.best)

    def _exactly(self, blocks: list[Array], degree: int) -> None:
        sizes, m = [V.shape[1] for V in blocks], self.setting.m
        if sizes == [m]:
            return
        if terms_of(sizes, m, degree) > MAX_TERMS:
            self.notes.append(
                f"It splits into blocks of sizes {sizes}, but those are too large to fit."
            )
            return
        polynomial, fit = self.setting.problem.polynomial, self.fit(blocks, degree)
        # A degree that is too low leaves an error, but the blocks are still the function's own.
        if (polynomial and degree < polynomial.degree) or self.exact(fit := self.descended(fit)):
            self.best = fit

    def _roughly(self, H: Array, degree: int) -> None:
        """Improves the splits that algebra suggests, until one leaves only noise."""
        for blocks in front(algebra.candidates(H, self.rng))[:_STARTS] if H.any() else ():
            if not self._affordable([V.shape[1] for V in blocks], degree) or self.budget.exhausted:
                return
            with self.budget.limited(self.budget.left / 2):
                fit = self._refined(
                    self.descended(self.fit(blocks, degree), 2 * _TRIAL_STEPS, 0.05)
                )
            if self._plausible(fit) and (self.best is None or self._better(fit, self.best)):
                self.best = fit
            if self.best is not None and self._is_white(self.best):
                return

    def _affordable(self, sizes: list[int], degree: int) -> bool:
        setting = self.setting
        return terms_of(sizes, setting.m, degree) <= _MOST_ROUGH_TERMS and setting.determines(
            sizes, degree
        )

    def _is_white(self, fit: BlockFit) -> bool:
        """Whether what the blocks leave of the Hessians is spread as noise would be."""
        assert self.setting.coupled is not None
        rest = algebra.remainder(self.setting.coupled.hessians, fit.blocks)
        sizes = np.linalg.svd(rest.reshape(-1, rest.shape[-1]), compute_uv=False)
        return len(fit.blocks) > 1 and bool(sizes[0] < _WHITE * np.median(sizes))

    def _plausible(self, fit: BlockFit) -> bool:
        coupled = self.setting.coupled
        assert coupled is not None
        limit = LOUD_NOISE if fit.freedom >= _MANY else NOISE
        if coupled.noise > self.setting.tolerance:
            limit = coupled.noise * (1 + allowance(fit, 10)) ** 0.5
        sound = fit.shares.max(initial=0) < CANCELLATION[0] and sum(fit.sizes) <= self.setting.m
        return sound and fit.freedom > 0 and fit.noise <= (self.tol or limit)

    def _better(self, fit: BlockFit, other: BlockFit) -> bool:
        """The simpler of the two, unless it is plainly worse."""
        simple, rich = sorted((fit, other), key=lambda fit: (fit.parameters, fit.noise))
        saved = rich.parameters - simple.parameters
        # Noise is seldom even, and many more terms are likely to meet some where it is strong.
        uneven = min(_UNEVEN * saved, 1)
        keeps = simple.noise**2 <= (1 + allowance(rich, saved) + uneven) * rich.noise**2
        if rich.freedom <= 0 or self.tol is not None:
            keeps = self._plausible(simple) or (keeps and rich.freedom > 0)
        return (simple if keeps else rich) is fit

    def _refined(self, fit: BlockFit) -> BlockFit:
        """Grow, join, split and shrink the blocks, for as long as that is better.

        On the way they may have one variable too many, which is a way out of a poor minimum.
        """
        best, seen = fit, Counter[tuple[int, ...]]()
        while not self.budget.exhausted:
            seen[tuple(sorted(fit.sizes))] += 1
            before = fit.noise
            for blocks in self._neighbours(fit):
                sizes = sorted(V.shape[1] for V in blocks)
                if (
                    seen[tuple(sizes)] >= _VISITS
                    or sizes == [self.setting.m]
                    or self.budget.exhausted
                ):
                    continue
                if self._affordable(sizes, fit.degree):
                    trial = self.descended(self.fit(blocks, fit.degree), _TRIAL_STEPS, 0.05)
                    if self._better(trial, fit):
                        fit = self.descended(trial, _TRIAL_STEPS, 0.05)
                        break
            else:
                break
            if seen.total() >= _PATIENCE and fit.noise > max(LOUD_NOISE, _SLOW * before):
                break
            best = fit if sum(fit.sizes) <= self.setting.m else best
        return self.descended(best)

    def _neighbours(self, fit: BlockFit) -> Iterator[list[Array]]:
        coupled, white = self.setting.coupled, self._is_white(fit)
        assert coupled is not None
        splits, level = [], max(fit.noise, self.tol or 0)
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
        yield from _without_overlap(fit.blocks)
        # Large blocks are dear to fit, and once they fit well they only need splitting.
        coarse = max(fit.sizes, default=0) > _LARGE and self._plausible(fit)
        if sum(fit.sizes) < self.setting.m + (not white) and not coarse:
            yield from algebra.extensions(coupled.hessians, fit.blocks)[:_TRIED]
        smaller = (
            blocks
            for loss, blocks in sorted(
                splits, key=lambda s: s[0] / max(_bulk(fit.blocks) - _bulk(s[1]), 1) ** 2
            )
            if loss < _HOPELESS * level
        )
        yield from itertools.islice(smaller, _NEIGHBOURS)
        yield from () if coarse else self._joined(fit)

    def _joined(self, fit: BlockFit) -> Iterator[list[Array]]:
        """With the two blocks as one whose coupling best explains what is left of the Hessians."""
        assert self.setting.coupled is not None
        H, options = self.setting.coupled.hessians, []
        if len(fit.blocks) < 2 or self.tol is not None:
            return
        for a, b in itertools.combinations(range(len(fit.blocks)), 2):
            if fit.sizes[a] + fit.sizes[b] >= self.setting.m:
                continue
            V = orthonormal(np.hstack([fit.blocks[a], fit.blocks[b]]))
            blocks = [V, *(B for k, B in enumerate(fit.blocks) if k not in (a, b))]
            if self._affordable([B.shape[1] for B in blocks], fit.degree):
                options.append(
                    (
                        np.linalg.norm(algebra.remainder(H, blocks)),
                        fit.sizes[a] * fit.sizes[b],
                        blocks,
                    )
                )
        whole = np.linalg.norm(algebra.remainder(H, fit.blocks))
        yield from (o[2] for o in sorted(options, key=lambda o: (o[0] - whole) / o[1])[:_TRIED])


def _without_overlap(blocks: list[Array]) -> Iterator[list[Array]]:
    """If there is a variable too many: the blocks that share it as one, and each without it."""
    if blocks and (V := np.hstack(blocks)).shape[1] > len(V):
        parts = np.split(np.linalg.svd(V)[2][-1], np.cumsum([B.shape[1] for B in blocks])[:-1])
        order = np.argsort([-np.linalg.norm(part) for part in parts]).tolist()
        for count in range(2, min(_TRIED, len(blocks)) + 1):
            shared = column_space(np.hstack([blocks[b] for b in order[:count]]))[0][:, :-1]
            yield [shared, *(blocks[b] for b in order[count:])] if shared.size else blocks[:1]
        for b in order[:_TRIED]:
            rest = blocks[b] @ np.linalg.svd(parts[b][None])[2][1:].T
            yield [*blocks[:b], *[rest] * bool(rest.size), *blocks[b + 1 :]]


def hessians_of(fit: BlockFit, block: int) -> Array:
    size = fit.sizes[block]
    own = Polynomial(monomials.up_to(size, fit.degree), fit.coefficients(block).T)
    return algebra.condensed(algebra.hessian_slices(own, np.ones(size)))
