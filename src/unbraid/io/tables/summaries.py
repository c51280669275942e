"""The detection of rows that only summarise the others, such as a sum or a mean.

A row whose numbers are statistics of the other rows is skipped with a warning. One that is only
labelled as such is refused, since it may be either, and so is one amid other rows.
"""

import math
import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import format_list, plural
from unbraid.io.tables import cells
from unbraid.io.tables.table import Table
from unbraid.numerics.linalg import Array

_TOTALS = r"(?:(?:grand|sub|column)[ -]?)?(?:totals?|sums?|totale|summe|gesamt|somme|suma|Σ|∑)"
_MOMENTS = (
    r"(?:(?:arithmetic|overall|sample) )?(?:means?|averages?|avg|mittelwert|moyenne|promedio"
    r"|median|variance|count|s\.d|sd(?= ?[:=])"
    r"|st(?:andard|d)?[. _]*(?:dev(?:iation)?|err(?:or)?)(?:\.?[sp])?"
    r"|std|stabw|[ée]cart[- ]type)"
)
# These may name a load case just as well, so alone they prove nothing.
_OTHERS = (
    r"min(?:imum)?|max(?:imum)?|range|var|n|s[de]|sem|cv|rms|mode|media|q[13]|iqr|[0-9]{1,2} ?%"
    r"|p(?:ea)?k?[- ]?(?:to[- ])?p(?:ea)?k?"
)
_ENDING = r"\.?(?: ?(?:values?|\(.*\)|of .*))? ?[:=]?"
_TOTAL = re.compile(rf"(?i){_TOTALS}{_ENDING}")
_SUMMARY = re.compile(rf"(?i)(?:{_TOTALS}|{_MOMENTS}){_ENDING}")
_STATISTIC = re.compile(rf"(?i)(?:{_TOTALS}|{_MOMENTS}|{_OTHERS}){_ENDING}")
# A spreadsheet's subtotal follows its group, and has the group's label and the statistic's.
_SUBTOTAL = re.compile(rf"(?i)(.+) (?:{_TOTALS}|{_MOMENTS}|min|max|var|product|ergebnis)")
# The most rows of statistics that are looked for, and the fewest samples that they summarise.
_MOST_ROWS, _LEAST_SAMPLES = 12, 3
# Without a label, the agreement must be less likely than this to have come by chance.
_CHANCE = 1e-5
# Rows, and columns, that are enough to judge by.
_SAMPLE = 200
# Quartiles of more samples than this take too long.
_LONG = 1_000_000


def remove_summaries(table: Table) -> None:
    """Remove summary rows from the end or the start, with a warning, and refuse doubtful ones."""
    if table.unit == "sample":  # Arrays have no summary rows.
        return
    while len(table.rows) > _LEAST_SAMPLES and (block := _summary_rows(table)):
        numbers = [table.rows[row] for row in block]
        if block.start and block.stop < len(table.rows):
            raise InputError(
                f"{table.unit} {numbers[0]} holds a statistic of the rows above it, so the rows "
                f"from there on may not be samples; {table.skip_advice(table.rows[block.start :])}"
            )
        what = f"{'holds' if len(block) == 1 else 'hold'} only sums or other statistics of the rest"
        if len(table.rows) < _MOST_ROWS and not any(
            _row_label(table, k, _STATISTIC) for k in block
        ):
            # Among so few rows, the design alone can make one the sum or the mean of the others.
            advice = f"If that {what}, {table.skip_advice(numbers)}."
            table.warnings.append(f"Took {table.describe_rows(numbers)} for data. {advice}")
            break
        table.warnings.append(f"Skipped {table.describe_rows(numbers)}, which {what}.")
        table.keep_rows(slice(block.start) if block.start else slice(block.stop, None))
    _refuse_subtotals(table)
    _refuse_labelled(table)


