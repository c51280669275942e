"""Finds the outputs whose logarithm is linear, and which are therefore products of powers."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unbraid.functions.text import format_number, format_sum
from unbraid.model.base import Decoupled
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array


class PowerLaw(NamedTuple):
    """The law factor * prod(u ** powers) * exp(rates @ u + rest), with `powers` and `rates` (m,).

    `rest` is 0, unless the factor would not fit in a float.
    """

    factor: float
    powers: Array
    rates: Array
    rest: float


def laws_of(model: Decoupled) -> dict[int, PowerLaw]:
    """Return, by index, the law of each log-scaled output that no curved branch contributes to."""
    function, (into, out) = model.unscaled, model.log_masks
    if not isinstance(function, Model) or not out.any():
        return {}
    straight = np.array(
        [isinstance(g, PolynomialBranch) and g.degree <= 1 for g in function.branches], dtype=bool
    )
    lines = np.zeros((2, function.rank))
    for i in np.flatnonzero(straight):
        lines[:, i] = [function.branches[i].evaluate(np.array(0.0), order) for order in (0, 1)]
    levels, slopes = function.offset + function.W @ lines[0], function.W * lines[1] @ function.V.T
    slopes = slopes if function.linear is None else slopes + function.linear
    laws = {}
    for row in np.flatnonzero(out & ~function.W[:, ~straight].any(axis=1)).tolist():
        level = float(levels[row])
        rest = 0.0 if abs(level) < -math.log(sys.float_info.min) else level
        laws[row] = PowerLaw(math.exp(level - rest), slopes[row] * into, slopes[row] * ~into, rest)
    return laws


def branches_beside_laws(model: Decoupled, laws: Mapping[int, PowerLaw]) -> list[int]:
    """Return the columns of W that are needed by the outputs that have no power law."""
    needed = np.delete(model.W, list(laws), axis=0).any(axis=0)
    return np.flatnonzero(needed | (not laws)).tolist()


def format_law(law: PowerLaw, inputs: Sequence[str], digits: int | None) -> str:
    """Return a law as text, such as `2.5 a^0.5 b^-1 exp(0.3 t)`."""
    factors = [
        name if (text := format_number(power, digits)) == "1" else f"{name}^{text}"
        for name, power in zip(inputs, law.powers, strict=True)
        if power
    ]
    if law.rates.any() or law.rest:
        terms = [*zip(law.rates, inputs, strict=True), (law.rest, "")]
        factors.append(f"exp({format_sum(terms, digits, ' ')})")
    return format_sum([(law.factor, " ".join(factors))], digits, " ")
