"""The partly decoupled model f(u) = offset + the sum over b of W_b g_b(V_b^T u)."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import validate_categories
from unbraid.functions.frozen import replace_fields
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.text import format_power, symbols
from unbraid.model import document, equations, expansion
from unbraid.model.base import Decoupled, checked_ranges
from unbraid.model.block_layer import Block, BlockLayer
from unbraid.model.branch import PolynomialBranch
from unbraid.model.layers import Chain
from unbraid.model.model import Model
from unbraid.model.parts import Rational
from unbraid.numerics.linalg import Array, unit_columns

# Two directions with a cosine above this differ only by rounding.
_PARALLEL = 1 - 1e-12


class BlockModel(Decoupled):
    """The model f(u) = offset + the sum of its `blocks`, whose factors `V` and `W` hold in turn.

    It evaluates, prints, saves and exports as a `Model` does, and has `categories` as it does.

    >>> block = unbraid.Block(np.eye(2), [[1]], unbraid.Polynomial.parse("x^2*y"))
    >>> unbraid.BlockModel([block], offset=[1])([2, 3])
    array([13.])
    """

    _fields = ("blocks", "offset", "inputs", "outputs", "bounds", "categories")
    part_noun, part_variables = "block", "a few variables"
    blocks: tuple[Block, ...]

    def __init__(
        self,
        blocks: Iterable[Block],
        *,
        offset: ArrayLike | None = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        bounds: ArrayLike | None = None,
        categories: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        parts = tuple(blocks) if isinstance(blocks, Iterable) else (blocks,)
        if not all(isinstance(part, Block) for part in parts):
            raise InputError("blocks must be a list of Block")
        if not parts and (inputs is None or offset is None):
            raise InputError("a model without blocks needs its inputs and its offset")
        names = None if inputs is None else checks.name_list(inputs, "inputs")
        level = (
            np.zeros(len(parts[0].W))
            if offset is None
            else checks.array_of_shape(offset, "offset", outputs=None)
        )
        m, n = len(parts[0].V) if names is None else len(names), len(level)
        for index, block in enumerate(parts):
            checks.require_shape(block.V, f"blocks[{index}].V", inputs=m, variables=None)
            checks.require_shape(block.W, f"blocks[{index}].W", outputs=n, functions=None)
        if not n:
            raise InputError("a model needs at least one output")
        left, right = checks.variable_names(names, outputs, m, n)
        counts = sum(b.size for b in parts), sum(len(b.g.outputs) for b in parts)
        xs, gs = map(iter, equations.fresh_internal_names(left + right, *counts))
        named = (
            replace_fields(
                b,
                g=replace_fields(
                    b.g,
                    inputs=tuple(next(xs) for _ in b.g.inputs),
                    outputs=tuple(next(gs) for _ in b.g.outputs),
                ),
            )
            for b in parts
        )
        self._set(
            blocks=tuple(named),
            offset=level,
            inputs=left,
            outputs=right,
            bounds=checked_ranges(bounds, "bounds", inputs=m),
            categories=validate_categories(categories, left),
        )

    @cached_property
    def V(self) -> Array:  # type: ignore[override]
        return checks.make_read_only(
            np.hstack([np.zeros((len(self.inputs), 0)), *(b.V for b in self.blocks)])
        )

    @cached_property
    def W(self) -> Array:  # type: ignore[override]
        return checks.make_read_only(
            np.hstack([np.zeros((len(self.outputs), 0)), *(b.W for b in self.blocks)])
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        """Return the number of variables in each block."""
        return tuple(block.size for block in self.blocks)

    @property
    def rank(self) -> int:
        """Return the number of blocks."""
        return len(self.blocks)

    @cached_property
    def mixing_layer(self) -> BlockLayer:
        return BlockLayer(self.V, self.W, self.offset, None, self.blocks)

    @property
    def chain(self) -> Chain:
        return Chain((self.mixing_layer,))

    @property
    def highest_degree(self) -> int:
        return max((block.degree for block in self.blocks), default=0)

    def with_parameters(self, arrays: Mapping[str, Array]) -> "BlockModel":
        blocks = []
        for i, (b, (v, w, _)) in enumerate(zip(self.blocks, self.mixing_layer.parts, strict=True)):
            g = Polynomial(b.g.exponents, arrays[f"blocks.{i}.coefficients"])
            blocks.append(Block(arrays["V"][:, v], arrays["W"][:, w], g, centre=b.centre))
        names: dict[str, Any] = {"inputs": self.inputs, "outputs": self.outputs}
        return BlockModel(blocks, offset=arrays["offset"], categories=self.categories, **names)

    def expand(self) -> Polynomial:
        """Return the model as a coupled polynomial."""
        parts = [expansion.expand_block(b.g, b.V, -b.centre, b.W) for b in self.blocks]
        E, C = zip((np.zeros((1, len(self.inputs))), self.offset[:, None]), *parts, strict=True)
        return Polynomial(np.vstack(E), np.hstack(C), inputs=self.inputs, outputs=self.outputs)

    @property
    def internal_names(self) -> equations.InternalNames:
        arguments = tuple(name for b in self.blocks for name in b.g.inputs)
        functions = tuple(name for b in self.blocks for name in b.g.outputs)
        return equations.InternalNames(arguments, functions)

    def equation_sections(
        self, digits: int | None, exact: Rational | None = None
    ) -> dict[str, list[str]]:
        calls = [f"{g}({', '.join(b.g.inputs)})" for b in self.blocks for g in b.g.outputs]
        formulas = [
            line
            for b in self.blocks
            for line in b.g.equation_sides(checks.digit_count(digits), " ")
        ]
        shifts = self.mixing_layer.shifts.tolist()
        return equations.compose_sections(self, self, calls, formulas, digits, shifts)

    def function_equations(
        self, digits: int | None, exact: Rational | None = None
    ) -> list[equations.FunctionEquation]:
        found = []
        for block, part in zip(self.blocks, self.mixing_layer.parts, strict=True):
            g, names = block.g, symbols(block.g.inputs)
            monomials = [
                " ".join(filter(None, map(format_power, names, row))) for row in g.exponents
            ]
            for name, row in zip(g.outputs, g.coefficients, strict=True):
                terms = equations.PolynomialTerms(
                    part.arguments, block.centre, g.exponents, row, monomials
                )
                call = f"{name}({', '.join(g.inputs)})"
                found.append(equations.FunctionEquation(call, None, terms))
        return found

    def part_table(self) -> dict[str, list[Any]]:
        return {
            "block": [", ".join(block.g.outputs) for block in self.blocks],
            "variables": list(self.sizes),
            "degree": [block.degree for block in self.blocks],
        }

    def to_document(self) -> dict[str, Any]:
        blocks = [
            {
                "V": b.V.tolist(),
                "W": b.W.tolist(),
                "centre": b.centre.tolist(),
                **document.polynomial_entries(b.g),
            }
            for b in self.blocks
        ]
        levels = {column: list(levels) for column, levels in self.categories.items()}
        return {
            "format": document.BLOCK_FORMAT,
            "version": 2 if levels else 1,
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            **({"categories": levels} if levels else {}),
            "blocks": blocks,
            "offset": self.offset.tolist(),
            "bounds": None if self.bounds is None else self.bounds.tolist(),
        }


def from_document(content: dict[str, Any]) -> BlockModel:
    """Return the block model that a saved document holds, after checking the document."""
    version = document.version_of(content, document.BLOCK_VERSION)
    keys = ("format", "version", "inputs", "outputs", "blocks", "offset", "bounds")
    document.require_keys(content, (*keys, "categories") if version > 1 else keys, "the model")
    blocks = []
    for index, entry in enumerate(document.require_list(content["blocks"], "blocks")):
        document.require_keys(
            entry, ("V", "W", "centre", *document.POLYNOMIAL_KEYS), f"blocks[{index}]"
        )
        try:
            V, W = (document.require_numbers(entry[key], key, 2) for key in "VW")
            blocks.append(
                Block(
                    V,
                    W,
                    document.read_polynomial(entry),
                    centre=document.require_numbers(entry["centre"], "centre", 1),
                )
            )
        except InputError as error:
            raise InputError(f"blocks[{index}]: {error}") from None
    return BlockModel(
        blocks,
        offset=document.require_numbers(content["offset"], "offset", 1),
        inputs=document.require_list(content["inputs"], "inputs"),
        outputs=document.require_list(content["outputs"], "outputs"),
        bounds=None
        if content["bounds"] is None
        else document.require_numbers(content["bounds"], "bounds", 2),
        categories=document.categories_of(content),
    )


def blocks_from_branches(model: Model) -> BlockModel:
    """Return polynomial branches as blocks of one variable, with one block for each direction."""
    unit, groups = unit_columns(model.V), dict[int, list[int]]()
    for i in range(model.rank):
        groups.setdefault(int(np.argmax(np.abs(unit[:, i] @ unit) > _PARALLEL)), []).append(i)
    blocks = []
    for first, members in groups.items():
        v, rows, centre = model.V[:, first], [], 0.0
        for i in members:
            g = model.branches[i].rescaled(float(v @ model.V[:, i] / (v @ v)), 1.0)
            assert isinstance(g, PolynomialBranch)
            centre = g.centre if i == first else centre
            rows.append(PolynomialBranch(g.coefficients, centre=g.centre - centre).to_numpy().coef)
        count = max(map(len, rows))
        polynomial = Polynomial(
            np.arange(count)[:, None], [np.pad(row, (0, count - len(row))) for row in rows]
        )
        blocks.append(Block(v[:, None], model.W[:, members], polynomial, centre=[centre]))
    return BlockModel(blocks, offset=model.offset, inputs=model.inputs, outputs=model.outputs)
