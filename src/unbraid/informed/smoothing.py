"""Fits one standardised layer under any likelihood and any monotone inputs, by empirical Bayes.

Rounds of the refiner alternate with updates of the priors, and drop the branches that are needless.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from unbraid.functions.scales import Mask
from unbraid.informed.standard_units import with_slopes_in_branches
from unbraid.model.branch_layer import BranchLayer
from unbraid.model.layers import Chain
from unbraid.model.slopes import is_monotone
from unbraid.numerics.linalg import Array, khatri_rao, least_squares, min_and_max, safe_divisor
from unbraid.numerics.optimiser import Damping, cholesky_solver, minimise
from unbraid.refine.fit import ChainFit
from unbraid.refine.likelihood import Likelihood
from unbraid.refine.monotone import Monotone
from unbraid.refine.parameters import ChainParameters, FixedParameters
from unbraid.refine.shrinkage import Shrinkage

# A round is this many steps. Branches are dropped only once the priors have had some rounds.
_STEPS, _FIRST_PRUNING, _MOST_ROUNDS = 2, 3, 20
# The rounds end when the fitted values change by less than this many standard errors in all.
_SETTLED = 0.3
# Each round starts near its optimum, so its first step is hardly damped. Where that is wrong,
# this many rejected steps raise the damping far enough.
_DAMPING, _REJECTIONS = 1e-5, 10
# A linear term is negligible if it changes the deviance by less than this.
_NEGLIGIBLE = 0.1

# Gives the likelihood with the noise of a fit that has spent so many degrees of freedom.
NoiseEstimate = Callable[[ChainFit, float], Likelihood]


@dataclass(frozen=True, eq=False)
class Smoother:
    """A fit of one layer, whose only prior is a `Shrinkage`."""

    fit: ChainFit
    monotone: Monotone
    estimate_noise: NoiseEstimate | None = None

    def starting_at(self, layer: BranchLayer, slopes: Mask, floor: float) -> Self:
        """Return the smoother at this layer, whose linear term is free in the inputs `slopes`.

        The zeros of V stay. No prior starts narrower than `floor`.
        """
        n, is_varying = len(layer.W), np.ptp(self.fit.U, axis=0) > 0
        adjustable = replace(layer, linear=None).free_parameters()
        slopes = (slopes & is_varying) | (self.monotone.signs != 0)
        adjustable = np.r_[adjustable[:n], np.tile(slopes, n), adjustable[n:]]
        for v, place in zip(layer.V.T, layer.places, strict=True):
            adjustable[place.v] &= v != 0
        spans = np.array(min_and_max(self.fit.U @ layer.V))
        return self._at(layer, adjustable, Shrinkage.of(layer, adjustable, spans, floor))

    def _at(self, layer: BranchLayer, adjustable: Mask, prior: Shrinkage) -> Self:
        constraints = (self.monotone,) if self.monotone.signs.any() else ()
        chain = Chain((self.monotone.restored(layer) if constraints else layer,))
        unknowns = ChainParameters(chain, np.zeros(len(layer.V)), adjustable, constraints)
        return replace(self, fit=replace(self.fit, unknowns=unknowns, priors=(prior,)))

    @property
    def layer(self) -> BranchLayer:
        return cast(BranchLayer, self.fit.unknowns.chain.layers[0])

    @property
    def prior(self) -> Shrinkage:
        return cast(Shrinkage, self.fit.priors[0])

    @cached_property
    def covariance(self) -> Array:
        """Return Laplace's covariance of all the parameters, as if no constraint were active."""
        free, gram = self.fit.unknowns.free, self.fit.unconstrained_equations().gram
        scales, covariance = (
            np.sqrt(safe_divisor(gram.diagonal())),
            np.zeros((len(free), len(free))),
        )
        if solve := cholesky_solver(gram / scales / scales[:, None], 1e-13):
            inverse = solve(np.eye(len(gram))) / scales / scales[:, None]
            covariance[np.ix_(free, free)] = inverse / self.fit.predictions.size
        return covariance

    @property
    def effective_parameters(self) -> float:
        """Return the degrees of freedom that the data, and not the prior, have determined."""
        R = self.prior.jacobian(self.fit.unknowns.values)
        return float(self.fit.unknowns.free.sum() - np.sum(R @ self.covariance * R))

    def descended(self, steps: int = _STEPS) -> Self:
        """Return the smoother after at most this many accepted steps, under the same priors."""
        errors = set[float]()

        def has_steps_left(fit: ChainFit) -> bool:
            errors.add(fit.error)
            return len(errors) <= steps

        tries = steps + _REJECTIONS
        fit = minimise(
            self.fit,
            steps=tries,
            progress=1e-5,
            proceed=has_steps_left,
            first_damping=Damping(_DAMPING),
        )
        return replace(self, fit=fit)

    def with_priors_times(self, factor: float) -> Self:
        """Return the smoother with the strength of every prior multiplied by this factor."""
        return replace(self, fit=replace(self.fit, priors=(self.prior.times(factor),)))

    def settled(self, most_branches: int | None = None) -> Self:
        """Return the smoother once its fit, its priors and its choice of branches have settled."""
        best, most = self._with_curves_fitted().descended(), len(self.layer.branches)
        for k in range(_MOST_ROUNDS):
            before, fit, values = best, best.fit, best.fit.unknowns.values
            prior = best.prior.updated(values, best.covariance)
            if self.estimate_noise is not None:
                fit = replace(fit, likelihood=self.estimate_noise(fit, best.effective_parameters))
            needless = []
            if k >= _FIRST_PRUNING or fit.budget.is_overdue:
                limit = most if most_branches is None else most_branches
                needless = best.prior.needless_branches(values, best.covariance, limit)
            best = replace(best, fit=replace(fit, priors=(prior,)))._without(needless)
            best = best.descended(3 * _STEPS if needless else _STEPS)
            is_still = not needless and best._distance_from(before.fit.predictions) < _SETTLED**2
            if (is_still and k >= _FIRST_PRUNING) or fit.budget.is_overdue:
                break
        return best

    def _with_curves_fitted(self) -> Self:
        """Return the smoother after a descent in which V and W stay as they are.

        While a branch is 0 the data say nothing of its direction, which its prior would then erase.
        """
        unknowns, held = self.fit.unknowns, np.zeros(self.prior.size, bool)
        for v, w, _ in self.layer.places:
            held[v.start : w.stop] = True
        fixed = replace(unknowns, constraints=(*unknowns.constraints, FixedParameters(held)))
        fit = replace(self, fit=replace(self.fit, unknowns=fixed)).descended(3 * _STEPS).fit
        return replace(self, fit=replace(fit, unknowns=replace(unknowns, chain=fit.unknowns.chain)))

    def _distance_from(self, predictions: Array) -> float:
        """Return the deviance, to second order, between these predictions and the fit's."""
        weights = self.fit.likelihood.residuals_and_weights(self.fit.predictions)[1]
        return float(np.sum(weights * (self.fit.predictions - predictions) ** 2))

    def _without(self, branches: list[int]) -> Self:
        """Return the smoother without these branches, whose mean values the offset takes up."""
        if not branches:
            return self
        layer, kept = self.layer, np.ones(self.prior.size, bool)
        for v, _, own in (layer.places[i] for i in branches):
            kept[v.start : own.stop] = False
        means = layer.branch_values(self.fit.U, 0).mean(axis=0)[branches]
        smaller = BranchLayer(
            np.delete(layer.V, branches, axis=1),
            np.delete(layer.W, branches, axis=1),
            layer.offset + layer.W[:, branches] @ means,
            layer.linear,
            tuple(g for i, g in enumerate(layer.branches) if i not in branches),
        )
        adjustable = self.fit.unknowns.adjustable[kept]
        return self._at(smaller, adjustable, self.prior.without(branches, kept))

    def tidy_layer(self) -> BranchLayer:
        """Return the layer with as much of its linear term in the branches as they can hold."""
        layer, signs = self.layer, self.monotone.signs
        assert layer.linear is not None
        pairs = khatri_rao(layer.W, layer.V)
        slopes = least_squares(pairs, layer.linear.ravel()) if pairs.size else np.zeros(0)
        bare = replace(with_slopes_in_branches(layer, slopes), linear=0 * layer.linear)
        shortfall = self.monotone.shortfall(bare).ravel()
        if shortfall.any() and pairs.size:
            more = least_squares(pairs[shortfall != 0], shortfall[shortfall != 0])
            bare = replace(with_slopes_in_branches(bare, more), linear=bare.linear)
        changed = replace(self.fit, unknowns=replace(self.fit.unknowns, chain=Chain((bare,))))
        if is_monotone(bare, signs) and self._distance_from(changed.predictions) < _NEGLIGIBLE:
            return bare
        # A branch of one input and one output can always hold that input's slope.
        is_axis = (np.count_nonzero(pairs, axis=0) == 1) & ~_repeats(pairs)
        places = np.abs(pairs).argmax(axis=0)
        slopes = is_axis * layer.linear.ravel()[places] / pairs[places, np.arange(len(places))]
        tidy = with_slopes_in_branches(layer, slopes)
        is_moved = np.isin(np.arange(layer.linear.size), places[is_axis]).reshape(
            layer.linear.shape
        )
        return replace(tidy, linear=np.where(is_moved, 0, layer.linear))


def _repeats(columns: Array) -> Mask:
    """Return which columns have their nonzero entries where an earlier one has."""
    patterns = [tuple(column != 0) for column in columns.T]
    return np.array([own in patterns[:k] for k, own in enumerate(patterns)], dtype=bool)
