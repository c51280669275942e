"""Keeps columns of error bars from being taken for inputs or outputs."""

import re
from collections.abc import Iterator

from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

# The first words can only mean an error bar. The last may well name a quantity, such as a stress.
_SURE, _VAGUE = "errs?|errorbars?|unc|uncertainty|stderr", "sigma|sig|delta|[des\u03c3δ]"
_AFFIX = f"{_SURE}|errors?|s[de]|sem|std|std?dev|dev|deviation|ci|±|{_VAGUE}"
# These only say which error bar it is.
_QUALIFIER = re.compile("standard|stat|syst?|lo|low|lower|hi|high|up|upper|plus|minus|abs|rel|of")


def set_aside(table: Table, chosen: set[int]) -> None:
    """Mark the columns that are not `chosen`, are never negative, and are named as error bars.

    A name that may be a quantity's counts only where the column would become the output.
    """
    words, is_last, found = [*map(_words, table.names)], True, False
    stems = {s: k for k, own in reversed([*enumerate(words)]) for s in ("".join(own), *own[:1])}
    for k in reversed([k for k in range(1, len(words)) if len(words) > 2 and table.holds_data(k)]):
        affix, stem = next(
            (p for p in _partings(words[k]) if stems.get(p[1], k) != k or not p[1]), ("", "")
        )
        is_sure = bool(re.fullmatch(_SURE, affix)) or (stem, affix) == ("y", "error")
        owner = stems[stem] if stem else k - 1
        is_near = found or stem == "y" or owner == k - 1 or not re.fullmatch(_VAGUE, affix)
        is_bar = affix and (is_sure or (is_last and is_near and k > 1)) and k not in chosen
        if not is_bar or any(str(c)[:1] == "-" and cells.is_data(c) for c in table.columns[k]):
            is_last = False
            continue
        said, found = f"{table.names[k]} for the error bars of {table.label(owner)}", True
        if (
            re.match(r"(?i)(?:error|sigma)\b", table.names[k])
            and not stem
            and words[owner] != ["y"]
        ):
            table.warnings.append(f"Did not take {said}; if it holds those, choose the outputs.")
            return
        table.keys.add(k)
        (table.notes if is_sure and stem else table.warnings).append(
            f"Took {said}, and left it out; to use it, name it among the inputs or the outputs."
        )


def _words(name: str) -> list[str]:
    """Return the words of a name without its unit. The standard uncertainty u(y) counts as dy."""
    plain = re.sub(r"[\[(/].*", "", name.lower().replace("u(y)", "dy").replace("+/-", "±"))
    return [word for word in re.findall(r"[^\W\d_]+|±", plain) if not _QUALIFIER.fullmatch(word)]


def _partings(words: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each way to read a name as an affix and another name, and last as an affix alone."""
    for text in ("".join(words[:count]) for count in range(min(len(words), 5), 0, -1)):
        for cut in range(1, min(len(text), 40)):
            # A lone letter comes first, as in dy.
            pairs = [(text[:cut], text[cut:]), (text[cut:], text[:cut])][
                : 2 if text[cut + 1 :] else 1
            ]
            yield from (pair for pair in pairs if re.fullmatch(_AFFIX, pair[0]))
    if (text := "".join(words)) not in "des" and re.fullmatch(_AFFIX, text):
        yield text, ""
