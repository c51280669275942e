"""`decouple` as a scikit-learn regressor and as a classifier."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax

from unbraid.decouple import decouple
from unbraid.errors import InputError, missing_extra
from unbraid.functions import checks
from unbraid.functions.categories import (
    NO_CATEGORIES,
    Categories,
    expand_categories,
    original_columns,
)
from unbraid.functions.frozen import replace_fields
from unbraid.functions.levels import without_unweighted_levels
from unbraid.functions.samples import Samples, drop_uninformative, take_rows
from unbraid.informed.family_fit import FamilyOptions, fit_family
from unbraid.informed.recipe import knowledge_of, require_compatible, require_usable
from unbraid.model.knowledge import Knowledge
from unbraid.model.model import from_parts, parts_of
from unbraid.numerics.linalg import Array, column_std, safe_divisor
from unbraid.numerics.workers import Workers
from unbraid.problem import arguments
from unbraid.problem.definition import Request, points_needed
from unbraid.problem.holdout import LEAST_HELD_OUT
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.tabular.outliers import with_outliers
from unbraid.tabular.scales import validate_scales_option
from unbraid.verdict.notes.tables import DegreeLimitedByRows, PrincipalComponentsOnly
from unbraid.verdict.outcome import Evidence, warn_and_mark_stop, with_categories, with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Status

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        _check_sample_weight,
        check_is_fitted,
        check_X_y,
        validate_data,
    )
except ImportError as error:
    raise missing_extra("scikit-learn 1.6 or later", "sklearn") from error

__all__ = ["DecoupledClassifier", "DecoupledRegressor"]


Names = Mapping[str | int, Any]


class _DecoupledEstimator(BaseEstimator):  # type: ignore[misc]
    """What the regressor and the classifier share: their inputs, and the fit by a likelihood."""

    # For an estimator that was pickled without them.
    n_jobs: int | None = 1
    scales: Literal["auto"] | Mapping[str, str] | None = None
    monotone: Names | None = None
    periodic: Names | None = None

    def _numeric_data(
        self, X: ArrayLike, y: ArrayLike, **form: bool
    ) -> tuple[Array, Array, tuple[str, ...] | None, Categories]:
        """Return X as numbers, with indicators for text; y; the input names; the categories."""
        if (expanded := expand_categories(X)) is None:
            U, Y = validate_data(self, X, y, dtype=np.float64, **form)
            return U, Y, _column_names(getattr(self, "feature_names_in_", [None])), NO_CATEGORIES
        validate_data(self, X, y, skip_check_array=True)
        U, Y = check_X_y(expanded.points, y, estimator=self, dtype=np.float64, **form)
        return U, Y, expanded.inputs, expanded.categories

    def _points(self, X: ArrayLike) -> Array:
        """Return X as the model's inputs (N, m). Categories may come as levels or as indicators."""
        check_is_fitted(self)
        if self.model_.categories:
            return self.model_.checked_points(X)[0]
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _by_name(self, samples: Samples) -> dict[str, Any]:
        """Return the options `monotone` and `periodic`, with names for any positions of columns."""
        columns = dict[object, str](enumerate(original_columns(samples.inputs, samples.categories)))

        def named(given: object) -> object:
            if not isinstance(given, Mapping):
                return given
            return {columns.get(key, key): value for key, value in given.items()}

        return {"monotone": named(self.monotone), "periodic": named(self.periodic)}

    def _fit_by_likelihood(self, samples: Samples, family: str, request: Request) -> Result:
        """Return the result for labels or counts, in which a weight counts as so many rows."""
        known = require_compatible(Knowledge.of(**self._by_name(samples), family=family), request)
        scales = validate_scales_option(self.scales, samples, "auto")
        require_usable(samples, known, scales)
        seconds = (
            None if self.max_time is None else checks.positive_number(self.max_time, "max_time")
        )
        rng, workers = (
            np.random.default_rng(_seed(self.random_state)),
            checks.job_count(self.n_jobs),
        )
        context = Context(Budget(max_time=seconds), rng, Workers(workers))
        options = FamilyOptions(request, scales, are_weights_counts=True)
        result = with_categories(fit_family(samples, known, options, context), samples.categories)
        return warn_and_mark_stop(result, context.budget.cut_short_by)


