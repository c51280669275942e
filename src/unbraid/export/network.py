"""Prints a program as a PyTorch module that can be trained further."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from unbraid.errors import missing_extra
from unbraid.export.lower import lower
from unbraid.model.base import Decoupled, StaticModel
from unbraid.model.curve import Curve
from unbraid.model.expression import Sum, fitted_numbers, with_fitted_numbers
from unbraid.model.expression_algebra import with_joined_roots
from unbraid.model.forms import FORMS
from unbraid.model.layered import LayeredModel
from unbraid.model.parts import Branch
from unbraid.model.pickled_networks import model_of_former_network
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    PolynomialGroup,
    PolynomialStep,
    Step,
    TransformStep,
)
from unbraid.model.tracing import emitter, trace_sum
from unbraid.numerics.linalg import Array

try:
    import torch
except ImportError as error:
    raise missing_extra("PyTorch", "torch") from error

# A module that an earlier release pickled holds its parts under these names.
_Branch = _Named = _Block = torch.nn.Module


def _parameter(values: Array) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.array(values), dtype=torch.float64))


def _numbers_of(curve: Curve) -> Array:
    """Return a curve's powers in one vector, followed by a, b and c of any elementary term."""
    term = [] if curve.term is None else [curve.term.a, curve.term.b, curve.term.c]
    return np.r_[curve.powers.ravel(), term]


class _CurveModule(torch.nn.Module):
    """A branch whose coefficients are trained, while its centre or its knots stay fixed."""

    def __init__(self, branch: Branch) -> None:
        super().__init__()
        self.coefficients, self.curve = _parameter(branch.coefficients), branch.to_curve()
        # The curve's numbers are a sparse linear map of the coefficients.
        units = np.eye(len(branch.coefficients))
        A = np.transpose([_numbers_of(branch.with_coefficients(e, 0).to_curve()) for e in units])
        self.count, (rows, columns) = len(A), np.nonzero(A)
        for name, array in {"rows": rows, "columns": columns, "weights": A[rows, columns]}.items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        origin, width, table, term = self.curve
        products = self.weights * self.coefficients[self.columns]
        numbers = products.new_zeros(self.count).index_add(0, self.rows, products)
        t, powers = (x - origin) / width, numbers[: table.size].reshape(table.shape)
        if len(table) > 1:
            piece = (t.detach() + 1).nan_to_num().clamp(0, len(table) - 1).long()
            t, powers = t + 1 - piece, powers[piece]
        else:
            powers = powers[0]
        total = torch.zeros_like(t)
        for k in reversed(range(table.shape[1])):
            total = total * t + powers[..., k]
        if term is None:
            return total
        term = term._replace(a=numbers[-3], b=numbers[-2], c=numbers[-1])
        return term.value(torch, term.argument(x)) + total


class _PolynomialModule(torch.nn.Module):
    """A group of polynomials whose coefficients are trained."""

    def __init__(self, group: PolynomialGroup) -> None:
        super().__init__()
        self.coefficients, self.columns = _parameter(group.coefficients), group.columns.tolist()
        self.register_buffer("exponents", torch.tensor(np.array(group.exponents)), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        monomials = (x[..., self.columns][..., None, :] ** self.exponents).prod(dim=-1)
        return monomials @ self.coefficients.T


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
            self.register_parameter(name, _parameter(tables.pop(name)) if name in tables else None)
        for name, array in tables.items():
            self.register_buffer(name, torch.tensor(np.array(array)), persistent=False)
        self.branches, self.blocks = torch.nn.ModuleList(), torch.nn.ModuleList()
        for step in self.program.steps:
            if isinstance(step, CurveStep):
                self.branches.extend(map(_CurveModule, step.branches))
            elif isinstance(step, PolynomialStep):
                self.blocks.extend(map(_PolynomialModule, step.groups))
            elif isinstance(step, TransformStep):
                mask = torch.tensor(np.isin(np.arange(step.size), step.columns))
                self.register_buffer(step.name, mask, persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "program" not in state:
            former, model = dict(self.named_parameters()), model_of_former_network(self)
            self.__dict__.clear()
            Network.__init__(self, model)
            self.to(former["V"]).train(state["training"])
            for name, parameter in self.named_parameters():
                parameter.requires_grad_(former[name].requires_grad)

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        vectors = {"u": u.to(self.V.dtype)}
        for step in self.program.steps:
            vectors[step.name] = self._evaluate(step, vectors)
        return vectors[self.program.result]

    def _evaluate(self, step: Step, vectors: dict[str, torch.Tensor]) -> torch.Tensor:
        x = vectors[step.sources[0]]
        if isinstance(step, AffineStep):
            total = 0 if step.offset is None else getattr(self, step.offset.name)
            for source, table, is_transposed in step.terms:
                matrix = getattr(self, table.name)
                total = total + vectors[source] @ (matrix.T if is_transposed else matrix)
            return total
        if isinstance(step, TransformStep):
            mask = getattr(self, step.name)
            # This choice keeps the gradients finite in the columns that are not transformed.
            z, form = x.where(mask, 1.0), FORMS[step.form]
            if form.needs_positive_argument:
                z = z.where(z > 0, torch.nan)
            return form.value(torch, z, None).where(mask, x)
        values = [branch(x[..., i])[..., None] for i, branch in enumerate(self.branches)]
        values += [block(x) for block in self.blocks]
        return torch.cat(values, dim=-1) if values else x

    def to_model(self) -> Any:
        """Return a model of the kind that the module was made from, with its present parameters."""
        arrays = {name: p.detach().cpu().double().numpy() for name, p in self.named_parameters()}
        return cast(Decoupled, self.program.function).with_parameters(arrays)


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
