"""A model as one vector of numbers, of which some are fixed.

The vector holds the offset, any linear term, and then for each branch its column of V, its column
of W and its own numbers. The derivative of the model by any one number is a feature of the point
times a vector of outputs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from unbraid.functions.frozen import revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.canonical import pivots
from unbraid.model.forms import FORMS, NUMPY
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array

# A polynomial or a spline changes only by a polynomial of this degree, so it keeps its fine shape.
SMOOTH = 7
# The forms in which a stands for b too.
HOMOGENEOUS = ("log", "abs", "power", "abs_power", "signed_power")
# A named branch's own numbers, in order.
A, B, C, D, EXPONENT = range(5)


class Places(NamedTuple):
    v: slice
    w: slice
    own: slice


@dataclass(frozen=True, eq=False)
class Draft:
    model: Model
    free: np.ndarray
    rounded: np.ndarray  # which of the other numbers were fixed by rounding

    @classmethod
    def of(cls, model: Model) -> "Draft":
        """With all numbers free but the factors' zeros, and those that only set a scale."""
        parts = [np.ones(_affine_size(model), bool)]
        for v, w, g in zip(model.V.T, model.W.T, model.branches, strict=True):
            parts += [(f != 0) & (np.arange(len(f)) != pivots(f[:, None])) for f in (v, w)]
            parts.append(_own_free(g, model))
        free = np.concatenate(parts)
        return cls(model, free, np.zeros_like(free))

    @cached_property
    def places(self) -> list[Places]:
        (m, n), at, found = (len(self.model.V), len(self.model.W)), _affine_size(self.model), []
        for g in self.model.branches:
            ends = np.cumsum([at, m, n, len(_own(g))]).tolist()
            found.append(Places(*map(slice, ends, ends[1:])))
            at = ends[-1]
        return found

    @cached_property
    def numbers(self) -> Array:
        model = self.model
        parts = [model.offset, np.ravel([] if model.linear is None else model.linear)]
        for v, w, g in zip(model.V.T, model.W.T, model.branches, strict=True):
            parts += [v, w, _own(g)]
        return np.concatenate(parts)

    @cached_property
    def _middle(self) -> Array:
        """Return the point about which a spline turns, so that its knots stay on the data."""
        bounds = self.model.bounds
        return np.zeros(len(self.model.V)) if bounds is None else bounds.mean(axis=0)

    def at(self, numbers: Array) -> "Draft":
        model, n = self.model, len(self.model.W)
        V, W = np.empty_like(model.V), np.empty_like(model.W)
        for i, (v, w, _) in enumerate(self.places):
            V[:, i], W[:, i] = numbers[v], numbers[w]
        triples = zip(model.branches, self.places, self._middle @ (V - model.V), strict=True)
        branches = tuple(_with_own(g, numbers[at.own].copy(), shift) for g, at, shift in triples)
        linear = None if model.linear is None else numbers[n : _affine_size(model)].reshape(n, -1)
        changed = revised(model, V=V, W=W, branches=branches, offset=numbers[:n], linear=linear)
        return replace(self, model=changed)

    def moved(self, step: Array) -> "Draft":
        """After a step in the free numbers."""
        numbers = self.numbers.copy()
        numbers[self.free] += step
        return self.at(numbers)

    def fixing(self, places: list[int]) -> "Draft":
        chosen = np.isin(np.arange(len(self.free)), places)
        return replace(self, free=self.free & ~chosen, rounded=self.rounded | chosen)

    def having(self, i: int, branch: Branch | None, constant: float, slope: float) -> "Draft":
        """With branch i replaced or gone, and this line in x added beside it."""
        model, (v, _, own) = self.model, self.places[i]
        offset, linear = model.offset + model.W[:, i] * constant, model.linear
        if linear is not None:
            linear = linear + np.outer(model.W[:, i] * slope, model.V[:, i])
        kept = [k for k in range(model.rank) if k != i or branch]
        branches = tuple(branch if k == i else model.branches[k] for k in kept)
        spans = None if model.spans is None else model.spans[:, kept]
        factors = {"V": model.V[:, kept], "W": model.W[:, kept], "spans": spans}
        other = revised(model, branches=branches, offset=offset, linear=linear, **factors)
        start, new = (own.start, _own_free(branch, model)) if branch else (v.start, self.free[:0])
        free = np.r_[self.free[:start], new, self.free[own.stop :]]
        rounded = np.r_[self.rounded[:start], np.zeros_like(new), self.rounded[own.stop :]]
        return Draft(other, free, rounded)

    def derivatives(self, U: Array) -> tuple[Array, Array]:
        """Features (N, P) and vectors (P, n), whose products are those by the free numbers."""
        model, (n, size) = self.model, (len(self.model.W), _affine_size(self.model))
        ones, chosen = np.ones((len(U), 1)), np.flatnonzero(self.free[:size])
        rows, columns = np.divmod(chosen - n, max(U.shape[1], 1))
        features = [np.c_[ones, U][:, np.where(chosen < n, 0, columns + 1)]]
        vectors = [np.eye(n)[np.where(chosen < n, chosen, rows)]]
        for g, x, mixing, place in zip(
            model.branches, (U @ model.V).T, model.W.T, self.places, strict=True
        ):
            v, w, own = (self.free[part] for part in place)
            levers = U[:, v] - self._middle[v] if isinstance(g, SplineBranch) else U[:, v]
            features += [g.evaluate(x, 1)[:, None] * levers, _by_own(g, x)[:, own]]
            features.insert(-1, g.evaluate(x)[:, None] * ones.repeat(w.sum(), axis=1))
            vectors += [
                np.tile(mixing, (v.sum(), 1)),
                np.eye(n)[w],
                np.tile(mixing, (own.sum(), 1)),
            ]
        return np.nan_to_num(np.hstack(features), posinf=0, neginf=0), np.vstack(vectors)


