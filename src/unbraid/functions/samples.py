"""A function known only at some points."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError, ReadWarning, warn_at_caller
from unbraid.functions import checks, derivative_names, frames, labels
from unbraid.functions.categories import (
    NO_CATEGORIES,
    Categories,
    describe_categories,
    expand_categories,
    numeric_inputs,
    with_indicator_gaps,
)
from unbraid.functions.fingerprints import fingerprints
from unbraid.functions.frozen import Frozen, replace_fields
from unbraid.functions.row_facts import (
    Grouping,
    validate_groups,
    validate_sigma,
    validate_weights,
    weights_of_sigma,
)
from unbraid.functions.text import format_count
from unbraid.numerics.linalg import (
    CACHE_ELEMENTS,
    Array,
    IntArray,
    all_differ,
    mean_and_std,
    safe_divisor,
)

_ROW_FIELDS = ("points", "values", "jacobians", "weights", "group_labels", "sigma")


class Samples(Frozen):
    """Points (N, m), values (N, n) and, if known, Jacobians (N, n, m).

    Values (N,) and gradients (N, m) mean one output, and points (N,) mean one input.
    A NaN, or a masked entry, in the Jacobians is a missing one. `weights` (N,) or (N, n) multiply
    the squared errors, so give 1 / variance; only their ratios matter. The arrays are copied,
    unless they are doubles that are memory-mapped for reading only.

    `sigma` is each value's standard deviation: one number, (N,) or (N, n). It sets the weights, and
    a result then has a reduced chi-square. `groups` (N,) labels the batches of rows that may share
    an error. Those are held out whole, so that the stated error is that in a new batch.

    A data frame or a series gives the names, or is matched to `inputs` and `outputs` if it has
    them. Rows are paired by position, whatever their index.

    A column of text in a frame of points becomes indicators such as `material=steel`, and
    `categories` has its levels. Jacobians are then given for the other columns alone.

    >>> unbraid.Samples([[0, 1], [1, 1], [2, 0]], [1, 2, 4], inputs=["speed", "angle"])
    <Samples: 3 points, 2 inputs, 1 output...>
    """

    _fields = (
        *(*_ROW_FIELDS, "inputs", "outputs", "categories"),
        *("n_probes", "input_bounds", "has_derived_jacobians", "rounding_error"),
        *("log_outputs", "grouping", "waves", "shifted_waves"),
    )
    points: Array
    values: Array
    jacobians: Array | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    weights: Array | None = None
    sigma: Array | None = None
    categories: Categories = NO_CATEGORIES
    notes: tuple[str, ...] = ()  # from `read` or `sample`; ignored in comparisons
    # Set by `sample`. The last `n_probes` rows lie near the corners of `input_bounds` (2, m), so
    # they are not representative, and are never held out.
    n_probes: int = 0
    input_bounds: Array | None = None
    # Whether the Jacobians were derived from the function, and the relative error of differences.
    has_derived_jacobians: bool = False
    rounding_error: float = 0.0
    # For each output, whether it holds logarithms of the user's values. Empty if none does.
    log_outputs: tuple[bool, ...] = ()
    # Rows with the same number may share an error, and are held out together.
    group_labels: IntArray | None = None
    grouping: Grouping | None = None
    # The inputs that are a cosine and then a sine of one angle, and so never leave their circle.
    waves: tuple[str, ...] = ()
    shifted_waves: tuple[str, ...] = ()  # likewise, of angles that the other inputs determine

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        jacobians: ArrayLike | None = None,
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ) -> None:
        points, values, jacobians = map(frames.collect_if_lazy, (points, values, jacobians))
        _check_row_order(
            points=points,
            values=values,
            jacobians=jacobians,
            weights=weights,
            groups=groups,
            sigma=sigma,
        )
        if weights is not None and sigma is not None:
            raise InputError("give weights or sigma, not both; sigma sets weights of 1 / sigma^2")
        inputs = None if inputs is None else checks.name_list(inputs, "inputs")
        points, inputs, categories = expand_categories(points, inputs) or (
            *_columns_and_names(points, "points", inputs, "inputs"),
            NO_CATEGORIES,
        )
        numeric_names = numeric_inputs(inputs or (), categories)
        values, named = _columns_and_names(values, "values", outputs, "outputs")
        # A series that was computed from a column inherits its name.
        outputs = None if outputs is None and set(named or ()) & set(inputs or ()) else named
        if inputs and labels.column_labels(jacobians) is not None:
            jacobians = _order_by_headings(jacobians, numeric_names, tuple(outputs or ("y",)))
        if outputs and labels.column_labels(weights) is not None:
            weights = labels.select_columns(weights, outputs, "weights", warn=False)
        if outputs and set(outputs) <= set(labels.column_labels(sigma) or ()):
            sigma = labels.select_columns(sigma, outputs, "sigma", warn=False)
        U, Y = (
            _validate_table(points, "points", "inputs"),
            _validate_table(values, "values", "outputs"),
        )
        J = None if jacobians is None else _stored_array(jacobians, "jacobians", gaps=True)
        _require_same_rows(U, Y)
        (N, m), n = U.shape, Y.shape[1]
        if J is not None:
            J = _jacobian_stack(J, N, n, len(numeric_names) if categories else m)
            J = with_indicator_gaps(J, inputs or (), categories)
        inputs, outputs = checks.variable_names(inputs, outputs, m, n)
        self._set(points=U, values=Y, jacobians=J, inputs=inputs, outputs=outputs)
        self._set(weights=None if weights is None else validate_weights(weights, N, n))
        if sigma is not None:
            deviations = validate_sigma(sigma, N, n)
            self._set(sigma=deviations, weights=weights_of_sigma(deviations))
        if groups is not None:
            numbers, grouping = validate_groups(groups, N)
            self._set(group_labels=numbers, grouping=grouping)
        if categories:
            self._set(categories=categories, notes=tuple(describe_categories(categories)))

    @property
    def groups(self) -> IntArray | None:
        """The number of each row's group, from 0 in order of appearance, or None without groups."""
        return self.group_labels

    @cached_property
    def _has_gaps(self) -> bool:
        return self.jacobians is not None and not checks.all_finite(self.jacobians)

    @cached_property
    def _moments(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        U, Y, m = self.points, self.values, self.points.shape[1]
        if U.size + Y.size > CACHE_ELEMENTS:
            return mean_and_std(U), mean_and_std(Y)
        means, spreads = mean_and_std(np.concatenate([U, Y], axis=1))
        return (means[:m], spreads[:m]), (means[m:], spreads[m:])

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return (
            f"<Samples: {format_count(len(self), 'point')}, "
            f"{format_count(len(self.inputs), 'input')}, "
            f"{format_count(len(self.outputs), 'output')}, "
            f"{'no' if self.jacobians is None else 'with'} Jacobians>"
        )


def _order_by_headings(frame: Any, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> Any:
    """Arrange a frame of derivatives as Jacobians, going by headings such as dy/dx or just x."""
    headings = list(map(labels.as_name, labels.column_labels(frame) or ()))
    all_places = range(len(inputs) * len(outputs))
    # With one output, the headings may give that output any name, such as f in df/dx.
    aliases = [(h.partition("/")[0][1:],) for h in headings[:1] if "/" in h and len(outputs) == 1]
    for names in (outputs, *aliases):
        places = derivative_names.positions(headings, inputs, names)
        if len(places) == len(all_places) and set(places) == set(all_places):
            ordered = [headings[places.index(place)] for place in all_places]
            block = np.asarray(labels.select_columns(frame, ordered, "jacobians", warn=False))
            return block.reshape(len(block), len(outputs), len(inputs))
    return labels.select_columns(frame, inputs, "jacobians", warn=False)


def plain_inputs(samples: Samples) -> np.ndarray:
    """Return a mask of the inputs that are the user's own numbers: no indicators, and no waves."""
    names = set(numeric_inputs(samples.inputs, samples.categories))
    return np.isin(samples.inputs, [*names - {*samples.waves, *samples.shifted_waves}])


def has_gaps(samples: Samples) -> bool:
    """Return whether some entries of the Jacobians are missing."""
    return samples._has_gaps


def point_moments(samples: Samples) -> tuple[Array, Array]:
    """Return each input's mean and standard deviation, which is 0 if it is only rounding."""
    return samples._moments[0]


def value_moments(samples: Samples) -> tuple[Array, Array]:
    """Return each output's mean and standard deviation, which is 0 if it is only rounding."""
    return samples._moments[1]


def subset(samples: Samples, rows: np.ndarray) -> Samples:
    """Return the samples at which the boolean mask `rows` is true."""
    probes = int(np.count_nonzero(rows[len(rows) - samples.n_probes :]))
    return take_rows(samples, rows.nonzero()[0], probes)


def random_rows(samples: Samples, count: int, rng: np.random.Generator) -> Samples:
    """Return this many random rows in their own order, or the samples if they have no more."""
    if len(samples) <= count:
        return samples
    return subset(samples, rng.permutation(len(samples)) < count)


def row_blocks(samples: Samples, rows: np.ndarray, size: int) -> Iterator[Samples]:
    """Yield the samples selected by the mask `rows`, in near-equal blocks of at most `size`."""
    kept = rows.nonzero()[0]
    for part in np.array_split(kept, -(-len(kept) // size)) if len(kept) else ():
        yield take_rows(samples, part, 0)


def take_rows(samples: Samples, rows: IntArray, probes: int) -> Samples:
    """Return the samples at the indices `rows`, of which the last `probes` are corner probes."""
    # `take` is faster, but would first copy the whole of a strided array.
    arrays = {
        name: A.take(rows, 0) if A.flags.c_contiguous else np.ascontiguousarray(A[rows])
        for name in _ROW_FIELDS
        if (A := getattr(samples, name)) is not None
    }
    known = {} if has_gaps(samples) else {"_has_gaps": False}
    return replace_fields(samples, **arrays, **known, n_probes=probes)


def join_samples(first: Samples, second: Samples) -> Samples:
    """Concatenate two subsets of the same samples. No row of the result counts as a probe."""
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in _ROW_FIELDS}
    arrays = {name: np.concatenate(pair) for name, pair in pairs.items() if pair[0] is not None}
    return replace_fields(first, **arrays, n_probes=0)


def drop_uninformative(samples: Samples) -> Samples:
    """Return the samples without rows of zero weight and empty Jacobians, with repeats merged.

    Values of zero weight are overwritten, and the derived Jacobians of a step function become NaN.
    """
    if samples.weights is not None:
        samples = subset(samples, normalised_weights(samples).sum(axis=1) > 0)
        samples = (
            samples
            if np.ptp(normalised_weights(samples))
            else replace_fields(samples, weights=None)
        )
    Y, J = samples.values, samples.jacobians
    if samples.weights is not None and (absent := normalised_weights(samples) == 0).any():
        # A value of zero weight may be any placeholder, and must not set a scale.
        Y = np.where(absent, Y[np.argmin(absent, axis=0), np.arange(Y.shape[1])], Y)
        J = None if J is None else np.where(absent[:, :, None], np.nan, J)
    if J is not None and samples.has_derived_jacobians:
        # An output that varies although all its derivatives are 0 is a step function.
        steps = (np.ptp(Y, axis=0) > 0) & ~np.nan_to_num(J).any(axis=(0, 2))
        J = np.where(steps[:, None], np.nan, J)
    J = None if J is None or (J.size and np.isnan(J.flat[0]) and np.isnan(J).all()) else J
    same = Y is samples.values and J is samples.jacobians
    return _merge_duplicates(samples if same else replace_fields(samples, values=Y, jacobians=J))


def _merge_duplicates(samples: Samples) -> Samples:
    """Merge rows with equal fingerprints into one row with the sum of their weights."""
    N = len(samples)
    if samples.points.size and all_differ(samples.points[:, 0]):
        return samples
    arrays = [A for A in (samples.points, samples.values, samples.jacobians) if A is not None]
    arrays += [] if samples.group_labels is None else [samples.group_labels * 1.0]

    def table(rows: slice) -> Array:
        return np.hstack([A[rows].reshape(len(A[rows]), -1) for A in arrays])

    if all_differ(hashes := fingerprints(table, N)):
        return samples
    _, firsts, labels = np.unique(hashes, return_index=True, return_inverse=True)
    given = np.ones(N) if samples.weights is None else samples.weights
    weights = np.zeros_like(given)
    np.add.at(weights, firsts[labels.ravel()], given)
    even = np.ptp(weights[firsts]) == 0
    return subset(
        replace_fields(samples, weights=None if even else weights), np.isin(np.arange(N), firsts)
    )


def normalised_weights(samples: Samples) -> Array:
    """Return the weights as (N, 1) or (N, n), scaled to add up to 1 in each column."""
    if samples.weights is None:
        return np.full((len(samples), 1), 1 / len(samples))
    weights = samples.weights.reshape(len(samples), -1)
    weights = weights / safe_divisor(weights.max(axis=0))
    return weights / safe_divisor(weights.sum(axis=0))


def _columns_and_names(
    data: ArrayLike, argument: str, given: Iterable[str] | None, kind: str
) -> tuple[ArrayLike, tuple[str, ...] | None]:
    """Return the data matched to its column names, and the names: the given ones, or its own."""
    names = labels.own_names(data) if given is None else checks.name_list(given, kind)
    if names is None or labels.column_labels(data) is None:
        return data, names
    return labels.select_columns(data, names, argument, warn=False), names


def _check_row_order(**given: object) -> None:
    """Warn if two frames or series have the same index labels in different orders."""
    indexes = {name: rows for name, data in given.items() if (rows := labels.row_labels(data))}
    for (first, a), (second, b) in pairwise(indexes.items()):
        if a != b and len(a) == len(b) and set(a) == set(b):
            warn_at_caller(
                f"{first} and {second} have the same index in different orders, but their rows "
                f"are paired by position; to pair them by label, pass {second}.loc[{first}.index]",
                ReadWarning,
            )


def _stored_array(data: ArrayLike, name: str, *, gaps: bool = False) -> Array:
    """Return `data` as a validated array, copied unless it is a read-only memory map."""
    return checks.real_array(data, name, gaps=gaps, copy=not _is_read_only_map(data))


def _is_read_only_map(data: object) -> bool:
    while isinstance(data, np.ndarray):
        if isinstance(data, np.memmap) and data.mode == "r":
            return True
        data = data.base
    return False


def _validate_table(data: ArrayLike, name: str, columns: str) -> Array:
    array = _stored_array(data, name)
    array = array[:, None] if array.ndim == 1 else array
    checks.require_shape(array, name, **{"points": None, columns: None})
    if len(array) == 0:
        raise InputError(f"too few points: {name} is empty")
    if columns == "outputs" and array.shape[1] == 0:
        raise InputError("values has no columns; there must be at least one output")
    return array


def _require_same_rows(U: Array, Y: Array) -> None:
    if len(U) == len(Y):
        return
    message = (
        f"points has shape {U.shape} and values has shape {Y.shape}, "
        "but both must have one row for each point"
    )
    if len(U) == Y.shape[1] and len(U) >= len(Y):
        message += "; the transpose of values would fit: pass values.T"
    elif U.shape[1] == len(Y):
        message += "; the transpose of points would fit: pass points.T"
    elif U.shape[1] == Y.shape[1] > max(len(U), len(Y)):
        message += "; the transpose of both would fit: pass points.T and values.T"
    raise InputError(message)


def _jacobian_stack(J: Array, N: int, n: int, m: int) -> Array:
    """Return the Jacobians as (N, n, m). An axis for a single input or output may be omitted."""
    if J.ndim == 2 and n == 1:
        checks.require_shape(J, "jacobians", points=N, inputs=m)
    elif J.ndim == 2 and m == 1:
        checks.require_shape(J, "jacobians", points=N, outputs=n)
    elif not (J.shape == (N,) and n == m == 1):
        checks.require_shape(J, "jacobians", points=N, outputs=n, inputs=m)
    return J.reshape(N, n, m)
