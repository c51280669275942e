"""Rewrite a function of many variables as a few functions of one: f(u) = W g(V^T u)."""

import importlib.util
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from unbraid._version import __version__

if TYPE_CHECKING:
    from unbraid import classical
    from unbraid import dynamics as dynamics
    from unbraid import plot as plot
    from unbraid import sklearn as sklearn
    from unbraid.blocks.solve import decouple_blocks
    from unbraid.decouple import decouple
    from unbraid.errors import (
        InputError,
        JacobianWarning,
        ReadWarning,
        RepeatabilityWarning,
        ToleranceWarning,
    )
    from unbraid.export.casadi_function import to_casadi
    from unbraid.export.symbolic import to_sympy
    from unbraid.export.targets import export, to_torch
    from unbraid.fit import fit
    from unbraid.functions.blackbox.sampling import SamplingError, sample
    from unbraid.functions.formula import Formula
    from unbraid.functions.polynomial import Polynomial
    from unbraid.functions.samples import Samples
    from unbraid.importance.sensitivity import Sensitivity, sensitivity
    from unbraid.io.load import load
    from unbraid.io.read import read
    from unbraid.laws.simplify import simplify
    from unbraid.model.block_layer import Block
    from unbraid.model.blocks import BlockModel
    from unbraid.model.branch import PolynomialBranch
    from unbraid.model.informed import InformedModel
    from unbraid.model.layered import LayeredModel
    from unbraid.model.model import Model
    from unbraid.model.named import NamedBranch
    from unbraid.model.scaled import ScaledModel
    from unbraid.model.spline import SplineBranch
    from unbraid.report.page import report
    from unbraid.search.budget import Progress
    from unbraid.verdict.result import Result
    from unbraid.verdict.terms import Freedom, Status, Trial, Uniqueness
    from unbraid.verdict.uncertainty import Uncertainty

__all__ = [
    "Block",
    "BlockModel",
    "Formula",
    "Freedom",
    "InformedModel",
    "InputError",
    "JacobianWarning",
    "LayeredModel",
    "Model",
    "NamedBranch",
    "Polynomial",
    "PolynomialBranch",
    "Progress",
    "ReadWarning",
    "RepeatabilityWarning",
    "Result",
    "Samples",
    "SamplingError",
    "ScaledModel",
    "Sensitivity",
    "SplineBranch",
    "Status",
    "ToleranceWarning",
    "Trial",
    "Uncertainty",
    "Uniqueness",
    "__version__",
    "classical",
    "decouple",
    "decouple_blocks",
    "export",
    "fit",
    "load",
    "read",
    "report",
    "sample",
    "sensitivity",
    "simplify",
    "to_casadi",
    "to_sympy",
    "to_torch",
]


# Each name is imported when it is first used, so loading a model does not load the solver.
_NAMES_BY_MODULE = {
    "blocks.solve": ("decouple_blocks",),
    "decouple": ("decouple",),
    "errors": (
        "InputError",
        "JacobianWarning",
        "ReadWarning",
        "RepeatabilityWarning",
        "ToleranceWarning",
    ),
    "export.casadi_function": ("to_casadi",),
    "export.symbolic": ("to_sympy",),
    "export.targets": ("export", "to_torch"),
    "fit": ("fit",),
    "search.budget": ("Progress",),
    "functions.formula": ("Formula",),
    "functions.polynomial": ("Polynomial",),
    "functions.samples": ("Samples",),
    "functions.blackbox.sampling": ("SamplingError", "sample"),
    "importance.sensitivity": ("Sensitivity", "sensitivity"),
    "io.load": ("load",),
    "io.read": ("read",),
    "laws.simplify": ("simplify",),
    "model.block_layer": ("Block",),
    "model.blocks": ("BlockModel",),
    "model.branch": ("PolynomialBranch",),
    "model.informed": ("InformedModel",),
    "model.layered": ("LayeredModel",),
    "model.model": ("Model",),
    "model.named": ("NamedBranch",),
    "model.scaled": ("ScaledModel",),
    "model.spline": ("SplineBranch",),
    "report.page": ("report",),
    "verdict.result": ("Result",),
    "verdict.terms": ("Freedom", "Status", "Trial", "Uniqueness"),
    "verdict.uncertainty": ("Uncertainty",),
}


class _Package(ModuleType):
    """The class of the `unbraid` module, which imports public names and submodules on demand."""

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the package by name, so that a function that uses it can go to a worker."""
        return importlib.import_module, (self.__name__,)

    def __getattr__(self, name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                found = getattr(importlib.import_module(f"unbraid.{module}"), name)
                setattr(self, name, found)
                return found
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"unbraid.{name}"):
            return importlib.import_module(f"unbraid.{name}")
        raise AttributeError(f"module 'unbraid' has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        # Importing one of these modules must not hide the function of the same name.
        if not (name in ("decouple", "export", "fit", "report") and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
