"""The output-error (simulation-error) fit of a dynamic model, as a point for the optimiser.

    minimise  sum_t |y(t) - simulated y(t)|^2

The unknowns are the function's parameters and each record's first state. The derivatives of the
run follow the sensitivity recursion along it. If the loop has disturbances, the run is corrected by
the measured outputs as it goes, and the same sum is that of the one-step prediction errors.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from unbraid.dynamics import kernels
from unbraid.dynamics.analysis.linear import poles_of
from unbraid.dynamics.loop import Loop, piece_tables
from unbraid.dynamics.noise import autoregression_poles
from unbraid.dynamics.output_error import restarts
from unbraid.dynamics.output_error.equations import ArrowEquations
from unbraid.dynamics.output_error.frame import RunSetting
from unbraid.dynamics.output_error.sensitivity import MANY_STATES, sensitivities
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.output_error.zeros import affine_constraints, impose_zeros, structural_zeros
from unbraid.dynamics.start import WINDOW, StatePrior, prior_of
from unbraid.errors import InputError
from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import LOCAL_POWERS
from unbraid.numerics.linalg import (
    Array,
    IntArray,
    least_squares,
    rms,
    row_chunks,
    safe_divisor,
    unit_columns,
)

# A run with a relative error above this has diverged, though it is still finite.
_DIVERGED = 1e8
# The entries in one block of derivatives, and the rows that are sampled to represent a run.
_BLOCK, SAMPLED_ROWS = 100_000, 3000
# In the budget's units: an entry of the derivatives, a product in a run, and a call for a record.
_ENTRY_COST, _RUN_COST, _CALL_COST = 14, 16, 1.8e6


class Unknowns(NamedTuple):
    """The slices of a step that belong to one branch. A zero branch has only its coefficients."""

    coefficients: slice
    v: slice  # for a spline, a shift of its argument comes first
    w: slice


class FreeRun:
    """A model with its runs from `starts` (records, K), by default the measured values or zeros.

    `error` is the relative RMS of the weighted fitted residuals, and inf if a run diverges.
    """

    def __init__(self, setting: RunSetting, model: Model, starts: Array | None = None) -> None:
        task, frame = setting.task, setting.frame
        self._zeros = structural_zeros(task, frame, model) if task.has_zeros else None
        if self._zeros is not None:
            model = impose_zeros(model, self._zeros, frame.mean)
        self.setting, self.model, self.task = setting, model, task
        self.starts = task.measured_starts if starts is None else starts
        self.runs = task.runs(model, self.starts)
        self.charge(task.rows, len(task.records) / 4 + 2)
        with np.errstate(all="ignore"):
            # First outputs were measured too, so a change to them is an error like any other.
            self._shifts = (task.measured_starts - self.starts) * task.first_weights
            self.residuals = [] if self.runs is None else task.residuals(self.runs)
            every = np.concatenate([part.ravel() for part in (*self.residuals, self._shifts)])
            error = float(np.sqrt(every @ every / task.equations))
        self.error = error if self.runs is not None and error < _DIVERGED else np.inf

    def having(self, model: Model) -> "FreeRun":
        """Return the runs of another model, in the same setting and from the same first states."""
        return FreeRun(self.setting, model, self.starts)

    def prewhiten(self) -> "FreeRun":
        """Return this fit prewhitened by its errors' lag-one correlation, if it has a prior."""
        if self.prior is None:
            return self
        task = replace(self.task, correlation=self.prior.correlation)
        return FreeRun(replace(self.setting, task=task), self.model, self.starts)

    def without_prewhitening(self) -> "FreeRun":
        """Return this fit with its errors not prewhitened."""
        task = replace(self.task, correlation=None)
        return FreeRun(replace(self.setting, task=task), self.model, self.starts)

    def on(self, task: Task, prior: StatePrior | None = None) -> "FreeRun":
        """Return the model's runs on another task, with first states estimated by any prior."""
        loop, starts, prior = task.loop, task.measured_starts.copy(), prior or self.prior
        run, (rows, channels) = loop.runner(self.model), task.first
        for start, record in zip(starts, task.records, strict=True):
            head = record.with_lead_in(loop).part(slice(loop.lead + task.oversampling * WINDOW + 1))
            if prior is not None and len(head.y) > loop.lead + 1:
                Z = restarts.restart(loop, run, prior, head, len(head.y) - 1).Z
                start[:] = Z[rows + loop.lead, channels]
        return FreeRun(replace(self.setting, task=task), self.model, starts)

    def charge(self, rows: float, calls: float) -> None:
        """Charge the budget for simulating `rows` samples in `calls` calls."""
        work = _RUN_COST * rows * (self.model.linear.size + 40 * self.rank + 20)  # type: ignore[union-attr]
        self.setting.budget.spend(work + _CALL_COST * calls, overhead=False)

    @cached_property
    def prior(self) -> StatePrior | None:
        """Return the prior of the state along the runs; None if not estimated, or if diverged."""
        task = self.task
        if not task.estimates_starts or not np.isfinite(self.error):
            return None
        assert self.runs is not None
        try:
            states = task.sample(self.runs, task.loop.state, SAMPLED_ROWS)
            return prior_of(states, task.misses(self.runs), task.spread)
        except InputError:  # An unobservable state has diverged.
            return None

    @property
    def is_prewhitened(self) -> bool:
        return self.task.correlation is not None

    @property
    def rank(self) -> int:
        return self.model.rank

    @property
    def degree(self) -> int:
        return self.model.highest_degree

    @property
    def parameters(self) -> int:
        """Return the number of parameters of the plant and of any noise model."""
        loop = self.task.loop
        return self.model.n_parameters - loop.disturbances * (self.rank + 1 + len(loop.plant.taps))

    @property
    def free_parameters(self) -> int:
        """Return the number of parameters, less zeros and those that only set the coordinates."""
        if self.setting.keep_linear:
            return self.parameters
        loop, p = self.task.loop, len(self.task.spread)
        n, m = loop.hidden, len(loop.plant.taps) - loop.hidden
        # Adding a past disturbance to a state is a change of coordinates too, but for the newest.
        coordinates = n * (n + 1 + p * max(loop.noise_order - 1, 0))
        zeros = 0 if self.task.feedthrough else m * p + self.rank * min(m, p)
        return self.parameters - coordinates - zeros - (0 if self.task.drifts else p * p)

    @cached_property
    def n_independent(self) -> float:
        """Return the effective number of residuals, given the correlation of successive ones."""
        if not 0 < self.error < np.inf:
            return self.task.equations
        products = sum(np.vdot(part[1:], part[:-1]) for part in self.residuals)
        square = min(products / self.task.equations / self.error**2, 1) ** 2
        return self.task.equations * (1 - square) / (1 + square)

    @cached_property
    def arguments(self) -> Array:
        """Return a sample (N, m) of the function's arguments along the runs."""
        return self.task.sample(self.runs, self.task.loop.wires, SAMPLED_ROWS)

    @cached_property
    def mean_jacobian(self) -> Array:
        """Return the function's mean Jacobian along the runs."""
        some = self.arguments[:: 1 + len(self.arguments) // (300 if self.rank else 1)]
        return self.model.jacobians_at(some).mean(axis=0)

    @cached_property
    def pole_radius(self) -> float:
        """Return the largest modulus of a pole of the plant, for the mean Jacobian."""
        plant = self.task.loop.plant
        slopes = self.mean_jacobian[: plant.width, : len(plant.taps)]
        return float(np.abs(poles_of(plant, slopes)).max(initial=0))

    @cached_property
    def _run_radius(self) -> float:
        """Return the largest modulus of a pole of the run, as any noise model corrects it."""
        slopes = self.task.loop.with_prediction_errors(self.mean_jacobian[None])[0]
        return float(np.abs(poles_of(self.task.loop, slopes)).max(initial=0))

    @cached_property
    def cancellation(self) -> float:
        """Return the ratio of the largest nonlinear part of a branch to that of their sum."""
        if self.rank < 2 or not np.isfinite(self.error):
            return 1.0
        G, points = self.model.branch_values(self.arguments, 0), self.arguments
        affine = np.c_[np.ones(len(points)), points - points.mean(axis=0)]
        G = G - affine @ least_squares(affine, G)
        W = self.model.W / self.setting.frame.scales[:, None]
        return float((rms(G) * rms(W)).max() / safe_divisor(rms(rms(G @ W.T))))

    def adjoint(self, residuals: list[Array]) -> Array:
        """Return a loss's gradient by the function's outputs at each fitted row, through time.

        The loss is the inner product of the weighted simulated outputs with `residuals`.
        """
        task, loop, gradients = self.task, self.task.loop, []
        parts = zip(self.runs or (), task.fitted_rows, residuals, task.error_weights, strict=True)
        for Z, rows, residual, (current, before) in parts:
            direct = current * residual
            direct[:-1] += (before * residual)[1:]
            L = np.zeros((len(Z) - loop.memory, loop.width))
            L[:, loop.observed] = direct[loop.memory :]
            J = self.model.jacobians_at(loop.arguments(Z, np.arange(loop.memory, len(Z))))
            kernels.compiled(kernels.backpropagate)(L, loop.with_prediction_errors(J), *loop.wires)
            if loop.disturbances:
                L[:, loop.observed] -= L[:, loop.observed.stop :]
                L[:, loop.observed.stop :] = 0
            gradients.append(L[rows - loop.memory])
        self.charge(5 * task.rows, len(gradients) * (1 + self.rank))
        return np.vstack(gradients)

    @cached_property
    def slices(self) -> tuple[slice, list[Unknowns]]:
        """Return the slices of a step for the affine part and each branch. First states follow."""
        frame, n = self.setting.frame, len(self.model.W)
        k = frame.whitening.shape[1]
        sizes = [n * (1 + k) if frame.directions is None else frame.directions.shape[2]]
        for g in self.model.branches:
            lowest = _first_free(g)
            sizes.append(len(g.coefficients[lowest:]))
            sizes += [k if lowest else k + 1, n if n > 1 else 0] if g.coefficients.any() else [0, 0]
        ends = itertools.pairwise(np.cumsum([0, *sizes]).tolist())
        affine, *rest = itertools.starmap(slice, ends)
        return affine, [Unknowns(*rest[at : at + 3]) for at in range(0, len(rest), 3)]

    @property
    def n_unknowns(self) -> int:
        """Return the number of the function's unknowns, which excludes the first states."""
        affine, branches = self.slices
        return branches[-1].w.stop if branches else affine.stop

    def assemble_equations(self, grams: Iterable[Array], P: int, sizes: Array) -> ArrowEquations:
        """Assemble the normal equations from each record's Gram matrix.

        Its columns are P shared derivatives, K by the record's first state, and the residuals. A
        step in a first state is in units of `sizes`.
        """
        task, (records, K) = self.task, self.starts.shape
        shared, rest = np.zeros((P, P + K + 1)), np.zeros((records, K, P + K + 1))
        with np.errstate(all="ignore"):
            for record_rows, gram in zip(rest, grams, strict=True):
                shared += gram[:P]
                record_rows += gram[P:-1]
        rest[:, :, P:-1] += (task.first_weights * sizes)[:, :, None] ** 2 * np.eye(K)
        rest[:, :, -1] += task.first_weights * sizes * self._shifts
        shared, rest = shared / task.equations, rest / task.equations
        weights = np.r_[shared.diagonal(), np.einsum("rkk->rk", rest[:, :, P:-1]).ravel()]
        descent = np.r_[shared[:, -1], rest[:, :, -1].ravel()]
        return ArrowEquations(shared[:, :P], rest[:, :, :P], rest[:, :, P:-1], descent, weights)

    def normal_equations(self) -> ArrowEquations:
        """Return the Gauss-Newton equations, with the weights by which each unknown is damped."""
        task, P = self.task, self.n_unknowns
        sizes = self.setting.frame.scales[task.first[1]]
        system = self.assemble_equations(self._gram_matrices(sizes), P, sizes)
        self.charge_derivatives(P + len(sizes))
        weights = system.weights.copy()
        # Unknowns in like units are damped alike, so that one with little effect stays put.
        affine, places = self.slices
        alike = [slice(P, None), affine] if task.loop.hidden or self._zeros else [slice(P, None)]
        for g, (coefficients, v, w) in zip(self.model.branches, places, strict=True):
            alike += [v, w] if _first_free(g) else [v, w, coefficients]
        for block in alike:
            weights[block] = weights[block].sum() / max(len(weights[block]), 1)
        # A first state that no scored sample shows must not drift either.
        weights[P:] = np.maximum(weights[P:], 1 / task.equations)
        system = replace(system, weights=safe_divisor(weights))
        return system if self._zeros is None else system.restricted(self._forbidden_steps())

    def _forbidden_steps(self) -> Array:
        """Return an orthonormal basis (P, c) of the steps that would change a structural zero."""
        zeros, frame, (affine, places) = self._zeros, self.setting.frame, self.slices
        assert zeros is not None
        blocks = [(affine, affine_constraints(zeros, frame))]
        for i, (_, v, w) in enumerate(places):
            if v.stop > v.start:
                turn = slice(v.stop - frame.whitening.shape[1], v.stop)
                blocks.append((turn, frame.whitening[zeros.V[:, i]]))
            if w.stop > w.start:
                blocks.append((w, np.eye(len(zeros.W))[zeros.W[:, i]]))
        columns = [np.zeros((self.n_unknowns, 0))]
        for place, rows in blocks:
            if rows.size:
                ends = place.start, self.n_unknowns - place.stop
                columns.append(np.pad(orth(unit_columns(rows.T)), [ends, (0, 0)]))
        return np.hstack(columns)

    def charge_derivatives(self, P: int) -> None:
        """Charge the budget for forming and solving normal equations in P unknowns."""
        task, loop = self.task, self.task.loop
        speedup = 2 if loop.hidden >= MANY_STATES else 1
        entries = loop.width * P * (_ENTRY_COST + 1.5 * len(loop.fed[0]) / speedup)
        self.charge(2 * task.rows, 2 * len(task.records))
        self.setting.budget.spend(task.rows * (entries + len(task.spread) * P**2 * 0.7) + P**3)

    def _gram_matrices(self, sizes: Array) -> Iterator[Array]:
        """Yield for each record the Gram matrix of its derivatives and, last, its residuals."""
        task, loop, model, frame = self.task, self.task.loop, self.model, self.setting.frame
        assert self.runs is not None
        assert model.linear is not None
        P, K, n, p = self.n_unknowns, len(sizes), loop.width, len(task.spread)
        fed = loop.wires[0] < n
        constants = (
            *(np.array(loop.wires).compress(fed, axis=1), loop.hidden, loop.disturbances),
            *(model.linear.compress(fed, axis=1), model.V[fed].T.copy()),
            *(model.W.copy(), *piece_tables([g.to_curve() for g in model.branches])),
            *(LOCAL_POWERS, self._branch_columns, frame.scales.copy()),
        )
        for Z, residuals, (current, before) in zip(
            self.runs, self.residuals, task.error_weights, strict=True
        ):
            gram, ring = np.zeros((P + K + 1,) * 2), np.zeros((max(loop.depth, 1) + 1, n, P + K))
            ring[task.first[0] % len(ring), task.first[1], P + np.arange(K)] = sizes
            every = np.arange(loop.memory, len(Z))
            for rows in (every[some] for some in row_chunks(len(every), p * (P + K), _BLOCK)):
                arguments = loop.arguments(Z, rows)
                weights = np.stack([current[rows], before[rows]])
                white = np.ones((len(rows), 1 + frame.whitening.shape[1]))
                white[:, 1:] = frame.whiten(arguments)
                dense: Array = np.zeros((0, 0, 0))
                if frame.directions is not None:
                    dense = np.tensordot(white, frame.directions, (1, 1))
                out = np.empty((len(rows), p, P + K + 1))
                out[:, :, -1] = residuals[rows]
                kernels.compiled(sensitivities, fused=True)(
                    int(rows[0]), arguments @ model.V, white, dense, *constants, ring, weights, out
                )
                flat = out.reshape(-1, P + K + 1)
                gram += flat.T @ flat
            yield gram

    @property
    def _branch_columns(self) -> IntArray:
        """Return (r, 4): where each branch's coefficients, v and w begin, and where w ends."""
        ends = [(c.start, v.start, w.start, w.stop) for c, v, w in self.slices[1]]
        return np.array(ends, dtype=np.int64).reshape(-1, 4)

    def moved(self, step: Array) -> "FreeRun":
        """Return the fit after a step; this fit if it overflows, or hides a slow divergence."""
        sizes = self.setting.frame.scales[self.task.first[1]]
        try:
            with np.errstate(all="ignore"):
                starts = self.starts + step[self.n_unknowns :].reshape(self.starts.shape) * sizes
                other = FreeRun(self.setting, self._model_after(step), starts)
                return self if self._hides_divergence(other) else other
        except (InputError, np.linalg.LinAlgError):  # The step has overflowed, and gains nothing.
            return self

    def _hides_divergence(self, other: "FreeRun") -> bool:
        """Return whether a closer fit is newly unstable, in a way that its first states conceal.

        Pieces of a record are too short to show that. A noise model does it even in a whole one.
        """
        task = self.task
        if not (task.is_in_pieces or task.loop.disturbances) or other.error >= self.error:
            return False
        rate = (-1 if task.loop.disturbances else 1) / task.longest_record
        return bool(other._run_radius > max(self._run_radius, np.exp(rate)))

    def _model_after(self, step: Array) -> Model:
        """Return the model after a step, which is given in the coordinates of the frame."""
        model, (mean, whitening, scales, directions) = self.model, self.setting.frame
        V, W, branches = model.V.copy(), model.W.copy(), []
        affine, places = self.slices
        assert model.linear is not None
        for i, (g, (coefficients, v, w)) in enumerate(zip(model.branches, places, strict=True)):
            shift, *white = np.r_[np.zeros(1 + whitening.shape[1] - len(step[v])), step[v]]
            V[:, i] += (turn := whitening @ white)
            W[:, i] += scales * step[w] if w.stop > w.start else 0
            branches.append(_step_branch(g, step[coefficients], float(mean @ turn - shift)))
        if directions is None:
            change = step[affine].reshape(len(W), -1) * scales[:, None]
        else:
            change = directions @ step[affine]
        slope = change[:, 1:] @ whitening.T
        offset, linear = model.offset + change[:, 0] - slope @ mean, model.linear + slope
        _limit_disturbance_poles(linear, self.task.loop)
        model = replace_fields(
            model, V=V, W=W, branches=tuple(branches), offset=offset, linear=linear
        )
        return model if self._zeros is None else self._zeros.cleared(model)


def _limit_disturbance_poles(linear: Array, loop: Loop) -> None:
    """Shrink any disturbances' poles in place, so that they may drift but do not grow."""
    if loop.disturbances:
        m = len(loop.plant.taps)
        autoregression = linear[loop.observed.stop :, m:]
        radius = np.abs(autoregression_poles(autoregression)).max()
        autoregression /= max(radius, 1.0) ** loop.wires[1][m:]


def _first_free(branch: Branch) -> int:
    """Return the index of a branch's first free coefficient.

    A polynomial leaves its constant and its slope to the offset and the linear term.
    """
    return 0 if branch.power_series is None else 2


def _step_branch(branch: Branch, step: Array, shift: float) -> Branch:
    coefficients = branch.coefficients.copy()
    coefficients[_first_free(branch) :] += step
    return branch.with_coefficients(coefficients, shift)
