"""Prints a program as a PyTorch module that can be trained further."""

from collections.abc import Iterable
from itertools import chain
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from unbraid.errors import missing_extra
from unbraid.export.lower import ModelProgram, lower
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.expression import Sum, fitted_numbers, with_fitted_numbers
from unbraid.model.expression_algebra import with_joined_roots
from unbraid.model.layered import LayeredModel
from unbraid.model.parts import Branch
from unbraid.model.pickled_networks import model_of_former_network
from unbraid.model.steps import (
    PolynomialGroup,
    PolynomialStep,
)
from unbraid.model.tracing import emitter, trace_sum
from unbraid.numerics.linalg import Array

try:
    import torch

    from unbraid.export.curve_bank import CurveBank
except ImportError as error:
    raise missing_extra("PyTorch", "torch") from error

# A module that an earlier release pickled holds its parts under these names.
_Branch = _Named = _Block = _CurveModule = torch.nn.Module
# One release saved the coefficients of all branches under this name.
_JOINED_KEY = "curves.coefficients"


def _parameter(values: Array) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.array(values), dtype=torch.float64))


class _PolynomialModule(torch.nn.Module):
    """A group of polynomials whose coefficients are trained."""

    def __init__(self, group: PolynomialGroup) -> None:
        super().__init__()
        self.coefficients, self.columns = _parameter(group.coefficients), group.columns.tolist()
        self.register_buffer("exponents", torch.tensor(np.array(group.exponents)), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        monomials = (x[..., self.columns][..., None, :] ** self.exponents).prod(dim=-1)
        return monomials @ self.coefficients.T


class BranchModule(torch.nn.Module):
    """One branch's trained `coefficients`. Calling it evaluates that branch alone."""

    def __init__(self, branch: Branch) -> None:
        super().__init__()
        self.coefficients, self.shape = _parameter(branch.coefficients), branch

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        curve = CurveBank([self.shape]).to(self.coefficients)
        return curve(x[..., None], self.coefficients)[..., 0]


class Network(torch.nn.Module):
    """A map from (..., m) to (..., n), which trains V, W, `offset`, `linear` and the coefficients.

    A point outside the domain of a log scale gives NaN, since a check would rule out `torch.vmap`.
    """

    def __init__(self, model: Decoupled) -> None:
        super().__init__()
        self.program = lower(model)
        self.inputs, self.outputs = model.inputs, model.outputs
        self.scales, self.categories = model.scales, model.categories
        tables = dict(self.program.tables)
        for name in ("V", "W", "offset", "linear"):
            self.register_parameter(name, _parameter(tables[name]) if name in tables else None)
        (log_inputs, log_outputs), shifts = model.log_masks, tables.get("shifts")
        fixed = {"shifts": shifts, "log_inputs": log_inputs, "log_outputs": log_outputs}
        for name, array in fixed.items():
            is_used = array is not None and array.any()
            self.register_buffer(name, torch.tensor(np.array(array)) if is_used else None, False)
        branches = model.univariate_branches
        self.branches = torch.nn.ModuleList(map(BranchModule, branches))
        self.curves = CurveBank(branches) if branches else None
        groups = (step.groups for step in self.program.steps if isinstance(step, PolynomialStep))
        self.blocks = torch.nn.ModuleList(map(_PolynomialModule, chain(*groups)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled module, and rebuild one whose parts an earlier release laid out."""
        super().__setstate__(state)
        if "branches" in self._modules and "curves" in (vars(self) | self._modules):
            return
        former, training = dict(self.named_parameters()), self.training
        is_trained = {name: parameter.requires_grad for name, parameter in former.items()}
        if "program" in state:
            model = _with_numbers(self.program, self._split_by_branch(former, ""))
        else:
            parts = vars(self) | self._parameters | self._buffers | self._modules
            model = model_of_former_network(SimpleNamespace(**parts))
        self.__dict__.clear()
        Network.__init__(self, model)
        self.to(former["V"]).train(training)
        for name, parameter in self.named_parameters():
            parameter.requires_grad_(is_trained[name if name in is_trained else _JOINED_KEY])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(self._split_by_branch(state, prefix), prefix, *rest)

    def _split_by_branch(self, tensors: dict[str, Any], prefix: str) -> dict[str, Any]:
        """Replace, in place, any coefficients that were saved end to end by each branch's own."""
        if prefix + _JOINED_KEY in tensors and self.curves is not None:
            parts = tensors.pop(prefix + _JOINED_KEY).split(self.curves.sizes)
            tensors |= {f"{prefix}branches.{i}.coefficients": c for i, c in enumerate(parts)}
        return tensors

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        V, linear, fixed = self.V, self.linear, self._buffers
        log_inputs, log_outputs = fixed["log_inputs"], fixed["log_outputs"]
        u = u if u.dtype == V.dtype else u.to(V.dtype)
        if log_inputs is not None:
            # The ones keep the gradients finite in the columns that are not transformed.
            z = u.where(log_inputs, 1.0)
            u = z.where(z > 0, torch.nan).log().where(log_inputs, u)
        g = u @ V
        if (curves := self.curves) is not None:
            g = curves.forward(g, torch.cat(_coefficients_of(self.branches)))
        elif len(self.blocks):
            x = g if self.shifts is None else g + self.shifts
            g = torch.cat([block(x) for block in self.blocks], dim=-1)
        f = torch.nn.functional.linear(g, self.W, self.offset)
        f = f if linear is None else f + u @ linear.T
        return f if log_outputs is None else f.where(log_outputs, 1.0).exp().where(log_outputs, f)

    def to_model(self) -> Any:
        """Return a model of the kind that the module was made from, with its present parameters."""
        return _with_numbers(self.program, dict(self.named_parameters()))


def _coefficients_of(branches: Iterable[Any]) -> list[torch.Tensor]:
    """Return each branch's coefficients. The usual lookup would double the time for one row."""
    try:
        return [branch._parameters["coefficients"] for branch in branches]
    except KeyError:
        # A parametrisation or a pruning mask has taken a parameter's place.
        return [branch.coefficients for branch in branches]


def _with_numbers(program: ModelProgram, tensors: dict[str, torch.Tensor]) -> Decoupled:
    """Return the program's model with the numbers of these tensors."""
    arrays = {name: tensor.detach().cpu().double().numpy() for name, tensor in tensors.items()}
    return cast(Decoupled, program.function).with_parameters(arrays)


class LayeredNetwork(torch.nn.Module):
    """A map from (..., m) to (..., n), which trains a `Network` for each of its `layers`."""

    def __init__(self, model: LayeredModel) -> None:
        super().__init__()
        self.inputs, self.outputs, self.categories = model.inputs, model.outputs, model.categories
        self.layers = torch.nn.Sequential(*map(Network, model.layers))

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        return self.layers(u)

    def to_model(self) -> LayeredModel:
        """Return a `LayeredModel` with the module's present parameters."""
        return LayeredModel(cast(Network, layer).to_model() for layer in self.layers)


class FormulaNetwork(torch.nn.Module):
    """A map from (..., m) to (..., n), which trains a formula's fitted `numbers`."""

    def __init__(self, model: LayeredModel, sums: Iterable[Sum]) -> None:
        super().__init__()
        self.inputs, self.outputs, self.categories = model.inputs, model.outputs, model.categories
        self.sums = tuple(map(with_joined_roots, sums))
        self.numbers = _parameter(np.array([x for s in self.sums for x in fitted_numbers(s)]))

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        u = u.to(self.numbers.dtype)
        emit = emitter(torch, lambda x: x if torch.is_tensor(x) else u.new_full((), x))
        values = [trace_sum(terms, u.unbind(-1), emit) for terms in self._sums_with(self.numbers)]
        return torch.stack([value.expand(u.shape[:-1]) for value in values], dim=-1)

    def to_model(self) -> LayeredModel:
        """Return a `LayeredModel` with the module's present numbers."""
        return LayeredModel.from_expressions(
            self._sums_with(self.numbers.tolist()),
            inputs=self.inputs,
            outputs=self.outputs,
            categories=self.categories,
        )

    def _sums_with(self, numbers: Iterable[Any]) -> list[Sum]:
        remaining = iter(numbers)
        return [with_fitted_numbers(terms, remaining) for terms in self.sums]


def network_of(model: StaticModel) -> torch.nn.Module:
    """Return the module for a static model of any kind."""
    if not isinstance(model, LayeredModel):
        return Network(cast(Decoupled, model))
    if model.expressions is None:
        return LayeredNetwork(model)
    return FormulaNetwork(model, model.expressions)
