"""Subspace identification of a linear state-space model, by N4SID.

Future outputs are regressed on past signals and future inputs. The leading singular vectors of the
past's share are the states, and a regression of each state on the one before gives A, B, C and D.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.numerics.linalg import Array, svd
from unbraid.search.budget import Budget

# Regressors are regularised by this share of their size.
_RIDGE = 1e-7


class Subspace:
    """The analysis of stretches (u, y) of standardised signals, at one horizon, for every order."""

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
        self.one, samples = R[:, -1:], R[:, :-1].reshape(len(R), 2 * h, m + p)
        self.past, self.next = (samples[:, k : h + k].reshape(len(R), -1) for k in (0, 1))
        self.u, self.y = samples[:, h, :m], samples[:, h, m:]
        inputs, outputs = (part.reshape(len(R), -1) for part in np.dsplit(samples[:, h:], [m]))
        gains = _regressed(np.c_[self.past, inputs, self.one], outputs)[: self.past.shape[1]]
        _, values, axes = svd(self.past @ gains)
        kept = values > _RIDGE * values[0]
        self.states = gains @ axes[kept].T / values[kept]

    @property
    def most(self) -> int:
        return self.states.shape[1]

    def model(self, order: int) -> Array:
        """[[A, B], [C, D]], with any unstable pole mirrored into the unit circle."""
        now, then = (signals @ self.states[:, :order] for signals in (self.past, self.next))
        M = _regressed(np.c_[now, self.u, self.one], np.c_[then, self.y])[:-1].T
        poles, axes = np.linalg.eig(M[:order, :order])
        if (sizes := np.abs(poles)).max(initial=0) > 1:
            M[:order, :order] = (
                axes * (poles / np.maximum(sizes, 1) ** 2) @ np.linalg.pinv(axes)
            ).real
        return M


def _regressed(A: Array, B: Array) -> Array:
    left, values, right = svd(A)
    return right.T * (values / (values**2 + _RIDGE**2)) @ (left.T @ B)
