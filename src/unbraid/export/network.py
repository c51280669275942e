"""A model as a PyTorch module that can be trained further."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from unbraid.errors import missing_extra
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.scales import logged
from unbraid.model.base import Decoupled
from unbraid.model.blocks import Block, BlockModel
from unbraid.model.branch import PolynomialBranch
from unbraid.model.forms import FORMS
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.pieces import pieces_of
from unbraid.model.scaled import ScaledModel
from unbraid.model.spline import SplineBranch, piece_powers
from unbraid.numerics.linalg import Array

try:
    import torch
except ImportError as error:
    raise missing_extra("PyTorch", "torch") from error


def _parameter(values: Array) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.array(values), dtype=torch.float64))


class _Branch(torch.nn.Module):
    def __init__(self, branch: PolynomialBranch | SplineBranch) -> None:
        super().__init__()
        self.coefficients = _parameter(branch.coefficients)
        self.origin, self.width, _ = pieces_of(branch)
        self.high = branch.high if isinstance(branch, SplineBranch) else None
        # From four neighbouring coefficients to the powers on a piece and on its two tails.
        self.shapes = piece_powers(np.eye(4)).transpose(1, 0, 2).tolist()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        t, powers = (x - self.origin) / self.width, self.coefficients
        if self.high is not None:
            left, inner, right = x.new_tensor(self.shapes)
            windows = powers.unfold(0, 4, 1)
            table = torch.cat([windows[:1] @ left.T, windows @ inner.T, windows[-1:] @ right.T])
            piece = (t.detach() + 1).nan_to_num().clamp(0, len(table) - 1).long()
            t, powers = t + 1 - piece, table[piece]
        total = torch.zeros_like(t)
        for k in reversed(range(powers.shape[-1])):
            total = total * t + powers[..., k]
        return total

    def trained(self) -> PolynomialBranch | SplineBranch:
        if self.high is None:
            return PolynomialBranch(_array(self.coefficients), centre=self.origin)
        return SplineBranch(_array(self.coefficients), low=self.origin, high=self.high)


class _Named(torch.nn.Module):
    def __init__(self, branch: NamedBranch) -> None:
        super().__init__()
        self.coefficients = _parameter(branch.coefficients)
        self.form, self.exponent = branch.form, branch.exponent

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        a, b, c, d = self.coefficients
        h: torch.Tensor = FORMS[self.form].value(torch, b * x + c, self.exponent)
        return a * h + d * x

    def trained(self) -> NamedBranch:
        return NamedBranch(self.form, _array(self.coefficients), exponent=self.exponent)


class _Block(torch.nn.Module):
    def __init__(self, block: Block) -> None:
        super().__init__()
        self.coefficients = _parameter(block.g.coefficients)
        self.exponents, self.centre = block.g.exponents.tolist(), block.centre.tolist()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        powers = x.new_tensor(self.exponents).reshape(-1, len(self.centre))
        return ((x - x.new_tensor(self.centre))[..., None, :] ** powers).prod(
            dim=-1
        ) @ self.coefficients.T

    def trained(self, V: Array, W: Array) -> Block:
        g = Polynomial(
            np.reshape(self.exponents, (-1, len(self.centre))), _array(self.coefficients)
        )
        return Block(V, W, g, centre=self.centre)


class Network(torch.nn.Module):
    """(..., m) -> (..., n). Its parameters are V, W, `offset`, `linear` and the coefficients.

    A point outside the domain of a log scale gives NaN, since a check would rule out `torch.vmap`.
    """

    # For a module that was pickled without them.
    scales, categories = Decoupled.scales, Decoupled.categories

    def __init__(self, model: Decoupled) -> None:
        super().__init__()
        self.inputs, self.outputs = model.inputs, model.outputs
        self.scales, self.categories, model = model.scales, model.categories, model.unscaled
        self.V, self.W, self.offset = map(_parameter, (model.V, model.W, model.offset))
        self.linear = None if model.linear is None else _parameter(model.linear)
        self.branches = torch.nn.ModuleList(
            _Named(g) if isinstance(g, NamedBranch) else _Branch(g)
            for g in (model.branches if isinstance(model, Model) else ())
        )
        self.blocks = torch.nn.ModuleList(
            map(_Block, model.blocks if isinstance(model, BlockModel) else ())
        )

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        u = u.to(self.V.dtype)
        if not self.scales:
            return self._transformed(u)
        into, out = (
            torch.tensor(logged(names, self.scales), device=u.device)
            for names in (self.inputs, self.outputs)
        )
        # The inner choices keep the gradients finite on the side that is not taken.
        positive = u.where(into, 1.0)
        y = self._transformed(positive.where(positive > 0, torch.nan).log().where(into, u))
        return y.where(out, 0.0).exp().where(out, y)

    def _transformed(self, u: torch.Tensor) -> torch.Tensor:
        x = u @ self.V
        values = [branch(x[..., i])[..., None] for i, branch in enumerate(self.branches)]
        values += [block(x[..., columns]) for block, columns, _ in self._placed()]
        y = (torch.cat(values, dim=-1) if values else x) @ self.W.T + self.offset
        return y if self.linear is None else y + u @ self.linear.T

    def _placed(self) -> Iterator[tuple[_Block, slice, slice]]:
        """Each block, with its columns of V and of W."""
        v = w = slice(0, 0)
        for block in self.blocks:
            v, w = (
                slice(v.stop, v.stop + len(block.centre)),
                slice(w.stop, w.stop + len(block.coefficients)),
            )
            yield block, v, w

    def to_model(self) -> Model | BlockModel | ScaledModel:
        """The parameters as they stand now."""
        V, W = _array(self.V), _array(self.W)
        rest: dict[str, Any] = {
            "offset": _array(self.offset),
            "inputs": self.inputs,
            "outputs": self.outputs,
            "categories": self.categories,
        }
        if len(self.blocks):
            return BlockModel([b.trained(V[:, v], W[:, w]) for b, v, w in self._placed()], **rest)
        linear = None if self.linear is None else _array(self.linear)
        branches = [branch.trained() for branch in self.branches]
        model = Model(V, W, branches, linear=linear, **rest)
        return ScaledModel(model, self.scales) if self.scales else model


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()
