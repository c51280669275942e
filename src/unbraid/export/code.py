"""Numbers and comments, as all the code targets write them."""

import textwrap
from collections.abc import Iterable

import numpy as np

from unbraid._version import __version__
from unbraid.model.model import Model

WIDTH = 96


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
