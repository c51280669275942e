"""One representative among the models that differ only in scale, sign and order."""

from functools import cmp_to_key

import numpy as np

from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model, from_parts, parts_of
from unbraid.numerics.linalg import Array

# Entries this close, relatively, count as equal, so that rounding errors never break a tie.
_TIE = 1e-6

_Term = tuple[Array, Array, PolynomialBranch]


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
    for v, w, branch in zip(model.V.T, model.W.T, model.branches, strict=True):
        if not (v.any() and w.any()):
            offset += w * branch(0.0)
            continue
        c = np.array(branch.coefficients)
        offset += w * c[0]
        c[0] = 0
        if linear is not None and branch.degree > 0:
            linear += c[1] * np.outer(w, v)
            offset -= c[1] * branch.centre * w
            c[1] = 0
        if c.any():
            alpha, beta = _pivot(v), _pivot(w)
            c *= beta * alpha ** np.arange(len(c))
            scaled = PolynomialBranch(c + 0.0, centre=branch.centre / alpha + 0.0)
            terms.append((v / alpha + 0.0, w / beta + 0.0, scaled))
    terms.sort(key=cmp_to_key(_compare))
    return from_parts(
        parts_of(model)._replace(
            V=np.reshape([v for v, _, _ in terms], (len(terms), len(model.V))).T,
            W=np.reshape([w for _, w, _ in terms], (len(terms), len(model.W))).T,
            branches=tuple(branch for _, _, branch in terms),
            offset=offset,
            linear=linear,
        )
    )


def _pivot(column: Array) -> float:
    sizes = np.abs(column)
    return float(column[np.argmax(sizes >= (1 - _TIE) * sizes.max())])


def _compare(first: _Term, second: _Term) -> int:
    """Descending lexicographic order of |v|, v, |w| and w."""
    a, b = (np.concatenate([np.abs(v), v, np.abs(w), w]) for v, w, _ in (first, second))
    differ = np.flatnonzero(np.abs(a - b) > _TIE * np.maximum(np.abs(a), np.abs(b)))
    return 0 if len(differ) == 0 else -1 if a[differ[0]] > b[differ[0]] else 1
