"""Solves for the equilibria of a plant, whether they are stable or not.

At an equilibrium every signal is constant, so it is one row of a signal table, which the function
must reproduce. Damped Gauss-Newton steps of least norm seek such rows from many starts at once.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from unbraid.dynamics.analysis.linear import poles_of
from unbraid.dynamics.loop import Function, Loop
from unbraid.dynamics.ranges import ExtrapolationWarning, channel_ranges, excess
from unbraid.dynamics.state import state_wires
from unbraid.errors import InputError, warn_at_caller
from unbraid.functions import checks, labels
from unbraid.functions.text import format_list
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, safe_divisor

if TYPE_CHECKING:
    from unbraid.dynamics.base import System

_STARTS, _STEPS = 24, 80
# Each step is tried at these lengths, and the best is taken.
_LENGTHS = 4.0 ** -np.arange(6)
# A residual or a singular value that is this share of the terms behind it is only rounding.
ROUNDING = 1e-13
# Rows that differ by this share of their scale are the same, which allows for a triple root.
_SAME = 1e-3
# An equilibrium may be this many widths beyond the range, since a run only tends to its own.
_MARGIN = 0.05


class EquilibriumWarning(UserWarning):
    """A model has more than one equilibrium. The message lists them, and says which was taken."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """An operating point: under the constant inputs `u`, the state stays `x` and the outputs `y`.

    >>> unbraid.dynamics.StateSpace([[0.5]], [[1]], [[3]], [[0]]).equilibrium(u=1)
    Equilibrium(x=array([2.]), u=array([1.]), y=array([6.]))
    """

    x: Array
    u: Array
    y: Array


class Balance:
    """The equations of a plant's equilibria, in which the channels `fixed` have given values."""

    def __init__(self, system: "System", fixed: slice, values: Array) -> None:
        self.system, self.loop, self.ranges = system, system.feedback_loop, channel_ranges(system)
        self.free = np.ones(self.ranges.shape[1], bool)
        self.free[fixed] = False
        self.middle = np.nan_to_num(self.ranges.mean(axis=0))
        self.middle[fixed] = values
        widths, sizes = self.ranges[1] - self.ranges[0], self._relative_sizes()
        level = safe_divisor(np.abs(values / sizes[fixed]).max())
        self.scales = np.where(widths > 0, widths, level * sizes)

    def solve(self, *, widely: bool = True) -> Array:
        """Return the rows of the distinct equilibria, the nearest to the middle first."""
        rows = self._starts(widely)
        with np.errstate(all="ignore"):
            moving = np.ones(len(rows), bool)
            for _ in range(_STEPS):
                rows[moving], moving[moving] = self._step(rows[moving])
                if not moving.any():
                    break
            rows = rows[self._is_solved(rows)]
        distinct = list[Array]()
        for row in rows[np.argsort(self.distances(rows), kind="stable")]:
            near = _SAME * (self.scales + np.abs(row - self.middle))
            if not any((np.abs(row - other) <= near).all() for other in distinct):
                distinct.append(row)
        return np.reshape(distinct, (-1, len(self.middle)))

    def distances(self, rows: Array) -> Array:
        """Return how far each row is from the middle of the fitted range."""
        return np.linalg.norm((rows - self.middle) / self.scales, axis=1)

    def excess(self, row: Array) -> float:
        """Return how many widths a row lies beyond the fitted range, or 0 if there is none."""
        function, beyond = self.system.function, excess(row, self.ranges)
        if self.system.noise is not None:
            # The states of a run hold its disturbances too, so their range says little here.
            beyond = beyond[self.loop.hidden :]
        if isinstance(function, Model) and function.spans is not None:
            beyond = np.r_[beyond, excess(row[self.loop.wires[0]] @ function.V, function.spans)]
        return float(beyond.max())

    def is_within_range(self, row: Array) -> bool:
        """Return whether a row is within the fitted range, or the model records none."""
        return self.excess(row) <= _MARGIN

    def is_stable(self, row: Array) -> bool:
        """Return whether no small deviation from an equilibrium grows."""
        J = self.system.function.jacobians_at(row[None, self.loop.wires[0]])[0]
        return bool(np.isfinite(J).all() and (np.abs(poles_of(self.loop, J)) <= 1).all())

    def is_isolated(self, row: Array) -> bool:
        """Return whether the equations leave no direction free at an equilibrium."""
        return bool(self._decompose(row[None])[3].sum() == self.free.sum())

    def _relative_sizes(self) -> Array:
        """Return how far unit inputs move each channel at first, which tells the model's units."""
        width = self.loop.width
        with np.errstate(all="ignore"):
            feedback, response = np.hsplit(self._slopes(self.middle[None])[0], [width])
            sizes = np.zeros(width)
            for _ in range(width):
                sizes, response = np.fmax(sizes, np.abs(response).max(axis=1)), feedback @ response
        return np.r_[safe_divisor(np.nan_to_num(sizes, posinf=0)), np.ones(response.shape[1])]

    def _starts(self, widely: bool) -> Array:
        """Return the middle, rows scattered over the range, and if `widely` at many distances."""
        reach = np.r_[0, np.full(_STARTS if widely else _STARTS // 4, 0.6)]
        reach = np.r_[reach, np.geomspace(0.01, 1e6, 2 * _STARTS if widely else 0)]
        draws = np.random.default_rng(0).uniform(-1, 1, (len(reach), len(self.free)))
        return self.middle + reach[:, None] * draws * self.scales * self.free

    def _slopes(self, rows: Array) -> Array:
        return steady_slopes(self.loop, self.system.function, rows)

    def _residuals(self, rows: Array) -> Array:
        values = self.system.function.values_at(rows[:, self.loop.wires[0]])
        return (values - rows[:, : self.loop.width]) / self.scales[: self.loop.width]

    def _decompose(self, rows: Array) -> tuple[Array, Array, Array, np.ndarray]:
        """Return the SVD of the scaled Jacobian at each row, and a mask of its nonzero values."""
        width = self.loop.width
        J = (self._slopes(rows) - np.eye(width, len(self.free))) * self.scales
        J = np.nan_to_num(J[:, :, self.free] / self.scales[:width, None], posinf=0, neginf=0)
        U, s, Vt = np.linalg.svd(J, full_matrices=False)
        return U, s, Vt, s > ROUNDING * np.maximum(s[:, :1], 1)

    def _step(self, rows: Array) -> tuple[Array, np.ndarray]:
        """Return the rows after one step, and a mask of those whose residual has fallen."""
        residuals, (U, s, Vt, kept) = self._residuals(rows), self._decompose(rows)
        along = np.where(kept, np.einsum("nij,ni->nj", U, residuals) / s, 0)
        steps = np.zeros_like(rows)
        steps[:, self.free] = np.einsum("nji,nj->ni", Vt, along) * self.scales[self.free]
        trials = rows - np.r_[0, _LENGTHS][:, None, None] * steps
        trials[0] = rows
        sizes = np.linalg.norm(self._residuals(np.vstack(list(trials))), axis=1)
        best = np.nan_to_num(sizes, nan=np.inf).reshape(len(trials), -1).argmin(axis=0)
        return trials[best, np.arange(len(rows))], best > 0

    def _is_solved(self, rows: Array) -> np.ndarray:
        """Return a mask of the rows whose residuals are as small as rounding allows."""
        width, sizes = self.loop.width, np.abs(rows) + self.scales
        slopes = np.nan_to_num(np.abs(self._slopes(rows)), posinf=0)
        terms = sizes[:, :width] + np.einsum("nij,nj->ni", slopes, sizes)
        return (np.abs(self._residuals(rows)) * self.scales[:width] < 10 * ROUNDING * terms).all(1)


def steady_slopes(loop: Loop, function: Function, rows: Array) -> Array:
    """Return the function's derivatives (N, width, channels) by channels that are held steady."""
    return function.jacobians_at(rows[:, loop.wires[0]]) @ np.eye(rows.shape[1])[loop.wires[0]]


def find_equilibrium(system: "System", u: Any, y: Any) -> Array:
    """Return the row of the equilibrium for the inputs u or the outputs y, with any warnings."""
    if (u is None) == (y is None):
        raise InputError("give either the inputs u or the outputs y of the equilibrium")
    loop = system.feedback_loop
    names = system.inputs if y is None else system.outputs
    values = _constant_signal(u, "u", names) if y is None else _constant_signal(y, "y", names)
    balance = Balance(system, slice(loop.width, None) if y is None else loop.observed, values)
    rows, where = balance.solve(), _describe(names, values)
    if not len(rows):
        reason = (
            "The model may integrate this input, or run away under it; if so, give y instead"
            if y is None
            else "No constant input seems to hold the outputs there"
        )
        raise InputError(f"found no equilibrium with {where}. {reason}")
    # Beside one within the fitted range, those beyond it are artefacts of extrapolation.
    within = [row for row in rows if balance.is_within_range(row)]
    ranked = sorted(within or rows, key=lambda row: not balance.is_stable(row))
    if len(ranked) > 1:
        warn_at_caller(_describe_several(balance, ranked, where), EquilibriumWarning)
    if not within:
        warn_at_caller(
            f"The equilibrium with {_describe_row(system, ranked[0])} lies beyond the range that "
            "the model was fitted on, so it may be far from the plant's.",
            ExtrapolationWarning,
        )
    return ranked[0]


def equilibrium_of(system: "System", row: Array) -> Equilibrium:
    """Return the operating point of a row of the plant's signals, with no disturbance."""
    loop = system.forecast_loop
    whole = np.insert(row, loop.plant.width, np.zeros(loop.disturbances))
    parts = whole[state_wires(loop)[0]], whole[loop.width :], whole[loop.observed]
    return Equilibrium(*(checks.make_read_only(part + 0.0) for part in parts))


def _constant_signal(given: Any, argument: str, names: tuple[str, ...]) -> Array:
    """Return a checked value for each of the named signals."""
    named = labels.select_columns(given, names, argument, warn=False)
    values = checks.real_array(named, argument).ravel()
    if len(values) != len(names):
        raise InputError(
            f"{argument} needs one value for each of {format_list(names)}, but has {len(values)}"
        )
    checks.require_safe_magnitude(values[None], argument)
    return values


def _describe(names: tuple[str, ...], values: Array) -> str:
    return ", ".join(f"{name} = {value + 0:.6g}" for name, value in zip(names, values, strict=True))


def _describe_row(system: "System", row: Array) -> str:
    loop = system.feedback_loop
    return _describe(system.inputs + system.outputs, np.r_[row[loop.width :], row[loop.observed]])


def _describe_several(balance: Balance, rows: list[Array], where: str) -> str:
    """Return the text that lists several equilibria, of which the first is taken."""
    if sum(not balance.is_isolated(row) for row in rows) > 1:
        return (
            f"There is more than one equilibrium with {where}: they form a continuum, as for an "
            "integrator or for more inputs than outputs. The one with "
            f"{_describe_row(balance.system, rows[0])} is taken."
        )
    texts = [
        f"({_describe_row(balance.system, row)}; {'' if balance.is_stable(row) else 'un'}stable)"
        for row in rows
    ]
    return (
        f"There is more than one equilibrium with {where}. These {len(rows)} were found, and the "
        f"first is taken: {format_list(texts)}."
    )
