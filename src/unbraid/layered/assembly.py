"""Writes the fitted trees of all outputs as a model of two layers, in the user's units.

The first layer computes the sums of ridges, and the exponentials of such sums. The second bends
them and multiplies them. A product of k factors is a signed sum of the k-th powers of their sums
and differences, as in 4 a b = (a + b)^2 - (a - b)^2.
"""

from itertools import product
from math import factorial, prod
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from unbraid.functions.checks import fresh_names
from unbraid.layered.coordinates import Coordinates
from unbraid.layered.nodes import (
    ChebyshevCurve,
    Exponential,
    NodeSite,
    Path,
    Product,
    Projection,
    Total,
    depth,
)
from unbraid.layered.posterior import TreeFit
from unbraid.model.branch import PolynomialBranch
from unbraid.model.layered import OneLayer
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.scaled import ScaledModel
from unbraid.model.spline import SplineBranch

_PIECES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# A spline may stand for a curve if that changes the output by at most this share of the noise.
_SPLINE_ERROR = 0.1
# An argument keeps its input's units unless the powers of its range could overflow.
_UNITS = 1e-8, 1e8

Weights = dict[int, float]  # of some of the first layer's outputs


class _LayerDraft:
    """A layer whose branches and outputs are added one at a time."""

    def __init__(self) -> None:
        self.offset, self.linear, self.is_log = list[float](), list[Weights](), list[bool]()
        self.branches = list[tuple[Weights, Branch, int]]()

    def new_output(self, level: float, is_log: bool) -> int:
        self.offset.append(level)
        self.linear.append({})
        self.is_log.append(is_log)
        return len(self.offset) - 1

    def add_branch(self, direction: Weights, g: Branch, weight: float, output: int) -> None:
        constant, _, rest = g.rescaled(1.0, weight).split_at_anchor(with_slope=False)
        self.offset[output] += constant
        self.branches.append((direction, rest, output))

    def to_model(
        self, inputs: tuple[str, ...], outputs: tuple[str, ...], logs: list[str]
    ) -> OneLayer:
        def dense(rows: list[Weights]) -> np.ndarray:
            entries = [row.get(k, 0.0) for row in rows for k in range(len(inputs))]
            return np.reshape(entries, (len(rows), len(inputs)))

        model = Model(
            dense([direction for direction, _, _ in self.branches]).T,
            np.eye(len(outputs))[:, [output for _, _, output in self.branches]],
            [g for _, g, _ in self.branches],
            offset=self.offset,
            linear=dense(self.linear) if any(self.linear) else None,
            inputs=inputs,
            outputs=outputs,
        )
        logs = logs + [name for name, is_log in zip(outputs, self.is_log, strict=True) if is_log]
        return ScaledModel(model, dict.fromkeys(logs, "log")) if logs else model


def assemble_layers(fits: list[TreeFit], coordinates: Coordinates) -> tuple[OneLayer, OneLayer]:
    """Return the two layers that compute the trees, whose depth is at most 2."""
    first, second, (inputs, outputs, scales, *_) = _LayerDraft(), _LayerDraft(), coordinates
    for j, fit in enumerate(fits):
        _Writer(fit, coordinates, first, second).write_output(j)
    hidden = fresh_names("suvw", len(first.offset), inputs + outputs)
    logs = [name for name in inputs if name in scales]
    return first.to_model(inputs, hidden, logs), second.to_model(hidden, outputs, [])


