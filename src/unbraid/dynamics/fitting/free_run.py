"""The output-error (simulation-error) fit of a dynamic model, as a point for the optimiser.

    minimise  sum_t |y(t) - simulated y(t)|^2

The derivatives of the run by the parameters follow the sensitivity recursion along it. The model
stays in the user's units, but steps are taken in whitened arguments, since lagged signals are
nearly collinear.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.dynamics import kernels
from unbraid.dynamics.fitting.task import Task
from unbraid.errors import InputError
from unbraid.functions.frozen import revised
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import (
    Array,
    chunks,
    column_space,
    least_squares,
    mean_and_variation,
    nonzero,
    rms,
)
from unbraid.numerics.optimiser import DenseEquations
from unbraid.search.budget import Budget

# No step goes along a direction in which the arguments vary less than this, relatively.
_FLAT = 1e-7
# A model should still run on inputs that are this many times those of the records.
_STRESS = 1.5
# Numbers in a block of derivatives, and rows that stand for a whole run.
_BLOCK, SAMPLE = 150_000, 3000
# The work of an entry of the derivatives and of a product in a run, beside one in a Gram matrix.
_ENTRY_COST, _RUN_COST = 120, 50


class Frame(NamedTuple):
    """Whitened arguments are (z - mean) @ whitening."""

    mean: Array
    whitening: Array
    scales: Array  # of the function's outputs


def frame_of(arguments: Array, values: Array, *, centred: bool) -> Frame:
    mean = mean_and_variation(arguments)[0] * centred
    sizes = nonzero(rms(arguments - mean))
    axes, spreads = column_space(((arguments - mean) / sizes).T / np.sqrt(len(arguments)))
    kept = spreads > _FLAT * spreads[0]
    scales = nonzero(mean_and_variation(values)[1])
    return Frame(mean, axes[:, kept] / spreads[kept] / sizes[:, None], scales)


@dataclass(frozen=True)
class Setting:
    task: Task
    frame: Frame
    budget: Budget
    keep_linear: bool = False  # whether the value and the slope at 0 stay as they are


class Unknowns(NamedTuple):
    """The places of a branch's unknowns. A branch that is still zero has only its coefficients."""

    coefficients: slice
    v: slice
    w: slice


