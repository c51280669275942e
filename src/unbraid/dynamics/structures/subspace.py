"""Subspace identification of a linear state-space model, by MOESP with past outputs.

What future inputs explain is taken from the future outputs, and the rest is regressed on the past
signals. The leading singular vectors of that fit are the observability matrix [C; C A; ...], whose
shift gives A. Unlike a regression on estimated states, this holds for inputs of a narrow band.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.numerics.linalg import Array, thin_svd
from unbraid.search.budget import Budget

# Regressors are regularised by this share of their size.
_RIDGE = 1e-7


class Subspace:
    """A subspace analysis of standardised stretches (u, y) at one horizon, for every order."""

    def __init__(self, stretches: Sequence[tuple[Array, Array]], horizon: int, budget: Budget):
        (m, p), h = (signal.shape[1] for signal in stretches[0]), horizon
        windows = np.vstack(
            [
                sliding_window_view(np.hstack(pair), 2 * h, axis=0).swapaxes(1, 2)
                for pair in stretches
                if len(pair[0]) >= 2 * h
            ]
        )
        table = np.c_[windows.reshape(len(windows), -1), np.ones(len(windows))]
        budget.spend(3 * table.size * table.shape[1])
        # All that follows is least squares among these columns, which their R factor preserves.
        R = np.linalg.qr(table, mode="r") / np.sqrt(len(table))
        one, samples = R[:, -1:], R[:, :-1].reshape(len(R), 2 * h, m + p)
        inputs, outputs = (part.reshape(len(R), -1) for part in np.dsplit(samples[:, h:], [m]))
        past, inputs = samples[:, :h].reshape(len(R), -1), np.c_[inputs, one]
        past_left, y_left = (part - inputs @ ridge_solve(inputs, part) for part in (past, outputs))
        gains = ridge_solve(past_left, y_left)
        _, values, axes = thin_svd(past_left @ gains)
        self.observability = axes[values > _RIDGE * values[0]][: (h - 1) * p].T
        # The impulse response [C B; C A B; ...].
        self.outputs, self.response = p, ridge_solve(inputs, outputs - past @ gains)[:m, p:].T

    @property
    def max_order(self) -> int:
        """Return the highest order that the analysis supports."""
        return self.observability.shape[1]

    def matrices(self, order: int) -> tuple[Array, Array]:
        """Return A and C. Any unstable pole of A is mirrored into the unit circle."""
        blocks, p = self.observability[:, :order], self.outputs
        A = ridge_solve(blocks[:-p], blocks[p:])
        poles, axes = np.linalg.eig(A)
        if (sizes := np.abs(poles)).max(initial=0) > 1:
            A = (axes * (poles / np.maximum(sizes, 1) ** 2) @ np.linalg.pinv(axes)).real
        return A, blocks[:p]

    def input_matrix(self, order: int) -> Array:
        """Return B, by regressing the impulse response on the observability matrix."""
        return ridge_solve(self.observability[: -self.outputs, :order], self.response)


def ridge_solve(A: Array, B: Array) -> Array:
    """Return the solution X of A X = B by least squares with a small ridge."""
    left, values, right = thin_svd(A)
    return right.T * (values / (values**2 + _RIDGE**2)) @ (left.T @ B)
