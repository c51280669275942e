"""Finds the blocks: by algebra where the function is exact, and otherwise by algebra and fitting."""

from collections.abc import Iterator

import numpy as np

from unbraid.blocks import algebra
from unbraid.blocks.fit import BlockFit, terms_of
from unbraid.blocks.setting import HIGHEST_DEGREE, MAX_TERMS, Setting
from unbraid.errors import InputError
from unbraid.fit.degeneracy import CANCELLATION
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.numerics.linalg import Array, orthonormal
from unbraid.numerics.optimiser import minimise

# The error that coefficients may have as noise. Where many equations agree, it may be the second.
_NOISE, _LOUD_NOISE, _MANY = 0.01, 0.05, 100
# A simpler fit may add this share to the squared error, and so many times what chance would add.
_SLACK, _CHANCE = 0.15, 6
_POLISHED = 1e-14
_TRIAL_STEPS, _STEPS = 8, 60
_TRIED, _MOST_ROUGH_TERMS = 3, 1500
# A block is not worth splitting if algebra leaves out this share of it.
_HOPELESS = 0.25
_RESTARTS, _CONFIRMATIONS = 60, 4


def allowance(fit: BlockFit, saved: float) -> float:
    """The share by which the squared error may grow, if that many parameters are saved."""
    return _SLACK + _CHANCE * saved / max(fit.freedom, 1)


