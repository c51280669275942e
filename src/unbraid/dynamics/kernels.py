"""The recursions of a free run, which numba compiles. Without it they run, slowly, as Python.

`Z` has a row for each sample, and a column for each output of the function and then for each
external input. Argument k of the function is Z[t - lags[k], channels[k]]. See `Loop` for the
columns of a noise model's `disturbances`.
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
# The instructions of the stack machine for elementary terms, in the order of their codes.
INSTRUCTIONS = (
    *("number", "argument", "+", "-", "*", "/", "pow"),
    *("negative", "exp", "log", "log1p", "sin", "cos", "tanh", "abs", "sign", "arcsin", "arctan"),
)


def require_compiler() -> None:
    """Raise an error with the command that installs numba, if numba is missing."""
    if importlib.util.find_spec("numba") is None:
        raise missing_extra("numba", "dynamics")


@cache
def compiled(kernel: Kernel, *, fused: bool = False) -> Kernel:
    """Return the kernel as numba compiles it. `fused` multiply-adds round differently."""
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
    disturbances: int,
    rows: Array,
    offset: Array,
    W: Array,
    places: Array,
    counts: IntArray,
    powers: Array,
    starts: IntArray,
    codes: IntArray,
    numbers: Array,
) -> int:
    """Fill Z from row `start`, and return the first row that is not finite, or its length.

    `rows` stacks V^T on the linear term, and `places` holds each branch's origin and width.
    The `codes` from `starts[i]` to `starts[i + 1]` compute the elementary term of branch i, in
    postfix order. They index `INSTRUCTIONS`, and `numbers` has the value that each may push.
    """
    n, r = W.shape
    z, x, stack = np.empty(len(lags)), np.empty(r + n), np.empty(len(codes))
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
            top = -1
            for k in range(starts[i], starts[i + 1]):
                code = codes[k]
                if code < 2:
                    top += 1
                    stack[top] = x[i] if code else numbers[k]
                    continue
                operand = stack[top]
                if code < 7:
                    top -= 1
                if code == 2:
                    stack[top] += operand
                elif code == 3:
                    stack[top] -= operand
                elif code == 4:
                    stack[top] *= operand
                elif code == 5:
                    stack[top] /= operand
                elif code == 6:
                    stack[top] **= operand
                elif code == 7:
                    stack[top] = -operand
                elif code == 8:
                    stack[top] = np.exp(operand)
                elif code == 9:
                    stack[top] = np.log(operand)
                elif code == 10:
                    stack[top] = np.log1p(operand)
                elif code == 11:
                    stack[top] = np.sin(operand)
                elif code == 12:
                    stack[top] = np.cos(operand)
                elif code == 13:
                    stack[top] = np.tanh(operand)
                elif code == 14:
                    stack[top] = abs(operand)
                elif code == 15:
                    stack[top] = np.sign(operand)
                elif code == 16:
                    stack[top] = np.arcsin(operand)
                else:
                    stack[top] = np.arctan(operand)
            if top == 0:
                total += stack[0]
            x[i] = total
        for j in range(n):
            total = x[r + j]
            for i in range(r):
                total += W[j, i] * x[i]
            Z[t, j] = total + offset[j]
            if not math.isfinite(Z[t, j]):
                return t
        for j in range(-disturbances, 0):
            if not math.isnan(Z[t, j]):
                Z[t, n + j] += Z[t, j] - Z[t, n - disturbances + j]
    return len(Z)


def run_terms(
    Z: Array, start: int, channels: IntArray, lags: IntArray, pairs: IntArray, C: Array
) -> int:
    """Fill Z as `run_branches` does, for a polynomial with the coefficients C.

    Its terms are 1, the arguments, and then the product of each of the `pairs` of earlier terms.
    """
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
    """Turn a loss's direct gradient by each output, L (T, n), into its whole gradient, in place.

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
    """Fill `out` (T, p, P) with the derivatives of a run's last p channels, for any function.

    One step's derivatives by the first k unknowns are the features F (T, k) times `vectors` (k, n).
    `ring` (size, n, P) holds the derivatives at earlier samples, counted back from its end.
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
