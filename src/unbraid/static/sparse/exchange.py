"""Local search for a short sum of ridges, one group of inputs at a time.

The ridges that lie within a group are offered a few new ones, and then as many as possible are
eliminated, old ones first. Most offers come from a derivative that is a linear form l(u):

    a power of l        if one ridge accounts for that derivative, as in completing a square
    l times a monomial  if terms have a common factor, as in x y - x z = x (y - z)
    Sylvester's method  for a group of two inputs
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.numerics.linalg import Array, IntArray
from unbraid.search.budget import Budget
from unbraid.search.criterion import MAX_CANCELLATION
from unbraid.static.sparse.ridges import (
    Ridges,
    column_keys,
    concatenate,
    eliminate_redundant,
    merge_parallel,
)
from unbraid.tensor import waring


class Group(NamedTuple):
    """Inputs that occur together, with the derivatives that show it: powers (m,) and an output."""

    inputs: IntArray
    derivatives: list[tuple[IntArray, int]]


def input_groups(exponents: IntArray, coefficients: Array) -> list[Group]:
    """Return the groups of two or more inputs that occur together, largest first.

    A group holds the inputs of one term, or of all the terms that are one monomial times an input.
    """
    cofactors: dict[tuple[bytes, int], set[int]] = {}
    for output, term in np.argwhere(coefficients.T)[:, ::-1].tolist():
        present = np.flatnonzero(powers := exponents[term]).tolist()
        for a in present if powers.sum() > 1 else ():
            lower = powers - (np.arange(len(powers)) == a)
            cofactors.setdefault((lower.tobytes(), output), set()).update(present)
    groups: dict[tuple[int, ...], list[tuple[IntArray, int]]] = {}
    for (lower_bytes, output), inputs in cofactors.items():
        derivative = np.frombuffer(lower_bytes, exponents.dtype), output
        groups.setdefault(tuple(sorted(inputs)), []).append(derivative)
    for powers in exponents:
        groups.setdefault(tuple(np.flatnonzero(powers).tolist()), [])
    order = sorted((key for key in groups if len(key) > 1), key=lambda key: (-len(key), key))
    return [Group(np.array(key), groups[key]) for key in order]


def shortest_sum(starts: list[Ridges], groups: list[Group], budget: Budget) -> Ridges | None:
    """Return the fewest, and then simplest, ridges that a local search finds from any start.

    The starts are all the same polynomial. A ridge along an axis may repay itself only over several
    groups, so if some axis is unused, one more search counts such ridges as free.
    """
    found = [_local_search(start, groups, budget, free_axes=False) for start in starts]
    if found and np.count_nonzero(found[-1].widths == 1) < len(found[-1].V) * len(found[-1].W):
        other = _local_search(starts[-1], groups, budget, free_axes=True)
        if _cost(other) != _cost(found[-1]):
            found.append(_local_search(other, groups, budget, free_axes=False))
    return min(found, key=_cost, default=None)


def _cost(ridges: Ridges, free_axes: bool = False) -> tuple[int, int, float]:
    """Return what the search minimises, in order: the ridges, their nonzeros and their digits."""
    ridges = ridges.select(ridges.widths > 1) if free_axes else ridges
    entries = np.count_nonzero(ridges.V) + np.count_nonzero(ridges.W)
    return ridges.rank, int(entries), round(float(ridges.heights.sum()), 6)


def _local_search(start: Ridges, groups: list[Group], budget: Budget, *, free_axes: bool) -> Ridges:
    """Sweep over the groups with exchanges, until a sweep gains nothing."""
    ridges, before, settled = start, None, set()
    while before is None or _cost(ridges, free_axes) < before:
        before = _cost(ridges, free_axes)
        for number, group in enumerate(groups):
            inside = np.count_nonzero(ridges.V[group.inputs], axis=0) == ridges.widths
            local = ridges.select(inside)
            key = number, frozenset(column_keys(np.vstack([local.V, local.W, local.C.T])))
            if key in settled or not (local.widths > 1).any() or budget.exhausted:
                continue
            largest = MAX_CANCELLATION * np.abs(start.C[start.V[group.inputs].any(axis=0)]).max(
                initial=0
            )
            if better := _best_exchange(local, group, largest, budget, free_axes=free_axes):
                ridges = concatenate([ridges.select(~inside), better])
            else:
                settled.add(key)
        ridges = merge_parallel(eliminate_redundant(ridges, _costliest_first(ridges), budget))
    return ridges


def _best_exchange(
    local: Ridges, group: Group, largest: float, budget: Budget, *, free_axes: bool
) -> Ridges | None:
    """Return the cheapest rewriting of `local` with an offer, or None if none lowers the cost.

    No coefficient may exceed `largest`.
    """
    best, least, seen = None, _cost(local, free_axes), set()
    known, old = set(column_keys(np.vstack([local.V, local.W]))), _costliest_first(local)
    for V, W in _offers(local, group):
        offer = Ridges.of(V, W, np.zeros((V.shape[1], local.C.shape[1])))
        places = {label: i for i, label in enumerate(column_keys(np.vstack([offer.V, offer.W])))}
        if (key := frozenset(places)) in seen or budget.exhausted:
            continue
        seen.add(key)
        new = offer.select([i for label, i in places.items() if label not in known])
        pool = concatenate([local, new])
        offered = np.array([label in places for label in column_keys(np.vstack([pool.V, pool.W]))])
        axes, order = pool.widths == 1, np.r_[old, local.rank : pool.rank]
        # Axes, which other groups may share, are eliminated last, and existing axes last of all.
        turn = np.where(axes, 2 + (np.arange(pool.rank) < local.rank), offered)
        order = order[np.argsort(turn[order], kind="stable")]
        found = merge_parallel(eliminate_redundant(pool, order, budget))
        if (cost := _cost(found, free_axes)) < least and np.abs(found.C).max(initial=0) <= largest:
            best, least = found, cost
    return best


def _costliest_first(ridges: Ridges) -> IntArray:
    """Return the order of the ridges by falling numbers of inputs, outputs and digits."""
    return np.lexsort((-ridges.heights, -np.count_nonzero(ridges.W, axis=0), -ridges.widths))


def _offers(local: Ridges, group: Group) -> Iterator[tuple[Array, Array]]:
    """Yield directions V and W of ridges that may replace some of the `local` ones."""
    (m, n), inputs = (len(local.V), len(local.W)), group.inputs
    axes, outputs = np.eye(m)[:, inputs], _distinct_columns(local.W[:, local.widths > 1])
    yield _all_pairs(axes, outputs)
    for powers, output in group.derivatives:
        slopes, own = local.derivative(powers), powers > 0
        if not (others := slopes[output] * ~own).any() and not slopes[output, own].all():
            continue
        form, pivot = slopes[output], np.abs(others if others.any() else slopes[output]).argmax()
        for w in (slopes[:, [pivot]], np.eye(n)[:, [output]]):
            if form[own].all():
                yield _all_pairs(np.column_stack([form, axes]), w)
            if np.count_nonzero(others) > 1:
                yield _all_pairs(_product_directions(powers, others / others[pivot]), w)
        if powers.sum() == 1 and np.count_nonzero(others) > 1:
            # The squares of single inputs hide the rest of a square's own entry.
            row = local.derivative((np.arange(m) == pivot).astype(int))[output]
            third = np.abs(others * row * (np.arange(m) != pivot)).argmax()
            if others[third] * row[third] and third != pivot:
                whole = others + own * others[pivot] * others[third] / row[third]
                yield _all_pairs(np.column_stack([whole, axes]), slopes[:, [pivot]])
    if len(inputs) == 2:
        weights = local.C.T[:, None] * local.W[local.W.any(axis=1)]
        most = min(np.count_nonzero(local.widths > 1) + 1, local.C.shape[1])
        for directions in waring.decompose_binary_forms(local.V[inputs], weights, int(most)):
            yield _all_pairs(axes @ directions, outputs)


def _product_directions(powers: IntArray, form: Array) -> Array:
    """Return the directions of a Waring decomposition of a monomial times a linear form."""
    factors = np.column_stack([np.eye(len(powers))[:, powers > 0], form])
    return factors @ waring.decompose_monomial((*powers[powers > 0].tolist(), 1))[0]


def _all_pairs(V: Array, W: Array) -> tuple[Array, Array]:
    """Return V and W with columns repeated, so that each column of V meets each column of W."""
    return V.repeat(W.shape[1], axis=1), np.tile(W, V.shape[1])


def _distinct_columns(columns: Array) -> Array:
    return columns[:, list({label: i for i, label in enumerate(column_keys(columns))}.values())]
