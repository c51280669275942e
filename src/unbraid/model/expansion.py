"""Multiplies a model out into a coupled polynomial."""

from collections import defaultdict

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.model.parts import Parts
from unbraid.numerics.linalg import chunks

# Exponents and coefficients together. Sorting this many takes about 2 GB.
MAX_EXPANDED_NUMBERS = 50_000_000


def expand(model: Parts) -> Polynomial:
    m, n = len(model.inputs), len(model.outputs)
    # Branches that use the same inputs share their monomials, and sparse ones have few.
    groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for index, v in enumerate(model.V.T):
        groups[tuple(np.flatnonzero(v))].append(index)
    degrees = {used: max(model.branches[i].degree for i in group) for used, group in groups.items()}
    terms = sum(monomials.count(len(used), degree) for used, degree in degrees.items())
    if terms * (m + n) > MAX_EXPANDED_NUMBERS:
        raise InputError(f"the expansion would have {terms:,} terms, which is too many to hold")

    exponents = [monomials.up_to(m, 1)]
    linear = np.zeros((n, m)) if model.linear is None else model.linear
    coefficients = [np.column_stack([model.offset, linear])]
    for used, group in groups.items():
        local = monomials.up_to(len(used), degrees[used])
        C = np.zeros((len(group), degrees[used] + 1))
        for row, index in zip(C, group, strict=True):
            plain = model.branches[index].to_numpy().coef
            row[: len(plain)] = plain
        V, W = model.V[list(used)][:, group], model.W[:, group]
        for rows in chunks(len(local), len(group)):
            E = local[rows]
            products = monomials.Monomials(E)(V.T) * monomials.multinomials(E)
            coefficients.append(W @ (C[:, E.sum(axis=1)] * products))
        exponents.append(np.zeros((len(local), m), dtype=np.int64))
        exponents[-1][:, list(used)] = local
    return Polynomial(
        np.vstack(exponents), np.hstack(coefficients), inputs=model.inputs, outputs=model.outputs
    )
