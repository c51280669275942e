"""The one criterion of `fit`: the fewest parameters whose error is within the noise of the best.

This is the one-standard-error rule (Breiman, Friedman, Olshen and Stone, 1984).
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.samples import join_samples, normalised_weights
from unbraid.functions.scales import exponentials
from unbraid.numerics.linalg import Array, column_norms, safe_divisor
from unbraid.problem.holdout import group_count
from unbraid.verdict.result import Result
from unbraid.verdict.terms import ERROR_FLOOR, Status, Trial

# However uncertain the errors of a small table are, one that is larger by this share is worse.
_MOST_NOISE = 0.1


class Entrant(NamedTuple):
    """A model with the error (n,) to expect at new points, and a function that gives its result."""

    model: Any
    error: Array
    status: Status
    conclude: Callable[[], Result]
    is_formula: bool = False  # whether it claims to be the law, and not only to approximate it

    @classmethod
    def of(cls, result: Result, *, is_formula: bool = False) -> "Entrant":
        """Return the entrant for a finished result."""
        return cls(result.model, result.error, result.status, lambda: result, is_formula)

    @property
    def size(self) -> int:
        return int(self.model.n_parameters)

    @property
    def loss(self) -> float:
        """Return the mean logarithm of the outputs' errors, in which each output counts alike."""
        return float(np.log(np.maximum(np.nan_to_num(self.error, nan=np.inf), ERROR_FLOOR)).mean())

    def to_trial(self) -> Trial:
        return Trial(model=self.model, status=self.status, error=self.error)


class Tradeoff(NamedTuple):
    """The entrants that no smaller one beats, by rising size, and the best within the noise."""

    front: list[Entrant]
    simplest: Entrant

    @classmethod
    def of(cls, entrants: Iterable[Entrant], noise: Array) -> "Tradeoff":
        """Compare entrants whose errors have the relative standard errors `noise` (n,).

        A formula that is not as good as the best is wrong, so it is left out. One that is as good
        leaves nothing for larger models to gain. Degenerate models count only if all are.
        """
        ordered = sorted(entrants, key=lambda each: (each.size, each.loss))
        ordered = [each for each in ordered if each.status is not Status.DEGENERATE] or ordered
        best = min(ordered, key=lambda each: (each.status is not Status.EXACT, each.loss))

        def is_as_good(entrant: Entrant) -> bool:
            if best.status is Status.EXACT:
                return entrant.status is Status.EXACT
            limit = np.maximum(best.error * (1 + noise), ERROR_FLOOR)
            return entrant is best or bool((entrant.error <= limit).all())

        simplest, front = next(filter(is_as_good, ordered)), list[Entrant]()
        for entrant in ordered:
            if entrant.is_formula and not is_as_good(entrant):
                continue
            if entrant is simplest or not front or entrant.loss < front[-1].loss:
                front.append(entrant)
            if entrant is simplest and (entrant.is_formula or best.status is Status.EXACT):
                break
        return cls(front, simplest)

    def choose(self, max_parameters: int | None) -> Entrant:
        """Return the simplest good entrant, or else the most accurate one within the limit."""
        if max_parameters is None:
            return self.simplest
        if not (allowed := [each for each in self.front if each.size <= max_parameters]):
            raise InputError(
                f"max_parameters is {max_parameters}, but the smallest model that was found has "
                f"{self.front[0].size} parameters; allow at least that many"
            )
        return allowed[-1]


def measured_error(result: Result) -> Array:
    """Return the error (n,) of a result's held-out predictions, if that is below the stated one.

    The stated error also allows for rare points, and for those between the levels of a grid.
    """
    unseen, spread, model = result.provenance.unseen, result.provenance.spread, result.model
    if unseen is None or spread is None or not result.provenance.from_samples:
        return result.error
    rows, logs = unseen.samples, model.log_masks.outputs
    with np.errstate(all="ignore"):
        predicted = model.unscaled.values_at(rows.points) + unseen.changes
        misses = (exponentials(predicted, logs) - exponentials(rows.values, logs)) / spread
        return np.fmin(column_norms(misses * np.sqrt(normalised_weights(rows))), result.error)


def noise_in_error(result: Result) -> Array:
    """Return the relative standard error (n,) of a result's error, as if measured on all rows.

    An allowance for the points between the levels of a grid is no measurement, and adds no noise.
    """
    check, rows = result.sampling_check, join_samples(*result.provenance.samples)
    count = group_count(rows) if rows.grouping else len(rows)
    freedom = check.freedom * max(count / check.points, 1)
    noise = np.minimum(1 / np.sqrt(2 * freedom), _MOST_NOISE)
    if (levels := result.provenance.levels) is not None:
        noise = noise * (levels.at_levels / safe_divisor(result.error)) ** 2
    return noise
