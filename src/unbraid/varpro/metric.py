"""Metrics, which say how much each value and each entry of a Jacobian counts in the misfit.

A metric also projects the offset and the linear term out, since the best ones depend on it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from unbraid.numerics.linalg import Array, IntArray, column_sums, row_chunks, safe_divisor
from unbraid.problem.scaling import Data
from unbraid.varpro import gram
from unbraid.varpro.gram import Derivatives

# An affine function whose relative squared norm at the points is below this counts as zero.
_NEGLIGIBLE_SQUARE = 1e-12


@dataclass(frozen=True)
class Signal:
    """Values (N, n) and flattened Jacobians (N, n m). With no Jacobians the second has no rows."""

    values: Array
    jacobians: Array

    def __sub__(self, other: "Signal") -> "Signal":
        return Signal(self.values - other.values, self.jacobians - other.jacobians)


class SeparableWeights(NamedTuple):
    """Weights that are a factor for the point times a factor for the entry."""

    points: gram.Points  # (N,): for the values, and for the Jacobians
    entries: Array  # (n, 1 + m)


class Metric(Protocol):
    """An inner product on signals, and the projection on affine functions that goes with it."""

    variance: float  # the squared norm that noise has in each direction, if that is known

    @property
    def extra_rows(self) -> int:
        """Return the number of rows of derivatives that a Gram matrix must form one by one."""

    @property
    def factors(self) -> SeparableWeights | None:
        """Return the weights if they are separable and only the offset is projected out."""

    def norm(self, signal: Signal) -> float:
        """Return the norm of a signal."""

    def whiten(self, signal: Signal) -> Array:
        """Return a flat vector, linear in the signal, whose Euclidean norm is the signal's norm."""

    def weigh(self, signal: Signal) -> Signal:
        """Return the signal times the weights, which is half the gradient of its squared norm."""

    def affine(self, signal: Signal) -> Array:
        """Return the offset (n, 1) nearest to the signal, or with a linear term (n, 1 + m)."""

    def gram(self, derivatives: Derivatives) -> Array:
        """Return the inner products of the derivatives, after their affine parts are taken off."""

    def scatter(self, derivatives: Derivatives, residual: Signal) -> Array:
        """Return the covariance that noise gives the gradient of half the squared misfit."""


