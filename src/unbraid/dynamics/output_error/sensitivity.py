"""The compiled recursion for the derivatives of a free run by its parameters.

    S(t) = direct(t) + sum over the fed-back arguments k of J_k(t) S(t - lag_k)

Here `direct` holds the derivatives of one step at fixed arguments, and J is the function's
Jacobian. Only the last few S are kept, in a ring.
"""

import numpy as np

from unbraid.numerics.linalg import Array, IntArray

# Derivatives below the first number are set to zero every `_FLUSHED` samples. Subnormal numbers
# are very slow on some processors.
_NEGLIGIBLE, _FLUSHED = 1e-100, 32
# From this many states on, BLAS is faster than the loops here.
MANY_STATES = 10


def sensitivities(
    first: int,
    X: Array,
    white: Array,
    dense: Array,
    fed: IntArray,
    hidden: int,
    disturbances: int,
    slopes: Array,
    V: Array,
    W: Array,
    places: Array,
    counts: IntArray,
    powers: Array,
    local: Array,
    columns: IntArray,
    scales: Array,
    ring: Array,
    weights: Array,
    out: Array,
) -> None:
    """Fill `out` (T, p, P + 1), but for its last column, with the derivatives of T samples.

    Args:
        first: The number of the first sample, which gives its place in the `ring`.
        X: (T, r): the branches' arguments.
        white: (T, 1 + k): a one, and the function's whitened arguments.
        dense: (T, n, a): the direct derivatives by the first unknowns. If it has no rows, those are
            the coefficients of `white` in each output, in units of its `scales`.
        fed: (2, f): the channel and the lag of each argument that is fed back. `slopes` (n, f) is
            their linear term, and V (r, f) their part of the directions.
        local: (4, 3, 4): the powers of four B-splines, on a left tail, a piece and a right tail.
        columns: (r, 4): where each branch's coefficients, direction and mixing begin, and its end.
        ring: (size, n, P): the derivatives of the latest samples.
        weights: (2, T, p): of each sample's derivatives, and of those of the one before.
    """
    (n, r), (size, _, count), f = W.shape, ring.shape, fed.shape[1]
    P, k = np.uint64(count), np.uint64(white.shape[1])
    S, J = ring.reshape(size * n, count), np.empty((n, f))
    values, tangents, sources = np.empty(r), np.empty(r), np.empty(f, np.uint64)
    total, lowest = np.empty(count), np.empty(r, np.int64)
    basis = np.empty((r, max(powers.shape[2], 4)))
    uses_blas = hidden >= MANY_STATES and not disturbances
    for t in range(len(white)):
        for i in range(r):
            x, piece, last = (X[t, i] - places[i, 0]) / places[i, 1], 0, counts[i] - 1
            lowest[i] = columns[i, 0]
            if last:
                x += 1.0
                piece = last if x >= last else int(x) if x > 0 else 0
                x -= piece
                lowest[i] += min(max(piece - 1, 0), last - 2)
                side = 0 if piece == 0 else 2 if piece == last else 1
                for b in range(4):
                    upper = local[2, side, b] + x * local[3, side, b]
                    basis[i, b] = local[0, side, b] + x * (local[1, side, b] + x * upper)
            else:
                for b in range(columns[i, 1] - columns[i, 0]):
                    basis[i, b] = x * (basis[i, b - 1] if b else x)
            value = tangent = 0.0
            for b in range(powers.shape[2] - 1, -1, -1):
                value, tangent = value * x + powers[i, piece, b], tangent * x + value
            values[i], tangents[i] = value, tangent / places[i, 1]
        now = (first + t) % size
        for a in range(f):
            sources[a] = (now - fed[1, a] + (size if fed[1, a] > now else 0)) * n + fed[0, a]
            for j in range(n):
                gain = slopes[j, a]
                for i in range(r):
                    gain += W[j, i] * tangents[i] * V[i, a]
                J[j, a] = gain
        if uses_blas:
            np.dot(J, ring[1 - now, :hidden], ring[now])
        for j in range(n):
            own = np.uint64(now * n + j)
            if not uses_blas:
                for p in range(P):
                    total[p] = 0.0
                for a in range(0, f - 3, 4):
                    g0, g1, g2, g3 = J[j, a], J[j, a + 1], J[j, a + 2], J[j, a + 3]
                    s0, s1, s2, s3 = sources[a], sources[a + 1], sources[a + 2], sources[a + 3]
                    for p in range(P):
                        total[p] += g0 * S[s0, p] + g1 * S[s1, p] + g2 * S[s2, p] + g3 * S[s3, p]
                for a in range(f - f % 4, f):
                    g0, s0 = J[j, a], sources[a]
                    for p in range(P):
                        total[p] += g0 * S[s0, p]
                for p in range(P):
                    S[own, p] = total[p]
            if len(dense):
                for p in range(np.uint64(dense.shape[2])):
                    S[own, p] += dense[t, j, p]
            else:
                at = np.uint64(j) * k
                for p in range(k):
                    S[own, at + p] += scales[j] * white[t, p]
            for i in range(r):
                for b in range(4 if counts[i] > 1 else columns[i, 1] - columns[i, 0]):
                    S[own, lowest[i] + b] += W[j, i] * basis[i, b]
                # A polynomial's argument is not shifted, so it skips the column of ones.
                span, gain = np.uint64(columns[i, 2] - columns[i, 1]), W[j, i] * tangents[i]
                at, skipped = np.uint64(columns[i, 1]), k - span
                for p in range(span):
                    S[own, at + p] += gain * white[t, skipped + p]
                if columns[i, 3] > columns[i, 2]:
                    S[own, columns[i, 2] + j] += values[i] * scales[j]
            if j >= n - disturbances:
                # A disturbance takes the error of its output's prediction.
                s1 = np.uint64(now * n + j - disturbances)
                for p in range(P):
                    S[own, p] -= S[s1, p]
            elif j >= hidden:
                g0, g1 = weights[0, t, j - hidden], weights[1, t, j - hidden]
                s1 = np.uint64((now - 1 if now else size - 1) * n + j)
                for p in range(P):
                    out[t, j - hidden, p] = g0 * S[own, p] + g1 * S[s1, p]
        if (first + t) % _FLUSHED == 0:
            for row in range(len(S)):
                for p in range(P):
                    S[row, p] = 0.0 if abs(S[row, p]) < _NEGLIGIBLE else S[row, p]
