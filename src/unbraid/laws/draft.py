"""A model that is being simplified, with a record of which parameters are free or rounded.

The parameters are those of the model's one layer, in the order that `BranchLayer` describes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.scales import Mask
from unbraid.model.base import Decoupled
from unbraid.model.branch_layer import Places
from unbraid.model.canonical import pivots
from unbraid.model.equations import scaled_names, symbols_of
from unbraid.model.model import Model
from unbraid.model.parallel import replace_branch
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array
from unbraid.refine.parameters import ChainParameters, FixedParameters


@dataclass(frozen=True, eq=False)
class Draft:
    """A model, the parameters that `simplify` may change, and those of them that it has rounded."""

    model: Model
    adjustable: Mask
    rounded: Mask

    @classmethod
    def of(cls, model: Model) -> "Draft":
        """Return a draft that keeps the factors' zeros and scales, and the branches' fine shape."""
        parts = [np.ones(model.mixing_layer.n_affine, bool)]
        for v, w, g in zip(model.V.T, model.W.T, model.branches, strict=True):
            parts += [(f != 0) & (np.arange(len(f)) != pivots(f[:, None])) for f in (v, w)]
            parts.append(g.smooth_parameters(model.linear is None))
        adjustable = np.concatenate(parts)
        return cls(model, adjustable, np.zeros_like(adjustable))

    @cached_property
    def unknowns(self) -> ChainParameters:
        """Return the parameters as the refiner takes them, with the rounded ones fixed."""
        bounds, constraints = self.model.bounds, (FixedParameters(self.rounded),)
        middle = np.zeros(len(self.model.V)) if bounds is None else bounds.mean(axis=0)
        return ChainParameters(self.model.chain, middle, self.adjustable, constraints)

    @property
    def free(self) -> Mask:
        """Return which parameters a refit varies."""
        return self.unknowns.free

    @property
    def places(self) -> list[Places]:
        """Return where each branch's numbers are among the parameters."""
        return self.model.mixing_layer.places

    def with_parameters(self, values: Array) -> "Draft":
        """Return the draft with these values for all its parameters."""
        layer = self.model.mixing_layer.with_parameters(values, self.unknowns.middle)
        fields = {name: getattr(layer, name) for name in ("V", "W", "branches", "offset", "linear")}
        return replace(self, model=replace_fields(self.model, **fields))

    def moved(self, step: Array) -> "Draft":
        """Return the draft after this step in the free parameters."""
        return self.with_parameters(self.unknowns.values_after(step))

    def with_rounded(self, indices: list[int]) -> "Draft":
        """Return the draft in which these parameters count as rounded, and so are fixed."""
        return replace(self, rounded=self.rounded | np.isin(np.arange(len(self.rounded)), indices))

    def with_branch(self, i: int, branch: Branch, constant: float = 0.0) -> "Draft":
        """Return the draft with branch i replaced by this branch plus a constant.

        The new branch's own constant goes into the offset, and its slope into any linear term.
        """
        value, slope, rest = branch.split_at_anchor(self.model.linear is not None)
        model = self._replace_branch(i, rest, constant + (value - slope * branch.anchor), slope)
        return self._splice(model, self.places[i].own, rest.smooth_parameters(model.linear is None))

    def with_parallel_branch(self, i: int, branch: Branch) -> "Draft":
        """Return the draft with one more branch, last, which has the factors of branch i."""
        old, (v, w, _), end = self.model, self.places[i], len(self.rounded)
        spans = None if old.spans is None else np.c_[old.spans, old.spans[:, i]]
        V, W = np.c_[old.V, old.V[:, i]], np.c_[old.W, old.W[:, i]]
        model = replace_fields(old, V=V, W=W, branches=(*old.branches, branch), spans=spans)
        new = np.r_[self.adjustable[v.start : w.stop], branch.smooth_parameters(False)]
        return self._splice(model, slice(end, end), new)

    def without_branch(self, i: int, constant: float = 0.0, slope: float = 0.0) -> "Draft":
        """Return the draft with a line for branch i. The slope is lost without a linear term."""
        v, _, own = self.places[i]
        model = self._replace_branch(i, None, constant, slope)
        return self._splice(model, slice(v.start, own.stop), np.zeros(0, bool))

    def _replace_branch(self, i: int, g: Branch | None, constant: float, slope: float) -> Model:
        """Return the model with branch i replaced or removed, and this line added beside it."""
        old, new = self.model, replace_branch(self.model, i, g, constant)
        if old.linear is None:
            return new
        return replace_fields(new, linear=old.linear + np.outer(old.W[:, i] * slope, old.V[:, i]))

    def _splice(self, model: Model, old: slice, new: Mask) -> "Draft":
        """Return the draft of a model in which `new` adjustable parameters replace the `old`."""
        adjustable = np.r_[self.adjustable[: old.start], new, self.adjustable[old.stop :]]
        rounded = np.r_[self.rounded[: old.start], np.zeros_like(new), self.rounded[old.stop :]]
        return Draft(model, adjustable, rounded)

    def parameter_names(self, shown: Decoupled) -> dict[int, str]:
        """Return what a note calls each parameter, by its index, in the variables of `shown`."""
        model, variables = self.model, scaled_names(shown, symbols_of(shown))
        inputs, outputs = variables[: len(model.V)], variables[len(model.V) :]
        affine = [f"the constant in {y}" for y in outputs]
        if model.linear is not None:
            affine += [f"{u} in {y}" for y in outputs for u in inputs]
        names = dict(enumerate(affine))
        for x, g, branch, place in zip(
            *model.internal_names, model.branches, self.places, strict=True
        ):
            factors = [f"{u} in {x}" for u in inputs] + [f"{g} in {y}" for y in outputs]
            names.update(enumerate([*factors, *branch.parameter_names(x, g)], place.v.start))
        return names
