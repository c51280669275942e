"""The parameters of a chain as one vector, and the constraints on how a fit may change them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from unbraid.functions.scales import Mask
from unbraid.model.layers import Chain, Layer, ParameterDerivatives, jacobian_product
from unbraid.numerics.linalg import Array
from unbraid.numerics.optimiser import NormalEquations


class Constraint(Protocol):
    """A condition on a chain's parameters, which holds at the start and which each step keeps."""

    @property
    def fixed(self) -> Mask | bool:
        """Return which parameters keep their values, or False if none has to."""

    def restrict(self, equations: NormalEquations, unknowns: "ChainParameters") -> NormalEquations:
        """Return equations in the free parameters whose `solve` gives only allowed steps."""


class FixedParameters(NamedTuple):
    """The constraint that the masked parameters keep their values."""

    fixed: Mask

    def restrict(self, equations: NormalEquations, unknowns: "ChainParameters") -> NormalEquations:
        return equations


@dataclass(frozen=True, eq=False)
class ChainParameters:
    """A chain whose parameters are those of its layers in turn. A fit varies the `free` ones."""

    chain: Chain
    middle: Array  # a point (m,) amid the data, on which the knots of splines stay as V changes
    adjustable: Mask  # the parameters that would be free without the constraints
    constraints: tuple[Constraint, ...] = ()

    @classmethod
    def of(cls, chain: Chain, middle: Array, *constraints: Constraint) -> Self:
        """Return the chain's parameters, with each layer's `free_parameters` adjustable."""
        adjustable = np.concatenate([layer.free_parameters() for layer in chain.layers])
        return cls(chain, middle, adjustable, constraints)

    @cached_property
    def values(self) -> Array:
        """Return the values of all the parameters, whether free or not."""
        return np.concatenate([layer.parameters for layer in self.chain.layers])

    @cached_property
    def free(self) -> Mask:
        """Return which parameters are adjustable and fixed by no constraint."""
        free = self.adjustable.copy()
        for constraint in self.constraints:
            free &= np.logical_not(constraint.fixed)
        return free

    def values_after(self, step: Array) -> Array:
        """Return the values of all the parameters after this step in the free ones."""
        values = self.values.copy()
        values[self.free] += step
        return values

    def moved(self, step: Array) -> Self:
        """Return the chain and its constraints after this step in the free parameters."""
        values = self.values_after(step)
        layers = (layer.with_parameters(values[own], at) for layer, own, at in self._layers())
        return replace(self, chain=Chain(tuple(layers)))

    def derivatives(self, X: Array) -> ParameterDerivatives:
        """Return the derivatives of the chain's values at X (N, m) by the free parameters.

        Those of the earlier layers are carried forward by the chain rule, and so are dense.
        """
        (previous, own, middle), *later = self._layers()
        found = previous.parameter_derivatives(X, self.free[own], middle)
        for layer, own, middle in later:
            X, previous = previous.values_at(X), layer
            earlier = found.in_full()
            found = layer.parameter_derivatives(X, self.free[own], middle)
            if earlier.size:
                carried = jacobian_product(layer.jacobians_at(X), earlier)
                found = found._replace(dense=np.concatenate([carried, found.dense], axis=2))
        return found

    def _layers(self) -> Iterator[tuple[Layer, slice, Array]]:
        """Yield each layer, the place of its parameters, and the middle point as it sees it."""
        *earlier, last = self.chain.layers
        start, middle = 0, self.middle
        for layer in earlier:
            end = start + len(layer.parameters)
            yield layer, slice(start, end), middle
            start, middle = end, layer.values_at(middle[None])[0]
        yield last, slice(start, None), middle
