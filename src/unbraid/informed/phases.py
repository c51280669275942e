"""Finds where other inputs shift the phase of a periodic one, as in sin(angle - 3 speed).

Such a function is one branch of the plain inputs, but many of the angle's cosine and sine. So a
rough fit to the plain inputs proposes its mixed directions as further angles.
"""

from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.samples import Samples
from unbraid.informed.wrapping import on_circle
from unbraid.model.knowledge import Knowledge
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, column_std, least_squares, safe_divisor
from unbraid.problem.definition import Request
from unbraid.search.context import Context
from unbraid.tabular.scales import rough_model

# An input shifts a phase if it moves it by the first number of turns, in standard deviation. Two
# phases are one unless they differ by the second.
_LEAST_SHIFT, _DISTINCT = 0.01, 0.05
# The most further angles, which must lower the error of a rough fit by this factor.
_MOST_PHASES, _CLEARLY = 2, 1.1
# A phase is refined on this many rows, as the argument of at most so many harmonics.
_ROWS, _HARMONICS = 1000, 4


class PlainSurvey(NamedTuple):
    """What a rough fit without the periods shows: further angles (k, m) in turns, and its error."""

    phases: Array
    error: float = np.inf


def survey_without_periods(
    samples: Samples, known: Knowledge, request: Request, context: Context
) -> PlainSurvey:
    """Return the angles with which a periodic model fits better, and a plain model's error."""
    found = PlainSurvey(np.zeros((0, len(samples.inputs))))
    if not known.periodic:
        return found
    with context.budget.stoppable():
        try:
            plain, error = rough_model(samples, request, context)
            found = found._replace(error=error)
            if len(phases := _proposed_phases(plain, samples, known)):
                without, shifted = (
                    rough_model(on_circle(samples, known, each), request, context)[1]
                    for each in (found.phases, phases)
                )
                found = found._replace(phases=phases) if _CLEARLY * shifted < without else found
        except InputError:
            # The rows are too few for so many inputs.
            pass
    return found


def _proposed_phases(plain: Model, samples: Samples, known: Knowledge) -> Array:
    """Return a plain model's distinct mixed directions as refined angles, the strongest first."""
    U, Y = (A[:: -(-len(samples) // _ROWS)] for A in (samples.points, samples.values))
    periods = np.array([known.periodic.get(name, 0.0) for name in samples.inputs])
    G, turns = plain.branch_values(U, 0), U / safe_divisor(periods)
    phases, is_other = list[Array](), np.ones(plain.rank, bool)
    for i in np.argsort(-column_std(G)):
        if (phase := _as_phase(plain.V[:, i], periods, samples, known)) is not None:
            is_other[i] = False
            is_new = all(np.std(turns @ (phase - other)) > _DISTINCT for other in phases)
            phases += [phase] if is_new and len(phases) < _MOST_PHASES else []
    if not len(rows := np.reshape(phases, (len(phases), len(periods)))):
        return rows
    choices = [*rows[:, None], rows] if len(rows) > 1 else [rows]
    fits = (
        _refined(each, (each != 0) & (periods == 0), turns, Y, G[:, is_other]) for each in choices
    )
    # A rough fit has spare branches, so each angle must lower the misfit clearly.
    return min(fits, key=lambda fit: fit[1] * _CLEARLY ** len(fit[0]))[0]


def _as_phase(direction: Array, periods: Array, samples: Samples, known: Knowledge) -> Array | None:
    """Return a direction as an angle in turns, if it mixes a periodic input with other inputs."""
    if not (turns := direction * periods).any():
        return None
    lead = turns[np.abs(turns).argmax()]
    shifts = direction / lead * (known.signs(samples.inputs) == 0)
    shifts *= np.abs(shifts) * column_std(samples.points) >= _LEAST_SHIFT
    phase = np.where(periods > 0, np.round(turns / lead), shifts) + 0.0
    return phase if np.count_nonzero(phase) > 1 else None


def _refined(
    phases: Array, is_free: np.ndarray, turns: Array, Y: Array, others: Array
) -> tuple[Array, float]:
    """Return the phases whose harmonics, beside the `others` columns, fit best, and the misfit."""
    # Imported here because it is slow to load, and most programs never need it.
    from scipy.optimize import least_squares as minimise_squares

    orders = 2 * np.pi * np.arange(1, np.clip(len(Y) // 30, 1, _HARMONICS) + 1)
    centred, Y = turns - turns.mean(axis=0), (Y - Y.mean(axis=0)) / safe_divisor(column_std(Y))
    units = np.broadcast_to(safe_divisor(column_std(turns)), phases.shape)[is_free]

    def moved(step: Array) -> Array:
        changed = phases.copy()
        changed[is_free] += step / units
        return changed

    def residuals(step: Array) -> Array:
        angles = np.multiply.outer(centred @ moved(step).T, orders).reshape(len(Y), -1)
        table = np.c_[np.ones(len(Y)), others, np.cos(angles), np.sin(angles)]
        return np.ravel(Y - table @ least_squares(table, Y))

    step = np.zeros(len(units))
    if len(step):
        step = minimise_squares(residuals, step, max_nfev=20, gtol=1e-15).x
    return moved(step), float(np.linalg.norm(residuals(step)))
