"""Numbers, comments and reserved names, as all the code targets write them."""

import textwrap
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from unbraid._version import __version__
from unbraid.model.base import Decoupled
from unbraid.model.blocks import BlockModel
from unbraid.numerics.linalg import Array, IntArray

WIDTH = 96
_SCALES = "On a log scale, u and f are natural logarithms. This code takes and gives plain values."


class Terms(NamedTuple):
    """All the blocks as one list. Term t adds its coefficient times its factors of x to g[owner].

    x is V^T u - centres, and then a 1, with which short terms are padded.
    """

    centres: Array
    factors: IntArray  # (terms, degree)
    owners: IntArray
    coefficients: Array


def terms_of(model: Decoupled) -> Terms:
    assert isinstance(model, BlockModel)
    one, degree = model.V.shape[1], max(model.highest_degree, 1)
    factors, owners, coefficients, first, done = [[one] * degree], [0], [0.0], 0, 0
    for block in model.blocks:
        for row, term in np.argwhere(block.g.coefficients):
            own = first + np.repeat(np.arange(block.size), block.g.exponents[term])
            factors.append([*own, *[one] * (degree - len(own))])
            owners.append(done + row)
            coefficients.append(block.g.coefficients[row, term])
        first, done = first + block.size, done + block.W.shape[1]
    # The first term is zero, and stays only if the list would be empty without it.
    kept = slice(len(owners) > 1, None)
    centres = np.concatenate([block.centre for block in model.blocks])
    return Terms(
        centres, np.array(factors[kept]), np.array(owners[kept]), np.array(coefficients[kept])
    )


def any_of(words: str) -> str:
    """A regular expression for any one of these words, each of which may be one itself."""
    return f"(?:{'|'.join(words.split())})"


def literal(value: float) -> str:
    """The shortest text that reads back to the same bits."""
    return repr(float(value))


def wrapped(numbers: Iterable[float], indent: str, ending: str = "") -> str:
    """Numbers with commas, in lines. Each but the last closes with `ending`."""
    texts = (str(x) if isinstance(x, int | np.integer) else literal(x) for x in numbers)
    lines = textwrap.wrap(", ".join(texts), WIDTH - len(indent), break_on_hyphens=False)
    return f"{ending}\n{indent}".join(lines)


def preamble(model: Decoupled, quoted: Callable[[str], str], first: int) -> list[str]:
    """Lines for a comment. `quoted` makes each name safe there, and indices start at `first`."""
    linear = " + linear u" * (model.linear is not None)
    lines = [
        f"f(u) = offset{linear} + W g(V^T u), exported by unbraid {__version__}.",
        *[_SCALES] * bool(model.scales),
        "",
        "Inputs:",
    ]

    def entry(k: int, name: str) -> str:
        return f"  {k + first}: {quoted(name)}" + ", on a log scale" * (name in model.scales)

    for k, name in enumerate(model.inputs):
        ends = np.zeros(0) if model.bounds is None else model.bounds[:, k]
        fitted = ", fitted from {:.6g} to {:.6g}".format(*ends) if ends.size else ""
        lines.append(entry(k, name) + fitted)
    outputs = (entry(k, name) for k, name in enumerate(model.outputs))
    return [*lines, "Outputs:", *outputs, *levels_listed(model, quoted)]


def levels_listed(model: Decoupled, quoted: Callable[[str], str]) -> list[str]:
    """Lines for a comment, on the levels of any categories."""
    lines = []
    for column, levels in model.categories.items():
        lines.append(f"Levels of {quoted(column)}, whose inputs are 1 at their own level, else 0:")
        marks = [" (the reference, which has no input)" * (len(levels) > 1), *[""] * len(levels)]
        lines += [f"  {quoted(level)}{mark}" for level, mark in zip(levels, marks, strict=False)]
    return lines
