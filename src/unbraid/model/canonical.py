"""One representative among the models that differ only in scale, sign and order."""

from functools import cmp_to_key
from typing import NamedTuple

import numpy as np

from unbraid.model.model import Model, from_parts, parts_of
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array

# Entries this close, relatively, count as equal, so that rounding errors never break a tie.
_TIE = 1e-6


class _Term(NamedTuple):
    v: Array
    w: Array
    branch: Branch
    span: Array


def canonical(model: Model) -> Model:
    """The same function, written so that

    - the largest entry in each column of V and of W is +1 (the first, if several tie);
    - branch constants are in the offset, and branch slopes in the linear term if there is one;
    - no branch is zero;
    - branches that lean more on the earlier inputs come first.
    """
    offset = np.array(model.offset)
    linear = None if model.linear is None else np.array(model.linear)
    terms: list[_Term] = []
    for index, (v, w, branch) in enumerate(zip(model.V.T, model.W.T, model.branches, strict=True)):
        if not (v.any() and w.any()):
            offset += w * branch(0.0)
            continue
        anchor = np.array(branch._anchor)
        constant, slope = float(branch._at(anchor)), 0.0
        if linear is not None:
            slope = float(branch._at(anchor, 1))
            linear += slope * np.outer(w, v)
        offset += w * constant
        offset -= slope * anchor * w
        if (branch := branch._less(constant, slope)).coefficients.any():
            alpha, beta = v[pivot(v)], w[pivot(w)]
            span = np.zeros(2) if model.spans is None else np.sort(model.spans[:, index] / alpha)
            terms.append(_Term(v / alpha + 0.0, w / beta + 0.0, branch._scaled(alpha, beta), span))
    terms.sort(key=cmp_to_key(_compare))

    def columns(vectors: list[Array], length: int) -> Array:
        return np.reshape(vectors, (len(terms), length)).T

    return from_parts(
        parts_of(model)._replace(
            V=columns([term.v for term in terms], len(model.V)),
            W=columns([term.w for term in terms], len(model.W)),
            branches=tuple(term.branch for term in terms),
            offset=offset,
            linear=linear,
            spans=None if model.spans is None else columns([term.span for term in terms], 2),
        )
    )


def pivot(column: Array) -> int:
    """The entry that is +1 in canonical form."""
    sizes = np.abs(column)
    return int(np.argmax(sizes >= (1 - _TIE) * sizes.max()))


def _compare(first: _Term, second: _Term) -> int:
    """Descending lexicographic order of |v|, v, |w| and w."""
    a, b = (np.concatenate([np.abs(v), v, np.abs(w), w]) for v, w, *_ in (first, second))
    differ = np.flatnonzero(np.abs(a - b) > _TIE * np.maximum(np.abs(a), np.abs(b)))
    return 0 if len(differ) == 0 else -1 if a[differ[0]] > b[differ[0]] else 1
