"""Standard errors for V and W, and bands for the branches, of a fit to noisy data.

The covariance of the unknowns is a sandwich: the inverse Gram matrix on either side of the
gradient's covariance, from the residuals. It is carried to the canonical form to first order.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, replace_fields
from unbraid.functions.text import format_count
from unbraid.model.basis import Basis, Layout, tabulate_one_branch
from unbraid.model.canonical import pivots
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, safe_divisor, symmetric_eigenpairs, unit_columns
from unbraid.problem.scaling import Scaling
from unbraid.varpro.bayes.posterior import Posterior, unit_length_penalty
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric, Signal
from unbraid.varpro.residuals import Residuals, leverages
from unbraid.varpro.stream import Stream

# The eigenvectors of a Gram matrix take some seconds at this size.
MAX_UNKNOWNS = 2500
# Eigenvectors of the scaled Gram matrix with an eigenvalue below the first number are free. So is
# a quantity whose squared gradient has more than the second share along them.
_NULL, _FREE = 1e-11, 1e-6
# Tidying has remixed a branch whose directions are less alike than this to the solver's.
_SAME = 1 - 1e-6


class FittedConstant(NamedTuple):
    """A constant of a model and its standard error, which is infinite if the data leave it free."""

    value: float
    error: float


class _SolverBranch(NamedTuple):
    """One branch in the solver's coordinates, whose x is `alpha` times the user's less `shift`."""

    covariance: Array
    freedom: Array  # the projector on the changes that the data leave free
    basis: Basis
    layout: Layout
    coefficients: Array
    first: int  # the index of the first coefficient among the unknowns
    # Each of these three is linear in the unknowns, and is stored as its value, then its gradient.
    alpha: Array
    shift: Array
    beta: Array  # the user's g over the solver's

    def deviations(self, gradients: Array, sizes: Array) -> Array:
        """Return the standard errors of quantities with these gradients, or inf if free."""
        variances, free = (
            np.sum(gradients @ A * gradients, axis=1) for A in (self.covariance, self.freedom)
        )
        return np.where(free > _FREE * sizes, np.inf, np.sqrt(np.abs(variances)))


# A result that an earlier release pickled holds the class under this name.
_Term = _SolverBranch


class Uncertainty(Frozen):
    """Standard errors `V` (m, r) and `W` (n, r) for a model's entries, and bands for its branches.

    They take the rank and the degrees as right. The entry that is 1 in each column sets the scale,
    so it has none. One that the fit has set to 0 has the error that it would have if it alone were
    let go. They are infinite for whatever the data leave free.

    >>> rng = np.random.default_rng(0)
    >>> U = rng.uniform(-1, 1, (100, 2))
    >>> y = (U @ [1, 0.5]) ** 2 + 0.01 * rng.standard_normal(100)
    >>> result = unbraid.decouple(unbraid.Samples(U, y), rank=1, degree=2)
    >>> result.uncertainty.V[:, 0].round(3)
    array([0.   , 0.00...])
    """

    _fields = ("V", "W", "_model", "_terms")
    V: Array
    W: Array
    _model: Model
    _terms: tuple[_SolverBranch | None, ...]

    def __init__(self, fit: Fit, stream: Stream | None, model: Model, scaling: Scaling) -> None:
        maps = (
            scaling.input_map / scaling.input_scale[:, None],
            scaling.output_map * scaling.output_scale[:, None],
        )
        *covariances, of_zeros = _covariances(fit, stream)
        errors = np.full(model.V.shape, np.inf), np.full(model.W.shape, np.inf)
        terms: list[_SolverBranch | None] = []
        for place, i in enumerate(_indices_in_fit(fit, model, scaling)):
            ones = int(pivots(model.V[:, place])), int(pivots(model.W[:, place]))
            terms.append(None if i is None else _term(fit, i, covariances, maps, ones, scaling))
            for side, (error, p) in enumerate(zip(errors, ones, strict=True)):
                if (term := terms[-1]) is not None:
                    rows = _pad_gradients(maps[side], side, len(term.covariance))
                    gradients = rows - np.outer((model.V, model.W)[side][:, place], rows[p])
                    scale = abs((term.alpha, term.beta)[side][0])
                    error[:, place] = term.deviations(gradients, np.sum(rows**2, axis=1)) / scale
                error[p, place] = 0.0
            if i is not None and term is not None:
                errors[0][:, place] += np.abs(maps[0]) @ of_zeros[i] / abs(term.alpha[0])
        self._set(V=errors[0], W=errors[1], _model=model, _terms=tuple(terms))

    def band(self, branch: int, x: ArrayLike, *, level: float = 0.95) -> tuple[Array, Array]:
        """Return the ends of a pointwise confidence band for `model.branches[branch](x)`."""
        return self.branch_band(branch, x, level, about_data=False)

    def branch_band(
        self, branch: int, x: ArrayLike, level: float, *, about_data: bool
    ) -> tuple[Array, Array]:
        """Return the ends of a pointwise confidence band for a branch.

        `about_data` measures x and g from the data's mean, and not from the inputs' origin. Far
        from 0, a small turn of V moves every argument, which says nothing about the shape.
        """
        if not self._terms:
            raise InputError("the model has no branches")
        index = checks.whole_number(branch, "branch", 0, len(self._terms) - 1)
        if checks.positive_number(level, "level") >= 1:
            raise InputError(f"level must be below 1, such as 0.95, not {level}")
        x, g, term = checks.real_array(x, "x"), self._model.branches[index], self._terms[index]
        deviations = np.full(x.shape, np.inf)
        # A spline that was pickled with a `smoothing` is in a basis that no longer exists.
        if term is not None and not hasattr(term.basis, "smoothing"):
            with_slope, anchor = self._model.linear is not None, g.anchor
            if about_data:
                anchor = term.shift[0] / term.alpha[0]
                term = term._replace(shift=anchor * term.alpha)
            constant, slope = (g.evaluate(np.array(anchor), order) for order in (0, 1))
            rest = g(x.ravel()) - constant - with_slope * slope * (x.ravel() - anchor)
            gradients = _branch_gradients(term, x.ravel(), anchor, with_slope)
            gradients += np.outer(rest, term.beta[1:] / term.beta[0])
            deviations = term.deviations(gradients, np.sum(gradients**2, axis=1)).reshape(x.shape)
        width = NormalDist().inv_cdf((1 + level) / 2) * deviations
        return g(x) - width, g(x) + width

    def in_order(self, order: list[int], model: Model) -> "Uncertainty":
        """Return the errors for `model`, which has the same branches in this order."""
        terms = tuple(self._terms[i] for i in order)
        return replace_fields(
            self, V=self.V[:, order], W=self.W[:, order], _model=model, _terms=terms
        )

    def _key(self) -> tuple[object, ...]:
        return self.V.tobytes(), self.W.tobytes(), self._model

    def __repr__(self) -> str:
        return f"<Uncertainty: {format_count(len(self._terms), 'branch')}>"


def _covariances(fit: Fit, stream: Stream | None) -> tuple[Array, Array, Array]:
    """Return each branch's block of the covariance, and of the projector on the null space.

    The third array (r, m) has the standard errors of the zeros in V.
    """
    m, metric = len(fit.V), fit.objective.metric
    shape = (fit.rank, m + fit.C.shape[1] + len(fit.W)) * 2
    gram, scatter = fit.gram(), metric.scatter(fit.derivatives(), _leverage_corrected_residual(fit))
    if stream is not None:
        more_gram, more_scatter = stream.moments(metric.variance)
        gram, scatter = gram + more_gram, scatter + more_scatter
    kept, prior = np.ones(shape[:2], dtype=bool), np.zeros(shape[:2])
    of_curve = slice(m, -len(fit.W))
    highest = fit.layout.kernels if fit.is_polynomial and isinstance(fit, Posterior) else fit.orders
    kept[:, of_curve] = np.arange(fit.C.shape[1]) + fit.objective.basis.lowest <= highest[:, None]
    if isinstance(fit, Posterior):
        # A polynomial drops its prior. The priors on V were estimated from V's own entries.
        kept[:, :m] = fit.support.T
        prior[:, of_curve] = 0.0 if fit.is_polynomial else fit.penalties
    # A prior brings a bias, which this allows for on average (Wahba's intervals).
    np.einsum("ii->i", gram)[:] += prior.ravel()
    np.einsum("ii->i", scatter)[:] += metric.variance * prior.ravel()
    blocks = np.einsum("ikil->ikl", gram.reshape(shape))
    blocks += unit_length_penalty(blocks, fit.V, fit.W)
    at = np.flatnonzero(kept)
    scales = safe_divisor(np.sqrt(np.abs(gram.diagonal()[at])))
    values, kept_vectors = symmetric_eigenpairs(gram[np.ix_(at, at)] / np.outer(scales, scales))
    determined, vectors = values > _NULL, np.zeros((len(gram), len(at)))
    vectors[at] = kept_vectors / scales[:, None]
    root = vectors[:, determined] / np.sqrt(values[determined])
    free = np.linalg.qr(vectors[:, ~determined])[0]
    covariance, freedom = (
        np.einsum("ikil->ikl", A.reshape(shape)).copy()
        for A in (root @ (root.T @ scatter @ root) @ root.T, free @ free.T)
    )
    information = (gram.diagonal() - np.sum((gram @ root) ** 2, axis=1)).reshape(kept.shape)
    of_zeros = ~kept * np.sqrt(metric.variance / np.maximum(information, metric.variance))
    return covariance, freedom, of_zeros[:, :m]


def _leverage_corrected_residual(fit: Fit) -> Signal:
    """Return the residual, enlarged by its leverages to the size of the noise."""
    if not isinstance(fit.objective.metric, EntryMetric):
        return fit.residual
    counts = safe_divisor(Residuals(fit).counts)
    factors = np.sqrt(counts / np.maximum(counts - leverages(fit), 1))
    values, jacobians = fit.residual.values, fit.residual.jacobians
    return Signal(values * factors[:, 0], jacobians * factors[:, 1:].ravel())


def _indices_in_fit(fit: Fit, model: Model, scaling: Scaling) -> list[int | None]:
    """Return the index in the fit of each of the model's branches, or None if it has no match."""
    V = unit_columns(scaling.directions.T @ model.V)
    W = unit_columns(
        scaling.output_inverse.T @ (model.W / safe_divisor(scaling.output_scale)[:, None])
    )
    likeness = np.abs((V.T @ fit.V) * (W.T @ fit.W))
    return [int(np.argmax(row)) if row.max() > _SAME else None for row in likeness]