class _Corrections(NamedTuple):
    """Entries whose weights are not separable, and that correct a Gram matrix one by one."""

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
        self.arguments = precisions, robust, biases, noise, variance
        m, n = data.U.shape[1], data.Y.shape[1]
        self.precisions = np.ones((n, 1 + m)) if precisions is None else precisions
        self._plain = precisions is None and data.weights is None and data.seen is None
        self._linear, self._with_jacobians = linear, data.J is not None
        self._data, self._robust = data, robust
        self._split_weights(data, robust)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the arguments alone, since expanded broadcast weights would round differently."""
        return type(self), (self._data, self._linear, *self.arguments)

    def for_data(self, data: Data) -> "EntryMetric":
        """Return a metric with the same noise but no robust weights, for other scaled samples."""
        precisions, _, biases, noise, variance = self.arguments
        return EntryMetric(data, self._linear, precisions, None, biases, noise, variance)

    @cached_property
    def functions(self) -> Array:
        """Return the affine functions at the points: ones, and the inputs for a linear term."""
        U = self._data.U
        return np.column_stack([np.ones(len(U)), U if self._linear else U[:, :0]])

    @cached_property
    def on_values(self) -> Array:
        """Return the weight (N, n) of each value."""
        given = 1.0 if self._data.weights is None else self._data.weights
        return np.broadcast_to(given * self.precisions[:, 0], self._data.Y.shape)

    @cached_property
    def on_jacobians(self) -> Array:
        """Return the weight (N, n, m) of each Jacobian entry. Without Jacobians, N is 0."""
        data, weights = self._data, self.precisions[:, 1:]
        if not self._with_jacobians:
            return np.zeros((0, *weights.shape))
        shape = (len(data.U), *weights.shape)
        if data.weights is not None:
            weights = data.weights[:, :, None] * weights
        if self._robust is not None:
            weights = weights * self._robust[:, None, None]
        return np.broadcast_to(weights if data.seen is None else weights * data.seen, shape)

    @cached_property
    def column_weights(self) -> Array:
        """Return the total weight (n, m) of each entry of the Jacobian, over the points."""
        return self.on_jacobians.sum(axis=0)

    @cached_property
    def bias_shares(self) -> Array:
        """Return the share (n, m) of each Jacobian entry's mean residual that counts as bias."""
        if self.biases is None:
            return 0 * self.column_weights
        ratios = self.biases[:, None] * self.column_weights / self.variance
        ratios = np.minimum(ratios, 1 / _NEGLIGIBLE_SQUARE)
        return ratios / (1 + ratios)

    def bias_of(self, signal: Signal) -> Array:
        """Return the most likely biases (n, m) of the Jacobians, if `signal` is the residual."""
        jacobians = signal.jacobians.reshape(self.on_jacobians.shape)
        totals = np.einsum("kja,kja->ja", jacobians, self.on_jacobians)
        return self.bias_shares * totals / safe_divisor(self.column_weights)

    def remove_bias(self, signal: Signal, share: Array | float = 1.0) -> Signal:
        """Return the residual `signal` less this share of its most likely biases."""
        if self.biases is None:
            return signal
        return Signal(signal.values, signal.jacobians - (share * self.bias_of(signal)).ravel())

    @cached_property
    def _inverse_roots(self) -> Array:
        """Return for each output a K whose K^T K inverts the affine functions' Gram matrix."""
        sizes, axes = np.linalg.eigh(self.affine_grams())
        used = sizes > _NEGLIGIBLE_SQUARE * sizes[:, -1:]
        return (axes * (used / np.sqrt(np.where(used, sizes, 1)))[:, None]).swapaxes(1, 2)

    def _split_weights(self, data: Data, robust: Array | None) -> None:
        """Split the weights into a separable part, which is cheap, and corrections to entries."""
        of_values = None if data.weights is None else data.weights.mean(axis=1)
        of_slopes = (
            of_values if robust is None else robust * (1.0 if of_values is None else of_values)
        )
        self._points, self._entries = (of_values, of_slopes), np.array(self.precisions)
        self._corrections: list[_Corrections] = []
        self._shares_point_weights = data.weights is None or data.weights.shape[1] == 1
        if not self._shares_point_weights:
            self._entries[:] = 0
            weights = self.on_values, self.on_jacobians
            self._corrections = [_nonzero_corrections(part, 1.0) for part in weights]
        elif data.seen is not None:
            has_slopes = data.seen.any(axis=(1, 2))
            of_slopes = np.where(has_slopes, 1.0 if of_slopes is None else of_slopes, 0.0)
            self._points = of_values, of_slopes
            self._entries[:, 1:] *= data.seen.any(axis=0)
            holes = of_slopes[:, None, None] * self._entries[:, 1:] * ~data.seen
            self._corrections = [_nonzero_corrections(holes, -1.0)]
            if np.count_nonzero(holes) > np.count_nonzero(self.on_jacobians):
                self._entries[:, 1:] = 0
                self._corrections = [_nonzero_corrections(self.on_jacobians, 1.0)]

    def affine_grams(self) -> Array:
        """Return the Gram matrix of the affine functions for each output, or one for them all."""
        outputs = slice(1 if self._plain else None)
        grams = (self.on_values.T[outputs, None] * self.functions.T) @ self.functions
        slopes = np.arange(1, self.functions.shape[1])
        if self._linear:
            grams[:, slopes, slopes] += (self.column_weights * (1 - self.bias_shares))[outputs]
        return grams

    @property
    def extra_rows(self) -> int:
        return sum(len(corrections.weights) for corrections in self._corrections)

    @property
    def factors(self) -> SeparableWeights | None:
        plain = not (self._corrections or self._linear) and self.biases is None
        return SeparableWeights(self._points, self._entries) if plain else None

    def norm(self, signal: Signal) -> float:
        Y, J = signal.values, signal.jacobians
        if self._plain:
            return math.sqrt(np.vdot(Y, Y) + np.vdot(J, J))
        weights, J = self.on_jacobians.reshape(J.shape), self._shrink_bias(signal).jacobians
        return math.sqrt(np.vdot(Y, Y * self.on_values) + np.einsum("ke,ke,ke", J, J, weights))

    def _shrink_bias(self, signal: Signal) -> Signal:
        """Return the signal whose weighted norm is that of `signal` with biases integrated out."""
        if self.biases is None:
            return signal
        return self.remove_bias(signal, 1 / (1 + np.sqrt(1 - self.bias_shares)))

    def whiten(self, signal: Signal) -> Array:
        signal = self._shrink_bias(signal)
        parts = (signal.values, self.on_values), (signal.jacobians, self.on_jacobians)
        return np.concatenate([part.ravel() * np.sqrt(weights).ravel() for part, weights in parts])

    def weigh(self, signal: Signal) -> Signal:
        if self._plain:
            return signal
        unbiased = self.remove_bias(signal).jacobians
        jacobians = self.on_jacobians * unbiased.reshape(self.on_jacobians.shape)
        return Signal(signal.values * self.on_values, jacobians.reshape(signal.jacobians.shape))

    def affine(self, signal: Signal) -> Array:
        if self._plain and not self._linear:
            return column_sums(signal.values)[:, None] / len(signal.values)
        overlap = (signal.values * self.on_values).T @ self.functions
        if self._linear:
            sums = column_sums(self.weigh(signal).jacobians)
            overlap[:, 1:] += sums.reshape(overlap[:, 1:].shape)
        roots = self._inverse_roots
        return (roots.swapaxes(1, 2) @ (roots @ overlap[:, :, None]))[:, :, 0]

    def scatter(self, derivatives: Derivatives, residual: Signal) -> Array:
        """Return the middle of a sandwich covariance, in which each point has its own residual."""
        d, weighted = derivatives.minus_means(self._points[0]), self.weigh(residual)
        jacobians = weighted.jacobians.reshape(self.on_jacobians.shape)
        to_affine = self.affine_of(d)
        to_affine = to_affine.reshape(-1, to_affine.shape[2])
        total = np.zeros((to_affine.shape[1],) * 2)
        for rows in row_chunks(len(weighted.values), max(to_affine.shape)):
            on_affine = weighted.values[rows, :, None] * self.functions[rows, None]
            if self._linear and self._with_jacobians:
                on_affine[:, :, 1:] += jacobians[rows]
            gradients = d.point_gradients(rows, weighted.values[rows], jacobians[rows])
            gradients -= on_affine.reshape(len(on_affine), -1) @ to_affine
            total += gradients.T @ gradients
        return total

    def gram(self, derivatives: Derivatives) -> Array:
        total = gram.separable_gram(derivatives, self._points, self._entries)
        needed = derivatives.needed_indices
        if self.biases is not None:
            factors = np.sqrt(self.bias_shares / safe_divisor(self.column_weights))
            removed = self.column_sums(derivatives)[:, needed] * factors.reshape(-1, 1)
            total -= removed.T @ removed
        if not (self._corrections or self._linear):
            return total
        d = derivatives.minus_means(self._points[0])
        for places, weights, sign in self._corrections:
            form = d.value_rows if len(places) == 2 else d.jacobian_rows
            for part in row_chunks(len(weights), len(d.values) * (d.values.shape[2] + len(d.W))):
                rows = form(*(index[part] for index in places))[:, needed]
                rows *= np.sqrt(weights[part, None])
                total += sign * (rows.T @ rows)
        if self._linear or not self._shares_point_weights:
            removed = np.concatenate(self._affine_parts(d))[:, needed]
            total -= removed.T @ removed
        return total

    def affine_of(self, derivatives: Derivatives) -> Array:
        """Return the affine function nearest to each derivative, as (n, functions, unknowns)."""
        return self._inverse_roots.swapaxes(1, 2) @ self._affine_parts(derivatives)

    def _affine_parts(self, d: Derivatives) -> Array:
        """Return the derivatives along orthonormal affine functions, (n, functions, unknowns)."""
        (r, N, q), (n, m) = d.values.shape, self.on_jacobians.shape[1:]
        count = self._inverse_roots.shape[1]
        if self._shares_point_weights:
            weighted = self.functions.T * (1 if self._points[0] is None else self._points[0])
            totals = (weighted @ d.values)[:, None] * self.precisions[:, :1, None]
        else:
            weighted = self.on_values.T[:, None] * self.functions.T
            totals = weighted.reshape(-1, N) @ d.values
        outputs = np.arange(n).repeat(count)
        overlap = d.assemble_rows(totals.reshape(r, -1, q), outputs).reshape(n, count, -1)
        if self._linear and self._with_jacobians:
            unbiased_shares = 1 - self.bias_shares[..., None]
            overlap[:, 1:] += self.column_sums(d).reshape(n, m, -1) * unbiased_shares
        return self._inverse_roots @ overlap

    def column_sums(self, d: Derivatives) -> Array:
        """Return the Jacobians' derivatives (n m, unknowns), in weighted sums over the points."""
        N, n, m = self.on_jacobians.shape
        outputs, inputs = np.divmod(np.arange(n * m), m)
        slopes = self.on_jacobians.reshape(N, -1).T @ d.slopes
        return d.assemble_rows(slopes * d.V[inputs].T[:, :, None], outputs, (inputs, slopes))


def _nonzero_corrections(weights: Array, sign: float) -> _Corrections:
    places = np.nonzero(weights)
    return _Corrections(places, weights[places], sign)
