"""Predictor-based subspace identification (PBSID) of a linear model in innovation form.

A long ARX model predicts each output from the past alone, so feedback does not bias it. Its
coefficients give the part of the future outputs that the past explains, whose leading principal
components are the states. Regressions on those states then give A, B, C and the gain K.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbraid.dynamics.structures.subspace import ridge_solve
from unbraid.numerics.linalg import Array, column_norms, safe_divisor, thin_svd
from unbraid.search.budget import Budget


class InnovationForm(NamedTuple):
    """The matrices of x(t+1) = A x + B u + K e and y = C x + e."""

    A: Array
    B: Array
    C: Array
    K: Array


class PredictorSubspace:
    """A PBSID analysis of standardised stretches (u, y) at one horizon, for every order."""

    def __init__(self, stretches: Sequence[tuple[Array, Array]], horizon: int, budget: Budget):
        (m, p), h = (signal.shape[1] for signal in stretches[0]), horizon
        windows = np.vstack(
            [
                sliding_window_view(np.hstack(pair), h + 1, axis=0).swapaxes(1, 2)
                for pair in stretches
                if len(pair[0]) > h
            ]
        )
        table = windows.reshape(len(windows), -1)
        budget.spend(3 * table.size * table.shape[1])
        # All that follows is least squares among these columns, which their R factor preserves.
        R = np.linalg.qr(table - table.mean(axis=0), mode="r") / np.sqrt(len(table))
        past, self._u, self._y = R[:, : -m - p], R[:, -m - p : -p], R[:, -p:]
        arx = ridge_solve(past, self._y)
        self.innovation_sizes = safe_divisor(column_norms(self._y - past @ arx))
        arx, shifts = arx / self.innovation_sizes, range(0, h * (m + p), m + p)
        explained = np.hstack([np.pad(arx[: len(arx) - k], [(k, 0), (0, 0)]) for k in shifts])
        _, values, axes = thin_svd(past @ explained)
        to_states = explained @ axes.T / safe_divisor(values)
        self._states, self._next_states = past @ to_states, R[:, m + p :] @ to_states

    @property
    def max_order(self) -> int:
        """Return the highest order that the analysis supports."""
        return self._states.shape[1]

    def matrices(self, order: int) -> InnovationForm:
        """Return the model of this order."""
        states, m = self._states[:, :order], self._u.shape[1]
        C = ridge_solve(states, self._y).T
        regressors = np.c_[states, self._u, self._y - states @ C.T]
        A, B, K = np.hsplit(
            ridge_solve(regressors, self._next_states[:, :order]).T, [order, order + m]
        )
        return InnovationForm(A, B, C, K)
