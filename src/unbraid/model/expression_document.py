"""The checks of formulas, and their entries in a model file, where they are data and never code."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.model.document import require_keys, require_list, require_numbers
from unbraid.model.expression import FACTOR_FORMS, Factor, Sum, Term


def sum_entries(terms: Sum) -> list[dict[str, Any]]:
    """Return a sum as lists and objects, whose keys are the fields of `Term` and `Factor`."""
    return [
        {
            "coefficient": float(term.coefficient),
            "powers": list(map(float, term.powers)),
            "factors": [
                {
                    "form": factor.form,
                    "argument": sum_entries(factor.argument),
                    "power": float(factor.power),
                    "is_fitted": bool(factor.is_fitted),
                }
                for factor in term.factors
            ],
            "is_fitted": bool(term.is_fitted),
            "fitted_powers": list(map(int, term.fitted_powers)),
        }
        for term in terms
    ]


def read_sums(entries: Any, m: int) -> tuple[Sum, ...]:
    """Return the sums in m inputs that a list of `sum_entries` holds, or raise `InputError`."""
    reader = _SumReader(m)
    return tuple(reader.sum(*item, depth=1) for item in _items(entries, "formulas"))


def checked_sums(sums: Iterable[Sum], m: int) -> tuple[Sum, ...]:
    """Return the sums in plain Python numbers, after the same checks that a file must pass."""
    try:
        entries = list(map(sum_entries, sums))
    except (AttributeError, TypeError, ValueError):
        raise InputError("each formula must be a tuple of terms, which hold numbers") from None
    return read_sums(entries, m)


class _SumReader:
    """Reads the sums of one model, and counts their terms and factors against the limit."""

    def __init__(self, m: int) -> None:
        self._m, self._count = m, count(1)

    def sum(self, entries: Any, place: str, depth: int) -> Sum:
        if depth > limits.MODEL_NESTING:
            raise InputError(f"a formula is nested more than {limits.MODEL_NESTING} deep")
        return tuple(self._term(*item, depth) for item in _items(entries, place))

    def _term(self, entry: Any, place: str, depth: int) -> Term:
        self._require_fields(entry, Term._fields, place)
        powers = require_numbers(entry["powers"], f"{place}.powers", 1)
        powers = checks.array_of_shape(powers, f"{place}.powers", inputs=self._m)
        fitted = require_list(entry["fitted_powers"], f"{place}.fitted_powers")
        are_inputs = all(type(k) is int and 0 <= k < self._m for k in fitted)
        if not are_inputs or len(set(fitted)) < len(fitted):
            raise InputError(
                f"{place}.fitted_powers must list distinct inputs, from 0 to {self._m - 1}"
            )
        factors = _items(entry["factors"], f"{place}.factors")
        return Term(
            _finite_number(entry["coefficient"], f"{place}.coefficient"),
            tuple(powers.tolist()),
            tuple(self._factor(*item, depth) for item in factors),
            entry["is_fitted"],
            tuple(fitted),
        )

    def _factor(self, entry: Any, place: str, depth: int) -> Factor:
        self._require_fields(entry, Factor._fields, place)
        if not isinstance(form := entry["form"], str) or form not in FACTOR_FORMS:
            known = ", ".join(map(repr, FACTOR_FORMS))
            raise InputError(f"{place}.form must be one of {known}, not {form!r:.40}")
        argument = self.sum(entry["argument"], f"{place}.argument", depth + 1)
        power = _finite_number(entry["power"], f"{place}.power")
        return Factor(form, argument, power, entry["is_fitted"])

    def _require_fields(self, entry: Any, fields: tuple[str, ...], place: str) -> None:
        if next(self._count) > limits.MODEL_TERMS:
            raise InputError(f"the formulas have over {limits.MODEL_TERMS:,} terms and factors")
        require_keys(entry, fields, place)
        checks.validate_flag(entry["is_fitted"], f"{place}.is_fitted")


def _items(entries: Any, place: str) -> Iterator[tuple[Any, str]]:
    """Yield each item of a list with its own place, for error messages."""
    return ((item, f"{place}[{k}]") for k, item in enumerate(require_list(entries, place)))


def _finite_number(value: Any, place: str) -> float:
    return float(checks.array_of_shape(require_numbers(value, place, 0), place))
