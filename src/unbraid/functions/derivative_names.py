"""Tells which derivative a heading such as dy1/dx2 or dlift07 stands for."""

import itertools
import re
from collections.abc import Sequence

_BEFORE = ("d", "", "\N{PARTIAL DIFFERENTIAL}", "j", "jac", "g", "grad")
_BETWEEN = ("d", "", "\N{PARTIAL DIFFERENTIAL}", "wrt")


def positions(
    headings: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> list[int | None]:
    """Each heading's place in the flattened (n, m) Jacobian, or None if it does not tell."""
    places = _places(inputs, outputs)
    return [places.get(_key(heading)) for heading in headings]


def _key(name: str) -> str:
    """A heading without its case, signs, units and leading zeros."""
    bare = re.sub(r"\s[\[(].*[\])]$", "", name.lower())
    return re.sub(
        r"[^\w\N{PARTIAL DIFFERENTIAL}]|_", "", re.sub(r"(?<![0-9])0+(?=[0-9])", "", bare)
    )


def _places(inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, int | None]:
    """The Jacobian's entry for each spelling of a derivative; None if it could mean two."""
    places: dict[str, int | None] = {}
    pairs = itertools.product(map(_key, outputs), map(_key, inputs))
    for place, (y, x) in enumerate(pairs):
        spellings = {x, x[len(x.rstrip("0123456789")) :]} - {""} if y else set()
        for before, between, end in itertools.product(_BEFORE, _BETWEEN, spellings):
            key = before + y + between + end
            places[key] = place if places.get(key, place) == place else None
    return places