def _summary_rows(table: Table) -> range | None:
    """Return a block of rows that are statistics of the other rows, or None.

    The candidates are, in order: each run of final rows, the first row, and each row near the end.
    """
    count = len(table.rows)
    tails = [range(k, count) for k in range(max(count - _MOST_ROWS, _LEAST_SAMPLES), count)]
    # For each candidate block, the logarithm of the odds against chance in each of its rows.
    singles = (rows[:1] for rows in tails)
    odds = {rows: np.zeros(len(rows)) for rows in (*tails, range(1), *singles)}
    unexplained = set[range]()
    labelled = {row for rows in odds for row in rows if _row_label(table, row, _STATISTIC)}
    for column in _numeric_columns(table):
        for rows in list(odds):
            rest = column[: rows.start] if rows.start else column[rows.stop :]
            logs = _log_odds_of_statistic(column[rows.start : rows.stop], rest[np.isfinite(rest)])
            unexplained |= {rows} if np.isnan(logs).any() else set()
            # Labelled rows may hold statistics that are not known here, beside some that are.
            odds[rows] += np.where(np.isnan(logs) & np.isin(rows, [*labelled]), 0, logs)
            if np.isnan(odds[rows]).any():
                del odds[rows]
        if not odds:
            return None
    is_common = _has_statistical_names(table)
    for rows, evidence in odds.items():
        certain, has_label = evidence > -math.log(_CHANCE), np.isin(rows, [*labelled])
        # The numbers suffice, unless the block's first row may be a sample that equals an extreme.
        if certain.any() and (
            certain[0] or has_label[0] or not (has_label.any() or _repeats_previous(table, rows[0]))
        ):
            return rows
        # With a label on every row, half the log odds are enough.
        if has_label.all() and evidence.max() > -math.log(_CHANCE) / 2:
            return rows
        # A load case may be named Max, but is hardly the maximum of the others in every column.
        if has_label.all() and rows.stop == count and rows not in unexplained and not is_common:
            return rows
    return None


def _repeats_previous(table: Table, row: int) -> bool:
    return all(column[row] == column[row - 1] for column in table.columns[1:_SAMPLE])


def _numeric_columns(table: Table) -> Iterator[Array]:
    """Yield the numeric columns, with NaN for text, except a first one that counts the rows."""
    for place, content in enumerate(table.columns[:_SAMPLE]):
        if isinstance(content, np.ndarray):
            column = content
        elif any(cells.kind(cell) == "number" for cell in content[1:_SAMPLE]):
            column = np.array(table.likely_values(content), dtype=float)
        else:
            continue
        head = column[1 : min(_SAMPLE, max(len(column) - _MOST_ROWS, _LEAST_SAMPLES))]
        if place or not np.array_equal(head, head[0] + np.arange(len(head))):
            yield column


def _log_odds_of_statistic(given: Array, samples: Array) -> Array:
    """Return the log odds that each given number is a statistic of the samples, or NaN if not.

    Sums and moments are evidence, as far as they agree to more digits than chance would give.
    An extreme, a quartile or a count is none, since a sample may well equal one.
    """
    N = len(samples)
    if N < _LEAST_SAMPLES:
        return np.zeros(len(given))
    with np.errstate(all="ignore"):
        total, mean, variance = samples.sum(), samples.mean(), samples.var(ddof=1)
        low, high = samples.min(), samples.max()
        variances = np.array([variance, variance * (N - 1) / N])
        rms = np.sqrt(variances[1] + mean**2)
        moments = np.r_[total, mean, rms, np.sqrt(variances), np.sqrt(variance / N), variances]
        # Rounding of the samples moves each statistic by this many units of their last digit.
        gains = np.r_[math.sqrt(N), np.full(5, 1 / math.sqrt(N)), 2 * np.sqrt(variances / N)]
        largest = np.sort(np.abs(samples[:_SAMPLE]))[-_MOST_ROWS:]
        slack = gains * np.median([_last_digit(x) for x in largest])
        # A variance is rounded as a square is.
        slack += 1e-12 * (np.abs(moments) + max(abs(low), abs(high)) ** np.repeat([1, 2], [6, 2]))
        quartiles = np.percentile(samples, [25, 50, 75] if N < _LONG else [])
        order_statistics = np.r_[low, high, high - low, N, quartiles]
        # The centre point of a design on a few levels is its mean, by construction.
        distinct = np.unique(samples[:_SAMPLE])
        has_few_values = 2 * len(distinct) <= min(N, _SAMPLE)
        varied = np.count_nonzero(distinct) > 1
        odds = np.zeros(len(given))
        for k, x in enumerate(given):
            if not np.isfinite(x):
                continue
            step = _last_digit(x) / 2
            close = np.abs(x - moments) <= step + slack
            if not close.any():
                near = np.abs(x - order_statistics) <= step + slack[1] * math.sqrt(N)
                odds[k] = 0 if near.any() else np.nan
            elif varied and x not in distinct and not (has_few_values and low <= x <= high):
                window = 2 * np.sum((step + slack)[close | ((low <= moments) & (moments <= high))])
                odds[k] = max(0.0, np.log(max(high - low, min(abs(x - mean), abs(x))) / window))
    return odds


