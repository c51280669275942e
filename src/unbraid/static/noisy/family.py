"""The moves of Bayesian projection pursuit regression, y = sum_i w_i g_i(v_i^T u) + noise.

Unlike the classical method, which backfits one term at a time, every move ends in joint descents of
all the directions. Between those, the noise and the priors are estimated anew.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from unbraid.model.basis import MAX_SAFE_DEGREE, Layout, PolynomialBasis
from unbraid.numerics.linalg import Array
from unbraid.numerics.optimiser import Damping
from unbraid.search.context import Context
from unbraid.search.descent import report
from unbraid.search.parallel import map_in_order
from unbraid.search.stepwise import local_search
from unbraid.static.noisy import priors, starts
from unbraid.static.noisy.criterion import LogEvidence
from unbraid.static.noisy.length_scales import with_shorter_scales
from unbraid.static.noisy.pace import BRISK, THOROUGH, Pace, pace_for
from unbraid.static.tensors import MAX_FOUND_DEGREE
from unbraid.varpro import moves
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.descent import NEARLY_EXACT, descend
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.sketch import Sketch
from unbraid.varpro.whiteness import leaves_only_noise

# The least relative progress for which a descent goes on.
_PROGRESS = 0.01
# The damping of the first step. New branches are far from any minimum, so it is high.
_NEW_FIT_DAMPING = 1.0
# The usual rounds of descent and prior updates for a fit, and the perturbations tried from it.
_ROUNDS, _PERTURBATIONS = 12, 3
# With this many equations for each parameter, one perturbation is enough unless the rank is fixed.
_AMPLE_EQUATIONS = 10
# Branches are added this many at a time, or the rank over this if that is more. Useless ones are
# then shrunk away by their priors.
_STRIDE = 3
# The most evidence that an entry of V may gain by chance.
_CHANCE_GAIN = 12.0


@dataclass(frozen=True)
class NoisyFamily:
    """The moves that grow, prune and perturb a fit with priors. Every fit must be a `Posterior`."""

    criterion: LogEvidence
    context: Context

    @property
    def pace(self) -> Pace:
        return pace_for(self.criterion.setup)

    def empty(self) -> Posterior:
        """Return the fit with no branches, in the basis in which the search begins."""
        setup, request = self.criterion.setup, self.criterion.setup.request
        objective = setup.objective(max(setup.degree or starts.FIRST_DEGREE, setup.lowest_order))
        kind = request.basis_class
        if not (kind.is_polynomial or (request.allows_polynomials and setup.degree)):
            objective = objective.with_basis(kind(kind.first_order, setup.lowest_order))
        objective = self.criterion.noise_model.reweight(moves.empty_fit(objective))
        return starts.empty_posterior(objective)

    def grow(self, fit: Fit) -> Iterator[Posterior]:
        """Yield fits with more branches, unless the fit is accurate enough or data are too few."""
        fit, setup = _as_posterior(fit), self.criterion.setup
        if self._is_at_rounding(fit) or self.criterion.noise_model.is_at_floor(fit):
            return
        wanted = int(min(fit.rank + self._branches_per_move(fit), self.criterion.most))
        ranks = (r for r in (wanted, fit.rank + 1) if self._has_enough_equations(fit, r))
        if rank := next(ranks, None):
            tensors, rng = setup.start_tensors, self.context.rng
            algebraic = tensors.starts(rank, rng, rough=True) if self._has_own_tensors else ()
            guesses = (setup.scaling.taken_from(tensors.scaling, *start) for start in algebraic)
            tried = [self.with_directions(fit, V, W) for V, W in guesses if V.shape[1] == rank]
            yield self.settled(min([self._add_branches(fit, rank), *tried], key=lambda f: f.misfit))
            if starts.needs_dense_starts(fit):
                yield self.settled(self._add_dense_branches(fit, rank))

    def with_directions(self, fit: Posterior, V: Array, W: Array) -> Posterior:
        """Return a fit to the same objective, with all new branches along V and W."""
        return starts.add_branches(starts.empty_posterior(fit.objective), V, W, self._max_degree)

    def prune(self, fit: Fit) -> Iterator[Posterior]:
        """Yield the fit without its least useful branch, then with the two most alike merged.

        At a fixed rank, only a sufficient fit is pruned.
        """
        fit, fixed = _as_posterior(fit), self.criterion.fixed
        may_shrink = not fixed or self.criterion.is_sufficient(fit)
        if not fit.rank or not may_shrink or self.context.budget.exhausted:
            return
        yield self.settled(moves.drop_weakest_branch(fit), fit)
        for merged in starts.merge_similar_branches(fit):
            yield self.settled(merged, fit)

    def shorten(self, fit: Fit) -> Iterator[Posterior]:
        """Yield fits in which a branch has a much shorter kernel, if the residual calls for one."""
        fit, criterion = _as_posterior(fit), self.criterion
        if (
            not fit.objective.basis.has_knots
            or not fit.objective.U.size
            or self.context.budget.exhausted
        ):
            return
        if criterion.noise_model.is_at_floor(fit) or criterion.is_sufficient(fit):
            return
        for other in with_shorter_scales(fit, criterion.noise_model, self.context.rng):
            while other.rank > criterion.most:
                other = _as_posterior(moves.drop_weakest_branch(other))
            yield self.settled(other, fit)

    def perturb(self, start: Fit) -> Iterator[Fit]:
        """Yield fits with some branches replaced, unless the residual leaves nothing to find."""
        fixed, at_floor = self.criterion.fixed, self.criterion.noise_model.is_at_floor(start)
        if start.rank == 0 or self._is_at_rounding(start) or (fixed and at_floor):
            return
        # Where the rank is open, there may yet be a branch too weak to show in the residual.
        if (fixed or not _as_posterior(start).is_dense) and leaves_only_noise(start):
            return
        ample = not fixed and _has_ample_data(start)
        if self.pace is BRISK and not ample:
            # Few data get their spare branches in `regrow`, once all the points can be used.
            return
        task = partial(_perturb_once, self.criterion.portable(), start.objective, Sketch.of(start))
        tries = range(1 if at_floor or ample else _PERTURBATIONS)
        for sketches in map_in_order(task, tries, self.context):
            for sketch in sketches:
                report(fit := sketch.fit(start.objective), self.context.budget)
                yield fit

    def regrow(self, fit: Fit) -> Fit:
        """Return a fit to more points, with short features, and more branches if data are few."""
        if not (_has_ample_data(fit) or self.criterion.is_sufficient(fit)):
            for larger in self.grow(fit):
                *_, smallest = larger, *local_search(larger, self.prune, self.criterion)
                fit = self.criterion.better_of(fit, smallest)
        return reduce(self.criterion.better_of, self.shorten(fit), fit)

    def neighbours(self, start: Posterior, *, afresh: bool) -> Iterator[Fit]:
        """Yield the fits from adding spare branches to `start` and pruning while that gains.

        With `afresh`, a random half of the branches is dropped first.
        """
        criterion, top_rank = self.criterion, start.rank + self._branches_per_move(start)
        while top_rank > start.rank and not self._has_enough_equations(start, top_rank):
            top_rank -= 1
        fit: Fit = start
        if afresh:
            fit = start.select(self.context.rng.permutation(start.rank)[: start.rank // 2])
        for rank in np.linspace(fit.rank, top_rank, 3 if afresh else 2).astype(int)[1:].tolist():
            fit = self._add_branches(_as_posterior(fit), rank)
            fit = self.update_priors(fit, min_rank=rank, sparse=False)
            fit = descend(fit, self.pace.first_steps, _PROGRESS) if fit.rank else fit
        while fit.rank > criterion.most:
            fit = descend(moves.drop_weakest_branch(fit), self.pace.first_steps, _PROGRESS)
        yield (fit := self.settled(fit))
        if criterion.gain(fit, start) > -self.pace.lost_gap * start.objective.equations:
            yield from local_search(fit, self.prune, criterion)

    def settled(self, fit: Fit, rival: Fit | None = None, *, final: bool = False) -> Posterior:
        """Alternate descents with updates of the noise and priors, and return the best fit met.

        A `final` fit goes on for even the smallest gains, since no later move will improve it. A
        fit with a `rival` is given up once it is unlikely to beat that rival.
        """
        criterion, min_rank = self.criterion, fit.rank if self.criterion.fixed else 0
        pace, rounds, equations = self.pace, _ROUNDS // (2 if rival else 1), fit.objective.equations
        go_on = partial(descend, progress=_PROGRESS, damping=Damping(_NEW_FIT_DAMPING))
        fit = best = go_on(fit, pace.first_steps) if fit.rank else fit
        idle, gain, idle_gain = 0, 0.0, 1 if final else max(1, pace.idle_gain * equations)
        for round_ in range(3 * rounds):
            if idle > pace.patience or self._is_at_rounding(fit) or self.context.budget.exhausted:
                break
            # Go past the usual rounds while gains are large, or new branches would take them.
            if round_ >= rounds and gain < 2 * _PROGRESS * equations:
                break
            if rival and round_ and criterion.gain(rival, best) > pace.catch_up * max(gain, 1):
                break
            # New directions first get time to turn, before any of their entries is dropped.
            fit = self.update_priors(fit, min_rank=min_rank, sparse=round_ > 0)
            fit = go_on(fit, pace.steps) if fit.rank else fit
            idle = 0 if (gain := criterion.gain(fit, best)) > idle_gain or not round_ else idle + 1
            best = criterion.better_of(best, fit)
        return _as_posterior(best)

    def update_priors(
        self, fit: Fit, *, min_rank: int | None = None, sparse: bool = True
    ) -> Posterior:
        """Return the fit with re-estimated noise and priors.

        It keeps at least `min_rank` branches, or by default all. With `sparse`, entries of V may be
        dropped or let in.
        """
        objective = self.criterion.noise_model.reweight(fit)
        min_rank = fit.rank if min_rank is None else min_rank
        fit = _as_posterior(fit)
        return priors.update_priors(
            fit, objective, max_degree=self._max_degree, min_rank=min_rank, sparse=sparse
        )

    def drop_doubtful_entries(self, fit: Posterior) -> Posterior:
        """Return the fit without the entries of V that chance could explain."""
        for _ in range(_ROUNDS // 2):
            if fit.rank == 0 or not (shortfall := priors.doubtful_entries(fit)).any():
                break
            # Entries that can stand in for each other are each doubtful, but cannot all go.
            for dropped in (shortfall > 0, shortfall == shortfall.max()):
                precisions = np.where(dropped, np.inf, fit.prior.precisions)
                prior = fit.prior._replace(precisions=precisions)
                start = Posterior(fit.objective, fit.V, fit.W, fit.layout, prior)
                other = descend(start, THOROUGH.steps)
                if self.criterion.is_better(other, fit, -_CHANCE_GAIN * dropped.sum()):
                    break
            else:
                break
            fit = _as_posterior(other)
        return fit

    def as_polynomials(self, fit: Fit) -> Posterior:
        """Return the fit with polynomial branches, started along the same directions."""
        # High powers take many rounds to reach, but are of use only where there is little noise.
        degree, noisy = min(MAX_SAFE_DEGREE, self._max_degree), fit.unweighted_error > NEARLY_EXACT
        basis = PolynomialBasis(min(degree + 2, self._max_degree), fit.objective.basis.lowest)
        objective, ones = fit.objective.with_basis(basis), np.ones(fit.rank, dtype=np.int64)
        layout = Layout(basis.highest * ones, objective.spans(fit.V), degree * ones)
        amplitudes = np.tile(np.sum(fit.C**2, axis=1), (2, 1))
        prior = _as_posterior(fit).prior._replace(amplitudes=amplitudes)
        start = Posterior(objective, fit.V, fit.W, layout, prior)
        return self.settled(start, fit if noisy else None)

    @property
    def _max_degree(self) -> int:
        """Return the highest degree that a polynomial branch may have."""
        return self.criterion.setup.degree or MAX_FOUND_DEGREE

    @property
    def _has_own_tensors(self) -> bool:
        """Return whether the tensors are those of the fitted points.

        In cross-validation they are not: they include the fold's held-out points.
        """
        setup = self.criterion.setup
        return setup.tensors.problem.fitted is setup.problem.fitted

    def _add_branches(self, fit: Posterior, rank: int) -> Posterior:
        """Return the fit extended to `rank` branches, about half of the new ones sparse."""
        rng = self.context.rng
        if rank > fit.rank:
            V, W = starts.best_sparse_directions(fit, (rank - fit.rank + 1) // 2, rng)
            sparse = starts.add_branches(fit, V, W, self._max_degree) if V.size else fit
            # A single branch may be of either kind.
            base = fit if sparse.rank == rank else sparse
            guesses = starts.dense_directions(base, rank - base.rank, rng)
            tried = [starts.add_branches(base, V, W, self._max_degree) for V, W in guesses]
            if sparse.rank == rank:
                tried.append(sparse)
            fit = min(tried, key=lambda fit: fit.error)
        return fit

    def _add_dense_branches(self, fit: Posterior, rank: int) -> Fit:
        """Return the fit with new branches in all the inputs, each fitted before the next."""
        grown: Fit = fit
        while grown.rank < rank:
            inputs = np.arange(len(fit.V))
            V, W = moves.principal_hessian_directions(grown, 1, self.context.rng, inputs)
            grown = starts.add_branches(_as_posterior(grown), V, W, self._max_degree)
            for _ in range(THOROUGH.steps):
                grown = descend(grown, THOROUGH.first_steps, _PROGRESS)
                grown = self.update_priors(grown, sparse=False)
        return grown

    def _branches_per_move(self, fit: Posterior) -> int:
        return max(_STRIDE, fit.rank // _STRIDE)

    def _is_at_rounding(self, fit: Fit) -> bool:
        return fit.unweighted_error <= self.criterion.setup.tolerance

    def _has_enough_equations(self, fit: Posterior, rank: int) -> bool:
        """Return whether the rank is 1, or each branch has over three equations."""
        return rank == 1 or 3 * rank < fit.objective.equations


def _has_ample_data(fit: Fit) -> bool:
    return fit.objective.equations > _AMPLE_EQUATIONS * fit.effective_parameters


def _as_posterior(fit: Fit) -> Posterior:
    assert isinstance(fit, Posterior)
    return fit


def _perturb_once(
    criterion: LogEvidence, objective: Objective, start: Sketch, number: int, context: Context
) -> list[Sketch]:
    """Return the neighbours from one perturbation, in a form that a worker can send back."""
    fit = _as_posterior(start.fit(objective))
    fits = NoisyFamily(criterion, context).neighbours(fit, afresh=number % 2 == 1)
    return [Sketch.of(neighbour) for neighbour in fits]
