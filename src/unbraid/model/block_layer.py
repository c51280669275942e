"""A block, which is polynomials in a few mixtures of the inputs, and the layer that sums blocks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, replace_fields
from unbraid.functions.monomials import Monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.scales import Mask
from unbraid.functions.text import format_count
from unbraid.model.layers import MixingLayer, ParameterDerivatives, Part, all_but_largest
from unbraid.model.steps import PolynomialGroup, PolynomialStep, Step, StepList
from unbraid.numerics.linalg import Array


class Block(Frozen):
    """The term W g(V^T u - centre), with V (m, size), W (n, k) and k polynomials g.

    >>> block = unbraid.Block(np.eye(2), [[1]], unbraid.Polynomial.parse("x^2*y"))
    >>> block.size, block.degree
    (2, 3)
    """

    _fields = ("V", "W", "g", "centre")
    V: Array
    W: Array
    g: Polynomial
    centre: Array

    def __init__(
        self, V: ArrayLike, W: ArrayLike, g: Polynomial, *, centre: ArrayLike | None = None
    ) -> None:
        if not isinstance(g, Polynomial) or not g.inputs:
            raise InputError("g must be a Polynomial in at least one variable")
        size = len(g.inputs)
        self._set(
            V=checks.array_of_shape(V, "V", inputs=None, variables=size),
            W=checks.array_of_shape(W, "W", outputs=None, functions=len(g.outputs)),
            g=g,
            centre=np.zeros(size)
            if centre is None
            else checks.array_of_shape(centre, "centre", variables=size),
        )

    @property
    def size(self) -> int:
        """Return the number of the block's variables."""
        return self.V.shape[1]

    @property
    def degree(self) -> int:
        """Return the highest total degree of g."""
        return self.g.degree

    @property
    def n_parameters(self) -> int:
        """Return how many numbers must be stored, without constants or the freedom of a basis."""
        (m, size), (n, k) = self.V.shape, self.W.shape
        terms = int(np.count_nonzero(self.g.exponents.any(axis=1)))
        terms = self.degree if size == 1 else terms  # As for a branch.
        return size * max(m - size, 0) + k * max(n - k, 0) + k * terms

    def __repr__(self) -> str:
        sizes = format_count(self.size, "variable"), format_count(self.W.shape[1], "output")
        return f"<Block: {sizes[0]}, {sizes[1]}, degree {self.degree}>"


@dataclass(frozen=True, eq=False)
class BlockLayer(MixingLayer):
    """A mixing layer in which each part of g is a set of polynomials in a few variables.

    Its parameters are the rows of V, the offset, and then each block's W and coefficients by rows.
    """

    blocks: tuple[Block, ...]

    @property
    def n_parameters(self) -> int:
        return len(self.W) + sum(block.n_parameters for block in self.blocks)

    @property
    def shifts(self) -> Array:
        return -np.concatenate([[], *(block.centre for block in self.blocks)])

    @property
    def parts(self) -> list[Part]:
        parts, v, w = [], 0, 0
        for b in self.blocks:
            arguments, functions = slice(v, v + b.size), slice(w, w + b.W.shape[1])
            parts.append(Part(arguments, functions, partial(_values_in_rows, b)))
            v, w = arguments.stop, functions.stop
        return parts

    def values_at(self, X: Array) -> Array:
        terms = (b.g.values_at(X @ b.V - b.centre) @ b.W.T for b in self.blocks)
        return sum(terms, np.tile(self.offset, (len(X), 1)))

    def jacobians_at(self, X: Array) -> Array:
        terms = (b.W @ b.g.jacobians_at(X @ b.V - b.centre) @ b.V.T for b in self.blocks)
        return sum(terms, np.zeros((len(X), len(self.W), len(self.V))))

    @property
    def parameters(self) -> Array:
        own = (A.ravel() for b in self.blocks for A in (b.W, b.g.coefficients))
        return np.concatenate([self.V.ravel(), self.offset, *own])

    def free_parameters(self) -> Mask:
        masks = [all_but_largest(self.V).ravel(), np.ones(len(self.W), bool)]
        for b in self.blocks:
            is_varying = np.tile(b.g.exponents.any(axis=1), b.W.shape[1])
            masks += [all_but_largest(b.W).ravel(), is_varying]
        return np.concatenate(masks)

    def with_parameters(self, parameters: Array, middle: Array) -> Self:
        sizes = [A.size for b in self.blocks for A in (b.W, b.g.coefficients)]
        V, offset, *own, _ = np.split(parameters, np.cumsum([self.V.size, len(self.W), *sizes]))
        V, blocks = V.reshape(self.V.shape), []
        for b, part, W, C in zip(self.blocks, self.parts, own[::2], own[1::2], strict=True):
            g = replace_fields(b.g, coefficients=C.reshape(b.g.coefficients.shape))
            blocks.append(replace_fields(b, V=V[:, part.arguments], W=W.reshape(b.W.shape), g=g))
        W = np.hstack([self.W[:, :0], *(b.W for b in blocks)])
        return replace(self, V=V, W=W, offset=offset, blocks=tuple(blocks))

    def parameter_derivatives(self, X: Array, chosen: Mask, middle: Array) -> ParameterDerivatives:
        N, n = len(X), len(self.W)
        slopes, features = [np.zeros((N, n, 0))], [np.ones((N, n))]
        vectors: list[np.ndarray] = [np.eye(n)]
        for b in self.blocks:
            Z, k = X @ b.V - b.centre, b.W.shape[1]
            slopes.append(b.W @ b.g.jacobians_at(Z))
            terms = Monomials(b.g.exponents)(Z)
            features += [np.tile(b.g.values_at(Z), n), np.tile(terms, k)]
            vectors += [np.eye(n).repeat(k, axis=0), b.W.T.repeat(terms.shape[1], axis=0)]
        # An entry of V moves all of a block's functions, so its derivative is no single product.
        inputs, arguments = np.nonzero(chosen[: self.V.size].reshape(self.V.shape))
        dense = np.concatenate(slopes, axis=2)[:, :, arguments] * X[:, None, inputs]
        rest = chosen[self.V.size :]
        return ParameterDerivatives(dense, np.hstack(features)[:, rest], np.vstack(vectors)[rest])

    def _step_of_parts(self, steps: StepList, source: str) -> Step:
        groups = tuple(
            PolynomialGroup(np.r_[part.arguments], b.g.exponents, b.g.coefficients)
            for b, part in zip(self.blocks, self.parts, strict=True)
        )
        return PolynomialStep("g", self.W.shape[1], (source,), self.V.shape[1], groups)


def _values_in_rows(block: Block, X: Array) -> Array:
    """Return the values (k, N) of the block's polynomials, for V^T u given as X (size, N)."""
    return block.g.values_at(X.T - block.centre).T
