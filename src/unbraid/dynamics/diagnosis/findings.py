"""Applies the tests of the inputs and of the residuals to a fit, and words what they find."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.diagnosis.excitation import excitation_notes, two_level_inputs
from unbraid.dynamics.diagnosis.residuals import Correlations, Dependence, examine_residuals
from unbraid.dynamics.fitting.validation import EXACT_RUN_ERROR
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.dynamics.output_error.task import Task
from unbraid.dynamics.systems import System
from unbraid.functions.text import symbols
from unbraid.numerics.linalg import Array
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.diagnosis import (
    BinaryInputs,
    Cause,
    ColouredResiduals,
    PoorExcitation,
    ResidualFinding,
    ResidualsFollowInput,
    ResidualsPass,
)
from unbraid.verdict.notes.dynamics import RepetitiveInput

# An input that repeats after fewer samples than this goes round one short path.
_LEAST_DISTINCT = 100


class FitFindings(NamedTuple):
    """The notes on a fit, and its residuals' correlations if those were tested."""

    notes: tuple[Note, ...] = ()
    correlations: Correlations | None = None


def doubts_about_inputs(task: Task, system: System, is_measured: bool) -> list[Note]:
    """Return the reasons why a small error on these inputs may say little about others.

    Excitation is tested only if the outputs were measured, since a coupled model is known in full.
    """
    names = symbols(system.inputs)
    if is_measured and (notes := [*excitation_notes(_inputs_of(task), task.loop.plant, names)]):
        return [*notes]
    repeats = task.n_distinct < min(task.equations, _LEAST_DISTINCT * len(task.spread))
    return [RepetitiveInput()] if repeats else []


def diagnose(fit: FreeRun, system: System, is_measured: bool) -> FitFindings:
    """Return the findings on the residuals and on the inputs' levels, if outputs were measured."""
    if not is_measured:
        return FitFindings()
    notes, correlations = _test_residuals(fit, system)
    if binary := two_level_inputs(_inputs_of(fit.task), symbols(system.inputs)):
        notes = (*notes, BinaryInputs(binary))
    return FitFindings(notes, correlations)


def outlives_refit(note: Note) -> bool:
    """Return whether a note still holds once the model changes, and is not found anew then."""
    return isinstance(note, PoorExcitation) or not (
        note.is_hazard or isinstance(note, ResidualFinding | BinaryInputs)
    )


def _inputs_of(task: Task) -> list[Array]:
    """Return each record's inputs. One that starts from the zero state has had zeros before."""
    return [np.pad(record.u, [(int(record.at_rest), 0), (0, 0)]) for record in task.full]


def _test_residuals(fit: FreeRun, system: System) -> FitFindings:
    """Test the fit's one-step prediction errors, unless they are only rounding or it diverges."""
    task, loop, m = fit.task, fit.task.loop, len(system.inputs)
    if fit.runs is None or not np.isfinite(fit.error):
        return FitFindings()
    E, U = [], []
    for table, Z in zip(task.tables, fit.runs, strict=True):
        rows = loop.memory + np.flatnonzero((table.fitted | table.held)[loop.memory :])
        E.append(table.Z[rows, loop.observed] - Z[rows, loop.observed])
        U.append(table.Z[rows, loop.width : loop.width + m])
    if not (is_inexact := task.errors(E) > EXACT_RUN_ERROR).any():
        return FitFindings()
    channels, lags = loop.wires
    delays = [min(lags[channels == loop.width + k], default=0) for k in range(m)]
    if (examined := examine_residuals([e * is_inexact for e in E], U, delays)) is None:
        return FitFindings()
    correlations, found = examined
    return FitFindings(tuple(_word_findings(found, system)), correlations)


def _word_findings(found: list[Dependence], system: System) -> Iterator[ResidualFinding]:
    """Yield one note for all the findings on the inputs, or else one on whiteness."""
    inputs, outputs = symbols(system.inputs), symbols(system.outputs)
    coloured = [each for each in found if each.input is None]
    names = tuple(outputs[each.output] for each in coloured)
    causes = [
        Cause(each.share, outputs[each.output], inputs[each.input], each.is_nonlinear)
        for each in sorted(found, key=lambda each: -each.share)
        if each.input is not None
    ]
    if causes:
        yield ResidualsFollowInput(tuple(causes), names)
    elif coloured:
        yield ColouredResiduals(names, max(each.share for each in coloured), bool(system.noise))
    else:
        yield ResidualsPass()