class _Writer(NamedTuple):
    """Adds one output's tree to the drafts of both layers."""

    fit: TreeFit
    coordinates: Coordinates
    first: _LayerDraft
    second: _LayerDraft

    def write_output(self, j: int) -> None:
        spread, terms = self.coordinates.spread[j], self._children(())
        shallow = [site for site in terms if depth(site.node) == 1]
        linear, constant = self._hidden_sum(shallow, self._level(()), 1.0)
        level = self.coordinates.mean[j] + spread * constant
        self.second.new_output(level, self.coordinates.log_outputs[j])
        self.second.linear[j] = {k: spread * weight for k, weight in linear.items()}
        for site in terms:
            if isinstance(site.node, Product):
                self._write_product(site, spread, j)
            elif depth(site.node) > 1:
                direction, constant = self._argument((*site.path, 0), 1.0)
                self.second.add_branch(direction, self._branch(site, constant, 1.0), spread, j)

    def _write_product(self, site: NodeSite, weight: float, j: int) -> None:
        factors = self._children(site.path)
        # Factors of one size keep the powers from cancelling.
        sizes = [float(np.sqrt(np.mean(factor.local.values**2))) for factor in factors]
        forms = [self._argument(f.path, 1 / size) for f, size in zip(factors, sizes, strict=True)]
        k = len(factors)
        weight *= prod(sizes) / 2 ** (k - 1) / factorial(k)
        for signs in product([1], *[(1, -1)] * (k - 1)):
            pairs = [*zip(signs, forms, strict=True)]
            direction = {i: sign * w for sign, (weights, _) in pairs for i, w in weights.items()}
            centre = -sum(sign * constant for sign, (_, constant) in pairs) + 0.0
            power = PolynomialBranch(np.eye(k + 1)[k], centre=centre)
            self.second.add_branch(direction, power, prod(signs) * weight, j)

    def _argument(self, path: Path, scale: float) -> tuple[Weights, float]:
        """Return `scale` times a node of depth 1, as hidden outputs and a constant."""
        if isinstance((site := self.fit.sites[path]).node, Total):
            return self._hidden_sum(self._children(path), self._level(path), scale)
        return self._hidden_sum([site], 0.0, scale)

    def _hidden_sum(
        self, terms: list[NodeSite], level: float, scale: float
    ) -> tuple[Weights, float]:
        """Return `scale` times the sum of the terms and the level, as `_argument` does."""
        weights, ridges = {}, []
        for site in terms:
            if isinstance(site.node, Exponential):
                factor, exponent = scale * site.node.factor, (*site.path, 0)
                output = self.first.new_output(self._level(exponent) + np.log(abs(factor)), True)
                self._write_ridges(self._children(exponent), 1.0, output)
                weights[output] = float(np.sign(factor))
            else:
                ridges.append(site)
        if not ridges:
            return weights, scale * level
        self._write_ridges(ridges, scale, output := self.first.new_output(scale * level, False))
        return {**weights, output: 1.0}, 0.0

    def _write_ridges(self, ridges: list[NodeSite], weight: float, output: int) -> None:
        centre, half = self.coordinates.centre, self.coordinates.half
        for site in ridges:
            line = site.node.children[0]
            assert isinstance(line, Projection)
            unit = half[line.pivot] if _UNITS[0] < half[line.pivot] < _UNITS[1] else 1.0
            v = line.direction(len(half)) * (unit / half)
            g = self._branch(site, float(-v @ centre / unit), unit)
            self.first.add_branch(dict(enumerate(v)), g, weight, output)

    def _branch(self, site: NodeSite, shift: float, unit: float) -> Branch:
        """Return the curve at x / unit + shift as a branch in x.

        A spline continues as a line, so it is safer beyond the data. A polynomial is kept only if
        it is tame there, and shorter than a spline that is accurate enough.
        """
        curve = site.node
        assert isinstance(curve, ChebyshevCurve)
        centre, half, degree = unit * (curve.centre - shift), unit * curve.half, len(curve.numbers)
        series, grid = np.r_[0, curve.numbers], np.linspace(-1, 1, 4 * _PIECES[-1] + 1)
        values, is_tame = chebyshev.chebval(grid, series), curve.is_tame
        x = unit * (self.fit.sites[(*site.path, 0)].local.values - shift)
        for pieces in _PIECES:
            if is_tame and pieces + 3 > degree:
                powers = chebyshev.cheb2poly(series)
                g = PolynomialBranch(powers / half ** np.arange(len(powers)), centre=centre)
                # Plain powers read better, and lose no digits if 0 is within the interval.
                return (g.without_centre() if abs(centre) < half else None) or g
            zero = SplineBranch(np.zeros(pieces + 3), low=centre - half, high=centre + half)
            spline = zero.plus_fitted_curve(np.linspace(zero.low, zero.high, len(grid)), values)[0]
            change = self.fit.whitened((site.adjoint * (spline(x) - site.local.values))[:, None])
            if np.mean(change**2) <= _SPLINE_ERROR**2:
                break
        return spline

    def _children(self, path: Path) -> list[NodeSite]:
        count = len(self.fit.sites[path].node.children)
        return [self.fit.sites[(*path, k)] for k in range(count)]

    def _level(self, path: Path) -> float:
        total = self.fit.sites[path].node
        assert isinstance(total, Total)
        return total.level + float(total.numbers[0])