def _affine_size(model: Model) -> int:
    return len(model.W) + (0 if model.linear is None else model.linear.size)


def _own(g: Branch) -> Array:
    """Return the branch's own numbers. A spline's are smooth changes to it, and so are zero."""
    if isinstance(g, NamedBranch):
        return np.r_[g.coefficients, g.exponent or 0]
    return g.coefficients if isinstance(g, PolynomialBranch) else np.zeros(SMOOTH)


def _own_free(g: Branch, model: Model) -> np.ndarray:
    """The offset stands for a branch's constant, and a linear term for its slope."""
    sloping, k = model.linear is None, np.arange(len(_own(g)))
    if isinstance(g, NamedBranch):
        shaped = g.form not in HOMOGENEOUS, g.form != "exp"
        return np.array([True, *shaped, sloping, g.exponent is not None])
    if isinstance(g, SplineBranch):
        return (k + 1 < len(g.coefficients)) & ((k > 0) | sloping)
    return (k > 1 - sloping) & (k <= SMOOTH)


def _smooth_changes(g: SplineBranch) -> Array:
    return legendre.legvander(np.linspace(-1, 1, len(g.coefficients)), SMOOTH)[:, 1:]


def _with_own(g: Branch, own: Array, shift: float) -> Branch:
    """Return the branch with these numbers. The knots of a spline move by `shift`."""
    if isinstance(g, NamedBranch):
        exponent = None if g.exponent is None else float(own[EXPONENT])
        return revised(g, coefficients=own[:EXPONENT], exponent=exponent)
    if isinstance(g, PolynomialBranch):
        return g.with_coefficients(own, 0.0)
    assert isinstance(g, SplineBranch)
    return g.with_coefficients(g.coefficients + _smooth_changes(g) @ own, shift)


def _by_own(g: Branch, x: Array) -> Array:
    """(N, K): the branch's derivatives by its own numbers."""
    if isinstance(g, PolynomialBranch):
        return g.design_matrix(x)[0]
    if isinstance(g, SplineBranch):
        return np.transpose(
            [g.with_coefficients(change, 0.0).evaluate(x) for change in _smooth_changes(g).T]
        )
    assert isinstance(g, NamedBranch)
    (a, b, c, _), form = g.coefficients, FORMS[g.form]
    z = b * x + c
    h, slope = form.value(NUMPY, z, g.exponent), a * form.slope(NUMPY, z, g.exponent)
    return np.c_[h, slope * x, slope, x, a * h * np.log(np.abs(z))]
