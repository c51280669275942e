"""Moves the origin of a fitted model's states to its state of rest."""

import numpy as np

from unbraid.dynamics import simulation
from unbraid.dynamics.loop import Loop
from unbraid.dynamics.output_error.moves import compose_affine
from unbraid.dynamics.start import StatePrior
from unbraid.functions.frozen import replace_fields
from unbraid.model.canonical import canonical_form
from unbraid.model.model import Model


def centre_on_rest(
    loop: Loop, function: Model, start: StatePrior | None
) -> tuple[Model, StatePrior | None]:
    """Return the function and the prior with the states' origin moved to any equilibrium."""
    if start is None or function.bounds is None or function.spans is None:
        return function, start
    n, (low, high) = loop.hidden, function.bounds
    row = simulation.row_from_arguments(loop, start.mean, len(low) - n)
    row[loop.width :] = simulation.resting_inputs(function.bounds[:, n:])
    rest = simulation.equilibrium_rows(loop, function, row)[-1, :n]
    shift = np.r_[rest, np.zeros(len(low) - n)]
    # An integrator may come to rest far from anything that was measured.
    shift = shift if (np.abs(shift - (low + high) / 2) <= 2 * (high - low))[:n].all() else 0 * shift
    outer = np.eye(loop.width), -np.r_[shift[:n], np.zeros(loop.width - n)]
    moved = compose_affine(function, (np.eye(len(low)), shift), outer)
    moved = replace_fields(
        moved, bounds=function.bounds - shift, spans=function.spans - shift @ function.V
    )
    return canonical_form(moved), replace_fields(start, mean=start.mean - shift)
