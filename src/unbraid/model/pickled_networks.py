"""Recovers the model from a PyTorch module that was pickled before modules held a program."""

from typing import Any

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.model.base import Decoupled
from unbraid.model.block_layer import Block
from unbraid.model.blocks import BlockModel
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.scaled import ScaledModel
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array


def model_of_former_network(network: Any) -> Decoupled:
    """Return the model whose numbers are in the attributes of such a module."""
    V, W, fields = _array(network.V), _array(network.W), vars(network)
    rest = {key: fields.get(key) for key in ("inputs", "outputs", "categories")}
    rest["offset"], blocks = _array(network.offset), []
    for block in getattr(network, "blocks", ()):
        size, coefficients = len(block.centre), _array(block.coefficients)
        g = Polynomial(np.reshape(block.exponents, (-1, size)), coefficients)
        blocks.append(Block(V[:, :size], W[:, : len(coefficients)], g, centre=block.centre))
        V, W = V[:, size:], W[:, len(coefficients) :]
    if blocks:
        return BlockModel(blocks, **rest)
    linear = None if network.linear is None else _array(network.linear)
    model = Model(V, W, map(_branch, network.branches), linear=linear, **rest)
    return ScaledModel(model, network.scales) if fields.get("scales") else model


def _branch(module: Any) -> Branch:
    coefficients = _array(module.coefficients)
    if hasattr(module, "form"):
        return NamedBranch(module.form, coefficients, exponent=module.exponent)
    if module.high is None:
        return PolynomialBranch(coefficients, centre=module.origin)
    return SplineBranch(coefficients, low=module.origin, high=module.high)


def _array(tensor: Any) -> Array:
    return tensor.detach().cpu().double().numpy()
