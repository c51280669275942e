"""The detection of columns of error bars, so that they are not taken for inputs or outputs."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

# _SURE words can only mean an error bar. _VAGUE ones may well name a quantity, such as a stress.
_SURE, _VAGUE = "errs?|errorbars?|unc|uncertainty|stderr", "sigma|sig|delta|[des\u03c3δ]"
_AFFIX = f"{_SURE}|errors?|s[de]|sem|std|std?dev|dev|deviation|ci|±|{_VAGUE}"
# These only say which error bar it is.
_QUALIFIER = re.compile("standard|stat|syst?|lo|low|lower|hi|high|up|upper|plus|minus|abs|rel|of")
_NOT_SIGMA = re.compile(
    r"(?i)%|(?<![a-z])(?:syst?|low?|lower|hi|high|up|upper|plus|minus|rel)(?![a-z])"
)


class ErrorBar(NamedTuple):
    """A column that is named as the error bars of the column `owner`."""

    column: int
    owner: int
    is_sure: bool  # whether its name can mean nothing else
    is_ambiguous: bool  # whether it may as well be the output, as a bare "error" may


def _find_error_bars(table: Table, chosen: set[int]) -> list[ErrorBar]:
    """Return the columns that are named as error bars and are never negative, the last first.

    The first column, the `chosen` ones and tables of two are left alone. An ambiguous name, such as
    sd, counts only where the column would become the output.
    """
    words, is_last, found = [*map(_name_words, table.names)], True, list[ErrorBar]()
    stems = {
        s: k for k, parts in reversed([*enumerate(words)]) for s in ("".join(parts), *parts[:1])
    }
    for k in reversed([k for k in range(1, len(words)) if len(words) > 2 and table.holds_data(k)]):
        splits = (p for p in _affix_splits(words[k]) if stems.get(p[1], k) != k or not p[1])
        affix, stem = next(splits, ("", ""))
        is_sure = bool(re.fullmatch(_SURE, affix)) or (stem, affix) == ("y", "error")
        owner = stems[stem] if stem else k - 1
        is_near = bool(found) or stem == "y" or owner == k - 1 or not re.fullmatch(_VAGUE, affix)
        is_bar = affix and (is_sure or (is_last and is_near and k > 1)) and k not in chosen
        if not is_bar or any(str(c)[:1] == "-" and cells.is_data(c) for c in table.columns[k]):
            is_last = False
            continue
        is_bare = bool(re.match(r"(?i)(?:error|sigma)\b", table.names[k])) and not stem
        found.append(ErrorBar(k, owner, is_sure and bool(stem), is_bare and words[owner] != ["y"]))
        if found[-1].is_ambiguous:
            break
    return found


def exclude_error_bars(table: Table, chosen: set[int]) -> None:
    """Exclude the error bars from default roles, with a note. An ambiguous one only warns."""
    for column, owner, is_sure, is_ambiguous in _find_error_bars(table, chosen):
        claim = f"{table.names[column]} for the error bars of {table.label(owner)}"
        if is_ambiguous:
            table.warnings.append(f"Did not take {claim}; if it holds those, choose the outputs.")
            return
        table.excluded.add(column)
        (table.notes if is_sure else table.warnings).append(
            f"Took {claim}, and left it out; to use it, name it among the inputs or the outputs, "
            "or as sigma."
        )


def standard_deviations(table: Table, taken: set[int], outputs: list[int]) -> list[int]:
    """Return a column for each output, if each has one plain error bar that is always above 0.

    A bar that is one of two, or is relative, one-sided or only a part, is no standard deviation.
    """
    bars, columns = _find_error_bars(table, taken), []
    for output in outputs:
        own = [bar for bar in bars if bar.owner == output]
        if len(own) != 1 or not own[0].is_sure or _NOT_SIGMA.search(table.names[own[0].column]):
            return []
        columns.append(own[0].column)
    try:
        is_measured = ~np.isnan(table.numbers(outputs))
        return columns if (table.numbers(columns)[is_measured] > 0).all() else []
    except InputError:
        return []


def _name_words(name: str) -> list[str]:
    """Return the words of a name without its unit. The standard uncertainty u(y) counts as dy."""
    plain = re.sub(r"[\[(/].*", "", name.lower().replace("u(y)", "dy").replace("+/-", "±"))
    return [word for word in re.findall(r"[^\W\d_]+|±", plain) if not _QUALIFIER.fullmatch(word)]


def _affix_splits(words: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each way to split a name into (error-bar affix, stem), and last the affix alone."""
    for text in ("".join(words[:count]) for count in range(min(len(words), 5), 0, -1)):
        for cut in range(1, min(len(text), 40)):
            pairs = [(text[:cut], text[cut:])]
            # An affix of one letter can only be a prefix, as in dy.
            if len(text) - cut > 1:
                pairs.append((text[cut:], text[:cut]))
            yield from (pair for pair in pairs if re.fullmatch(_AFFIX, pair[0]))
    if (text := "".join(words)) not in "des" and re.fullmatch(_AFFIX, text):
        yield text, ""
