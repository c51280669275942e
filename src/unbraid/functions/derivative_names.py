"""Recognition of column headings that name derivatives, such as dy1/dx2 or dlift07."""

import itertools
import re
from collections.abc import Sequence

_BEFORE = ("d", "", "\N{PARTIAL DIFFERENTIAL}", "j", "jac", "g", "grad")
_BETWEEN = ("d", "", "\N{PARTIAL DIFFERENTIAL}", "wrt")


def positions(
    headings: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> list[int | None]:
    """Return each heading's index in the flattened (n, m) Jacobian, or None if it is unclear."""
    places = _index_by_spelling(inputs, outputs)
    return [places.get(_normalise(heading)) for heading in headings]


def _normalise(name: str) -> str:
    """Return a heading in lower case, without punctuation, units and leading zeros."""
    bare = re.sub(r"\s[\[(].*[\])]$", "", name.lower())
    return re.sub(
        r"[^\w\N{PARTIAL DIFFERENTIAL}]|_", "", re.sub(r"(?<![0-9])0+(?=[0-9])", "", bare)
    )


def _index_by_spelling(inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, int | None]:
    """Map each spelling of a derivative to its Jacobian index, or to None if it is ambiguous."""
    places: dict[str, int | None] = {}
    pairs = itertools.product(map(_normalise, outputs), map(_normalise, inputs))
    for place, (y, x) in enumerate(pairs):
        spellings = {x, x[len(x.rstrip("0123456789")) :]} - {""} if y else set()
        for before, between, end in itertools.product(_BEFORE, _BETWEEN, spellings):
            key = before + y + between + end
            places[key] = place if places.get(key, place) == place else None
    return places
