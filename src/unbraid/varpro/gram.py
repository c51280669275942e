"""The Gram matrix of the model's derivatives by its unknowns, without forming those derivatives.

The derivative of the model by any unknown is an output direction times a scalar function of u:

    by a coefficient of branch i     w_i   times   a basis function of x_i
    by V[a, i]                       w_i   times   g_i'(x_i) u_a
    by W[j, i]                       e_j   times   g_i(x_i)

An inner product of two such is that of the directions times that of the functions, which sums over
their values and gradients at the points. Each gradient is a multiple of v_i, its "slope", plus
g_i' e_a for the second kind. So the sums over points are matrix products in which neither the
outputs nor the entries of the gradients appear. That holds for as long as each weight is one for
the point times one for the entry.
"""

from typing import NamedTuple

import numpy as np

from unbraid.model.tabulation import combine_table
from unbraid.numerics.linalg import (
    CHUNK_ELEMENTS,
    EPSILON,
    Array,
    IntArray,
    khatri_rao,
    row_chunks,
    safe_divisor,
)

# The weights (N,) of the points, for the values and for the Jacobians. None stands for all ones.
Points = tuple[Array | None, Array | None]


class Derivatives(NamedTuple):
    """The derivatives of a model by its unknowns, as q scalar functions for each branch.

    `values` and `slopes` (r, N, q) tabulate the functions at the points.

    `slopes` has no points if there are no Jacobians. If the unknowns include V and W, then `C`
    holds the coefficients, and the first m functions are those for V. A Gram matrix has only the
    unknowns that are `needed` (r, unknowns of a branch), or by default all.
    """

    V: Array
    W: Array
    values: Array
    slopes: Array
    C: Array | None = None
    needed: np.ndarray | None = None

    @property
    def needed_indices(self) -> IntArray | slice:
        return slice(None) if self.needed is None else np.flatnonzero(self.needed)

    def mix_branches(self, table: Array) -> Array:
        """Contract the last axis of a table (r, ..., q) with each branch's coefficients."""
        assert self.C is not None
        if table.ndim == 3:
            return combine_table(table[:, :, len(self.V) :], self.C).T
        return np.einsum("i...k,ik->i...", table[..., len(self.V) :], self.C)

    def minus_means(self, weights: Array | None) -> "Derivatives":
        """Return the derivatives with each function's weighted mean over the points taken off."""
        weights = np.ones(self.values.shape[1]) if weights is None else weights
        return self._replace(values=self.values - (weights / weights.sum() @ self.values)[:, None])

    def value_rows(self, points: IntArray | slice, outputs: IntArray) -> Array:
        """Return the derivatives by all unknowns of the values at these (point, output) pairs."""
        return self.assemble_rows(self.values[:, points], outputs)

    def jacobian_rows(self, points: IntArray, outputs: IntArray, inputs: IntArray) -> Array:
        """Return the derivatives by all unknowns of these entries of the Jacobians, as rows."""
        slopes = self.slopes[:, points]
        scalars = slopes * self.V[inputs].T[:, :, None]
        return self.assemble_rows(scalars, outputs, (inputs, slopes))

    def point_gradients(self, points: slice, values: Array, jacobians: Array) -> Array:
        """Return each point's rows of derivatives, summed with the given factors.

        The factors are `values` (K, n) and `jacobians` (K, n, m), and the result is (K, unknowns).
        """
        table, slopes, m = self.values[:, points], self.slopes[:, points], len(self.V)
        scalars = table * (values @ self.W).T[:, :, None]
        by_outputs = self.mix_branches(table)[:, :, None] * values
        if slopes.size:
            H = self.mix_branches(slopes)[:, :, None]
            along = (jacobians @ self.V).transpose(2, 0, 1)
            scalars += slopes * (along @ self.W.T[:, :, None])
            scalars[:, :, :m] += H * (self.W.T @ jacobians).swapaxes(0, 1)
            by_outputs += H * along
        return np.concatenate([scalars, by_outputs], axis=2).swapaxes(0, 1).reshape(len(values), -1)

    def assemble_rows(
        self, scalars: Array, outputs: IntArray, turning: tuple[IntArray, Array] | None = None
    ) -> Array:
        """Return K rows over all the unknowns, given the scalar functions (r, K, q) of each row.

        `scalars` may be any linear functional of the functions, and `outputs` gives each row's
        output. A row for an entry of a Jacobian also needs `turning`: its input, and the slopes (r,
        K, q).
        """
        r, K, q = scalars.shape
        weights = self.W[outputs]
        rows = np.zeros((K, r, q if self.C is None else q + len(self.W)))
        rows[:, :, :q] = scalars.swapaxes(0, 1) * weights[:, :, None]
        if self.C is not None:
            rows[np.arange(K), :, q + outputs] = self.mix_branches(scalars).T
            if turning is not None:
                rows[np.arange(K), :, turning[0]] += self.mix_branches(turning[1]).T * weights
        return rows.reshape(K, -1)


