"""Tests of a model's one-step prediction errors, which should be white and owe nothing to the past.

Whiteness is tested by the statistic of Ljung and Box. Correlation with an input is tested by
Granger's F-test: do its past values predict a residual any better than the residual's own past
does? That test holds for coloured residuals and inputs. It leaves out present and later inputs,
which a controller rightly correlates with the residual. The input's square is tested likewise.

On a long record the smallest flaw is significant, so a finding must also have some size.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from unbraid.dynamics.loop import lagged
from unbraid.numerics.linalg import Array, IntArray, mean_and_std, row_chunks, safe_divisor

# The most lags that are tested, and the samples that each lag needs.
_MOST_LAGS, _SAMPLES_PER_LAG = 20, 10
# The chance that any test rejects a right model. The bands of the pictures use it for each lag.
FALSE_ALARMS = 0.01
# A finding explains at least this share of a residual's variance, as a correlation of 0.1 does.
_LEAST_SHARE = 0.01
# Regressors are dependent if a combination of them has this little of the largest variance.
_DEPENDENT = 1e-10


class Correlations(NamedTuple):
    """The correlations of p residuals with their own past, and with the past of m inputs."""

    own: Array  # (p, L): at the lags 1 to L
    own_band: float  # within which each of those lies, if the residual is white
    with_inputs: Array  # (p, m, L)
    input_bands: Array  # (p, m): within which each lies, if the residual owes nothing to the input
    input_lags: IntArray  # (m, L)


class Dependence(NamedTuple):
    """The finding that some past values explain a `share` of one residual's variance."""

    share: float
    output: int
    input: int | None = None  # None for the residual's own past
    is_nonlinear: bool = False  # whether it is the input's square that explains it


