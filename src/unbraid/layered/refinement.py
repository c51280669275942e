"""Refines the numbers of a layered model, under noise that may grow with the value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from unbraid.functions.samples import Samples
from unbraid.model.layered import LayeredModel
from unbraid.numerics.linalg import Array, rms, safe_divisor, unit_columns
from unbraid.numerics.optimiser import minimise
from unbraid.refine.covariance import ParameterCovariance
from unbraid.refine.likelihood import Gaussian
from unbraid.refine.observations import Observations, ObservedFit
from unbraid.refine.parameters import ChainParameters, FixedParameters
from unbraid.search.budget import Budget
from unbraid.verdict.layered_prediction import noise_growth
from unbraid.verdict.notes import Note

# The values above which noise may be proportional, relative to the RMS value. Infinity is for none.
_KNEES = np.r_[np.inf, np.geomspace(1, 1e-6, 7)]
# Noise is taken to grow only if that lowers the deviance by this much: a test at about 2%.
_GROWTH_COST = 5.0
# The weights follow the residuals, which follow the weights.
_ROUNDS, _STEPS = 4, 30
# A sample that decides its own fitted value says nothing of the error there, however it is scaled.
_HIGHEST_LEVERAGE = 0.99


class Refinement(NamedTuple):
    """A model that was fitted to N samples, and how well they determine it."""

    model: LayeredModel
    standard_errors: Callable[[Array], Array]  # of its values (K, n), at any points (K, m)
    leverages: Array  # (N, n): the share of each sample's value in the model's value there
    knees: Array  # (n,): the values above which the noise is proportional to the value
    number_errors: Array | None = None  # the standard errors of a formula's fitted numbers
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class _ChainErrors:
    """The first-order standard errors of a chain's values."""

    unknowns: ChainParameters
    covariance: ParameterCovariance | None  # of the free parameters, if there are any

    def __call__(self, U: Array) -> Array:
        gradients = self.unknowns.derivatives(U).in_full()
        if self.covariance is None:
            return np.zeros(gradients.shape[:2])
        by_output = map(self.covariance.standard_errors, gradients.transpose(1, 0, 2))
        return np.transpose([*by_output])


def spare_freedom(leverages: Array) -> Array:
    """Return 1 - leverages, by which a residual is smaller than if its row had been left out."""
    return 1 - np.minimum(leverages, _HIGHEST_LEVERAGE)


def refine_chain(
    model: LayeredModel, samples: Samples, budget: Budget, *, refit: bool
) -> Refinement:
    """Return the model's refinement on the samples. Without `refit` its numbers stay as they are.

    The zeros of a smooth model are its structure, and they stay too.
    """
    data = Observations.of(samples)
    unknowns = ChainParameters.of(model.chain, samples.points.mean(axis=0))
    if model.expressions is None:
        zeros = FixedParameters(unknowns.values == 0)
        unknowns = ChainParameters.of(model.chain, unknowns.middle, zeros)
    fit, knees = _weighted_fit(unknowns, data, budget)
    if not (unknowns.free.any() and np.isfinite(fit.error)):
        return Refinement(
            model, _ChainErrors(unknowns, None), np.zeros(samples.values.shape), knees
        )
    for _ in range(_ROUNDS if refit else 0):
        unknowns = minimise(fit, steps=_STEPS, progress=1e-6).unknowns
        model, (fit, knees) = (
            model.with_chain(unknowns.chain),
            _weighted_fit(unknowns, data, budget),
        )
    covariance = ParameterCovariance.of(fit).select(np.flatnonzero(unknowns.free))
    errors = covariance.standard_errors(np.eye(len(covariance.units)))
    leverages = _leverages(fit)[: len(samples)]
    return Refinement(model, _ChainErrors(unknowns, covariance), leverages, knees, errors)


def _weighted_fit(
    unknowns: ChainParameters, data: Observations, budget: Budget
) -> tuple[ObservedFit, Array]:
    """Return the fit with the likeliest weights for its residuals, and their knees (n,)."""
    predicted = data.observe(unknowns.chain.values_at(data.points))
    # A formula may have no slope at a sample, as at the tip of a cone.
    predicted[data.n_values :] = np.nan_to_num(predicted[data.n_values :], posinf=0, neginf=0)
    values, residuals = predicted[: data.n_values], data.targets - predicted
    options = np.outer(_KNEES, safe_divisor(rms(values)))
    noises = []
    for knees in options:
        growth = noise_growth(np.r_[values, values[data.origins]], knees)
        noises.append(growth * safe_divisor(data.noise_levels(residuals / growth)))
    deviances = 2 * np.sum(np.log(noises) * (data.roots > 0), axis=1)
    deviances[1:] += _GROWTH_COST
    best, outputs = deviances.argmin(axis=0), np.arange(values.shape[1])
    likelihood = Gaussian(data.targets, data.roots / np.array(noises)[best, :, outputs].T)
    fit = ObservedFit(unknowns, data.points, likelihood, budget, observations=data)
    return fit, options[best, outputs]


def _leverages(fit: ObservedFit) -> Array:
    """Return the diagonal of the hat matrix, in the shape of the observations."""
    roots = np.sqrt(fit.likelihood.residuals_and_weights(fit.predictions)[1])
    design = (fit.derivatives().in_full() * roots[:, :, None]).reshape(roots.size, -1)
    basis = orth(unit_columns(np.nan_to_num(design)), 1e-7)
    return np.sum(basis**2, axis=1).reshape(roots.shape)
