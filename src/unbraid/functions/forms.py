"""The terms of a sum of multilinear forms, such as K1 u + K2 (u, u) + K3 (u, u, u)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.numerics.linalg import Array, IntArray


def tensor_terms(tensors: Mapping[str, Any]) -> tuple[IntArray, Array]:
    """Return exponents (terms, m) and coefficients (n, terms) for named arrays (n, m, ..., m)."""
    arrays = {
        name: checks.real_array(K.toarray() if hasattr(K, "toarray") else K, name, copy=False)
        for name, K in tensors.items()
    }
    first = next((name for name, K in arrays.items() if K.ndim > 1), None)
    if first is None:
        raise InputError("there must be at least one tensor of shape (n, m), (n, m, m), ...")
    n, m = arrays[first].shape[:2]
    for name, K in arrays.items():
        if not K.size or K.shape != (n, *[m] * (K.ndim - 1)):
            wanted = f"{first} has {n} outputs and {m} inputs, so it" if name != first else "it"
            form = ", ".join(
                ["n", *"m" * (K.ndim - 1)] if name == first else map(str, (n, *[m] * (K.ndim - 1)))
            )
            raise InputError(
                f"{name} has shape {K.shape}, but {wanted} must have shape ({form}): the outputs "
                "along its first axis, and the inputs along each of the others"
            )
    exponents, coefficients = zip(*(_form_terms(K, m) for K in arrays.values()), strict=True)
    return np.vstack(exponents), np.hstack(coefficients)


def _form_terms(K: Array, m: int) -> tuple[IntArray, Array]:
    """Return one form's terms, adding the entries whose input indices differ only in order."""
    if K.ndim == 1:
        return np.zeros((1, m), dtype=np.int64), K[:, None]
    flat = K.reshape(len(K), -1)
    used = np.flatnonzero(flat.any(axis=0))
    factors = np.sort(np.unravel_index(used, K.shape[1:]), axis=0)
    keys, term = np.unique(np.ravel_multi_index(tuple(factors), K.shape[1:]), return_inverse=True)
    limits.require_polynomial_size(len(keys), m, len(K))
    E = np.zeros((len(keys), m), dtype=np.int64)
    for variables in np.unravel_index(keys, K.shape[1:]):
        E[np.arange(len(keys)), variables] += 1
    return E, np.array([np.bincount(term, row[used], len(keys)) for row in flat])
