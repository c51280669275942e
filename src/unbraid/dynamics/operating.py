"""The operating points of a coupled model, found by simulating it."""

from unbraid.dynamics import simulation
from unbraid.dynamics.systems import System
from unbraid.dynamics.tables import table_from_state
from unbraid.errors import InputError
from unbraid.numerics.linalg import Array

# A transient this small no longer matters to a fit.
_SETTLED = 1e-6


def operating_points(system: System, u: Array, *, periodic: bool) -> tuple[Array, int]:
    """Return the signal table of the run from rest or in steady state, and the periods run."""
    loop, Z = system.feedback_loop, table_from_state(system, u)
    periods = simulation.settle(loop, system.function, Z, _SETTLED) if periodic else 0
    warning = simulation.free_run(loop, system.function, Z, loop.memory, loop.memory)
    if warning is not None or periods is None:
        reason = warning or simulation.unsteady_warning()
        raise InputError(f"the coupled model cannot be run on this input. {reason}")
    return Z, periods