class FreeRun:
    def __init__(self, setting: Setting, model: Model) -> None:
        self.setting, self.model = setting, model
        task = setting.task
        self.runs = task.runs(model)
        setting.budget.spend(_RUN_COST * task.rows * (model.n_parameters + 20), overhead=False)
        self.error = _pooled(task.errors(self.runs, held=False))

    @cached_property
    def held_errors(self) -> Array:
        return self.setting.task.errors(self.runs, held=True)

    @property
    def rank(self) -> int:
        return self.model.rank

    @property
    def degree(self) -> int:
        return self.model._degree

    @property
    def parameters(self) -> int:
        return self.model.n_parameters

    @cached_property
    def fragile(self) -> bool:
        """Whether the model diverges on inputs that are somewhat larger than the records'."""
        return not self.setting.task.survives(self.model, _STRESS)

    @cached_property
    def arguments(self) -> Array:
        """A sample of the function's arguments along the run."""
        return self.setting.task.points(self.runs, SAMPLE)[0]

    @cached_property
    def cancellation(self) -> float:
        """The largest curved part of a branch, over that of their sum."""
        if self.rank < 2 or not np.isfinite(self.error):
            return 1.0
        G, points = self.model._through(self.arguments, 0), self.arguments
        affine = np.c_[np.ones(len(points)), points - points.mean(axis=0)]
        G = G - affine @ least_squares(affine, G)
        W = self.model.W / self.setting.frame.scales[:, None]
        return float((rms(G) * rms(W)).max() / nonzero(rms(rms(G @ W.T))))

    @property
    def held_error(self) -> float:
        return _pooled(self.held_errors)

    @cached_property
    def places(self) -> tuple[slice, list[Unknowns]]:
        """Where the affine part's unknowns are, and each branch's. The first outputs lead."""
        n, m = len(self.model.W), self.setting.frame.whitening.shape[1]
        sizes = [len(self.setting.task.starts), 0 if self.setting.keep_linear else n * (1 + m)]
        for g in self.model.branches:
            moving = bool(g.coefficients.any())
            sizes += [len(g.coefficients[_lowest(g) :]), m * moving, n * (moving and n > 1)]
        ends = itertools.pairwise(np.cumsum([0, *sizes]).tolist())
        _, affine, *rest = itertools.starmap(slice, ends)
        return affine, [Unknowns(*rest[at : at + 3]) for at in range(0, len(rest), 3)]

    @property
    def unknowns(self) -> int:
        affine, branches = self.places
        return branches[-1].w.stop if branches else affine.stop

    def normal_equations(self) -> DenseEquations:
        task, size = self.setting.task, self.unknowns
        gram, descent = np.zeros((size, size)), np.zeros(size)
        with np.errstate(all="ignore"):
            for rows, residual in self._blocks():
                gram += rows.T @ rows
                descent += residual @ rows
        entries = task.rows * task.loop.width * size
        self.setting.budget.spend(_ENTRY_COST * entries + task.equations * size**2)
        gram, descent = gram / task.equations, descent / task.equations
        weights = gram.diagonal().copy()
        for g, (coefficients, v, w) in zip(self.model.branches, self.places[1], strict=True):
            # Unknowns in like units are damped alike, so that one with little effect stays put.
            for block in (v, w, *[coefficients] * (_lowest(g) == 0)):
                weights[block] = weights[block].sum() / max(len(weights[block]), 1)
        return _Scaled(gram, descent, nonzero(weights))

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """The derivatives of the fitted outputs and their residuals, a stretch at a time."""
        task, loop = self.setting.task, self.setting.task.loop
        assert self.runs is not None
        for number, (record, Z) in enumerate(zip(task.records, self.runs, strict=True)):
            past = np.zeros((loop.memory, loop.width, self.unknowns))
            for unknown, (own, row, channel) in enumerate(task.starts):
                if own == number:
                    past[row - record.start, channel, unknown] = task.spread[channel]
            if task.starts:
                first = (record.Z - Z)[record.start - loop.memory : record.start, : loop.width]
                scaled = past / task.spread[:, None]
                yield scaled.reshape(first.size, -1), (first / task.spread).ravel()
            every, residuals = np.arange(record.start, len(Z)), task.residuals(record, Z)
            for some in chunks(len(every), loop.width * self.unknowns, _BLOCK):
                rows = every[some]
                D = np.empty((len(past) + len(rows), *past.shape[1:]))
                D[: len(past)] = past
                J = self._direct(loop.arguments(Z, rows), D[len(past) :])
                kernels.compiled(kernels.propagate)(D, J, *loop.wires)
                past, kept = D[len(rows) :], record.fitted[rows]
                residual = residuals[rows[kept]] / task.spread
                derivatives = D[len(past) :, loop.observed][kept]
                derivatives /= task.spread[:, None]
                yield derivatives.reshape(residual.size, self.unknowns), residual.ravel()

    def _direct(self, arguments: Array, D: Array) -> Array:
        """Fills D (T, n, P) with the derivatives at fixed arguments, and returns the Jacobians."""
        model, (mean, whitening, scales) = self.model, self.setting.frame
        white, X, own = (arguments - mean) @ whitening, arguments @ model.V, np.diag(scales)
        affine, places = self.places
        D[:, :, : affine.start] = 0
        if not self.setting.keep_linear:
            regressors = np.column_stack([np.ones(len(white)), white])
            each = own[:, :, None] * regressors[:, None, None]
            D[:, :, affine] = each.reshape(len(D), len(own), -1)
        slopes = np.zeros(X.shape)
        for i, (g, (coefficients, v, w)) in enumerate(zip(model.branches, places, strict=True)):
            (table, slopes[:, i]), mixing = g._design(X[:, i].copy()), model.W[:, i, None]
            np.multiply(table[:, None, _lowest(g) :], mixing, out=D[:, :, coefficients])
            if v.stop > v.start:
                np.multiply(slopes[:, i, None, None] * mixing, white[:, None], out=D[:, :, v])
            if w.stop > w.start:
                D[:, :, w] = (table @ g.coefficients)[:, None, None] * own
        assert model.linear is not None
        return (slopes[:, None] * model.W) @ model.V.T + model.linear

    def moved(self, step: Array) -> "FreeRun":
        try:
            with np.errstate(all="ignore"):
                task = self.setting.task.shifted(step[: self.places[0].start])
                return FreeRun(replace(self.setting, task=task), self._stepped(step))
        except InputError:  # The step has overflowed, and gains nothing.
            return self

    def _stepped(self, step: Array) -> Model:
        model, (mean, whitening, scales) = self.model, self.setting.frame
        V, W, branches = model.V.copy(), model.W.copy(), []
        affine, places = self.places
        for i, (g, (coefficients, v, w)) in enumerate(zip(model.branches, places, strict=True)):
            turn = whitening @ step[v] if v.stop > v.start else 0 * mean
            V[:, i] += turn
            W[:, i] += scales * step[w] if w.stop > w.start else 0
            branches.append(_changed(g, step[coefficients], float(mean @ turn)))
        model = revised(model, V=V, W=W, branches=tuple(branches))
        if self.setting.keep_linear or model.linear is None:
            return model
        change = step[affine].reshape(len(W), -1) * scales[:, None]
        slope = change[:, 1:] @ whitening.T
        offset = model.offset + change[:, 0] - slope @ mean
        return revised(model, offset=offset, linear=model.linear + slope)


@dataclass(frozen=True)
class _Scaled(DenseEquations):
    """Solved with a unit diagonal, since the unknowns are in the user's units."""

    def solve(self, shift: Array) -> Array | None:
        with np.errstate(all="ignore"):
            sizes = np.sqrt(self.weights)
            unit = DenseEquations(self.gram / sizes / sizes[:, None], self.descent / sizes, sizes)
            step = unit.solve(shift / self.weights)
            return None if step is None else step / sizes


def _pooled(errors: Array) -> float:
    return float(rms(errors)) if errors.max() < 1e100 else np.inf


def _lowest(branch: Branch) -> int:
    """A polynomial leaves its constant and its slope to the offset and the linear term."""
    return 2 * isinstance(branch, PolynomialBranch)


def _changed(branch: Branch, step: Array, shift: float) -> Branch:
    coefficients = branch.coefficients.copy()
    coefficients[_lowest(branch) :] += step
    return branch._moved(coefficients, shift)
