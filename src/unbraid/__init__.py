"""Rewrite a function of many variables as a few functions of one: f(u) = W g(V^T u)."""

import importlib
from types import ModuleType

from unbraid import classical
from unbraid._version import __version__
from unbraid.decouple import decouple
from unbraid.errors import InputError, JacobianWarning, ToleranceWarning
from unbraid.fit.effort import Progress
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.functions.sampling import SamplingError, sample
from unbraid.io.read import read
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model, load
from unbraid.model.spline import SplineBranch
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Freedom, Status, Trial, Uniqueness
from unbraid.verdict.uncertainty import Uncertainty

__all__ = [
    "Freedom",
    "InputError",
    "JacobianWarning",
    "Model",
    "Polynomial",
    "PolynomialBranch",
    "Progress",
    "Result",
    "Samples",
    "SamplingError",
    "SplineBranch",
    "Status",
    "ToleranceWarning",
    "Trial",
    "Uncertainty",
    "Uniqueness",
    "__version__",
    "classical",
    "decouple",
    "load",
    "read",
    "sample",
]


def __getattr__(name: str) -> ModuleType:
    """`unbraid.sklearn` needs an extra, so it is imported only when it is used."""
    if name == "sklearn":
        return importlib.import_module("unbraid.sklearn")
    raise AttributeError(f"module 'unbraid' has no attribute {name!r}")