def _pad_gradients(rows: Array, side: int, width: int) -> Array:
    """Pad gradients by v (side 0) or by w (side 1) to gradients by all of a branch's unknowns."""
    missing = width - rows.shape[1]
    return np.pad(rows, [(0, 0), (missing, 0) if side else (0, missing)])


def _term(
    fit: Fit,
    i: int,
    covariances: list[Array],
    maps: tuple[Array, Array],
    ones: tuple[int, int],
    scaling: Scaling,
) -> _SolverBranch:
    """Return branch i of the fit. `ones` are the rows at which its V and W are scaled to 1."""
    unknowns, basis = np.r_[fit.V[:, i], fit.C[i], fit.W[:, i]], fit.objective.basis

    def value_and_gradient(row: Array, side: int) -> Array:
        gradient = _pad_gradients(row[None], side, len(unknowns))[0]
        return np.r_[gradient @ unknowns, gradient]

    layout = fit.layout.keeping(np.array([i]))
    if not layout.spans.any():
        layout = layout._replace(spans=np.array([[fit.X[:, i].min()], [fit.X[:, i].max()]]))
    return _SolverBranch(
        *(covariances[0][i], covariances[1][i], basis, layout, fit.C[i], len(fit.V)),
        alpha=value_and_gradient(maps[0][ones[0]], 0),
        shift=value_and_gradient(scaling.input_mean @ maps[0], 0),
        beta=value_and_gradient(maps[1][ones[1]], 1),
    )


def _branch_gradients(term: _SolverBranch, x: Array, anchor: float, with_slope: bool) -> Array:
    """Return the gradients by the unknowns of g(x), less its value or tangent at the anchor."""
    x, c = np.r_[anchor, x], term.coefficients
    argument = np.outer(x, term.alpha) - term.shift
    values, slopes, curvatures = tabulate_one_branch(term.basis, argument[:, 0], term.layout)
    place = slice(term.first, term.first + len(c))
    gradients = (slopes @ c)[:, None] * argument[:, 1:]
    gradients[:, place] += values
    gradients -= gradients[0]
    if with_slope:
        tangent = (
            slopes[0] @ c * term.alpha[1:] + term.alpha[0] * (curvatures[0] @ c) * argument[0, 1:]
        )
        tangent[place] += term.alpha[0] * slopes[0]
        gradients -= np.outer(x - anchor, tangent)
    return term.beta[0] * gradients[1:]
