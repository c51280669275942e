"""The moves of projection pursuit regression, y = sum_i w_i g_i(v_i^T u) + noise.

Unlike the classical method, which backfits one term at a time, every move ends in a joint descent
of all the directions. After it the noise, the degree, the knots and the smoothing are estimated
anew.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from unbraid.model.basis import TAME_DEGREE
from unbraid.numerics.optimiser import DENSE_LIMIT
from unbraid.search.context import Context
from unbraid.search.descent import report
from unbraid.search.parallel import in_order
from unbraid.static.noisy import smoothing
from unbraid.static.noisy.criterion import Likelihood
from unbraid.varpro import moves
from unbraid.varpro.descent import regularised_descent
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.sketch import Sketch
from unbraid.varpro.whiteness import leaves_only_noise

# New branches are chosen among so many random directions, and so many principal Hessian ones.
_RANDOM, _PRINCIPAL = 3, 2
_STEPS, _PROGRESS, _ROUNDS = 8, 0.01, 8
# A final fit is settled once a round gains this share of what noise moves its parameters by.
_SETTLED = 0.002
_PERTURBATIONS = 4
# In the end it is the smoothing that must limit a spline, since bands allow only for its bias.
_LAST_KNOT_PENALTY = 0.7


@dataclass(frozen=True)
class NoisyFamily:
    criterion: Likelihood
    context: Context

    def grow(self, fit: Fit) -> Iterator[Fit]:
        """The fit with a quarter more branches, or one more, unless it is close enough already."""
        if self._matches(fit) or self.criterion.noise_model.at_floor(fit):
            return
        wanted = int(min(fit.rank + _stride(fit), self.criterion.most))
        if rank := next((r for r in (wanted, fit.rank + 1) if self._determined(fit, r)), None):
            algebraic = self.criterion.setup.tensors.starts(rank, self.context.rng, rough=True)
            starts = [self._grown(fit, rank)]
            starts += [Fit(fit.objective, V, W) for V, W in algebraic if V.shape[1] == rank]
            yield self.settled(_descended(min(starts, key=lambda start: start.error)))

    def perturb(self, start: Fit) -> Iterator[Fit]:
        """Fits of about the same rank, each with some of the branches replaced."""
        fixed, at_floor = self.criterion.fixed, self.criterion.noise_model.at_floor(start)
        if start.rank == 0 or self._matches(start) or (fixed and at_floor):
            return
        # Where the rank is open, there may yet be a branch too weak to show in the residual.
        if (fixed or start.parameters > DENSE_LIMIT) and leaves_only_noise(start):
            return
        task = partial(_perturbed, self.criterion.portable(), start.objective, Sketch.of(start))
        for sketches in in_order(task, range(1 if at_floor else _PERTURBATIONS), self.context):
            for sketch in sketches:
                report(fit := sketch.fit(start.objective), self.context.budget)
                yield fit

    def neighbours(self, start: Fit, *, afresh: bool) -> Iterator[Fit]:
        """Adds spare branches to all of `start`, or `afresh` to half, and prunes them one by one.

        It goes on below the rank of `start` for as long as that is better.
        """
        criterion, top = self.criterion, moves.with_spares(start.rank)
        while top > start.rank and not self._determined(start, top):
            top -= 1
        fit = best = start
        if afresh:
            fit = moves.keeping(start, self.context.rng.permutation(start.rank)[: start.rank // 2])
        while fit.rank < top:
            fit = _descended(self._grown(fit, min(top, fit.rank + _stride(start))))
        while not self.context.budget.exhausted:
            yield (fit := self.settled(fit) if fit.rank <= start.rank + 1 else fit)
            best = criterion.preferred(best, fit) if criterion.allowed(fit) else best
            if fit.rank == 1 or (fit is not best and fit.rank < start.rank + criterion.fixed):
                return
            fit = _descended(moves.pruned(fit))

    def settled(self, fit: Fit, *, final: bool = False) -> Fit:
        """Estimates the weights and the shapes anew, and descends, while that gains much."""
        noise = self.criterion.noise_model
        for _ in range(_ROUNDS):
            if fit.rank == 0 or self._matches(fit) or self.context.budget.exhausted:
                break
            before, fit = fit, _descended(self._reshaped(noise.reweighted(fit), final))
            half_a_branch = fit.parameters / fit.rank * noise.penalty(fit) / 2
            least = max(1.0, _SETTLED * fit.parameters) if final else half_a_branch
            if noise.gain(fit, before) < least:
                break
        return fit

    def as_polynomials(self, fit: Fit) -> Fit:
        """The fit with polynomials of the best degree, which stays tame if it is so now."""
        setup = self.criterion.setup
        tame = setup.request.basis == "auto" and not fit.has_splines and fit.degree <= TAME_DEGREE
        highest = TAME_DEGREE if tame else smoothing.supported_degree(setup.data)
        return smoothing.best_degree(
            fit,
            self.criterion.noise_model,
            lambda degree: degree <= highest and setup.determined(fit.rank, degree),
        )

    def _reshaped(self, fit: Fit, final: bool) -> Fit:
        if not fit.has_splines:
            return fit if self.criterion.setup.degree else self.as_polynomials(fit)
        noise = self.criterion.noise_model
        penalty = _LAST_KNOT_PENALTY if final else noise.penalty(fit)
        return smoothing.best_splines(fit, noise, penalty, final=final)

    def _grown(self, fit: Fit, rank: int) -> Fit:
        ways = [moves.grown] * _RANDOM + [moves.grown_by_curvature] * _PRINCIPAL
        return min((way(fit, rank, self.context.rng) for way in ways), key=lambda fit: fit.error)

    def _matches(self, fit: Fit) -> bool:
        return fit.unweighted_error <= self.criterion.setup.tolerance

    def _determined(self, fit: Fit, rank: int) -> bool:
        return rank == 1 or self.criterion.setup.determined(rank, fit.degree)


def _stride(fit: Fit) -> int:
    return max(1, fit.rank // 4)


def _descended(fit: Fit) -> Fit:
    return regularised_descent(fit, _STEPS, _PROGRESS)


def _perturbed(
    criterion: Likelihood, objective: Objective, start: Sketch, number: int, context: Context
) -> list[Sketch]:
    fits = NoisyFamily(criterion, context).neighbours(start.fit(objective), afresh=number % 2 == 1)
    return list(map(Sketch.of, fits))
