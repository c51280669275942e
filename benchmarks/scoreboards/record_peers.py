"""What a system-identification engineer would use instead: sysidentpy's polynomial NARX model."""

from collections.abc import Callable
from math import comb

import numpy as np

# The longest lags and the degrees that are tried; the rows that are fitted; and the most terms.
_SIZES, _ROWS, _TERMS = ((2, 3), (5, 2), (5, 3), (10, 2)), 5000, 25
# Sizes with more candidate terms than this take many minutes, and are left out.
_CANDIDATES = 300


def sysidentpy(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> Callable:
    """The free run of a FROLS model for each output, from the first outputs of a record.

    BIC chooses the terms. The lags and the degree are those whose free run is best on the last
    fifth of the rows.
    """
    u, y = (np.reshape(signals[0], (len(signals[0]), -1)) for signals in (inputs, outputs))
    rows = slice(-_ROWS * 5 // 4, None)
    level, spread, mean, size = y.mean(axis=0), y.std(axis=0), u.mean(axis=0), u.std(axis=0)
    models = [
        _best(_early(u[rows] - mean) / size, own[rows, None]) for own in ((y - level) / spread).T
    ]

    def simulate(u: np.ndarray, y_start: np.ndarray) -> np.ndarray:
        u = _early(np.reshape(u, (len(u), -1)) - mean) / size
        first = ((np.reshape(y_start, (len(y_start), -1)) - level) / spread).T
        runs = [_run(model, u, own[:, None]) for model, own in zip(models, first, strict=True)]
        return level + spread * np.hstack(runs)

    return simulate


def _early(u: np.ndarray) -> np.ndarray:
    """The inputs a sample sooner, since sysidentpy's lags begin at 1 and ours at 0."""
    return np.vstack([u[1:], u[-1:]])


def _best(u: np.ndarray, y: np.ndarray) -> object:
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    cut, found = len(u) * 4 // 5, []
    for lags, degree in _SIZES:
        if comb(lags * (1 + u.shape[1]) + degree, degree) > _CANDIDATES:
            continue
        model = FROLS(
            ylag=lags,
            xlag=lags if u.shape[1] == 1 else [list(range(1, lags + 1))] * u.shape[1],
            basis_function=Polynomial(degree),
            info_criteria="bic",
            n_info_values=_TERMS,
            estimator=LeastSquares(),
        )
        model.fit(X=u[:cut], y=y[:cut])
        error = np.mean((_run(model, u[cut:], y[cut : cut + lags]) - y[cut:]) ** 2)
        found.append((np.nan_to_num(error, nan=np.inf), model))
    return min(found, key=lambda pair: pair[0])[1]


def _run(model: object, u: np.ndarray, first: np.ndarray) -> np.ndarray:
    skipped = len(first) - model.max_lag
    with np.errstate(all="ignore"):
        return np.vstack([first[:skipped], model.predict(X=u[skipped:], y=first[skipped:])])
