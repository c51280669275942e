"""Standard errors for the constants of a simplified static model, and bands for its branches."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unbraid.functions.checks import read_only, real_array
from unbraid.functions.frozen import FrozenMap
from unbraid.laws.fit import AMPLE
from unbraid.laws.static import StaticFit
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.refine.covariance import ParameterCovariance
from unbraid.verdict.result import Result
from unbraid.verdict.uncertainty import MAX_UNKNOWNS, Uncertainty


class FittedConstant(NamedTuple):
    """A constant of a model and its standard error, which is infinite if the data leave it free."""

    value: float
    error: float


class _BranchBand(NamedTuple):
    """What one branch's band needs. The covariance is of its column of V and its parameters."""

    branch: Branch
    covariance: ParameterCovariance
    knot_anchor: Array  # the point (m,) whose argument the knots follow, or 0 without knots
    mean: Array  # the mean (m,) of the fitted points
    v: Array
    spread: float  # the standard deviation of the argument
    has_formula: bool

    def standard_errors(self, x: Array, about_data: bool, with_slope: bool) -> Array:
        """Return the errors of g(x), or of its change from a reference point if g has no formula.

        With `about_data`, the reference is the mean point for any branch, and x moves with it.
        With `with_slope`, the change is measured from the tangent at the reference.
        """
        g, lever = self.branch, (self.mean if about_data else 0) - self.knot_anchor

        def gradients(at: Array) -> Array:
            by_own = g.parameter_derivatives(at, np.ones(len(g.parameters), bool))
            by_all = np.c_[np.outer(g.evaluate(at, 1), lever), by_own]
            # A power may have no finite derivative at its kink.
            return np.nan_to_num(by_all, posinf=0, neginf=0)

        found = gradients(x)
        if about_data or not self.has_formula:
            anchor, step = self.mean @ self.v if about_data else g.anchor, 1e-4 * self.spread
            below, at, above = gradients(anchor + np.array([-step, 0, step]))
            found -= at
            if with_slope:
                found -= np.outer(x - anchor, (above - below) / (2 * step))
        return self.covariance.standard_errors(found)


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
        draft, model, n = fit.draft, shown.unscaled, len(shown.W)
        covariance, names = ParameterCovariance.of(fit.refinement), draft.parameter_names(shown)
        errors, free = np.zeros(len(draft.free)), np.flatnonzero(draft.free)
        errors[free] = covariance.of_some(free).standard_errors(np.eye(len(free)))
        affine_end = model.mixing_layer.n_affine
        offset, linear = errors[:n], errors[n:affine_end].reshape(n, -1)
        V, W, branches, bands = np.zeros(model.V.shape), np.zeros(model.W.shape), [], []
        is_meaningful = np.ones(n, bool)
        for i, (g, (v, w, own)) in enumerate(zip(fit.model.branches, draft.places, strict=True)):
            has_formula, direction = own.start in names, fit.model.V[:, i]
            V[:, i], W[:, i] = errors[v], errors[w]
            count = len(model.branches[i].parameters) if has_formula else 0
            branches.append(read_only(errors[own][:count].copy()))
            if not has_formula:
                is_meaningful &= model.W[:, i] == 0
            anchor = draft.unknowns.middle if g.has_knots else np.zeros(len(V))
            own_covariance, spread = covariance.of_some(np.r_[v, own]), (fit.U @ direction).std()
            mean = fit.U.mean(axis=0)
            bands.append(
                _BranchBand(g, own_covariance, anchor, mean, direction, spread, has_formula)
            )
        # A branch without a formula could take up any part of the offset or of the linear term.
        offset[~is_meaningful] = linear[~is_meaningful] = np.inf
        is_listed = draft.free & np.isin(np.arange(len(errors)), [*names])
        is_listed[:affine_end] &= np.r_[is_meaningful, is_meaningful.repeat(linear.shape[1])]
        constants = {
            names[k]: FittedConstant(float(draft.unknowns.values[k]), float(errors[k]))
            for k in np.flatnonzero(is_listed).tolist()
        }
        self._set(V=V, W=W, offset=offset, linear=None if model.linear is None else linear)
        self._set(branches=tuple(branches), constants=FrozenMap(constants), _bands=tuple(bands))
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
    if not (is_noisy and fit.sampled and result.is_sound) or fit.budget.stop:
        return None
    # The fine shape of a spline was fitted to the same samples, so its error counts too.
    draft, adjustable = fit.draft, fit.draft.adjustable.copy()
    for g, place in zip(fit.model.branches, draft.places, strict=True):
        adjustable[place.own] = g.free_parameters(fit.model.linear is None)
    draft = replace(draft, adjustable=adjustable)
    if draft.free.sum() > min(MAX_UNKNOWNS, fit.count / AMPLE):
        return None
    return LawUncertainty(fit.with_draft(draft), result.model) if draft.free.any() else None
