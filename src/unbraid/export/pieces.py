"""Every branch as polynomial pieces, which is the one form that all the code targets evaluate."""

import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from unbraid._version import __version__
from unbraid.model.model import Model
from unbraid.model.parts import Branch
from unbraid.model.spline import SplineBranch, piece_powers
from unbraid.numerics.linalg import Array

WIDTH = 96


class Pieces(NamedTuple):
    """g is row p of `powers`, a polynomial in t, where (x - origin) / width + shift = p + t.

    A polynomial is one piece, of width 1. A spline's first and last pieces are its straight tails,
    and its shift is 1. Past the ends, p stays and t goes on.
    """

    origin: float
    width: float
    powers: Array  # (pieces, degree + 1), from the constant upward

    @property
    def shift(self) -> int:
        return int(len(self.powers) > 1)


def pieces_of(branch: Branch) -> Pieces:
    if isinstance(branch, SplineBranch):
        width = (branch.high - branch.low) / branch.pieces
        return Pieces(branch.low, width, piece_powers(branch.coefficients).T)
    return Pieces(branch.centre, 1.0, branch.coefficients[None])


def literal(value: float) -> str:
    """The shortest text that reads back to the same bits."""
    return repr(float(value))


def wrapped(numbers: Iterable[float], indent: str, ending: str = "") -> str:
    """Numbers with commas, in lines. Each but the last closes with `ending`."""
    lines = textwrap.wrap(
        ", ".join(map(literal, numbers)), WIDTH - len(indent), break_on_hyphens=False
    )
    return f"{ending}\n{indent}".join(lines)


def preamble(model: Model, quoted: dict[str, str], first: int) -> list[str]:
    """Lines for a comment. `quoted` makes each name safe there, and indices start at `first`."""
    linear = " + linear u" * (model.linear is not None)
    lines = [
        f"f(u) = offset{linear} + W g(V^T u), exported by unbraid {__version__}.",
        "",
        "Inputs:",
    ]
    for k, name in enumerate(model.inputs):
        ends = np.zeros(0) if model.bounds is None else model.bounds[:, k]
        fitted = ", fitted from {:.6g} to {:.6g}".format(*ends) if ends.size else ""
        lines.append(f"  {k + first}: {quoted[name]}{fitted}")
    outputs = (f"  {k + first}: {quoted[name]}" for k, name in enumerate(model.outputs))
    return [*lines, "Outputs:", *outputs]
