"""Attributes that change what an HDF5 or NetCDF array means.

They are those of the NetCDF User Guide's attribute conventions, which the CF conventions adopt.
Missing values are found among the stored numbers, and only then are the rest unpacked.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.text import format_count

ATTRIBUTES = (
    *("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value"),
    *("valid_range", "valid_min", "valid_max", "units", "bounds"),
)
# Two keys of our own: whether NetCDF's default fill value applies, and HDF5's own fill value.
NETCDF, HDF5_FILL = "is NetCDF", "HDF5 fill value"

# What NetCDF gives for a value that was never written. A byte has none, since all are in use.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_SECONDS = {"day": 86400, "hou": 3600, "min": 60, "sec": 1}
_DATES = re.compile(r"(?i)\s*[a-z]+\s+since\s+-?[0-9].*")


class Decoded(NamedTuple):
    """An array's values after its attributes are applied, with notes on what was done."""

    values: np.ndarray  # with NaN for what is missing
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def attribute_text(attribute: Any) -> str:
    """Return the one string in an attribute, in whichever way HDF5 stored it."""
    items = np.ravel(attribute).tolist()
    item = items[0] if len(items) == 1 else ""
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip("\0 ")


def auxiliary_kind(
    name: str, attributes: Mapping[str, Mapping[str, Any]], *, coordinate: bool
) -> str:
    """Return a phrase such as "a coordinate" if a variable only labels the data, or else "".

    `attributes` holds the attributes of every variable in the file, by name.
    """
    if coordinate:
        return "a coordinate"
    if counts_from_a_date(attributes[name]):
        return "dates"
    leaf = name.rpartition("/")[2]
    bounds = (attribute_text(other["bounds"]) for other in attributes.values() if "bounds" in other)
    bounded = leaf.endswith(("bnds", "bounds")) and leaf in bounds
    return "the bounds of a coordinate" if bounded else ""


def counts_from_a_date(attributes: Mapping[str, Any]) -> bool:
    """Return whether the units have the form "days since 2000-01-01"."""
    return bool(_DATES.fullmatch(attribute_text(attributes.get("units", ""))))


