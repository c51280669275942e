"""`decouple` as a scikit-learn regressor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from unbraid.decouple import decouple
from unbraid.errors import InputError, missing_extra
from unbraid.functions import checks
from unbraid.functions.categories import NO_CATEGORIES, Categories, expand_categories
from unbraid.functions.frozen import replace_fields
from unbraid.functions.levels import without_unweighted_levels
from unbraid.functions.samples import Samples, drop_uninformative
from unbraid.model.model import from_parts, parts_of
from unbraid.numerics.linalg import Array, column_std, safe_divisor
from unbraid.problem import arguments
from unbraid.problem.definition import Request, points_needed
from unbraid.problem.holdout import LEAST_HELD_OUT
from unbraid.tabular.outliers import with_outliers
from unbraid.verdict.notes.tables import DegreeLimitedByRows, PrincipalComponentsOnly
from unbraid.verdict.outcome import Evidence, with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import (
        _check_sample_weight,
        check_is_fitted,
        check_X_y,
        validate_data,
    )
except ImportError as error:
    raise missing_extra("scikit-learn 1.6 or later", "sklearn") from error

__all__ = ["DecoupledRegressor"]


class DecoupledRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A regressor for y = offset + linear x + W g(V^T x), with the options of `unbraid.decouple`.

    `random_state` stands for `seed`. Where the rows are too few for any branch in all the inputs,
    it uses the leading principal components. Where they are too few for `degree`, it lowers that. A
    note says so in either case.

    Attributes:
        model_: The `Model`, in the names of any DataFrame's columns.
        result_: The `Result`, with its error, its uncertainty and its notes.

    >>> from unbraid.sklearn import DecoupledRegressor
    >>> X = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    >>> regressor = DecoupledRegressor(rank=1, degree=2).fit(X, (X @ [1, 2]) ** 2)
    >>> regressor.predict([[1, 0.5]]).round(6)
    array([4.])
    """

    # For an estimator that was pickled without them.
    n_jobs: int | None = 1
    scales: Literal["auto"] | Mapping[str, str] | None = None

    def __init__(
        self,
        rank: int | None = None,
        *,
        degree: int | None = None,
        basis: str = "auto",
        linear: bool = False,
        scales: Literal["auto"] | Mapping[str, str] | None = None,
        tol: float | None = None,
        max_rank: int | None = None,
        max_time: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = 1,
    ) -> None:
        self.rank, self.degree, self.basis, self.linear = rank, degree, basis, linear
        self.tol, self.max_rank, self.max_time = tol, max_rank, max_time
        self.random_state, self.n_jobs, self.scales = random_state, n_jobs, scales

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a decoupled model to X (N, m) and y (N,) or (N, n)."""
        outputs = _column_names(getattr(y, "columns", [getattr(y, "name", None)]))
        U, Y, inputs, categories = self._numeric_data(X, y)
        weights = _check_sample_weight(sample_weight, U, dtype=np.float64)
        given = Samples(U, Y, inputs=inputs, outputs=outputs, weights=weights)
        given = without_unweighted_levels(replace_fields(given, categories=categories))
        samples = _sort_rows(drop_uninformative(given))
        options = self.get_params()
        seed = _seed(options.pop("random_state"))
        asked = arguments.build_request(
            self.rank, self.degree, self.basis, self.linear, self.tol, self.max_rank
        )
        distinct = len(np.unique(samples.points, axis=0))
        feasible = _feasible_request(asked, samples, distinct)
        options["degree"] = feasible.degree
        if (mixing := _principal_axes(feasible, samples, distinct)) is None:
            self.result_ = decouple(samples, seed=seed, **options)
        else:
            reduced = Samples(samples.points @ mixing, samples.values, weights=samples.weights)
            if options.pop("scales") not in (None, "auto"):
                raise InputError(f"too few distinct rows to fit with scales: n_samples={len(U)}")
            result = decouple(reduced, seed=seed, **options)
            self.result_ = _in_original_inputs(result, mixing, samples)
        if feasible.degree != asked.degree:
            note = DegreeLimitedByRows(feasible.degree, asked.degree)
            self.result_ = with_notes(self.result_, note)
        self.result_ = _renumber_outliers(self.result_, samples, np.c_[given.points, Y])
        self.model_, self._flat = self.result_.model, Y.ndim == 1
        return self

    def _numeric_data(
        self, X: ArrayLike, y: ArrayLike
    ) -> tuple[Array, Array, tuple[str, ...] | None, Categories]:
        """Return X and y as numbers, with indicators for text; the input names; the categories."""
        form = {"dtype": np.float64, "multi_output": True, "y_numeric": True}
        if (expanded := expand_categories(X)) is None:
            U, Y = validate_data(self, X, y, **form)
            return U, Y, _column_names(getattr(self, "feature_names_in_", [None])), NO_CATEGORIES
        validate_data(self, X, y, skip_check_array=True)
        U, Y = check_X_y(expanded.points, y, estimator=self, **form)
        return U, Y, expanded.inputs, expanded.categories

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the model's values at X, in the shape that `y` had.

        With `return_std`, also the standard deviation of a new observation at each point.
        """
        check_is_fitted(self)
        U, columns = self._points(X), 0 if self._flat else slice(None)
        values = self.model_(U)[:, columns]
        return (values, self.result_.prediction_deviations(U)[:, columns]) if return_std else values

    def _points(self, X: ArrayLike) -> Array:
        """Return X as the model's inputs (N, m). Categories may come as levels or as indicators."""
        if self.model_.categories:
            return self.model_.checked_points(X)[0]
        return validate_data(self, X, dtype=np.float64, reset=False)


