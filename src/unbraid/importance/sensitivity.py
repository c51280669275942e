"""The public call for a model's Sobol indices and its active subspace."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.categories import numeric_inputs
from unbraid.functions.frozen import Frozen, from_fields
from unbraid.functions.samples import Samples
from unbraid.functions.text import format_count, format_list, symbols
from unbraid.importance import marginals, sobol
from unbraid.importance.box import BATCH, Box
from unbraid.importance.subspace import active_subspace
from unbraid.importance.swaps import inputs_by_column
from unbraid.model.base import StaticModel
from unbraid.numerics.linalg import Array

_STANDARD_ERROR = 3e-4


class Sensitivity(Frozen):
    """How a model's n outputs depend on its m inputs, if those are independent.

    Attributes:
        first: (n, m) first-order Sobol indices: the share of an output's variance that an input
            causes alone.
        total: (n, m) total Sobol indices: that share with all the input's interactions.
        error: The largest standard error of an index. It tends to overstate the true error.
        eigenvalues: (m,), largest first, of C = E[J^T J] / n. The Jacobian J is that of inputs
            scaled to [-1, 1] and outputs scaled to unit variance. Constant outputs do not count.
        directions: (m, m), the orthonormal eigenvectors of C as columns, in the scaled inputs.
            Those before a gap in the eigenvalues span the active subspace. For the user's units,
            divide each row by half of its input's range.
        bounds: (2, m), the box. For an input with a distribution, it is the range of the uniform
            one that has the same mean and variance.
        notes: Sentences that qualify the indices, as where the points are correlated.
        inputs: The model's names for the columns of `first` and `total`.
        outputs: The model's names for the rows of `first` and `total`.

    >>> plane = unbraid.Model([[1], [2]], [[1]], [[0, 1]])
    >>> unbraid.sensitivity(plane, bounds=(-1, 1)).first.round(2)
    array([[0.2, 0.8]])
    """

    _fields = (
        *("first", "total", "error", "eigenvalues", "directions"),
        *("bounds", "inputs", "outputs", "notes", "_columns"),
    )
    first: Array
    total: Array
    error: float
    eigenvalues: Array
    directions: Array
    bounds: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: tuple[str, ...] = ()
    _columns: tuple[tuple[str, int], ...]  # each of the user's columns, and one of its inputs

    def __str__(self) -> str:
        """Return a table for each output, with the inputs in order of their total index."""
        names = symbols(name for name, _ in self._columns)
        places, tables = [k for _, k in self._columns], []
        for output, first, total in zip(symbols(self.outputs), self.first, self.total, strict=True):
            width = max([len(output), *(len(name) + 2 for name in names)])
            rows = sorted(zip(names, places, strict=True), key=lambda row: -round(total[row[1]], 3))
            lines = (f"{'  ' + name:<{width}}  {first[k]:.3f}  {total[k]:.3f}" for name, k in rows)
            tables.append("\n".join([f"{output:<{width}}  first  total", *lines]))
        return "\n\n".join([*tables, *(textwrap.fill(note, 100) for note in self.notes)])

    def __repr__(self) -> str:
        sizes = format_count(len(self.outputs), "output"), format_count(len(self.inputs), "input")
        return f"<Sensitivity: {sizes[0]}, {sizes[1]}>"


def sensitivity(
    model: object,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    distributions: Mapping[str, Any] | None = None,
    points: ArrayLike | Samples | None = None,
) -> Sensitivity:
    """Compute the Sobol indices and the active subspace of a static model.

    It assumes that the inputs are independent. By default they are uniform on a box in the user's
    own units, also where they have a log scale. If the samples were correlated or skewed, much of
    that box may be far from them, and the indices then describe the model's extrapolation.

    By default a category's levels are equally likely. It counts as one input, so each of its
    indicators has the indices of the whole, and it has no part in the active subspace. An input
    that the model does not use has indices of exactly 0, as has every input of a constant output.

    The integrals are taken on a fixed Sobol sequence, so each call gives the same answer. The
    indices are usually right to 0.001; see `Sensitivity.error`.

    Args:
        model: A `Result`, a `Model`, a `ScaledModel`, a `LayeredModel` or a `BlockModel`.
        bounds: `(low, high)`, each a number or one for each input. None is the box on which the
            model was fitted.
        distributions: A SciPy distribution for any of the inputs, by name. For a category, a
            mapping from its levels to their chances.
        points: (N, m), from which each input without a distribution takes its own. If they are
            clearly correlated, `Sensitivity.notes` says what the indices then mean.

    Raises:
        InputError: The model is not static, it has no box, or it is not finite on the box.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("f = x + 3*x*y"))
    >>> s = unbraid.sensitivity(result, bounds=(-1, 1))
    >>> s.first.round(2), s.total.round(2)
    (array([[0.25, 0.  ]]), array([[1.  , 0.75]]))
    >>> s.eigenvalues.round(2)
    array([3.  , 2.25])
    """
    function = _static_model(model)
    quantiles, notes = dict[str, marginals.Quantiles](), tuple[str, ...]()
    if points is not None:
        if bounds is not None:
            raise InputError("give bounds or points, not both")
        U = function.checked_points(points.points if isinstance(points, Samples) else points)[0]
        if len(U) < 2:
            raise InputError("points must have at least two rows, to show how the inputs vary")
        quantiles, notes = (
            marginals.from_points(U, function),
            marginals.correlation_notes(U, function),
        )
    if distributions is not None:
        quantiles |= marginals.from_distributions(distributions, function)
    fitted_box = getattr(model, "bounds", None) if function.bounds is None else function.bounds
    ends = fitted_box if bounds is None else _check_bounds(bounds, function)
    low, high = _with_ranges_of(quantiles, ends, function)
    box = Box(function, low, high, quantiles)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            indices = sobol.indices(box, _STANDARD_ERROR)
            if np.isnan(indices.total).any():
                raise FloatingPointError
            eigenvalues, directions = active_subspace(box)
    except FloatingPointError:
        where = "all of this box; narrow the bounds"
        if quantiles:
            where = "all that these distributions reach; truncate them to the model's domain"
        raise InputError(f"the model is not finite on {where}") from None
    return from_fields(
        Sensitivity,
        **indices._asdict(),
        eigenvalues=eigenvalues,
        directions=directions,
        bounds=np.array([low, high]),
        inputs=function.inputs,
        outputs=function.outputs,
        notes=notes,
        _columns=tuple(
            (name, int(inputs[0])) for name, inputs in inputs_by_column(function).items()
        ),
    )


def _with_ranges_of(
    quantiles: Mapping[str, marginals.Quantiles], ends: Any, model: StaticModel
) -> tuple[Array, Array]:
    """Return the box `ends`, in which each input with a distribution has a range like its own."""
    columns = inputs_by_column(model)
    open_names = [
        name for name in columns if name not in quantiles and name not in model.categories
    ]
    if ends is None and (open_names or not quantiles):
        others = f", or distributions for {format_list(open_names)}" if quantiles else ""
        raise InputError(
            "this model does not record the box on which it was fitted; pass bounds=(low, high)"
            + others
        )
    low, high = np.outer([0.0, 1.0], np.ones(len(model.inputs))) if ends is None else np.array(ends)
    for name, (k, *_) in columns.items():
        if name in model.categories:
            continue
        lowest, argument = low[k], "bounds"
        if name in quantiles:
            values = quantiles[name]((np.arange(BATCH) + 0.5) / BATCH)
            half = 3**0.5 * values.std() * (np.ptp(values) > 0)
            low[k], high[k] = values.mean() - half, values.mean() + half
            lowest, argument = quantiles[name](np.zeros(1))[0], "distributions or points"
        if model.log_masks.inputs[k] and lowest <= 0:
            raise InputError(
                f"{argument}: {name} has a log scale, so low must be above 0, not {lowest:g}"
            )
    return low, high


def _static_model(source: object) -> StaticModel:
    """Return the static model that `source` is or holds, and raise if there is none."""
    model: Any = getattr(source, "model", source)
    if isinstance(model, StaticModel):
        return model
    if hasattr(model, "simulate"):
        raise InputError(
            "a dynamic model has no Sobol indices; for those of one step, pass its function"
        )
    advice = "; decouple it first" if callable(source) else ""
    raise InputError(f"expected a Result or a Model, not {type(source).__name__}{advice}")


def _check_bounds(bounds: tuple[ArrayLike, ArrayLike], model: StaticModel) -> tuple[Array, Array]:
    """Return the user's bounds as (low, high). They may leave out the indicators of categories."""
    try:
        return checks.validate_bounds(bounds, model.inputs)
    except InputError:
        if not model.categories:
            raise
    names = numeric_inputs(model.inputs, model.categories)
    ends = np.repeat([[0.0], [1.0]], len(model.inputs), axis=1)
    ends[:, np.isin(model.inputs, names)] = checks.validate_bounds(bounds, names)
    return ends[0], ends[1]
