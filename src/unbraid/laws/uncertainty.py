"""Standard errors for the constants of a simplified static model, and bands for its branches."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from unbraid.functions.checks import make_read_only, real_array
from unbraid.functions.frozen import FrozenMap
from unbraid.laws.fit import LEAST_REDUNDANCY
from unbraid.laws.static import StaticFit
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.refine.covariance import ParameterCovariance
from unbraid.verdict.result import Result
from unbraid.verdict.uncertainty import MAX_UNKNOWNS, FittedConstant, Uncertainty


class _BranchBand(NamedTuple):
    """What one branch's band needs. The covariance is of its column of V and its parameters."""

    branch: Branch
    covariance: ParameterCovariance
    knot_anchor: Array  # the point (m,) whose argument the knots follow, or 0 without knots
    mean: Array  # the mean (m,) of the fitted points
    arguments: tuple[float, float]  # the mean and the standard deviation of x at those points

    @classmethod
    def of(cls, fit: StaticFit, i: int, covariance: ParameterCovariance) -> Self:
        """Return the band of branch i, given the covariance of all the fit's parameters."""
        g, (v, _, own), x = fit.model.branches[i], fit.draft.places[i], fit.U @ fit.model.V[:, i]
        anchor = fit.draft.unknowns.middle if g.has_knots else np.zeros(len(fit.model.V))
        own_covariance = covariance.select(np.r_[v, own])
        return cls(g, own_covariance, anchor, fit.U.mean(axis=0), (x.mean(), x.std()))

    @property
    def has_formula(self) -> bool:
        """Return whether the branch's parameters mean something singly, as a spline's do not."""
        return bool(self.branch.parameter_names("x", "g"))

    def standard_errors(self, x: Array, about_data: bool, with_slope: bool) -> Array:
        """Return the errors of g(x), or of its change from a reference point if g has no formula.

        With `about_data`, the reference is the mean point for any branch, and x moves with it.
        With `with_slope`, the change is measured from the tangent at the reference.
        """
        g, lever = self.branch, (self.mean if about_data else 0) - self.knot_anchor

        def gradients(at: Array) -> Array:
            """Return the derivatives of g at these arguments by its column of V and parameters."""
            by_parameters = g.parameter_derivatives(at, np.ones(len(g.parameters), bool))
            by_all = np.c_[np.outer(g.evaluate(at, 1), lever), by_parameters]
            # A power may have no finite derivative at its kink.
            return np.nan_to_num(by_all, posinf=0, neginf=0)

        derivatives = gradients(x)
        if about_data or not self.has_formula:
            anchor, step = self.arguments[0] if about_data else g.anchor, 1e-4 * self.arguments[1]
            below, at, above = gradients(anchor + np.array([-step, 0, step]))
            derivatives -= at
            if with_slope:
                derivatives -= np.outer(x - anchor, (above - below) / (2 * step))
        return self.covariance.standard_errors(derivatives)


class LawUncertainty(Uncertainty):
    """The standard errors of a simplified model, which take its forms and round numbers as right.

    Besides `V`, `W` and `band`, it has `offset` (n,), `linear` (n, m) or None, and `branches`. That
    holds the errors of each branch's coefficients and then of any exponent, and nothing for a
    spline. A number that was rounded or that only sets a scale has an error of 0. `constants` maps
    the name of every other number to its `value` and its `error`.
    """

    _fields = (*Uncertainty._fields, "offset", "linear", "branches", "constants", "_bands")  # type: ignore[assignment]
    offset: Array
    linear: Array | None
    branches: tuple[Array, ...]
    constants: FrozenMap[FittedConstant]
    _bands: tuple[_BranchBand, ...]

    def __init__(self, fit: StaticFit, shown: Model) -> None:
        """Compute the errors at the fit, whose model the result has as `shown`."""
        draft, model = fit.draft, shown.unscaled
        covariance, names = ParameterCovariance.of(fit.refinement), draft.parameter_names(shown)
        errors, free = np.zeros(len(draft.free)), np.flatnonzero(draft.free)
        errors[free] = covariance.select(free).standard_errors(np.eye(len(free)))
        bands = tuple(_BranchBand.of(fit, i, covariance) for i in range(model.rank))

        # A branch without a formula could take up any part of the offset or of the linear term.
        n, end = len(model.W), model.mixing_layer.n_affine
        is_open = model.W[:, [not band.has_formula for band in bands]].any(axis=1)
        for k in np.flatnonzero(np.r_[is_open, is_open.repeat(end // n - 1)]).tolist():
            errors[k] = np.inf
            del names[k]

        V, W, branches = np.zeros(model.V.shape), np.zeros(model.W.shape), []
        for i, (g, (v, w, own)) in enumerate(zip(model.branches, draft.places, strict=True)):
            V[:, i], W[:, i] = errors[v], errors[w]
            count = len(g.parameters) if bands[i].has_formula else 0
            branches.append(make_read_only(errors[own][:count].copy()))
        constants = {
            name: FittedConstant(float(draft.unknowns.values[k]), float(errors[k]))
            for k, name in names.items()
            if draft.free[k]
        }
        linear = None if model.linear is None else errors[n:end].reshape(n, -1)
        self._set(V=V, W=W, offset=errors[:n], linear=linear, branches=tuple(branches))
        self._set(constants=FrozenMap(constants), _bands=bands)
        self._set(_model=model, _terms=(None,) * model.rank)

    def branch_band(
        self, branch: int, x: ArrayLike, level: float, *, about_data: bool
    ) -> tuple[Array, Array]:
        # The base class checks the arguments.
        super().branch_band(branch, x, level, about_data=about_data)
        x, with_slope = real_array(x, "x"), self.linear is not None
        errors = self._bands[branch].standard_errors(x.ravel(), about_data, with_slope)
        width = NormalDist().inv_cdf((1 + level) / 2) * errors.reshape(x.shape)
        values = self._model.branches[branch](x)
        return values - width, values + width

    def _key(self) -> tuple[object, ...]:
        return *super()._key(), self.constants


def estimate_uncertainty(result: Result, fit: StaticFit) -> LawUncertainty | None:
    """Return the standard errors of a result that was made from this fit, if they mean anything.

    They do if the fit converged on real samples, and left residuals that are more than rounding.
    """
    is_noisy = result.provenance.from_samples and result.error.max() > LOOSEST_EXACT
    if not (is_noisy and fit.uses_samples and result.is_sound) or fit.budget.stop:
        return None
    # The fine shape of a spline was fitted to the same samples, so its error counts too.
    draft, adjustable = fit.draft, fit.draft.adjustable.copy()
    for g, place in zip(fit.model.branches, draft.places, strict=True):
        adjustable[place.own] = g.free_parameters(fit.model.linear is None)
    draft = replace(draft, adjustable=adjustable)
    if draft.free.sum() > min(MAX_UNKNOWNS, fit.count / LEAST_REDUNDANCY):
        return None
    return LawUncertainty(fit.with_draft(draft), result.model) if draft.free.any() else None