def separable_gram(d: Derivatives, points: Points, entries: Array) -> Array:
    """Return the Gram matrix of the centred derivatives, under separable weights.

    `entries` (n, 1 + m) weighs each output's value and the entries of its gradient.
    """
    if d.needed is None:
        return _gram_by_branches(d.minus_means(points[0]), points, entries)
    # With more entries than points, the products of directions cost more than those of functions.
    per_output = 1 + len(d.V) if d.slopes.size else 1
    if len(d.W) * per_output <= d.values.shape[1]:
        return _gram_by_unknowns(d, points, entries)
    whole = _gram_by_branches(d.minus_means(points[0]), points, entries)
    return whole[d.needed_indices][:, d.needed_indices]


def _gram_by_unknowns(d: Derivatives, points: Points, entries: Array) -> Array:
    """Return the Gram matrix of the needed unknowns alone, so that the others cost nothing."""
    assert d.needed is not None
    on_values, on_slopes = points
    (_, N, q), (branch, place) = d.values.shape, np.nonzero(d.needed)
    of_W, outputs = np.flatnonzero(place >= q), d.W[:, branch]
    outputs[:, of_W] = np.arange(len(d.W))[:, None] == place[of_W] - q

    def rows(table: Array) -> Array:
        functions = table.swapaxes(1, 2)[branch, np.minimum(place, q - 1)]
        if len(of_W):
            functions[of_W] = d.mix_branches(table)[branch[of_W]]
        return functions

    values, weights = rows(d.values), np.ones(N) if on_values is None else on_values
    values -= (values @ (weights / weights.sum()))[:, None]
    if on_values is not None:
        values *= np.sqrt(weights)
    if len(outputs) == 1:
        values *= outputs.T * np.sqrt(entries[0, 0])
    gram = values @ values.T
    if len(outputs) > 1:
        gram *= outputs.T * entries[:, 0] @ outputs
    if not d.slopes.size:
        return gram

    slopes, omega, V = rows(d.slopes), entries[:, 1:], d.V[:, branch]
    if on_slopes is not None:
        slopes *= np.sqrt(on_slopes)
    pairs = khatri_rao(outputs, V)
    of_slopes = slopes @ slopes.T
    gram += of_slopes * ((pairs.T * omega.ravel()) @ pairs)
    if len(of_W):
        # An entry of V also turns its branch's slope, which is that of the branch's unknowns in W.
        of_V = np.flatnonzero(place < len(d.V))
        inputs, slope_rows = place[of_V], of_W[branch[of_V] * len(d.W)]
        along = np.dot((outputs[:, of_V] * omega[:, inputs]).T, outputs)
        turned = of_slopes[slope_rows]
        cross = turned * along * V[inputs]
        cross[:, of_V] += turned[:, slope_rows] * along[:, of_V] * (inputs[:, None] == inputs) / 2
        gram[of_V] += cross
        gram[:, of_V] += cross.T
    return gram