def as_dates(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return values in units such as "days since ..." as dates, with an arbitrary origin."""
    unit = _SECONDS.get(attribute_text(attributes.get("units", "")).lower()[:3])
    if not (unit and counts_from_a_date(attributes)) or values.dtype.kind not in "iuf":
        return values
    steps = (values - np.fmin.reduce(values)) * (1e6 * unit)
    return np.datetime64("2001-01-03", "us") + steps.round().astype("m8[us]")


def apply_attributes(stored: np.ndarray, attributes: Mapping[str, Any], name: str) -> Decoded:
    """Return the stored numbers unpacked, with NaN where they are masked or marked as missing."""
    if stored.dtype.kind not in "iuf" or not attributes:
        return Decoded(stored)
    raw, notes = np.ma.getdata(stored), []
    unsigned = attribute_text(attributes.get("_Unsigned", "")).lower()
    if raw.dtype.kind == "i" and unsigned == "true":
        raw = raw.view(raw.dtype.str.replace("i", "u"))
    elif raw.dtype.kind == "u" and unsigned == "false":
        raw = raw.view(raw.dtype.str.replace("u", "i"))
    if raw.dtype != stored.dtype:
        notes.append(f"Read {name} as {raw.dtype.name}, as its attribute _Unsigned says.")
    values = _unpack(raw, attributes, name, notes)
    gaps = np.zeros(raw.shape, bool)
    for marked, why in _missing_masks(stored, raw, values, attributes, name):
        if count := np.count_nonzero(marked & ~gaps):
            notes.append(f"Took {format_count(int(count), 'value')} of {name} as missing: {why}.")
            gaps |= marked
    warnings = []
    fill = attributes.get(HDF5_FILL, 0)
    if fill and (count := np.count_nonzero((np.ma.getdata(stored) == fill) & ~gaps)):
        warnings.append(
            f"{name} has its HDF5 fill value, {fill:g}, in {format_count(int(count), 'place')}, "
            "which may never have been written. To make them missing, give it the attribute "
            "_FillValue."
        )
    if gaps.any():
        values = values.astype(float)
        values[gaps] = np.nan
    return Decoded(values, tuple(notes), tuple(warnings))


def _numbers_in(attributes: Mapping[str, Any], key: str, count: int, name: str) -> np.ndarray:
    """Return an attribute as an array of `count` numbers, or of any length if `count` is 0."""
    given = np.ravel(attributes[key])
    if given.dtype.kind not in "iuf":
        try:
            given = np.array([float(word) for word in re.split(r"[\s,]+", attribute_text(given))])
        except ValueError:
            given = np.zeros(0)
    if count and (len(given) != count or np.isnan(given).any()):
        raise InputError(
            f"the attribute {key} of {name} must be {format_count(count, 'number')}, "
            f"not {np.ravel(attributes[key]).tolist()!r:.60}"
        )
    return given


def _unpack(
    raw: np.ndarray, attributes: Mapping[str, Any], name: str, notes: list[str]
) -> np.ndarray:
    keys = [key for key in ("scale_factor", "add_offset") if key in attributes]
    packing = {key: _numbers_in(attributes, key, 1, name) for key in keys}
    scale, offset = packing.get("scale_factor", [1])[0], packing.get("add_offset", [0])[0]
    if scale == 1 and offset == 0:
        return raw
    # The attributes have the type of the unpacked values. Integers could overflow, so use floats.
    kind = np.result_type(raw.dtype, *(given.dtype for given in packing.values()))
    kind = kind if kind == np.float32 else np.dtype(float)
    settings = " and ".join(f"{key} {given[0]:g}" for key, given in packing.items())
    notes.append(f"Unpacked {name} with {settings}.")
    values = raw.astype(kind)
    with np.errstate(over="ignore", invalid="ignore"):
        values *= kind.type(scale)
        values += kind.type(offset)
    return values


def _missing_masks(
    stored: np.ndarray,
    raw: np.ndarray,
    values: np.ndarray,
    attributes: Mapping[str, Any],
    name: str,
) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each mask of missing values, with the reason why they are missing."""

    def as_stored(given: np.ndarray) -> np.ndarray:
        if raw.dtype != stored.dtype and given.dtype.kind == stored.dtype.kind:
            wraps = given == given.astype(stored.dtype)
            return np.where(wraps, given.astype(raw.dtype), given)
        with np.errstate(over="ignore"):
            # A double such as -999.9 marks the single-precision number nearest to it.
            return given.astype(raw.dtype) if raw.dtype.kind == "f" else given

    yield np.ma.getmaskarray(stored), "never written"
    for key in ("_FillValue", "missing_value"):
        for mark in as_stored(_numbers_in(attributes, key, 0, name)) if key in attributes else ():
            yield raw == mark, f"equal to its {key}, {mark:g}"
    default = _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if attributes.get(NETCDF) and default and "_FillValue" not in attributes:
        yield np.ma.getdata(stored) == stored.dtype.type(default), "never written"
    for key, sides in (("valid_range", "<>"), ("valid_min", "<"), ("valid_max", ">")):
        if key in attributes:
            ends = _numbers_in(attributes, key, len(sides), name)
            # Against the conventions, some writers give the range of packed integers unpacked.
            is_packed_integer = values is not raw and raw.dtype.kind != "f"
            on_unpacked = is_packed_integer and np.any(ends != np.floor(ends))
            tested = values if on_unpacked else raw
            ends = ends.astype(values.dtype) if on_unpacked else as_stored(ends)
            beyond = [
                tested < end if side == "<" else tested > end
                for side, end in zip(sides, ends, strict=True)
            ]
            yield beyond[0] | beyond[-1], f"beyond its {key}"