def _rows_needed(asked: Request, samples: Samples, inputs: int, margin: int = 1) -> int:
    """Count the distinct rows needed to fit `margin` times over in so many inputs, and check."""
    narrow = replace_fields(samples, inputs=samples.inputs[:inputs])
    needed = margin * points_needed(narrow, asked.rank or 1, asked.degree or 1, asked.linear)
    return needed + LEAST_HELD_OUT


def _feasible_request(asked: Request, samples: Samples, distinct: int) -> Request:
    """Return the request, with a lower degree if the rows are too few for a branch in one input."""
    for degree in range(asked.degree, 0, -1) if asked.degree else [None]:
        if _rows_needed(lowered := replace(asked, degree=degree), samples, 1) <= distinct:
            return lowered
    raise InputError(f"too few distinct rows to fit and check a model: n_samples={distinct}")


def _principal_axes(asked: Request, samples: Samples, distinct: int) -> Array | None:
    """Return the leading principal axes (m, k), or None if the rows suffice for all the inputs."""
    U = samples.points
    if _rows_needed(asked, samples, U.shape[1]) <= distinct:
        return None
    ample = (k for k in range(1, U.shape[1]) if _rows_needed(asked, samples, k, 2) <= distinct)
    count = max(ample, default=1)
    scales = safe_divisor(column_std(U))
    axes = np.linalg.svd((U - U.mean(axis=0)) / scales, full_matrices=False)[2]
    return (axes[:count] / scales).T


def _column_names(columns: Any) -> tuple[str, ...] | None:
    """Return the columns' names if they are text that a model can print, and otherwise None."""
    try:
        return checks.name_list(list(columns), "columns")
    except InputError:
        return None


def _seed(random_state: object) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return 0 if random_state is None else checks.whole_number(random_state, "random_state", 0)


def _sort_rows(samples: Samples) -> Samples:
    """Return the samples in lexical order, so that the order of the given rows does not matter."""
    order = np.lexsort(np.c_[samples.points, samples.values].T)
    weights = samples.weights
    weights = weights[order] if weights is not None and np.ptp(weights) else None
    return replace_fields(
        samples, points=samples.points[order], values=samples.values[order], weights=weights
    )


def _renumber_outliers(result: Result, samples: Samples, given: Array) -> Result:
    """Return the result with its outliers numbered as the rows of `given`, which is X beside y."""
    is_outlier = np.zeros(len(given), dtype=bool)
    for row in np.c_[samples.points, samples.values][result.outliers]:
        is_outlier |= (given == row).all(axis=1)
    return with_outliers(result, np.flatnonzero(is_outlier))


def _in_original_inputs(result: Result, mixing: Array, samples: Samples) -> Result:
    """Convert a result in the principal components to one in the original inputs."""
    box = np.array([samples.points.min(axis=0), samples.points.max(axis=0)])
    reduced = result.model
    linear = None if reduced.linear is None else reduced.linear @ mixing.T
    parts = parts_of(reduced)._replace(V=mixing @ reduced.V, linear=linear, bounds=box)
    parts = parts._replace(inputs=samples.inputs, outputs=samples.outputs)
    # The other notes speak of the components as if they were inputs, so only reasons are kept.
    reasons = [note for note in result.typed_notes if note.explains]
    notes = (*reasons, PrincipalComponentsOnly(mixing.shape[1], len(mixing)))
    model, bounds = from_parts(parts._replace(categories=samples.categories)), (box[0], box[1])
    status = Status.APPROXIMATE if result.status is Status.EXACT else result.status
    wide = Result(model=model, status=status, error=result.error, bounds=bounds, notes=())
    evidence = Evidence(samples=(samples,), check=result.sampling_check, tol=result.provenance.tol)
    return replace_fields(wide, typed_notes=notes, outliers=result.outliers, provenance=evidence)
