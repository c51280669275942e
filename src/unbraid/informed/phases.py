"""Finds where other inputs shift the phase of a periodic one, as in sin(angle - 3 speed).

Such a function is one branch of the plain inputs, but many of the angle's cosine and sine. So a
rough fit to the plain inputs proposes its mixed directions as further angles.
"""

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.samples import Samples
from unbraid.informed.wrapping import on_circle
from unbraid.model.knowledge import Knowledge
from unbraid.numerics.linalg import Array, column_std
from unbraid.problem.definition import Request
from unbraid.search.context import Context
from unbraid.tabular.scales import rough_model

# An input shifts a phase if it moves it by at least this many turns, in standard deviation.
_LEAST_SHIFT = 0.01
# The most further angles, which must lower the error of a rough fit by this factor.
_MOST_PHASES, _CLEARLY = 2, 1.1


def shifted_phases(samples: Samples, known: Knowledge, request: Request, context: Context) -> Array:
    """Return the further angles (k, m), in turns, with which a periodic model fits better."""
    none = np.zeros((0, len(samples.inputs)))
    if not known.periodic or len(samples.inputs) - len(known.monotone) < 2:
        return none
    with context.budget.stoppable():
        try:
            plain, _ = rough_model(samples, request, context)
            effects = column_std(plain.branch_values(samples.points[:1000], 0))
            rows = (_as_phase(v, samples, known) for v in plain.V.T[np.argsort(-effects)])
            if not len(phases := np.array([row for row in rows if row is not None][:_MOST_PHASES])):
                return none
            without, shifted = (
                rough_model(on_circle(samples, known, each), request, context)[1]
                for each in (none, phases)
            )
        except InputError:
            # The rows are too few for so many inputs.
            return none
        return phases if _CLEARLY * shifted < without else none
    return none


def _as_phase(direction: Array, samples: Samples, known: Knowledge) -> Array | None:
    """Return a direction as an angle in turns, if it mixes a periodic input with other inputs."""
    periods = np.array([known.periodic.get(name, 0.0) for name in samples.inputs])
    if not (turns := direction * periods).any():
        return None
    lead = turns[np.abs(turns).argmax()]
    shifts = direction / lead * (known.signs(samples.inputs) == 0)
    shifts *= np.abs(shifts) * column_std(samples.points) >= _LEAST_SHIFT
    phase = np.where(periods > 0, np.round(turns / lead), shifts) + 0.0
    return phase if np.count_nonzero(phase) > 1 else None
