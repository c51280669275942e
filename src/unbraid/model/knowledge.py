"""What a user knows of a function beforehand: its monotone and periodic inputs, and its family."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import Categories, numeric_inputs
from unbraid.functions.frozen import FrozenMap
from unbraid.functions.text import format_list, format_number
from unbraid.numerics.linalg import Array

SIGNS = {"increasing": 1.0, "decreasing": -1.0}
# Each family, and what the outputs of its models are. Only the classifier fits the last.
FAMILIES = {
    "gaussian": "",
    "binomial": "Each output is the probability of a 1, fitted by the binomial likelihood.",
    "poisson": "Each output is the expected count, fitted by the Poisson likelihood.",
    "multinomial": "The outputs are the classes' probabilities, fitted by their likelihood.",
}


class Knowledge(NamedTuple):
    """The direction of each monotone input, the period of each periodic one, and the family."""

    monotone: FrozenMap[str] = FrozenMap({})
    periodic: FrozenMap[float] = FrozenMap({})
    family: str = "gaussian"

    @classmethod
    def of(cls, monotone: object, periodic: object, family: object) -> "Knowledge":
        """Return the knowledge that these options give, or raise an error that names a bad one."""
        directions = _as_mapping(monotone, "monotone", '{"age": "increasing"}')
        for name, direction in directions.items():
            if not isinstance(direction, str) or direction not in SIGNS:
                raise InputError(
                    f'monotone: {name} must be "increasing" or "decreasing", not {direction!r:.40}'
                )
        periods = {
            name: checks.positive_number(period, f"periodic: the period of {name}")
            for name, period in _as_mapping(periodic, "periodic", '{"angle": 360}').items()
        }
        for name in (name for name in directions if name in periods):
            raise InputError(f"{name} cannot be both monotone and periodic; leave one of them out")
        family = "gaussian" if family is None else family
        if not isinstance(family, str) or family not in FAMILIES:
            raise InputError(
                f'family must be "gaussian", "binomial" or "poisson", not {family!r:.40}'
            )
        if directions and family == "multinomial":
            raise InputError(
                "monotone needs two classes, since the probabilities of more cannot all rise"
            )
        return cls(FrozenMap(directions), FrozenMap(periods), family)  # type: ignore[arg-type]

    @property
    def is_empty(self) -> bool:
        return self == Knowledge()

    def require_inputs(self, inputs: Sequence[str], categories: Categories) -> None:
        """Raise an error unless every name that is used is that of a numeric input."""
        numeric = numeric_inputs(inputs, categories)
        for option, names in (("monotone", self.monotone), ("periodic", self.periodic)):
            for name in (name for name in names if name not in numeric):
                if name in categories or name in inputs:
                    raise InputError(f"{option}: {name} is a category, whose levels have no order")
                raise InputError(
                    f"{option}: {name!r:.60} is no input; the inputs are {format_list(numeric)}"
                )

    def signs(self, inputs: Sequence[str]) -> Array:
        """Return 1 for each increasing input, -1 for each decreasing one, and 0 for the others."""
        return np.array([SIGNS.get(self.monotone.get(name, ""), 0.0) for name in inputs])

    def sentences(self) -> list[str]:
        """Return a sentence on each constraint, and on any family but the Gaussian one."""
        lines = [FAMILIES[self.family]]
        for direction, never in (("increasing", "falls"), ("decreasing", "rises")):
            if names := [name for name, own in self.monotone.items() if own == direction]:
                lines.append(
                    f"The model is monotone {direction} in {', '.join(names)}: by construction it "
                    f"never {never} as {'that' if len(names) == 1 else 'one of those'} grows, "
                    "also beyond the samples."
                )
        lines += [
            f"The model is periodic in {name}, with a period of {format_number(period, 12)}."
            for name, period in self.periodic.items()
        ]
        return [*filter(None, lines)]


def _as_mapping(given: object, option: str, example: str) -> dict[str, object]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{option} must be a mapping such as {example}, not {given!r:.40}")
    return dict(given)
