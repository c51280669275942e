"""The moves of Bayesian projection pursuit regression, y = sum_i w_i g_i(v_i^T u) + noise.

Unlike the classical method, which backfits one term at a time, every move ends in joint descents of
all the directions. Between those, the noise and the priors are estimated anew.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from unbraid.model.basis import TAME_DEGREE, Layout, PolynomialBasis, SplineBasis
from unbraid.numerics.linalg import Array
from unbraid.search.context import Context
from unbraid.search.descent import report
from unbraid.search.parallel import in_order
from unbraid.search.stepwise import local_search
from unbraid.static.noisy import priors, starts
from unbraid.static.noisy.criterion import LogEvidence
from unbraid.static.noisy.length_scales import with_shorter_scales
from unbraid.static.noisy.pace import THOROUGH, Pace, pace_for
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.varpro import moves
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.descent import NEARLY, descend
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.sketch import Sketch
from unbraid.varpro.whiteness import leaves_only_noise

# The least progress of a descent.
_PROGRESS = 0.01
_ROUNDS, _PERTURBATIONS = 12, 3
# With so many equations for each parameter, one perturbation will do for an open rank.
_AMPLE = 10
# Branches are added this many at a time, or that fraction of those in hand. Idle ones fade.
_STRIDE = 3
# A power above the tame ones swings between the samples, unless it has this many.
_POINTS_PER_POWER = 10
# A branch whose Wald statistic is below this is dropped along with another.
_IDLE = 3.0
# The most evidence that an entry of V may gain by chance.
_CHANCE = 12.0


@dataclass(frozen=True)
class NoisyFamily:
    """Every fit that it is given must be a `Posterior`, as are all that it makes."""

    criterion: LogEvidence
    context: Context

    @property
    def pace(self) -> Pace:
        return pace_for(self.criterion.setup)

    def empty(self) -> Posterior:
        """The fit with no branches, in the basis in which the search begins."""
        setup, request = self.criterion.setup, self.criterion.setup.request
        objective = setup.objective(max(setup.degree or starts.FIRST_DEGREE, 1 + request.linear))
        if request.basis == "spline" or (request.basis == "auto" and not setup.degree):
            splines = SplineBasis(starts.FIRST_ORDER, objective.basis.lowest)
            objective = objective.with_basis(splines)
        return starts.empty(self.criterion.noise_model.reweighted(moves.empty(objective)))

    def grow(self, fit: Fit) -> Iterator[Posterior]:
        """The fit with more branches, unless it is close enough already."""
        fit, setup = _posterior(fit), self.criterion.setup
        if self._matches(fit) or self.criterion.noise_model.at_floor(fit):
            return
        wanted = int(min(fit.rank + self._stride(fit), self.criterion.most))
        if rank := next((r for r in (wanted, fit.rank + 1) if self._determined(fit, r)), None):
            algebraic = setup.guide.starts(rank, self.context.rng, rough=True) if self._own else ()
            guesses = (setup.scaling.taken_from(setup.guide.scaling, *start) for start in algebraic)
            tried = [self.along(fit, V, W) for V, W in guesses if V.shape[1] == rank]
            yield self.settled(min([self._grown(fit, rank), *tried], key=lambda f: f.misfit))
            if starts.needs_dense_starts(fit):
                yield self.settled(self._grown_densely(fit, rank))

    def along(self, fit: Posterior, V: Array, W: Array) -> Posterior:
        """New branches in place of those of `fit`, along these directions."""
        return starts.joined(starts.empty(fit.objective), V, W, self._most)

    def prune(self, fit: Fit) -> Iterator[Posterior]:
        """The fit without its least useful branches, and then with the two most alike as one."""
        fit, fixed = _posterior(fit), self.criterion.fixed
        spare = not fixed or self.criterion.sufficient(fit)
        if not fit.rank or not spare or self.context.budget.exhausted:
            return
        smaller = moves.pruned(fit)
        while smaller.rank and not fixed and moves.losses(smaller).min() < _IDLE * fit.variance:
            smaller = moves.pruned(smaller)
        yield self.settled(smaller, fit)
        for merged in starts.merged(fit):
            yield self.settled(merged, fit)

    def shorten(self, fit: Fit) -> Iterator[Posterior]:
        """Yield fits that have a branch with a much shorter kernel, where the residual asks."""
        fit, criterion = _posterior(fit), self.criterion
        if not fit.has_splines or not fit.objective.U.size or self.context.budget.exhausted:
            return
        if criterion.noise_model.at_floor(fit) or criterion.sufficient(fit):
            return
        for other in with_shorter_scales(fit, criterion.noise_model, self.context.rng):
            while other.rank > criterion.most:
                other = _posterior(moves.pruned(other))
            yield self.settled(other, fit)

    def perturb(self, start: Fit) -> Iterator[Fit]:
        """Fits of about the same rank, each with some of the branches replaced."""
        fixed, at_floor = self.criterion.fixed, self.criterion.noise_model.at_floor(start)
        if start.rank == 0 or self._matches(start) or (fixed and at_floor):
            return
        # Where the rank is open, there may yet be a branch too weak to show in the residual.
        if (fixed or not _posterior(start).dense) and leaves_only_noise(start):
            return
        task = partial(_perturbed, self.criterion.portable(), start.objective, Sketch.of(start))
        ample = not fixed and _has_ample_data(start)
        tries = range(1 if at_floor or ample else _PERTURBATIONS)
        for sketches in in_order(task, tries, self.context):
            for sketch in sketches:
                report(fit := sketch.fit(start.objective), self.context.budget)
                yield fit
            # Where other minima are about as good, more of them would gain nothing.
            if abs(self.criterion.gain(fit, start)) < self.pace.alike * start.objective.equations:
                return

    def regrown(self, fit: Fit) -> Fit:
        """The fit to more points, with the branches and features that those may now support."""
        for larger in (
            () if _has_ample_data(fit) or self.criterion.sufficient(fit) else self.grow(fit)
        ):
            *_, smallest = larger, *local_search(larger, self.prune, self.criterion)
            fit = self.criterion.preferred(fit, smallest)
        return reduce(self.criterion.preferred, self.shorten(fit), fit)

    def neighbours(self, start: Posterior, *, afresh: bool) -> Iterator[Fit]:
        """Adds spare branches to all of `start`, or `afresh` to half, and prunes while it gains."""
        criterion, top = self.criterion, start.rank + self._stride(start)
        while top > start.rank and not self._determined(start, top):
            top -= 1
        fit: Fit = start
        if afresh:
            fit = start.keeping(self.context.rng.permutation(start.rank)[: start.rank // 2])
        for rank in np.linspace(fit.rank, top, 2 + afresh).astype(int)[1:].tolist():
            fit = self.updated(self._grown(_posterior(fit), rank), least=rank, sparse=False)
            fit = descend(fit, self.pace.first, _PROGRESS) if fit.rank else fit
        while fit.rank > criterion.most:
            fit = descend(moves.pruned(fit), self.pace.first, _PROGRESS)
        yield (fit := self.settled(fit))
        if criterion.gain(fit, start) > -self.pace.far * start.objective.equations:
            yield from local_search(fit, self.prune, criterion)

    def settled(self, fit: Fit, rival: Fit | None = None, *, final: bool = False) -> Posterior:
        """The best fit met while descents and updates of the priors take turns.

        No later move goes on from a `final` fit. One with a `rival` is of use only if it wins.
        """
        criterion, least = self.criterion, fit.rank * self.criterion.fixed
        pace, rounds = THOROUGH if final else self.pace, _ROUNDS // (2 if rival else 1)
        fit = best = descend(fit, pace.first, _PROGRESS) if fit.rank else fit
        idle, gain, little = 0, 0.0, max(1, pace.little * fit.objective.equations)
        for done in range(3 * rounds):
            if idle > pace.patience or self._matches(fit) or self.context.budget.exhausted:
                break
            # More branches would only chase what these are still on their way to explain.
            if done >= rounds and gain < 2 * _PROGRESS * fit.objective.equations:
                break
            if rival and done and criterion.gain(rival, best) > pace.chase * max(gain, 1):
                break
            # New directions first get time to turn, before any of their entries is dropped.
            fit = self.updated(fit, least=least, sparse=done > 0)
            fit = descend(fit, pace.steps, _PROGRESS) if fit.rank else fit
            idle = 0 if (gain := criterion.gain(fit, best)) > little or not done else idle + 1
            best = criterion.preferred(best, fit)
        return _posterior(best)

    def updated(self, fit: Fit, *, least: int | None = None, sparse: bool = True) -> Posterior:
        """The fit with new noise and priors. It keeps `least` branches, or by default all."""
        objective, least = (
            self.criterion.noise_model.reweighted(fit),
            fit.rank if least is None else least,
        )
        return priors.updated(
            _posterior(fit), objective, most=self._most, least=least, sparse=sparse
        )

    def thinned(self, fit: Posterior) -> Posterior:
        """The fit without the entries of V that chance could explain."""
        for _ in range(_ROUNDS // 2):
            if fit.rank == 0 or not (short := priors.doubtful_entries(fit)).any():
                break
            # Entries that can stand in for each other are each doubtful, but cannot all go.
            for gone in (short > 0, short == short.max()):
                prior = fit.prior._replace(precisions=np.where(gone, np.inf, fit.prior.precisions))
                other = descend(
                    Posterior(fit.objective, fit.V, fit.W, fit.layout, prior), THOROUGH.steps
                )
                if self.criterion.better(other, fit, -_CHANCE * gone.sum()):
                    break
            else:
                break
            fit = _posterior(other)
        return fit

    def as_polynomials(self, fit: Fit) -> Posterior:
        """The fit with polynomial branches along the same directions."""
        # High powers take many rounds to reach, but are of use only where there is little noise.
        degree, noisy = min(TAME_DEGREE, self._most), fit.unweighted_error > NEARLY
        basis = PolynomialBasis(min(degree + 2, self._most), fit.objective.basis.lowest)
        objective, each = fit.objective.with_basis(basis), np.ones(fit.rank, dtype=np.int64)
        layout = Layout(basis.highest * each, objective.spans(fit.V), degree * each)
        prior = _posterior(fit).prior._replace(amplitudes=np.tile(np.sum(fit.C**2, axis=1), (2, 1)))
        return self.settled(
            Posterior(objective, fit.V, fit.W, layout, prior), fit if noisy else None
        )

    @cached_property
    def _most(self) -> int:
        """The highest degree that a polynomial branch may have."""
        setup = self.criterion.setup
        known = len(setup.data.U) * (1 if setup.data.J is None else 2) // _POINTS_PER_POWER
        return setup.degree or int(np.clip(known, TAME_DEGREE, MAX_FOUND_DEGREE))

    @property
    def _own(self) -> bool:
        """Whether the tensors are those of the fitted points. A fold's have seen its test."""
        setup = self.criterion.setup
        return setup.tensors.problem.fitted is setup.problem.fitted

    def _grown(self, fit: Posterior, rank: int) -> Posterior:
        """With sparse new branches where the residual points to some, and dense ones beside."""
        rng = self.context.rng
        if rank > fit.rank:
            V, W = starts.screened(fit, (rank - fit.rank + 1) // 2, rng)
            sparse = starts.joined(fit, V, W, self._most) if V.size else fit
            # A single branch may be of either kind.
            base = fit if sparse.rank == rank else sparse
            guesses = starts.directions(base, rank - base.rank, rng)
            tried = [starts.joined(base, V, W, self._most) for V, W in guesses]
            fit = min(tried + [sparse] * (sparse.rank == rank), key=lambda fit: fit.error)
        return fit

    def _grown_densely(self, fit: Posterior, rank: int) -> Fit:
        """With new branches in all the inputs, each fitted before the next is sought."""
        grown: Fit = fit
        while grown.rank < rank:
            V, W = moves.along_curvature(grown, 1, self.context.rng, np.arange(len(fit.V)))
            grown = starts.joined(_posterior(grown), V, W, self._most)
            for _ in range(THOROUGH.steps):
                grown = self.updated(descend(grown, THOROUGH.first, _PROGRESS), sparse=False)
        return grown

    def _stride(self, fit: Posterior) -> int:
        return max(_STRIDE, fit.rank // _STRIDE)

    def _matches(self, fit: Fit) -> bool:
        return fit.unweighted_error <= self.criterion.setup.tolerance

    def _determined(self, fit: Posterior, rank: int) -> bool:
        """A branch needs an equation for its level, one for its slope and one to check them."""
        return rank == 1 or 3 * rank < fit.objective.equations


def _has_ample_data(fit: Fit) -> bool:
    return fit.objective.equations > _AMPLE * fit.effective_parameters


def _posterior(fit: Fit) -> Posterior:
    assert isinstance(fit, Posterior)
    return fit


def _perturbed(
    criterion: LogEvidence, objective: Objective, start: Sketch, number: int, context: Context
) -> list[Sketch]:
    fit = _posterior(start.fit(objective))
    return [
        *map(Sketch.of, NoisyFamily(criterion, context).neighbours(fit, afresh=number % 2 == 1))
    ]
