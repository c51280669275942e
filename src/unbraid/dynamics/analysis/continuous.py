"""The continuous-time system that gives a linearised model when it is sampled with a held input.

Dead times are taken out first, and return as Padé approximants. The rest is inverted exactly, by a
matrix logarithm. A negative real pole has no real logarithm, so it becomes a pair of poles at the
Nyquist frequency, which gives the same samples. A lone pole at 0 becomes a very fast one.
"""

import warnings
from collections import defaultdict

import numpy as np
from scipy import linalg

from unbraid.dynamics.analysis.linear import Matrices
from unbraid.dynamics.loop import Loop
from unbraid.errors import InputError
from unbraid.numerics.linalg import Array

# A Padé approximant of this order follows a dead time's phase through more than two whole turns.
_MOST_PADE_ORDER = 12
# A pole at 0 is moved here, where it has died out within a sample as far as any sensor can tell.
_FASTEST_POLE = 1e-10
# A logarithm must give its matrix back this accurately.
_ACCURATE = 1e-6
# The number of each input of a system, and the dead time in samples after which it acts.
Delays = list[tuple[int, int]]


def continuous_matrices(loop: Loop, J: Array, inputs: int, dt: float) -> Matrices:
    """Return the matrices of dx/dt = A x + B u and y = C x + D u, for the Jacobian J."""
    n = loop.hidden
    if n:
        sampled = Matrices(J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:])
        delays = [(channel - loop.width, lag) for channel, lag in loop.taps[n:]]
    else:
        sampled, delays = _observer_form(loop, J)
    A, B, C, D = _delay_inputs(_invert_hold(sampled), delays, inputs)
    return Matrices(A / dt, B / dt, C, D)


def _observer_form(loop: Loop, J: Array) -> tuple[Matrices, Delays]:
    """Return a realisation of a NARX model that has no states for past inputs, and its delays.

    Each output has as many states as the longest lag of any output in its equation.
    """
    p, (channels, lags) = loop.width, loop.wires
    orders = [int(lags[(channels < p) & (row != 0)].max(initial=0)) for row in J]
    n, firsts = sum(orders), np.cumsum([0, *orders])
    # A column holds the effects on the next states, and then on the outputs.
    columns = defaultdict[tuple[int, int], Array](lambda: np.zeros(n + p))
    A, C, feedback = np.zeros((n, n)), np.zeros((p, n)), np.zeros((n, p))
    for j, (order, first) in enumerate(zip(orders, firsts, strict=False)):
        own = slice(first, first + order)
        A[own, own], C[j, own] = np.eye(order, k=1), np.eye(1, order)[0]
        for k in np.flatnonzero(J[j]).tolist():
            channel, lag = loop.taps[k]
            if channel < p:
                feedback[first + lag - 1, channel] = J[j, k]
                continue
            delay = _dead_time(lag, sorted(lags[(channels == channel) & (J[j] != 0)]), order)
            columns[channel - p, delay][first + lag - delay - 1 if lag > delay else n + j] = J[j, k]
    B, D = np.vsplit(np.reshape(list(columns.values()), (len(columns), n + p)).T, [n])
    return Matrices(A + feedback @ C, B + feedback @ D, C, D), list(columns)


def _dead_time(lag: int, lags: list[int], order: int) -> int:
    """Return the dead time to take out of an input's lag, so that `order` states suffice."""
    # A held input takes one sample to act, and that is no dead time.
    delay = max(lags[0] - 1, 0) if lags[-1] - lags[0] < order else lags[0]
    while lag > delay + order:
        delay = min(later for later in lags if later > delay + order)
    return int(delay)


def _invert_hold(sampled: Matrices) -> Matrices:
    """Return the system that gives this one when it is sampled at a time step of 1."""
    if not len(sampled.A):
        return sampled
    balanced, (scales, _) = linalg.matrix_balance(sampled.A, permute=False, separate=True)
    balanced = _lift_zero_poles(balanced)
    T, Q, k = linalg.schur(balanced, sort=lambda real, imaginary: imaginary != 0 or real >= 0)
    A, B, C, D = sampled
    if k == len(A):
        Ac = _logarithm(balanced) * scales[:, None] / scales
    else:
        # Uncouple the negative poles from the others, and give each a second state.
        X = np.eye(len(A))
        X[:k, k:] = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k else 0
        basis, extra = scales[:, None] * Q @ X, len(A) - k
        B, C = (
            np.pad(np.linalg.solve(basis, B), [(0, extra), (0, 0)]),
            np.pad(C @ basis, [(0, 0), (0, extra)]),
        )
        decay, turn = _logarithm(-T[k:, k:]), np.pi * np.eye(extra)
        Ac = linalg.block_diag(_logarithm(T[:k, :k]), np.block([[decay, -turn], [turn, decay]]))
    n = len(Ac)
    integral = linalg.expm(np.block([[Ac, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    return Matrices(Ac, np.linalg.solve(integral, B), C, D)


def _lift_zero_poles(A: Array) -> Array:
    """Return A with its poles at 0 moved just above it, or raise if they form a chain of delays."""
    left, values, right = np.linalg.svd(A)
    left, right = (vectors[values < _FASTEST_POLE / 10] for vectors in (left.T, right))
    if len(left) and linalg.svdvals(left @ right.T).min() < _ACCURATE:
        raise _no_logarithm()
    return A + _FASTEST_POLE * right.T @ np.linalg.solve(left @ right.T, left)


def _logarithm(A: Array) -> Array:
    """Return the real logarithm of a matrix, or raise if it is not accurate."""
    if not len(A):
        return A
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        logarithm = np.real(linalg.logm(A))
        error = np.linalg.norm(linalg.expm(logarithm) - A)
    if not error <= _ACCURATE * np.linalg.norm(A) or np.abs(logarithm).max() * _ACCURATE > 1:
        raise _no_logarithm()
    return logarithm


def _no_logarithm() -> InputError:
    return InputError(
        "the model has a chain of poles at or very near 0 that is no dead time of an input, and "
        "no continuous-time system gives that; use continuous=False, or fit a lower order"
    )


def _delay_inputs(system: Matrices, delays: Delays, inputs: int) -> Matrices:
    """Return the system behind its dead times, whose states come last."""
    stages = [_pade(delay) for _, delay in delays]
    if not stages:
        return system._replace(
            B=np.zeros((len(system.A), inputs)), D=np.zeros((len(system.C), inputs))
        )
    A, B, C, D = (linalg.block_diag(*parts) for parts in zip(*stages, strict=True))
    sources = np.eye(inputs)[[number for number, _ in delays]]
    return Matrices(
        np.block([[system.A, system.B @ C], [np.zeros((len(A), len(system.A))), A]]),
        np.vstack([system.B @ D, B]) @ sources,
        np.hstack([system.C, system.D @ C]),
        system.D @ D @ sources,
    )


def _pade(delay: int) -> Matrices:
    """Return the strictly proper Padé approximant of a dead time, or a wire if that is 0.

    Its states are the Legendre coefficients of the input's recent past, which are well scaled.
    """
    if not delay:
        return Matrices(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    j = np.arange(min(2 * delay + 2, _MOST_PADE_ORDER))
    i, rates = j[:, None], (2 * j[:, None] + 1) / delay
    A = -rates * np.where(i < j, 1, (-1.0) ** (i - j))
    return Matrices(A, rates * (-1.0) ** i, np.ones((1, len(j))), np.zeros((1, 1)))
