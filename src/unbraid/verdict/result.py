"""What `decouple` returns."""

import math
import textwrap
from enum import StrEnum

from unbraid.functions.frozen import Frozen
from unbraid.functions.text import counted
from unbraid.model.equations import written
from unbraid.model.model import Model, parts_of
from unbraid.numerics.linalg import Array

# Smaller errors are rounding, and their digits would differ from seed to seed.
_LEAST_SHOWN = 1e-12


class Status(StrEnum):
    """How far the model can be trusted."""

    EXACT = "exact"
    """It agrees with the function, up to rounding, on points that the fit did not use."""

    APPROXIMATE = "approximate"
    """It is the best model found. `error` says how good; a higher rank or degree may be better."""

    DEGENERATE = "degenerate"
    """Its branches are large and cancel, so they mean nothing singly. Try another rank."""


class Result(Frozen):
    """A model and its verdict.

    `error` (n,) is each output's RMS error over its standard deviation, on points that the fit did
    not use. `bounds` is the box that holds those points. `notes` says, in sentences, whatever else
    the user should know.
    """

    _fields = ("model", "status", "error", "_low", "_high", "notes")
    model: Model
    status: Status
    error: Array
    notes: tuple[str, ...]
    _low: Array
    _high: Array

    def __init__(
        self,
        *,
        model: Model,
        status: Status,
        error: Array,
        bounds: tuple[Array, Array],
        notes: tuple[str, ...],
    ) -> None:
        low, high = bounds
        self._set(model=model, status=status, error=error, _low=low, _high=high, notes=notes)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._low, self._high

    def summary(self, *, digits: int | None = 6) -> str:
        """The equations and the verdict."""
        model = self.model
        errors = (
            f"{name}\0{e:.1e}" if e >= _LEAST_SHOWN else f"{name}\0<\0{_LEAST_SHOWN:.0e}"
            for name, e in zip(model.outputs, self.error, strict=True)
        )
        lines = [
            f"Status: {self.status}, with {counted(model.rank, 'branch')} "
            f"and {counted(model.n_parameters, 'parameter')}",
            f"Relative error on points that the fit did not use: {', '.join(errors)}",
        ]
        if model.inputs:
            ranges = zip(model.inputs, *self.bounds, strict=True)
            box = (f"{name}\0in\0{_interval(low, high)}" for name, low, high in ranges)
            lines.append(f"Fitted and checked on: {', '.join(box)}")
        # The zero characters stand for spaces at which a line must not break.
        wrapped = (
            textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False)
            for line in (*lines, *self.notes)
        )
        equations = written(parts_of(model), digits, headings=True)
        return equations + "\n\n" + "\n".join(wrapped).replace("\0", " ")

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        branches = counted(self.model.rank, "branch")
        return f"<Result: {self.status}, {branches}, error {self.error.max():.1e}>"


def with_note(result: Result, note: str) -> Result:
    return Result(
        model=result.model,
        status=result.status,
        error=result.error,
        bounds=result.bounds,
        notes=(*result.notes, note),
    )


def _interval(low: float, high: float) -> str:
    """With enough digits to show the width."""
    level = max(abs(low), abs(high))
    digits = 3 + (max(0, int(math.log10(level / (high - low)))) if high > low else 0)
    return f"[{low:.{digits}g},\0{high:.{digits}g}]"
