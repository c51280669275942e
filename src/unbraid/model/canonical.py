"""The canonical form, which stands for all models that differ only in scale, sign and order."""

from functools import cmp_to_key

import numpy as np

from unbraid.functions.checks import real_array
from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, IntArray

# Entries this close, relatively, count as equal, so that rounding errors never break a tie.
_TIE = 1e-6


def canonical_form(model: Model, leading: int | None = None) -> Model:
    """Return the same function as a model in which

    - the largest entry in each column of V and of W is +1 (the first, if several tie);
    - branch constants are in the offset, and branch slopes in the linear term if there is one;
    - no branch is zero;
    - branches that lean more on the earlier inputs come first.

    With `leading`, only that many first rows of V count for its largest entries.
    """
    constants, slopes, rests = np.zeros(model.rank), np.zeros(model.rank), {}
    columns = zip(model.V.T.tolist(), model.W.T.tolist(), model.branches, strict=True)
    for i, (v, w, branch) in enumerate(columns):
        if not (any(v) and any(w)):
            constants[i] = branch(0.0)
            continue
        constant, slopes[i], rest = branch.split_at_anchor(model.linear is not None)
        constants[i] = constant - slopes[i] * branch.anchor
        if np.count_nonzero(rest.coefficients):
            rests[i] = rest
    kept = list(rests)
    (V, alphas), (W, betas) = (
        _divide_by_pivots(model.V.take(kept, 1), leading),
        _divide_by_pivots(model.W.take(kept, 1)),
    )
    keys = np.concatenate([np.abs(V), V, np.abs(W), W]).T.tolist()
    order = sorted(range(len(kept)), key=cmp_to_key(lambda i, j: _compare(keys[i], keys[j])))
    spans = None if model.spans is None else np.sort(model.spans[:, kept] / alphas, axis=0)
    linear = None if model.linear is None else model.linear + model.W * slopes @ model.V.T
    return replace_fields(
        model,
        V=V.take(order, axis=1),
        W=W.take(order, axis=1),
        branches=tuple(rests[kept[i]].rescaled(float(alphas[i]), float(betas[i])) for i in order),
        offset=real_array(model.offset + model.W @ constants, "offset"),
        linear=None if linear is None else real_array(linear, "linear"),
        spans=None if spans is None else real_array(spans[:, order], "spans"),
    )


def pivots(columns: Array) -> IntArray:
    """Return, for each column, the row of the entry that is +1 in canonical form."""
    sizes = np.abs(columns)
    return (sizes >= (1 - _TIE) * sizes.max(axis=0)).argmax(axis=0)


def _divide_by_pivots(columns: Array, leading: int | None = None) -> tuple[Array, Array]:
    """Return each column divided by its pivot among the `leading` rows, and those entries."""
    if not columns.size:
        return columns, np.ones(0)
    scales = columns[pivots(columns[:leading]), np.arange(columns.shape[1])]
    scales = np.where(scales == 0, 1.0, scales)
    return columns / scales + 0.0, scales


def _compare(first: list[float], second: list[float]) -> int:
    """Return -1, 0 or 1, so as to sort lists in descending lexicographic order."""
    for a, b in zip(first, second, strict=True):
        if abs(a - b) > _TIE * max(abs(a), abs(b)):
            return -1 if a > b else 1
    return 0
