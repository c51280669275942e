"""Decoupled NARX and state-space models, which are fitted and judged by their free runs."""

from unbraid.dynamics.analysis.equilibria import Equilibrium, EquilibriumWarning
from unbraid.dynamics.choice import identify
from unbraid.dynamics.data.sampling import SampleTimeWarning
from unbraid.dynamics.diagnosis.excitation import ExcitationWarning
from unbraid.dynamics.narx import decouple_narx, fit_narx
from unbraid.dynamics.noise import NoiseModel
from unbraid.dynamics.ranges import ExtrapolationWarning
from unbraid.dynamics.result import DynamicResult as Result
from unbraid.dynamics.simulation import DivergenceWarning, StabilityWarning
from unbraid.dynamics.start import StatePrior
from unbraid.dynamics.state_space import decouple_state_space, fit_state_space
from unbraid.dynamics.systems import Narx, StateSpace

__all__ = [
    "DivergenceWarning",
    "Equilibrium",
    "EquilibriumWarning",
    "ExcitationWarning",
    "ExtrapolationWarning",
    "Narx",
    "NoiseModel",
    "Result",
    "SampleTimeWarning",
    "StabilityWarning",
    "StatePrior",
    "StateSpace",
    "decouple_narx",
    "decouple_state_space",
    "fit_narx",
    "fit_state_space",
    "identify",
]
