"""The recursions, which numba compiles. Without it they run as plain Python, far more slowly.

`Z` has a row for each sample, and a column for each output of the function and then for each
external input. Argument k of the function is Z[t - lags[k], channels[k]].
"""

import importlib.util
import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from unbraid.errors import missing_extra
from unbraid.numerics.linalg import Array, IntArray

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def require_compiler() -> None:
    if importlib.util.find_spec("numba") is None:
        raise missing_extra("numba", "dynamics")


@cache
def compiled(kernel: Kernel, *, fused: bool = False) -> Kernel:
    """`fused` allows multiply-adds, which round differently."""
    try:
        import numba
    except ImportError:
        return kernel
    # Sums may be reordered, which lets them run side by side. Infinities keep their meaning.
    liberties = {"reassoc", "contract"} if fused else {"reassoc"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": liberties}
    try:
        return numba.njit(kernel, cache=True, **options)
    except RuntimeError:  # There is no folder in which to keep the compiled code.
        return numba.njit(kernel, **options)


def run_branches(
    Z: Array,
    start: int,
    channels: IntArray,
    lags: IntArray,
    rows: Array,
    offset: Array,
    W: Array,
    places: Array,
    counts: IntArray,
    powers: Array,
    forms: IntArray,
    named: Array,
) -> int:
    """Fills Z from row `start`, and returns the first row that is not finite, or its length.

    `rows` stacks V^T on the linear term, and `places` holds each branch's origin and width.
    `forms` has the number of a named branch's form, or -1; and `named` its a, b, c and exponent.
    """
    n, r = W.shape
    z, x = np.empty(len(lags)), np.empty(r + n)
    for t in range(start, len(Z)):
        for k in range(len(z)):
            z[k] = Z[t - lags[k], channels[k]]
        for i in range(r + n):
            total = 0.0
            for k in range(len(z)):
                total += rows[i, k] * z[k]
            x[i] = total
        for i in range(r):
            position, piece, last = (x[i] - places[i, 0]) / places[i, 1], 0, counts[i] - 1
            if last:
                position += 1.0
                piece = last if position >= last else int(position) if position > 0 else 0
                position -= piece
            total = 0.0
            for k in range(powers.shape[2] - 1, -1, -1):
                total = total * position + powers[i, piece, k]
            form = forms[i]
            if form >= 0:
                s, p = named[i, 1] * x[i] + named[i, 2], named[i, 3]
                if form == 0:
                    h = np.exp(s)
                elif form == 1:
                    h = np.log(s)
                elif form == 2:
                    h = np.sin(s)
                elif form == 3:
                    h = np.tanh(s)
                elif form == 4:
                    h = (1 + np.tanh(s / 2)) / 2
                elif form == 5:
                    h = np.exp(-s * s)
                elif form == 6:
                    h = max(s, 0.0) + np.log1p(np.exp(-abs(s)))
                elif form == 7:
                    h = abs(s)
                elif form == 8:
                    h = s**p
                elif form == 9:
                    h = abs(s) ** p
                else:
                    h = np.sign(s) * abs(s) ** p
                total += named[i, 0] * h
            x[i] = total
        for j in range(n):
            total = x[r + j]
            for i in range(r):
                total += W[j, i] * x[i]
            Z[t, j] = total + offset[j]
            if not math.isfinite(Z[t, j]):
                return t
    return len(Z)


def run_terms(
    Z: Array, start: int, channels: IntArray, lags: IntArray, pairs: IntArray, C: Array
) -> int:
    """The free run of a polynomial, whose terms are 1, the arguments and products of `pairs`."""
    terms, first = np.ones(C.shape[1]), 1 + len(lags)
    for t in range(start, len(Z)):
        for k in range(len(lags)):
            terms[1 + k] = Z[t - lags[k], channels[k]]
        for k in range(len(pairs)):
            terms[first + k] = terms[pairs[k, 0]] * terms[pairs[k, 1]]
        for j in range(len(C)):
            total = 0.0
            for term in range(len(terms)):
                total += C[j, term] * terms[term]
            Z[t, j] = total
            if not math.isfinite(total):
                return t
    return len(Z)


def backpropagate(L: Array, J: Array, channels: IntArray, lags: IntArray) -> None:
    """Turns a loss's direct gradient by each output, L (T, n), into its whole gradient, in place.

    This is the adjoint recursion. J (T, n, m) holds the function's Jacobians along the run.
    """
    n = L.shape[1]
    for t in range(len(L) - 1, -1, -1):
        for k in range(len(lags)):
            if channels[k] < n and lags[k] <= t:
                total = 0.0
                for j in range(n):
                    total += J[t, j, k] * L[t, j]
                L[t - lags[k], channels[k]] += total


def propagate(
    F: Array, vectors: Array, J: Array, channels: IntArray, lags: IntArray, ring: Array, out: Array
) -> None:
    """Fills `out` (T, p, P) with the derivatives of a run's last p channels, for any function.

    Those of one step by the first unknowns are the features F (T, k) times the `vectors` (k, n).
    `ring` (size, n, P) holds those of the samples before the first, counted back from its end.
    """
    size, n, P = ring.shape
    for t in range(len(out)):
        now = ring[t % size]
        now[:] = 0.0
        for j in range(n):
            for p in range(F.shape[1]):
                now[j, p] = F[t, p] * vectors[p, j]
            for k in range(len(lags)):
                if channels[k] < n:
                    gain, earlier = J[t, j, k], ring[(t - lags[k]) % size, channels[k]]
                    for p in range(P):
                        now[j, p] += gain * earlier[p]
        out[t] = now[n - out.shape[1] :]
