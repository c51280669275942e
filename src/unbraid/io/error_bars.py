"""The detection of columns of error bars, so that they are not taken for inputs or outputs."""

import re
from collections.abc import Iterator

from unbraid.io.tables import cells
from unbraid.io.tables.table import Table

# _SURE words can only mean an error bar. _VAGUE ones may well name a quantity, such as a stress.
_SURE, _VAGUE = "errs?|errorbars?|unc|uncertainty|stderr", "sigma|sig|delta|[des\u03c3δ]"
_AFFIX = f"{_SURE}|errors?|s[de]|sem|std|std?dev|dev|deviation|ci|±|{_VAGUE}"
# These only say which error bar it is.
_QUALIFIER = re.compile("standard|stat|syst?|lo|low|lower|hi|high|up|upper|plus|minus|abs|rel|of")


def exclude_error_bars(table: Table, chosen: set[int]) -> None:
    """Exclude from default roles each column that is named as an error bar and is never negative.

    The first column, the `chosen` ones and tables of two are left alone. An ambiguous name, such as
    sd, counts only where the column would become the output. A bare error or sigma gives only a
    warning, unless it follows a y.
    """
    words, is_last, seen_bar = [*map(_name_words, table.names)], True, False
    stems = {
        s: k for k, parts in reversed([*enumerate(words)]) for s in ("".join(parts), *parts[:1])
    }
    for k in reversed([k for k in range(1, len(words)) if len(words) > 2 and table.holds_data(k)]):
        splits = (p for p in _affix_splits(words[k]) if stems.get(p[1], k) != k or not p[1])
        affix, stem = next(splits, ("", ""))
        is_sure = bool(re.fullmatch(_SURE, affix)) or (stem, affix) == ("y", "error")
        owner = stems[stem] if stem else k - 1
        is_near = seen_bar or stem == "y" or owner == k - 1 or not re.fullmatch(_VAGUE, affix)
        is_bar = affix and (is_sure or (is_last and is_near and k > 1)) and k not in chosen
        if not is_bar or any(str(c)[:1] == "-" and cells.is_data(c) for c in table.columns[k]):
            is_last = False
            continue
        claim, seen_bar = f"{table.names[k]} for the error bars of {table.label(owner)}", True
        is_ambiguous = re.match(r"(?i)(?:error|sigma)\b", table.names[k]) and not stem
        if is_ambiguous and words[owner] != ["y"]:
            table.warnings.append(f"Did not take {claim}; if it holds those, choose the outputs.")
            return
        table.excluded.add(k)
        (table.notes if is_sure and stem else table.warnings).append(
            f"Took {claim}, and left it out; to use it, name it among the inputs or the outputs."
        )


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