class Search:
    """`best` is None for as long as the function is not known to split."""

    def __init__(self, setting: Setting, tol: float | None, rng: np.random.Generator) -> None:
        self.setting, self.tol, self.rng, self.effort = setting, tol, rng, setting.effort
        self.best: BlockFit | None = None
        self.notes: list[str] = []

    def fit(self, blocks: list[Array], degree: int) -> BlockFit:
        return BlockFit(self.setting.rows([V.shape[1] for V in blocks], degree), blocks, degree)

    def descended(self, fit: BlockFit, steps: int = _STEPS, progress: float = 0.01) -> BlockFit:
        def proceed(point: BlockFit) -> bool:
            self.effort.report(len(point.blocks), point.degree, point.error)
            return not self.effort.exhausted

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
                f"The samples cannot determine a polynomial of a degree above {coupled.degree}; if the function has one, give the sizes."
            )
        if coupled.noise <= setting.tolerance:
            self._exactly(algebra.finest(coupled.hessians, self.rng), coupled.degree)
        known_exact = self.best is not None or setting.written_exactly
        if self.tol is None and known_exact:
            return
        self.best = self.best or self._roughly(coupled.hessians, coupled.degree)
        if self.best is not None:
            self._refine()

    def _exactly(self, blocks: list[Array], degree: int) -> None:
        sizes, m = [V.shape[1] for V in blocks], self.setting.m
        if sizes == [m]:
            return
        if terms_of(sizes, m, degree) > MAX_TERMS:
            self.notes.append(
                f"It splits into blocks of sizes {sizes}, but those are too large to fit."
            )
        elif self.exact(fit := self.descended(self.fit(blocks, degree))):
            self.best = fit

    def _roughly(self, H: Array, degree: int) -> BlockFit | None:
        """The best of the splits that algebra suggests, if it leaves no more than noise would."""
        starts = []
        for blocks in algebra.candidates(H, self.rng) if H.any() else ():
            sizes = [V.shape[1] for V in blocks]
            if terms_of(
                sizes, self.setting.m, degree
            ) <= _MOST_ROUGH_TERMS and self.setting.determines(sizes, degree):
                starts.append(self.fit(blocks, degree))
        best = None
        for start in sorted(starts, key=lambda fit: fit.noise)[:_TRIED]:
            fit = self.descended(start, 2 * _TRIAL_STEPS, 0.05)
            if self._plausible(fit) and (best is None or self._better(fit, best)):
                self.best = best = fit
            if best is not None:
                break
        return best

    def _plausible(self, fit: BlockFit) -> bool:
        coupled = self.setting.coupled
        assert coupled is not None
        limit = _LOUD_NOISE if fit.freedom >= _MANY else _NOISE
        if coupled.noise > self.setting.tolerance:
            limit = coupled.noise * (1 + allowance(fit, 10)) ** 0.5
        return fit.noise <= (self.tol or limit) and fit.shares.max(initial=0) < CANCELLATION[0]

    def _better(self, fit: BlockFit, other: BlockFit) -> bool:
        """The simpler of the two, unless it is plainly worse."""
        simple, rich = sorted((fit, other), key=lambda fit: fit.parameters)
        grown = 1 + allowance(rich, rich.parameters - simple.parameters)
        keeps = self.tol is not None or simple.noise**2 <= grown * rich.noise**2
        return (simple if keeps else rich) is fit

    def _refine(self) -> None:
        """Split blocks, and join them, for as long as that is better."""
        tried: set[tuple[int, ...]] = set()
        while (best := self.best) is not None and not self.effort.exhausted:
            tried.add(tuple(sorted(best.sizes)))
            for blocks in self._neighbours(best):
                sizes = [V.shape[1] for V in blocks]
                if tuple(sorted(sizes)) in tried or self.effort.exhausted:
                    continue
                fit = self.descended(self.fit(blocks, best.degree), _TRIAL_STEPS, 0.05)
                if self._plausible(fit) and self._better(fit, best):
                    self.best = fit
                    break
            else:
                self.best = self.descended(best)
                return

    def _neighbours(self, fit: BlockFit) -> Iterator[list[Array]]:
        splits = []
        for b, V in enumerate(fit.blocks):
            rest = fit.blocks[:b] + fit.blocks[b + 1 :]
            if fit.shares[b] < 3 * fit.noise:
                yield rest
            if V.shape[1] > 1 and len(H := _hessians(fit, b)):
                for count in range(2, min(V.shape[1], 5) + 1):
                    left_out, parts = algebra.rough(H, count, self.rng)
                    splits.append((left_out, rest + [V @ part for part in parts]))
        yield from (
            blocks
            for left_out, blocks in sorted(splits, key=lambda s: s[0])
            if left_out < _HOPELESS
        )
        yield from self._joined(fit)

    def _joined(self, fit: BlockFit) -> Iterator[list[Array]]:
        """With the two blocks as one whose products best explain what is left."""
        if len(fit.blocks) < 3 or self.tol is not None:
            return
        U, left = fit.rows.data.U, fit.residual[: len(fit.rows.data.U)]
        gains = []
        for a in range(len(fit.blocks)):
            for b in range(a):
                V = orthonormal(np.hstack([fit.blocks[a], fit.blocks[b]]))
                if 2 * monomials.count(V.shape[1], fit.degree) < min(len(U), _MOST_ROUGH_TERMS):
                    Q = orthonormal(monomials.table(U @ V, fit.degree))
                    share = np.sum((Q.T @ left) ** 2) / np.sum(left**2) - Q.shape[1] / len(U)
                    gains.append(
                        (share, [V, *(B for k, B in enumerate(fit.blocks) if k not in (a, b))])
                    )
        yield from (
            blocks for share, blocks in sorted(gains, key=lambda g: -g[0])[:1] if share > _SLACK
        )

    def with_sizes(self, sizes: list[int]) -> None:
        setting, coupled = self.setting, self.setting.coupled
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
            before = self.best
            with self.effort.allowing(self.effort.left / min(len(usable), 3)):
                self._restarted(sizes, degree, _RESTARTS if known else _RESTARTS // 6)
            if self.best is not None and (
                self.exact(self.best) or (self.best is before and degree > 4)
            ):
                break

    def _restarted(self, sizes: list[int], degree: int, restarts: int) -> None:
        rows, confirmations = self.setting.rows(sizes, degree), 0
        starts = self._starts(sizes)
        for _, blocks in zip(range(restarts), starts, strict=False):
            fit = BlockFit(rows, blocks, degree)
            self.best = self.best or fit
            fit, best = self.descended(fit, progress=0.02), self.best
            sound = fit.shares.max(initial=0) < CANCELLATION[0]
            if fit.noise < 0.99 * best.noise or (
                sound > (best.shares.max(initial=0) < CANCELLATION[0])
                and fit.noise < 2 * best.noise
            ):
                self.best, confirmations = fit, 0
            confirmations += fit.noise < 1.01 * self.best.noise
            quiet = fit is self.best and sound and fit.noise < (self.tol or 0)
            if (
                (self.exact(self.best) and sound)
                or quiet
                or confirmations >= _CONFIRMATIONS
                or self.effort.exhausted
            ):
                return

    def _starts(self, sizes: list[int]) -> Iterator[list[Array]]:
        """From algebra, and then by turns at random and with half of the best fit kept."""
        coupled, m = self.setting.coupled, self.setting.m
        if coupled is not None and coupled.hessians.any() and sum(sizes) <= m:
            yield self._packed(algebra.finest(coupled.hessians, self.rng), sizes)
            for blocks in algebra.candidates(coupled.hessians, self.rng):
                yield self._packed(blocks, sizes)
        while True:
            yield self._packed([], sizes)
            if self.best is not None:
                yield self._packed([V for V in self.best.blocks if self.rng.random() < 0.6], sizes)

    def _packed(self, blocks: list[Array], sizes: list[int]) -> list[Array]:
        """Each goes where it fits most tightly, and random directions fill what is left."""
        bins = [np.zeros((self.setting.m, 0))] * len(sizes)
        for V in sorted(blocks, key=lambda V: -V.shape[1]):
            spare = [
                size - held.shape[1] - V.shape[1] for size, held in zip(sizes, bins, strict=True)
            ]
            if max(spare) >= 0:
                at = spare.index(min(room for room in spare if room >= 0))
                bins[at] = np.hstack([bins[at], V])
        fill = (
            self.rng.standard_normal((len(held), size - held.shape[1]))
            for size, held in zip(sizes, bins, strict=True)
        )
        return [orthonormal(np.hstack(pair)) for pair in zip(bins, fill, strict=True)]


def _hessians(fit: BlockFit, block: int) -> Array:
    size = fit.sizes[block]
    own = Polynomial(monomials.up_to(size, fit.degree), fit.coefficients(block).T)
    return algebra.condensed(algebra.hessian_slices(own, np.ones(size)))