class DecoupledRegressor(MultiOutputMixin, RegressorMixin, _DecoupledEstimator):  # type: ignore[misc]
    """A regressor for y = offset + linear x + W g(V^T x), with the options of `unbraid.decouple`.

    `random_state` stands for `seed`, and `monotone` and `periodic` also take the positions of
    columns. Where the rows are too few for any branch in all the inputs, it uses the leading
    principal components. Where they are too few for `degree`, it lowers that. A note says so in
    either case.

    Attributes:
        model_: The `Model`, in the names of any DataFrame's columns.
        result_: The `Result`, with its error, its uncertainty and its notes.

    >>> from unbraid.sklearn import DecoupledRegressor
    >>> X = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    >>> regressor = DecoupledRegressor(rank=1, degree=2).fit(X, (X @ [1, 2]) ** 2)
    >>> regressor.predict([[1, 0.5]]).round(6)
    array([4.])
    """

    family: str | None = None

    def __init__(
        self,
        rank: int | None = None,
        *,
        degree: int | None = None,
        basis: str = "auto",
        linear: bool = False,
        scales: Literal["auto"] | Mapping[str, str] | None = None,
        monotone: Names | None = None,
        periodic: Names | None = None,
        family: str | None = None,
        tol: float | None = None,
        max_rank: int | None = None,
        max_time: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = 1,
    ) -> None:
        self.rank, self.degree, self.basis, self.linear = rank, degree, basis, linear
        self.monotone, self.periodic, self.family = monotone, periodic, family
        self.tol, self.max_rank, self.max_time = tol, max_rank, max_time
        self.random_state, self.n_jobs, self.scales = random_state, n_jobs, scales

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ) -> Self:
        """Fit a decoupled model to X (N, m) and y (N,) or (N, n).

        `groups` and `sigma` are as for `Samples`.
        """
        outputs = _column_names(getattr(y, "columns", [getattr(y, "name", None)]))
        U, Y, inputs, categories = self._numeric_data(X, y, multi_output=True, y_numeric=True)
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, U)
        given = Samples(
            U, Y, inputs=inputs, outputs=outputs, weights=weights, groups=groups, sigma=sigma
        )
        given = without_unweighted_levels(replace_fields(given, categories=categories))
        asked = arguments.build_request(
            self.rank, self.degree, self.basis, self.linear, self.tol, self.max_rank
        )
        known = knowledge_of(**self._by_name(given), family=self.family, request=asked)
        if known.family == "gaussian":
            self.result_ = self._fit_by_least_squares(given, asked, known)
        else:
            self.result_ = self._fit_by_likelihood(given, known.family, asked)
        self.model_, self._flat = self.result_.model, Y.ndim == 1
        return self

    def _fit_by_least_squares(self, given: Samples, asked: Request, known: Knowledge) -> Result:
        """Return the result of `decouple`, with a lower degree or fewer inputs if rows are few."""
        samples = _sort_rows(drop_uninformative(given))
        options = self.get_params() | known._asdict()
        seed = _seed(options.pop("random_state"))
        distinct = len(np.unique(samples.points, axis=0))
        feasible = _feasible_request(asked, samples, distinct)
        options["degree"] = feasible.degree
        if (mixing := _principal_axes(feasible, samples, distinct)) is None:
            result = decouple(samples, seed=seed, **options)
        else:
            reduced = Samples(samples.points @ mixing, samples.values, weights=samples.weights)
            reduced = replace_fields(
                reduced, group_labels=samples.group_labels, grouping=samples.grouping
            )
            if options.pop("scales") not in (None, "auto") or not known.is_empty:
                what = "scales" if known.is_empty else "monotone or periodic"
                raise InputError(
                    f"too few distinct rows to fit with {what}: n_samples={len(given)}"
                )
            result = _in_original_inputs(decouple(reduced, seed=seed, **options), mixing, samples)
        if feasible.degree != asked.degree:
            result = with_notes(result, DegreeLimitedByRows(feasible.degree, asked.degree))
        return _renumber_outliers(result, samples, np.c_[given.points, given.values])

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the model's values at X, in the shape that `y` had.

        With `return_std`, also the standard deviation of a new observation at each point.
        """
        U, columns = self._points(X), 0 if self._flat else slice(None)
        values = self.model_(U)[:, columns]
        return (values, self.result_.prediction_deviations(U)[:, columns]) if return_std else values


class DecoupledClassifier(ClassifierMixin, _DecoupledEstimator):  # type: ignore[misc]
    """A classifier whose scores are offset + linear x + W g(V^T x), with branches that are shared.

    Two classes have one score, the log odds of the second. More classes have a score each, and
    their probabilities are the softmax. The options are those of `DecoupledRegressor`. `monotone`
    needs two classes, and constrains the probability of the second.

    Attributes:
        classes_: The labels, in sorted order.
        model_: The `InformedModel`, which gives the second class's probability, or those of all.
        result_: The `Result`, with its held-out `measures` and its notes.

    >>> from unbraid.sklearn import DecoupledClassifier
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    >>> classifier = DecoupledClassifier().fit(X, np.where(X @ [1, 2] > 0, "high", "low"))
    >>> classifier.predict([[0.5, 0.5], [0, -0.5]]).tolist()
    ['high', 'low']
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        degree: int | None = None,
        basis: str = "auto",
        linear: bool = False,
        scales: Literal["auto"] | Mapping[str, str] | None = None,
        monotone: Names | None = None,
        periodic: Names | None = None,
        max_rank: int | None = None,
        max_time: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = 1,
    ) -> None:
        self.rank, self.degree, self.basis, self.linear = rank, degree, basis, linear
        self.scales, self.monotone, self.periodic = scales, monotone, periodic
        self.max_rank, self.max_time = max_rank, max_time
        self.random_state, self.n_jobs = random_state, n_jobs

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the scores to X (N, m) and the labels y (N,). `groups` is as for `Samples`."""
        U, labels, inputs, categories = self._numeric_data(X, y)
        check_classification_targets(labels)
        weights = _check_sample_weight(sample_weight, U, dtype=np.float64)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        # A class that has no weight is never predicted.
        self._present = np.unique(codes[weights > 0]) if weights.any() else np.unique(codes)
        if len(self._present) < 2:
            raise InputError("y has only one class with any weight, but at least two are needed")
        is_binary = len(self._present) == 2
        modelled = self._present[is_binary:]
        outputs = _class_names(self.classes_[modelled], inputs or ())
        Y = codes[:, None] == modelled
        given = Samples(U, Y * 1.0, inputs=inputs, outputs=outputs, weights=weights, groups=groups)
        given = without_unweighted_levels(replace_fields(given, categories=categories))
        asked = arguments.build_request(
            self.rank, self.degree, self.basis, self.linear, None, self.max_rank
        )
        family = "binomial" if is_binary else "multinomial"
        self.result_ = self._fit_by_likelihood(given, family, asked)
        self.model_: Any = self.result_.model
        return self

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """Return the logarithms (N, classes) of the probabilities, in the order of `classes_`."""
        U = self._points(X)
        scores = self.model_.function.values_at(self.model_.function_points(U))
        every = np.full((len(U), len(self.classes_)), -np.inf)
        every[:, self._present] = np.c_[np.zeros(len(U)), scores][:, -len(self._present) :]
        return log_softmax(every, axis=1)

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probabilities (N, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: ArrayLike) -> Array:
        """Return the log odds (N,) of the second of two classes, or else log probabilities."""
        logs = self.predict_log_proba(X)
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the likeliest class at each row of X."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])


def _class_names(classes: np.ndarray, inputs: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return names such as p_setosa for the classes' probabilities, or None if they are unfit."""
    names = _column_names(f"p_{label}" for label in classes.tolist())
    return None if set(names or ()) & set(inputs) else names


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
    is_weighted = samples.weights is not None and np.ptp(samples.weights)
    return take_rows(samples if is_weighted else replace_fields(samples, weights=None), order, 0)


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