def examine_residuals(
    E: Sequence[Array], U: Sequence[Array], delays: Sequence[int]
) -> tuple[Correlations, list[Dependence]] | None:
    """Return the correlations and the findings for records of residuals (T, p) and inputs (T, m).

    The lags of each input begin a little before its delay. None means too few samples to test.
    """
    count, p, m = sum(map(len, E)), E[0].shape[1], U[0].shape[1]
    L = min(_MOST_LAGS, count // _SAMPLES_PER_LAG, max(map(len, E)) // 2)
    if L < 2:
        return None
    input_lags = np.maximum(np.array(delays) - L // 4, 1)[:, None] + np.arange(L)
    Z, rows = _join_records(E, U, gap=int(input_lags.max()))
    lags = np.vstack([np.tile(np.arange(1, L + 1), (p, 1)), input_lags, input_lags])
    wires = (
        np.r_[np.repeat(np.arange(p + 2 * m), L), np.arange(p)],
        np.r_[lags.ravel(), np.zeros(p, int)],
    )
    gram = np.zeros((len(wires[0]),) * 2)
    for some in row_chunks(count, len(gram)):
        X = lagged(Z, rows[some], wires)
        gram += X.T @ X
    sizes = safe_divisor(np.sqrt(np.diag(gram)))
    gram /= np.outer(sizes, sizes)
    with_past = gram[lags.size :, : lags.size].reshape(p, -1, L)
    band = float(special.ndtri(1 - FALSE_ALARMS / 2) / np.sqrt(count))
    correlations = Correlations(
        own=with_past[range(p), range(p)],
        own_band=band,
        with_inputs=with_past[:, p : p + m].copy(),
        input_bands=band * _band_factors(Z[rows, :p], Z[rows, p : p + m]),
        input_lags=input_lags,
    )
    return correlations, list(_find_dependences(gram, correlations, count))


def _join_records(E: Sequence[Array], U: Sequence[Array], gap: int) -> tuple[Array, IntArray]:
    """Return one table of standardised residuals, inputs and squared inputs, and its filled rows.

    Each record follows `gap` further rows, so that no lag reaches from one record into another.
    There the residuals are zero, and the inputs keep their first value, which feigns no step.
    """
    inputs = _standardise(np.vstack(U))
    signals = np.hstack([_standardise(np.vstack(E)), inputs, _standardise(inputs**2)])
    record = np.repeat(np.arange(len(E)), [len(errors) for errors in E])
    rows = np.arange(len(signals)) + gap * (record + 1)
    Z = np.zeros((rows[-1] + 1, signals.shape[1]))
    Z[rows] = signals
    p = E[0].shape[1]
    Z[:, p:] = signals[np.searchsorted(rows, np.arange(len(Z))), p:]
    return Z, rows


def _standardise(A: Array) -> Array:
    """Return the columns with a mean of 0 and a variance of 1, or as zeros if they are constant."""
    mean, spread = mean_and_std(A)
    return (A - mean) / safe_divisor(spread) * (spread > 0)


def _band_factors(E: Array, U: Array) -> Array:
    """Return the factors (p, m) by which colour widens the scatter of a cross-correlation.

    By Bartlett's formula, their squares are the sums over all lags of the products of the two
    autocorrelations. The sums stop at a quarter of the record, since later terms are mostly noise.
    """
    size = fft.next_fast_len(2 * len(E), real=True)
    of_errors, of_inputs = (
        fft.irfft(np.abs(fft.rfft(A, size, axis=0)) ** 2, size, axis=0)[1 : len(A) // 4] / len(A)
        for A in (E, U)
    )
    return np.sqrt(np.maximum(1 + 2 * of_errors.T @ of_inputs, 0))


def _find_dependences(gram: Array, correlations: Correlations, count: int) -> Iterator[Dependence]:
    """Yield what is both significant and large. `gram` correlates the lagged table and then E."""
    p, m, L = correlations.with_inputs.shape
    level = FALSE_ALARMS / (p * (1 + 2 * m))
    columns = np.arange(len(gram) - p).reshape(-1, L)
    for j in range(p):
        regress = _Regressions(gram, columns.size + j, count)
        own = columns[j]
        # Each lag was scaled by its own number of samples, which is Ljung and Box's correction.
        chance = special.chdtrc(L, (count + 2) * np.sum(correlations.own[j] ** 2))
        if chance < level and (share := regress.share(own)) >= _LEAST_SHARE:
            yield Dependence(share, j)
        for k, (plain, squared) in enumerate(zip(columns[p:][:m], columns[p + m :], strict=True)):
            share = regress.share(plain)
            if share >= _LEAST_SHARE and regress.chance(own, plain) < level:
                yield Dependence(share, j, k)
            share = regress.share(np.r_[plain, squared]) - share
            if share >= _LEAST_SHARE and regress.chance(np.r_[own, plain], squared) < level:
                yield Dependence(share, j, k, is_nonlinear=True)


class _Regressions(NamedTuple):
    """Least-squares fits of one column on others, from their correlations over some samples."""

    gram: Array
    target: int
    samples: int

    def fit(self, columns: IntArray) -> tuple[float, int]:
        """Return the share of the variance that is left, and its degrees of freedom."""
        block, right = self.gram[np.ix_(columns, columns)], self.gram[columns, self.target]
        inverse, rank = linalg.pinvh(block, rtol=_DEPENDENT, return_rank=True)
        return max(1 - right @ inverse @ right, _DEPENDENT), self.samples - 1 - rank

    def share(self, columns: IntArray) -> float:
        """Return the share of the variance that the columns explain, beyond what any would."""
        left, freedom = self.fit(columns)
        return float(1 - left * (self.samples - 1) / freedom)

    def chance(self, given: IntArray, added: IntArray) -> float:
        """Return the p-value of the F-test that the added columns explain nothing further."""
        (before, more), (after, fewer) = self.fit(given), self.fit(np.r_[given, added])
        if more <= fewer or before <= after:
            return 1.0
        statistic = (before - after) / (more - fewer) / (after / fewer)
        return float(special.fdtrc(more - fewer, fewer, statistic))
