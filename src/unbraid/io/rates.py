"""The reading of a sample time or a sample rate that a file states as a number."""

import re
from contextlib import suppress

import numpy as np

from unbraid.dynamics.data.sampling import SampleTime, unit_in_name
from unbraid.errors import InputError
from unbraid.io.arrays.stored import Stored
from unbraid.io.tables.table import Table

# The short names are matched with their case, since dT is a difference of temperatures.
_STEP = re.compile(r"(?:Ts|dt|(?i:sampl(?:e|ing)[ _]?(?:time|period|interval)))([ _(\[].*)?")
_RATE = re.compile(r"(?i)(?:fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?))(?:[ _(\[]+(hz)\W?)?")


def stated_in_arrays(stored: dict[str, Stored]) -> dict[str, list[float]]:
    """Return the values of the single numbers that are named as a sample time or a rate."""
    stated = {}
    for name, array in stored.items():
        is_single = array.size == 1 or array.auxiliary == "the sample time"
        if is_single and not array.non_real_kind and _as_sample_time(name, 1.0):
            with suppress(InputError):
                stated[name] = np.ma.filled(array.load(name).values.astype(float), np.nan)
    return {name: values.ravel().tolist() for name, values in stated.items()}


def stated_sample_times(table: Table, signals: list[int], single: list[int]) -> list[SampleTime]:
    """Return the sample times stated beside the `signals`, or in columns of a `single` value."""
    groups = {_group_of(name) for name, A in table.arrays.items() if {*A.columns} & {*signals}}
    # Another struct describes other signals, and the signals' own one goes before the top level.
    names = sorted((n for n in table.scalars if _group_of(n) in {*groups, ""}), key=_group_of)
    stated = {name: table.scalars[name] for name in reversed(names)}
    for column in single:
        # A column Ts that is filled throughout is as likely a temperature.
        if table.names[column] != "Ts" or table.is_setting(column):
            (value,) = table.likely_values([str(table.columns[column][0])])
            stated[table.names[column]] = [value or 0.0]
    for name, values in stated.items():
        if found := [step for value in values if (step := _as_sample_time(name, value))]:
            return found
    return []


def _group_of(name: str) -> str:
    """Return the path of the struct or the group that holds an array."""
    return re.sub(r"[^./]*$", "", name)


def _as_sample_time(name: str, value: float) -> SampleTime | None:
    """Return the sample time that a named number gives, or None if it gives none."""
    leaf = name.removeprefix(_group_of(name))
    if not 0 < value < np.inf:
        return None
    if rate := _RATE.fullmatch(leaf):
        return SampleTime(1 / value, "s" if rate[1] else "", f"the rate {name}")
    step, unit = _STEP.fullmatch(leaf), unit_in_name(leaf)
    # Any other ending than a unit makes it the name of something else, as in dt_max.
    if step and (unit or not step[1]):
        return SampleTime(value, unit, f"the value of {name}")
    return None