def _gram_by_branches(d: Derivatives, points: Points, entries: Array) -> Array:
    """Return the Gram matrix of all the unknowns, with each function shared by all the outputs."""
    (r, _, q), V, W, m, n = d.values.shape, d.V, d.W, len(d.V), len(d.W)
    (on_values, on_slopes), alpha, omega = points, entries[:, 0], entries[:, 1:]
    of_values = _function_products(d.values, on_values)
    gram = of_values * (W.T * alpha @ W)[:, None, :, None]
    if d.slopes.size:
        of_slopes = _function_products(d.slopes, on_slopes)
        by_input = (omega.T @ (W[:, :, None] * W[:, None]).reshape(n, -1)).reshape(m, r, r)
        gram += of_slopes * (by_input * V[:, None] * V[:, :, None]).sum(axis=0)[:, None, :, None]
    if d.C is None:
        return gram.reshape(r * q, -1)

    with_branches = d.mix_branches(of_values.transpose(0, 2, 3, 1))
    mixed = with_branches[:, None] * alpha[:, None, None]
    between = d.mix_branches(with_branches.swapaxes(0, 1)) * alpha[:, None, None]
    if d.slopes.size:
        with_slopes = d.mix_branches(of_slopes.transpose(0, 2, 3, 1))
        both = d.mix_branches(with_slopes.swapaxes(0, 1))
        cross = with_slopes[:, None] * (by_input * V[:, None]).swapaxes(0, 1)[..., None]
        gram[:, :m] += cross
        gram[:, :, :, :m] += cross.transpose(2, 3, 0, 1)
        gram[:, np.arange(m), :, np.arange(m)] += by_input * both
        by_output = (omega @ (V[:, :, None] * V[:, None]).reshape(m, -1)).reshape(n, r, r)
        mixed += with_slopes[:, None] * by_output.swapaxes(0, 1)[..., None]
        mixed[..., :m] += both[:, None, :, None] * (omega * V.T[:, None])[:, :, None]
        between += by_output * both
    full = np.zeros((r, q + n, r, q + n))
    full[:, :q, :, :q] = gram
    full[:, q:, :, :q] = mixed * W[:, :, None]
    full[:, :q, :, q:] = full[:, q:, :, :q].transpose(2, 3, 0, 1)
    full[:, q + np.arange(n), :, q + np.arange(n)] = between
    return full.reshape(r * (q + n), -1)


def cancellation_factors(products: Array) -> Array:
    """Return the factor (r,) by which each term is larger than a sum in which it cancels.

    `products` is the Gram matrix of the terms. The sums that are tried add to each term the others
    in order of their alignment with it, and the smallest sum counts.
    """
    r, norms = len(products), np.sqrt(np.abs(products.diagonal()))
    order = np.argsort(-np.abs(products) / safe_divisor(norms), axis=1)
    places, least_squared_sum = order.argsort(axis=1), np.zeros(r)
    for rows in row_chunks(r, r * r):
        earlier = places[rows, :, None] >= places[rows, None, :]
        # What each term adds to the squared norm of the sum, when it joins those before it.
        added = 2 * np.einsum("ijk,jk->ij", earlier, products) - products.diagonal()
        sums = np.take_along_axis(added, order[rows], axis=1).cumsum(axis=1)
        sums[np.arange(r) < places.diagonal()[rows, None]] = np.inf
        least_squared_sum[rows] = sums.min(axis=1)
    return np.where(
        norms > 0,
        norms / np.sqrt(safe_divisor(np.maximum(least_squared_sum, EPSILON * norms**2))),
        1.0,
    )


def _function_products(table: Array, weights: Array | None) -> Array:
    """Return the weighted inner products (r, q, r, q) of the functions in a table (r, N, q)."""
    r, N, q = table.shape
    if weights is None and table.size <= CHUNK_ELEMENTS:
        rows = table.swapaxes(1, 2).reshape(r * q, N)
        return (rows @ rows.T).reshape(r, q, r, q)
    total = np.zeros((r * q, r * q))
    for points in row_chunks(N, r * q):
        rows = table[:, points].swapaxes(1, 2)
        if weights is not None:
            rows = np.multiply(rows, np.sqrt(weights[points]), order="C")
        rows = rows.reshape(r * q, -1)
        total += rows @ rows.T
    return total.reshape(r, q, r, q)
