"""Multiplies a model out into a coupled polynomial."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.model.branch import PolynomialBranch
from unbraid.model.parts import Parts
from unbraid.numerics.linalg import Array, IntArray, row_chunks

# Exponents and coefficients together. Sorting this many takes about 2 GB.
MAX_EXPANDED_NUMBERS = 50_000_000


def expand(model: Parts) -> Polynomial:
    """Return a model with polynomial branches as a coupled polynomial."""
    m, n, functions = len(model.inputs), len(model.outputs), _polynomials(model)
    # Branches that use the same inputs share their monomials, and sparse ones have few.
    groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for index, v in enumerate(model.V.T):
        groups[tuple(np.flatnonzero(v))].append(index)
    degrees = {used: max(functions[i].degree for i in group) for used, group in groups.items()}
    terms = sum(monomials.count(len(used), degree) for used, degree in degrees.items())
    if terms * (m + n) > MAX_EXPANDED_NUMBERS:
        raise InputError(f"the expansion would have {terms:,} terms, which is too many to hold")

    exponents = [monomials.up_to(m, 1)]
    linear = np.zeros((n, m)) if model.linear is None else model.linear
    coefficients = [np.column_stack([model.offset, linear])]
    for used, group in groups.items():
        local = monomials.up_to(len(used), degrees[used])
        branches = [functions[index] for index in group]
        V, W = model.V[list(used)][:, group], model.W[:, group]
        coefficients.append(_branch_coefficients(V, W, branches, local))
        exponents.append(np.zeros((len(local), m), dtype=np.int64))
        exponents[-1][:, list(used)] = local
    return Polynomial(
        np.vstack(exponents), np.hstack(coefficients), inputs=model.inputs, outputs=model.outputs
    )


def expand_block(g: Polynomial, V: Array, shift: Array, W: Array) -> tuple[IntArray, Array]:
    """Return the exponents and the coefficients of W g(V^T u + shift), by Horner's rule."""
    used, m = np.flatnonzero(V.any(axis=1)), len(V)
    if not shift.any() and (np.count_nonzero(V, axis=0) == 1).all():
        scales = np.prod(V.sum(axis=0) ** g.exponents, axis=1)
        return g.exponents @ (V.T != 0), W @ g.coefficients * scales
    if (terms := monomials.count(len(used), g.degree)) * (m + len(W)) > MAX_EXPANDED_NUMBERS:
        raise InputError(f"the expansion would have {terms:,} terms, which is too many to hold")
    local = monomials.up_to(len(used), g.degree)
    lower, factors = monomials.derivatives(len(used), g.degree)

    def horner_in(rows: IntArray, variable: int) -> Array:
        total = np.zeros((len(g.outputs), terms))
        if variable == V.shape[1] or not len(rows):
            total[:, 0] = g.coefficients[:, rows].sum(axis=1)
            return total
        powers = g.exponents[rows, variable]
        for k in range(powers.max(), -1, -1):
            weights = V[used, variable, None] * (factors > 0)
            raised = np.einsum("jat,at->jt", total[:, lower], weights) if total.any() else 0
            total = total * shift[variable] + raised + horner_in(rows[powers == k], variable + 1)
        return total

    exponents = np.zeros((terms, m), dtype=np.int64)
    exponents[:, used] = local
    return exponents, W @ horner_in(np.arange(len(g.exponents)), 0)


def coefficients_at(model: Parts, exponents: IntArray) -> Array:
    """Return the expansion's coefficients (n, terms) for these monomials, none of them constant."""
    coefficients = _branch_coefficients(model.V, model.W, _polynomials(model), exponents)
    if model.linear is not None:
        coefficients += model.linear @ exponents.T * (exponents.sum(axis=1) == 1)
    return coefficients


def _polynomials(model: Parts) -> list[PolynomialBranch]:
    branches = [branch for branch in model.branches if isinstance(branch, PolynomialBranch)]
    if len(branches) < len(model.branches):
        raise InputError(
            "a model with spline or named branches is no polynomial; decouple with "
            'basis="polynomial" for one that expands'
        )
    return branches


def _branch_coefficients(
    V: Array, W: Array, branches: Sequence[PolynomialBranch], exponents: IntArray
) -> Array:
    degrees = exponents.sum(axis=1)
    C = np.zeros((len(branches), degrees.max(initial=0) + 1))
    for row, branch in zip(C, branches, strict=True):
        plain = branch.to_numpy().coef[: len(row)]
        row[: len(plain)] = plain
    coefficients = np.empty((len(W), len(exponents)))
    for rows in row_chunks(len(exponents), len(branches)):
        E = exponents[rows]
        products = monomials.Monomials(E)(V.T) * monomials.multinomials(E)
        coefficients[:, rows] = W @ (C[:, degrees[rows]] * products)
    return coefficients
