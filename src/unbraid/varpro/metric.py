"""How much each value and each entry of a Jacobian counts in the misfit.

A metric also projects the offset and the linear term out, since the best ones depend on it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, chunks, nonzero, sums
from unbraid.problem.scaling import Data
from unbraid.varpro import gram
from unbraid.varpro.gram import Derivatives

# Affine functions that are relatively smaller than this, squared, are zero at the points.
_UNSEEN = 1e-12


@dataclass(frozen=True)
class Signal:
    """Values (N, n) and flattened Jacobians (N, n m). With no Jacobians the second has no rows."""

    values: Array
    jacobians: Array

    def __sub__(self, other: "Signal") -> "Signal":
        return Signal(self.values - other.values, self.jacobians - other.jacobians)


class Factors(NamedTuple):
    points: tuple[Array | None, Array | None]  # (N,): for the values, and for the Jacobians
    entries: Array  # (n, 1 + m)


class Metric(Protocol):
    variance: float  # the squared norm that noise has in each direction, if that is known

    @property
    def extra_rows(self) -> int:
        """The rows of derivatives that a Gram matrix must form one by one."""

    @property
    def factors(self) -> Factors | None:
        """The weights, if they are plain products and only the offset is projected out."""

    def norm(self, signal: Signal) -> float: ...

    def whitened(self, signal: Signal) -> Array:
        """A vector with that norm."""

    def weighed(self, signal: Signal) -> Signal:
        """Half the gradient of the squared norm."""

    def affine(self, signal: Signal) -> Array:
        """The nearest offset (n, 1), or with a linear term (n, 1 + m)."""

    def gram(self, derivatives: Derivatives) -> Array:
        """Inner products of the derivatives, less their affine parts."""

    def scatter(self, derivatives: Derivatives, residual: Signal) -> Array:
        """The covariance that noise gives the gradient of half the squared misfit."""


class _Exceptions(NamedTuple):
    """Entries whose weights are not a product, and must be added or taken off singly."""

    places: tuple[IntArray, ...]
    weights: Array
    sign: float


class EntryMetric:
    """Weighted least squares: each entry has the user's weight, times its column's precision.

    `precisions` is (n, 1 + m), for each output's value and gradient. A missing entry has no weight.
    `robust` (N,) further weighs each point's Jacobian. `biases` (n,) are the variances of steady
    errors in the columns of each output's gradient, which are integrated out. `noise` records the
    relative variances from which the precisions came.
    """

    def __init__(
        self,
        data: Data,
        linear: bool,
        precisions: Array | None = None,
        robust: Array | None = None,
        biases: Array | None = None,
        noise: Array | None = None,
        variance: float = 1.0,
    ) -> None:
        self.biases, self.noise, self.variance = biases, noise, variance
        self.given = precisions, robust, biases, noise, variance
        m, n = data.U.shape[1], data.Y.shape[1]
        self.precisions = np.ones((n, 1 + m)) if precisions is None else precisions
        self._plain = precisions is None and data.weights is None and data.seen is None
        self._linear, self._with_jacobians = linear, data.J is not None
        self._data, self._robust = data, robust
        self._separate(data, robust)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickling would spell out the broadcast weights, and their products round otherwise."""
        return type(self), (self._data, self._linear, *self.given)

    def on(self, data: Data) -> "EntryMetric":
        """The same noise, for other samples in the same coordinates."""
        return EntryMetric(data, self._linear, self.given[0], None, *self.given[2:])

    @cached_property
    def functions(self) -> Array:
        """The affine ones, at the points."""
        U = self._data.U
        return np.column_stack([np.ones(len(U)), U[:, : U.shape[1] * self._linear]])

    @cached_property
    def on_values(self) -> Array:
        given = 1.0 if self._data.weights is None else self._data.weights
        return np.broadcast_to(given * self.precisions[:, 0], self._data.Y.shape)

    @cached_property
    def on_jacobians(self) -> Array:
        data, weights = self._data, self.precisions[:, 1:]
        shape = (len(data.U) * self._with_jacobians, *weights.shape)
        if not self._with_jacobians:
            return np.zeros(shape)
        if data.weights is not None:
            weights = data.weights[:, :, None] * weights
        if self._robust is not None:
            weights = weights * self._robust[:, None, None]
        return np.broadcast_to(weights if data.seen is None else weights * data.seen, shape)

    @cached_property
    def column_weights(self) -> Array:
        """(n, m): the total weight of each column of the Jacobians."""
        return self.on_jacobians.sum(axis=0)

    @cached_property
    def bias_shares(self) -> Array:
        """(n, m): how much of the mean residual in each of those columns is taken for its bias."""
        if self.biases is None:
            return 0 * self.column_weights
        ratios = np.minimum(self.biases[:, None] * self.column_weights / self.variance, 1 / _UNSEEN)
        return ratios / (1 + ratios)

    def bias_of(self, signal: Signal) -> Array:
        """(n, m): the most likely biases, if `signal` is the residual."""
        jacobians = signal.jacobians.reshape(self.on_jacobians.shape)
        totals = np.einsum("kja,kja->ja", jacobians, self.on_jacobians)
        return self.bias_shares * totals / nonzero(self.column_weights)

    def unbiased(self, signal: Signal, share: Array | float = 1.0) -> Signal:
        if self.biases is None:
            return signal
        return Signal(signal.values, signal.jacobians - (share * self.bias_of(signal)).ravel())

    @cached_property
    def _roots(self) -> Array:
        """For each output, K with K^T K inverse to the Gram matrix of the affine functions."""
        sizes, axes = np.linalg.eigh(self.affine_grams())
        used = sizes > _UNSEEN * sizes[:, -1:]
        return (axes * (used / np.sqrt(np.where(used, sizes, 1)))[:, None]).swapaxes(1, 2)

    def _separate(self, data: Data, robust: Array | None) -> None:
        """Split the weights into products, which are cheap, and as few exceptions as can be."""
        point = None if data.weights is None else data.weights.mean(axis=1)
        rows = point if robust is None else robust * (1.0 if point is None else point)
        self._points, self._entries = (point, rows), np.array(self.precisions)
        self._exceptions: list[_Exceptions] = []
        self._centred = data.weights is None or data.weights.shape[1] == 1
        if not self._centred:
            self._entries[:] = 0
            self._exceptions = [_listed(self.on_values, 1.0), _listed(self.on_jacobians, 1.0)]
        elif data.seen is not None:
            rows = np.where(data.seen.any(axis=(1, 2)), 1.0 if rows is None else rows, 0.0)
            self._points = point, rows
            self._entries[:, 1:] *= data.seen.any(axis=0)
            holes = rows[:, None, None] * self._entries[:, 1:] * ~data.seen
            self._exceptions = [_listed(holes, -1.0)]
            if np.count_nonzero(holes) > np.count_nonzero(self.on_jacobians):
                self._entries[:, 1:] = 0
                self._exceptions = [_listed(self.on_jacobians, 1.0)]

    def affine_grams(self) -> Array:
        """For each output, the Gram matrix of the affine functions."""
        outputs = slice(1 if self._plain else None)
        grams = (self.on_values.T[outputs, None] * self.functions.T) @ self.functions
        slopes = np.arange(1, self.functions.shape[1])
        if self._linear:
            grams[:, slopes, slopes] += (self.column_weights * (1 - self.bias_shares))[outputs]
        return grams

    @property
    def extra_rows(self) -> int:
        return sum(len(exceptions.weights) for exceptions in self._exceptions)

    @property
    def factors(self) -> Factors | None:
        plain = not (self._exceptions or self._linear) and self.biases is None
        return Factors(self._points, self._entries) if plain else None

    def norm(self, signal: Signal) -> float:
        Y, J = signal.values, signal.jacobians
        if self._plain:
            return math.sqrt(np.vdot(Y, Y) + np.vdot(J, J))
        weights, J = self.on_jacobians.reshape(J.shape), self._halfway(signal).jacobians
        return math.sqrt(np.vdot(Y, Y * self.on_values) + np.einsum("ke,ke,ke", J, J, weights))

    def _halfway(self, signal: Signal) -> Signal:
        """The signal whose plainly weighted norm is that with the biases integrated out."""
        if self.biases is None:
            return signal
        return self.unbiased(signal, 1 / (1 + np.sqrt(1 - self.bias_shares)))

    def whitened(self, signal: Signal) -> Array:
        signal = self._halfway(signal)
        parts = (signal.values, self.on_values), (signal.jacobians, self.on_jacobians)
        return np.concatenate([part.ravel() * np.sqrt(weights).ravel() for part, weights in parts])

    def weighed(self, signal: Signal) -> Signal:
        if self._plain:
            return signal
        jacobians = self.on_jacobians * self.unbiased(signal).jacobians.reshape(
            self.on_jacobians.shape
        )
        return Signal(signal.values * self.on_values, jacobians.reshape(signal.jacobians.shape))

    def affine(self, signal: Signal) -> Array:
        if self._plain and not self._linear:
            return sums(signal.values)[:, None] / len(signal.values)
        overlap = (signal.values * self.on_values).T @ self.functions
        if self._linear:
            overlap[:, 1:] += sums(self.weighed(signal).jacobians).reshape(overlap[:, 1:].shape)
        return (self._roots.swapaxes(1, 2) @ (self._roots @ overlap[:, :, None]))[:, :, 0]

    def scatter(self, derivatives: Derivatives, residual: Signal) -> Array:
        """The middle of a sandwich covariance: each point counts with its own residual."""
        d, weighed = derivatives.about_means(self._points[0]), self.weighed(residual)
        jacobians = weighed.jacobians.reshape(self.on_jacobians.shape)
        to_affine = self.affine_of(d)
        to_affine = to_affine.reshape(-1, to_affine.shape[2])
        total = np.zeros((to_affine.shape[1],) * 2)
        for rows in chunks(len(weighed.values), max(to_affine.shape)):
            pulls = weighed.values[rows, :, None] * self.functions[rows, None]
            if self._linear and self._with_jacobians:
                pulls[:, :, 1:] += jacobians[rows]
            gradients = d.point_gradients(rows, weighed.values[rows], jacobians[rows])
            gradients -= pulls.reshape(len(pulls), -1) @ to_affine
            total += gradients.T @ gradients
        return total

    def gram(self, derivatives: Derivatives) -> Array:
        total, needed = gram.separable(derivatives, self._points, self._entries), derivatives.places
        if self.biases is not None:
            factors = np.sqrt(self.bias_shares / nonzero(self.column_weights))
            removed = self.column_sums(derivatives)[:, needed] * factors.reshape(-1, 1)
            total -= removed.T @ removed
        if not (self._exceptions or self._linear):
            return total
        d = derivatives.about_means(self._points[0])
        for places, weights, sign in self._exceptions:
            form = d.value_rows if len(places) == 2 else d.jacobian_rows
            for part in chunks(len(weights), len(d.values) * (d.values.shape[2] + len(d.W))):
                rows = form(*(index[part] for index in places))[:, needed]
                rows *= np.sqrt(weights[part, None])
                total += sign * (rows.T @ rows)
        if self._linear or not self._centred:
            removed = np.concatenate(self._affine_parts(d))[:, needed]
            total -= removed.T @ removed
        return total

    def affine_of(self, derivatives: Derivatives) -> Array:
        """(n, functions, unknowns): the nearest offset and linear term to each derivative."""
        return self._roots.swapaxes(1, 2) @ self._affine_parts(derivatives)

    def _affine_parts(self, d: Derivatives) -> Array:
        """(n, functions, unknowns): the derivatives along orthonormal affine functions."""
        (r, N, q), (n, m), count = d.values.shape, self.on_jacobians.shape[1:], self._roots.shape[1]
        outputs = np.arange(n)
        if self._centred:
            weighted = self.functions.T * (1 if self._points[0] is None else self._points[0])
            totals = (weighted @ d.values)[:, None] * self.precisions[:, :1, None]
        else:
            weighted = self.on_values.T[:, None] * self.functions.T
            totals = weighted.reshape(-1, N) @ d.values
        overlap = d.placed(totals.reshape(r, -1, q), outputs.repeat(count)).reshape(n, count, -1)
        if self._linear and self._with_jacobians:
            overlap[:, 1:] += self.column_sums(d).reshape(n, m, -1) * (
                1 - self.bias_shares[..., None]
            )
        return self._roots @ overlap

    def column_sums(self, d: Derivatives) -> Array:
        """(n m, unknowns): the weighted sum of each derivative in each column of the Jacobians."""
        N, n, m = self.on_jacobians.shape
        outputs, inputs = np.divmod(np.arange(n * m), m)
        slopes = self.on_jacobians.reshape(N, -1).T @ d.slopes
        return d.placed(slopes * d.V[inputs].T[:, :, None], outputs, (inputs, slopes))


def _listed(weights: Array, sign: float) -> _Exceptions:
    places = np.nonzero(weights)
    return _Exceptions(places, weights[places], sign)
