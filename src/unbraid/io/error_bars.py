"""Keeps columns of error bars from being taken for inputs or outputs."""

import re

from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

# The first words can only mean an error bar. The others may name a quantity, such as a stress.
_SURE, _LIKELY = (
    "err|errors?|errorbars?|unc|uncertainty",
    r"s[de]|sem|std|stdev|stddev|stderr|±|\+/",
)
_AFFIXES = rf"{_SURE}|{_LIKELY}|sigma|sig|delta|[desu\N{{GREEK SMALL LETTER SIGMA}}δ]"
_QUANTITY = re.compile(r"err(?:or)?|sig(?:ma)?|\N{GREEK SMALL LETTER SIGMA}")


def set_aside(table: Table, chosen: set[int]) -> None:
    """Mark the columns that are not `chosen`, are never negative, and are named as error bars."""
    # Units are dropped, but not the y of u(y).
    plain = (re.sub(r" [\[(].*|[\s_.()\-]", "", name.lower()) for name in table.names)
    places = {name: k for k, name in enumerate(plain) if name}
    for name, k in places.items():
        forms = (re.fullmatch(form, name) for form in (f"({_AFFIXES})(.+)", f"(.+?)({_AFFIXES})"))
        pairs = (
            match.groups()[::step] for match, step in zip(forms, (1, -1), strict=True) if match
        )
        affix, stem = next(
            (p for p in pairs if p[1] in places and len(p[0]) + (p[0] == name[0]) > 1), (name, "")
        )
        is_bare = k > 1 and re.fullmatch(f"{_SURE}|{_LIKELY}|{_QUANTITY.pattern}", name)
        if k in chosen or not (stem or is_bare) or len(table.names) < 3 or not table.holds_data(k):
            continue
        if any(str(cell)[:1] == "-" and cells.is_data(cell) for cell in table.columns[k]):
            continue
        said = f"{table.names[k]} for the error bars of {table.label(places.get(stem, k - 1))}"
        if not stem and _QUANTITY.fullmatch(name) and places.get("y") != k - 1:
            table.warnings.append(
                f"Did not take {said}; if it holds those, give --inputs and --outputs."
            )
            continue
        table.keys.add(k)
        is_sure = stem and re.fullmatch(_SURE, affix)
        (table.notes if is_sure else table.warnings).append(
            f"Took {said}, and left it out; to use it, name it among the inputs or the outputs."
        )
