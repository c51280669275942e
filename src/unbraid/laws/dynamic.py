"""A dynamic model's free run through its records, and the result for its simplified form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from unbraid.dynamics import kernels
from unbraid.dynamics.fitting.conclusion import result_for_changed_model
from unbraid.dynamics.fitting.criterion import effective_count
from unbraid.dynamics.fitting.validation import EXACT_RUN_ERROR
from unbraid.dynamics.output_error.equations import ArrowEquations
from unbraid.dynamics.output_error.frame import RunSetting, frame_of
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.zeros import structural_zeros
from unbraid.dynamics.result import DynamicResult
from unbraid.functions.frozen import replace_fields
from unbraid.laws.conventions import shorten_branches
from unbraid.laws.draft import Draft
from unbraid.laws.fit import DraftFit, rms_about_line
from unbraid.laws.limits import Limits, accuracy_limits, status_apart_from_tol, with_status
from unbraid.laws.rounding import DEVIATIONS
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, column_std, min_and_max, rms, safe_divisor
from unbraid.search.budget import Budget
from unbraid.verdict.terms import Status


@dataclass(frozen=True, eq=False)
class DynamicFit(DraftFit):
    """A draft's output error. A step holds its free parameters, then each record's first state."""

    draft: Draft
    run: FreeRun
    count: float
    budget: Budget
    limits: Limits
    floor: float = EXACT_RUN_ERROR / 10

    @property
    def error(self) -> float:  # type: ignore[override]
        return self.run.error

    def sample_errors(self) -> Array:
        return _output_errors(self.run)

    def with_draft(self, draft: Draft) -> "DynamicFit":
        return replace(self, draft=draft, run=self.run.having(draft.model))

    def moved(self, step: Array) -> "DynamicFit":
        P, run = self.draft.free.sum(), self.run
        draft, starts = self.draft.moved(step[:P]), step[P:].reshape(run.starts.shape)
        return replace(
            self, draft=draft, run=FreeRun(run.setting, draft.model, run.starts + starts)
        )

    def normal_equations(self) -> ArrowEquations:
        return self._equations

    @cached_property
    def _equations(self) -> ArrowEquations:
        """Return the normal equations, from sensitivities that are propagated through each run."""
        run, task, loop = self.run, self.run.task, self.run.task.loop
        P, K, grams = self.draft.free.sum(), run.starts.shape[1], []
        assert run.runs is not None
        for Z, residuals, (current_weights, previous_weights) in zip(
            run.runs, run.residuals, task.error_weights, strict=True
        ):
            arguments = loop.arguments(Z, np.arange(loop.memory, len(Z)))
            _, F, vectors = self.draft.unknowns.derivatives(arguments)
            slopes = np.nan_to_num(self.model.jacobians_at(arguments), posinf=0, neginf=0)
            vectors, slopes = map(loop.with_prediction_errors, (vectors, slopes))
            ring = np.zeros((loop.depth + 1, loop.width, P + K))
            ring[(task.first[0] - loop.memory) % len(ring), task.first[1], P + np.arange(K)] = 1
            S = np.zeros((len(Z), loop.width - loop.hidden, P + K))
            kernels.compiled(kernels.propagate)(
                F, vectors, slopes, *loop.wires, ring, S[loop.memory :]
            )
            S = S[:, : len(task.spread)]
            table = current_weights[:, :, None] * S
            table[1:] += previous_weights[1:, :, None] * S[:-1]
            table = np.c_[table.reshape(-1, P + K), residuals.ravel()]
            grams.append(table.T @ table)
        run.charge_derivatives(3 * (P + K))
        system = run.assemble_equations(grams, P, np.ones(K))
        return replace(system, weights=safe_divisor(system.weights))

    def information(self) -> Array:
        shared, weights = self._equations.shared(), self._equations.weights
        sizes = np.sqrt(weights[: self.draft.free.sum()])
        return np.outer(sizes, sizes) * (0 if shared is None else shared.gram)

    def curve(self, i: int) -> tuple[Array, Array]:
        x = self.run.arguments @ self.model.V[:, i]
        return x, self.model.branches[i].evaluate(x)

    def effect(self, i: int) -> float:
        """Estimate the relative error of a line in place of branch i, over one step alone."""
        (x, g), values = self.curve(i), self.model.values_at(self.run.arguments)
        mixing = rms(self.model.W[:, i] / safe_divisor(column_std(values)))
        return float(rms_about_line(x, g) * mixing)


def first_dynamic_fit(result: DynamicResult, budget: Budget) -> DynamicFit:
    """Return the model's free run through the parts of the records on which it was fitted.

    Only an exact model keeps some of them held out, since its status rests on those.
    """
    model, task = cast(Model, result.model.forecast_function), result.fitting_task
    assert task is not None
    if status_apart_from_tol(result) is not Status.EXACT:
        task = replace(task, records=tuple(r._replace(held=r.held & False) for r in task.records))
    setting = RunSetting(task, frame_of(*task.points()), budget)
    run = FreeRun(setting, model).on(task, result.model.start)
    if result.model.noise is not None:
        model = replace_fields(model, bounds=np.array(min_and_max(run.arguments)))
        run = run.having(model)
    count = effective_count(run)
    limits = accuracy_limits(
        result, _output_errors(run), result.error * (1 + DEVIATIONS / count**0.5), EXACT_RUN_ERROR
    )
    if result.model.noise is not None:
        # The stated error is of longer runs, so it covers no loss in the prediction errors.
        limits = limits._replace(negligible=np.minimum(limits.negligible, _output_errors(run)))
    return DynamicFit(_draft_of(model, run), run, count, budget, limits)


def _draft_of(model: Model, run: FreeRun) -> Draft:
    """Return a draft of the model in which the fit's structural zeros cannot change."""
    draft, zeros = Draft.of(model), structural_zeros(run.task, run.setting.frame, model)
    fixed = np.r_[zeros.offset, zeros.linear.ravel()]
    return replace(
        draft, adjustable=draft.adjustable & ~np.pad(fixed, (0, len(draft.adjustable) - len(fixed)))
    )


def simplified_dynamic_result(
    old: DynamicResult, first: DynamicFit, fit: DynamicFit
) -> DynamicResult | None:
    """Return the result for the fit's model, or None if its runs through the records are worse."""
    final = fit.with_draft(replace(fit.draft, model=shorten_branches(fit.model)))
    status = status_apart_from_tol(old)
    result = result_for_changed_model(old, first.run, final.run, status)
    stated = np.minimum(fit.limits.stated, EXACT_RUN_ERROR if status is Status.EXACT else np.inf)
    if (final.sample_errors() <= fit.limits.measured).all() and (result.error <= stated).all():
        return with_status(result, status)
    return None


def _output_errors(run: FreeRun) -> Array:
    """Return each output's relative error in the free run, or infinity if the run diverged."""
    if run.runs is None:
        return np.full(len(run.task.spread), np.inf)
    return run.task.errors(run.task.misses(run.runs))
