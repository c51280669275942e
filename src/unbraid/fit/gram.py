"""The Gram matrix of the model's derivatives, without the derivatives themselves.

The derivative of the model by any unknown is an output direction times a scalar function of u:

    by a coefficient of branch i     w_i   times   a basis function of x_i
    by V[a, i]                       w_i   times   g_i'(x_i) u_a
    by W[j, i]                       e_j   times   g_i(x_i)

An inner product of two such is that of the directions times that of the functions, which sums over
their values and gradients at the points. Each gradient is a multiple of v_i, its "slope", plus
g_i' e_a for the second kind. So the sums over points are matrix products in which neither the
outputs nor the entries of the gradients appear.
"""

import numpy as np

from unbraid.numerics.linalg import EPSILON, Array, chunks, nonzero


def scalar_gram(
    U: Array, V: Array, values: Array, slopes: Array, turning: Array | None, linear_root: Array
) -> Array:
    """Inner products (r, q, r, q) of q functions for each branch, less their affine parts.

    `values` and `slopes` are (r, N, q); `slopes` has no points if there are no Jacobians. If
    `turning` (N, r) is given, it holds g', and the first m functions are those for V.
    """
    r, _, q = values.shape
    m = len(V)
    means = values.mean(axis=1, keepdims=True)
    gram = _products(values - means)
    if slopes.size:
        gram += _products(slopes) * (V.T @ V)[:, None, :, None]
    gradient_sums = V[:, :, None] * slopes.sum(axis=1)
    if turning is not None and turning.size:
        cross = (turning.T @ slopes).transpose(1, 0, 2)[:, None] * V[None, :, :, None]
        gram[:, :m] += cross
        gram[:, :, :, :m] += cross.transpose(2, 3, 0, 1)
        diagonal = np.arange(m)
        gram[:, diagonal, :, diagonal] += turning.T @ turning
        gradient_sums[diagonal, :, diagonal] += turning.sum(axis=0)
    if len(linear_root):
        overlap = (U.T @ values).transpose(1, 0, 2) + gradient_sums
        removed = linear_root @ overlap.reshape(m, r * q)
        gram -= (removed.T @ removed).reshape(gram.shape)
    return gram


def with_outputs(scalar: Array, W: Array, C: Array) -> Array:
    """The full Gram matrix, from that of the functions for V and for the coefficients C."""
    r, q = scalar.shape[:2]
    n, size = len(W), C.shape[1]
    with_branches = np.einsum("ik,ikjl->ijl", C, scalar[:, q - size :])
    between_branches = np.einsum("ijl,jl->ij", with_branches[:, :, q - size :], C)
    full = np.empty((r, q + n, r, q + n))
    full[:, :q, :, :q] = scalar * (W.T @ W)[:, None, :, None]
    full[:, q:, :, :q] = with_branches[:, None] * W[None, :, :, None]
    full[:, :q, :, q:] = full[:, q:, :, :q].transpose(2, 3, 0, 1)
    full[:, q:, :, q:] = between_branches[:, None, :, None] * np.eye(n)[None, :, None, :]
    return full.reshape(r * (q + n), -1)


def cancellations(products: Array) -> Array:
    """From inner products of terms: how many times each exceeds its sum with those most like it."""
    norms = np.sqrt(np.abs(np.diag(products)))
    factors = np.ones(len(norms))
    for i in np.flatnonzero(norms):
        order = np.argsort(-np.abs(products[i]) / nonzero(norms))
        sums = np.diag(products[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1))
        least = max(sums[np.argmax(order == i) :].min(), EPSILON * norms[i] ** 2)
        factors[i] = norms[i] / np.sqrt(least)
    return factors


def _products(table: Array) -> Array:
    r, N, q = table.shape
    total = np.zeros((r * q, r * q))
    for rows in chunks(N, r * q):
        columns = table[:, rows].transpose(1, 0, 2).reshape(-1, r * q)
        total += columns.T @ columns
    return total.reshape(r, q, r, q)