def _last_digit(x: float) -> float:
    """Return the place value, at most 1, of the last digit of x in its shortest decimal form."""
    return 10.0 ** min(0, int(Decimal(repr(float(x))).normalize().as_tuple().exponent))


def _row_label(table: Table, row: int, pattern: re.Pattern[str]) -> str | None:
    """Return the row's first text cell, counting its index, if that matches the pattern."""
    row_cells = (column[row] for column in table.columns[:_SAMPLE])
    texts = (c for c in (*(table.index or ())[row : row + 1], *row_cells) if isinstance(c, str))
    word = next((text for text in texts if cells.kind(text) == "text"), None)
    return word if word is not None and pattern.fullmatch(word.strip()) else None


def _has_statistical_names(table: Table) -> bool:
    """Return whether the first and the middle row both have labels such as min or max."""
    return all(_row_label(table, row, _STATISTIC) for row in (0, len(table.rows) // 2))


def _refuse_subtotals(table: Table) -> None:
    """Raise InputError if a row is labelled as a subtotal of the group above it."""
    for column in (c for c in table.columns[:_SAMPLE] if not isinstance(c, np.ndarray)):
        hits = {
            number: cell
            for number, (above, cell) in zip(table.rows[1:], pairwise(column), strict=True)
            if isinstance(cell, str) and (m := _SUBTOTAL.fullmatch(cell)) and m[1] == str(above)
        }
        if hits:
            number = next(iter(hits))
            why = f"{hits[number]!r} is a subtotal, not a sample; {table.skip_advice([*hits])}"
            raise InputError(f"{table.unit} {number}: {why}")


def _refuse_labelled(table: Table) -> None:
    """Raise InputError for a summary label in the last `_MOST_ROWS` rows, or a total anywhere.

    Labels that are common in the table pass. A final one such as max gives only a warning.
    """
    count = len(table.rows)
    if _has_statistical_names(table):
        return
    tail_start = count
    while tail_start > 1 and _row_label(table, tail_start - 1, _STATISTIC):
        tail_start -= 1
    texts = [c for c in (table.index or (), *table.columns[:2]) if not isinstance(c, np.ndarray)]
    totals = sorted(
        row
        for column in texts
        for row, cell in enumerate(column)
        if isinstance(cell, str) and _TOTAL.fullmatch(cell)
    )
    last_rows = range(max(count - _MOST_ROWS, 0), count)
    summaries = [row for row in last_rows if _row_label(table, row, _SUMMARY)]
    if any(_row_label(table, row, _SUMMARY) for row in range(min(count // 2, _SAMPLE))):
        summaries = [row for row in summaries if row >= tail_start]
    # A total in every few rows may be a category of its own.
    suspects = summaries + totals if 3 * len(totals) < count else summaries
    for row in suspects:
        if label := _row_label(table, row, _SUMMARY):
            raise InputError(
                f"{table.unit} {table.rows[row]}: {label!r} is not a sample. Rename it if it "
                f"is one; otherwise {table.skip_advice(sorted({table.rows[k] for k in suspects}))}"
            )
    labels = {table.rows[k]: _row_label(table, k, _STATISTIC) for k in range(tail_start, count)}
    doubtful = [f"{number} ({label})" for number, label in labels.items()]
    if doubtful and tail_start > _LEAST_SAMPLES:
        unit = plural(table.unit) if len(doubtful) > 1 else table.unit
        table.warnings.append(
            f"Took {unit} {format_list(doubtful)} for data; remove any that is a statistic of the "
            "other rows."
        )
