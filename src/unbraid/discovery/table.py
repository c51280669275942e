"""One output's samples, in the scaled variables in which a formula is sought."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.model.expression import Factor, Sum, Term
from unbraid.numerics.linalg import Array, rms, safe_divisor

# Noise is taken as proportional to hypot(value, level), for these levels over the values' RMS.
_NOISE_LEVELS = 1e-3, 1e-2, 0.1, 1.0, 1e3


@dataclass(frozen=True, eq=False)
class LawTable:
    """Values y (N,) at the variables X = U @ mixing, where each column of `mixing` has one or two
    nonzero entries. The errors are multiplied by `weights` (N,), of which `given` are the user's.
    """

    U: Array
    mixing: Array
    y: Array
    given: Array
    weights: Array

    @classmethod
    def of(cls, U: Array, y: Array, given: Array, mixing: Array) -> "LawTable":
        """Return the table with each variable scaled to about 1, and positive if of one sign."""
        X = U @ mixing
        has_one_sign = (X > 0).all(axis=0) | (X < 0).all(axis=0)
        geometric = np.sign(X[0]) * np.exp(np.log(safe_divisor(np.abs(X))).mean(axis=0))
        sizes = np.where(has_one_sign, geometric, safe_divisor(rms(X)))
        table = cls(U, mixing / sizes, y, given, given)
        return table.with_noise_like(np.hypot(y, np.median(np.abs(y))))

    @cached_property
    def X(self) -> Array:
        """Return the variables (N, k), with each column contiguous."""
        return np.asfortranarray(self.U @ self.mixing)

    @cached_property
    def positive(self) -> tuple[int, ...]:
        """Return the variables that are positive, and so can have any power."""
        return tuple(np.flatnonzero((self.X > 0).all(axis=0)).tolist())

    @cached_property
    def logs(self) -> Array:
        """Return the logarithms (N, k) of the variables' magnitudes, with 0 for a zero."""
        return np.log(safe_divisor(np.abs(self.X)))

    def rows(self, some: slice) -> "LawTable":
        """Return the table of some rows, in the same variables."""
        return LawTable(
            self.U[some], self.mixing, self.y[some], self.given[some], self.weights[some]
        )

    def with_noise_like(self, sizes: Array) -> "LawTable":
        """Return the table weighted for noise of these sizes, to give y an RMS of 1."""
        weights = self.given / safe_divisor(sizes)
        return replace(self, weights=weights / safe_divisor(rms(weights * self.y)))

    def with_likeliest_weights(self, predicted: Array) -> "LawTable":
        """Return the table weighted for the noise, from additive to relative, that is likeliest."""
        residuals = self.given * (self.y - predicted)

        def cost(sizes: Array) -> float:
            return float(np.log(safe_divisor(rms(residuals / sizes))) + np.log(sizes).mean())

        choices = (np.hypot(predicted, level * rms(self.y)) for level in _NOISE_LEVELS)
        return self.with_noise_like(min(choices, key=cost))

    def in_user_inputs(self, terms: Sum) -> Sum:
        """Return a sum of the variables as the same sum of the inputs U."""
        changed = []
        for term in terms:
            coefficient, powers, fitted = term.coefficient, np.zeros(len(self.mixing)), []
            factors = [f._replace(argument=self.in_user_inputs(f.argument)) for f in term.factors]
            for k in (k for k, power in enumerate(term.powers) if power):
                used, is_fitted = np.flatnonzero(self.mixing[:, k]), k in term.fitted_powers
                size = abs(self.mixing[used[0], k])
                coefficient *= size ** term.powers[k]
                if len(used) == 1 and self.mixing[used[0], k] > 0:
                    powers[used[0]] = term.powers[k]
                    fitted += [int(used[0])] if is_fitted else []
                else:
                    ridge = _linear_sum(self.mixing[:, k] / size)
                    factors.append(Factor("", ridge, term.powers[k], is_fitted))
            is_fitted = term.is_fitted or coefficient != term.coefficient
            changed.append(
                Term(coefficient, tuple(powers.tolist()), tuple(factors), is_fitted, tuple(fitted))
            )
        return tuple(changed)


def _linear_sum(coefficients: Array) -> Sum:
    """Return the sum of the inputs with these coefficients, the positive ones first."""
    axes = np.eye(len(coefficients))
    used = sorted(np.flatnonzero(coefficients).tolist(), key=lambda k: coefficients[k] < 0)
    return tuple(Term(round(float(coefficients[k]), 12), tuple(axes[k].tolist())) for k in used)
