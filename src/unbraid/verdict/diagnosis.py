"""Finds whether a model's factors are unique, by Kruskal's condition or locally, and how stable."""

from functools import cached_property

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.model.basis import PolynomialBasis
from unbraid.model.model import Model, has_nonpolynomial_branches
from unbraid.numerics.linalg import Array, column_means, khatri_rao, rms, safe_divisor
from unbraid.numerics.threads import threads_for
from unbraid.problem.scaling import fit_scaling
from unbraid.search.budget import Budget
from unbraid.tensor.kruskal import is_provably_unique, kruskal_rank_range
from unbraid.varpro.fit import Fit
from unbraid.varpro.identifiability import NullSpace, free_coefficients, null_space
from unbraid.varpro.objective import Objective
from unbraid.verdict.terms import ERROR_FLOOR, Freedom, Uniqueness

# A branch is in doubt if the model's error could change it by this share of its size.
_DOUBTFUL_CHANGE = 0.5
# Entries in the subsets that are examined for a reported Kruskal rank: a fraction of a second.
_KRUSKAL_ENTRIES = 1_000_000
# In the condition numbers, polynomials of this degree stand in for splines.
_SPLINE_DEGREE = 7


class Diagnosis:
    """The uniqueness and the condition of a model at `points`, each computed on first use.

    `error` is the model's relative error in its worst output.
    """

    def __init__(self, model: Model, points: Array, error: float) -> None:
        model, points = _in_moderate_units(model, points)
        self.model, self.error = model, error
        self.linear = model.linear is not None
        self.degree = max(branch.degree for branch in model.branches)
        self.degree = _SPLINE_DEGREE if has_nonpolynomial_branches(model) else self.degree
        samples = Samples(points, model(points), model.jacobian(points))
        with threads_for(samples.values.size * len(model.inputs)):
            self.data, scaling = fit_scaling(samples, self.linear)
        self.V = scaling.directions.T @ model.V
        self.W = scaling.output_map.T @ (model.W / safe_divisor(scaling.output_scale)[:, None])
        self.points = points

    @cached_property
    def uniqueness(self) -> Uniqueness:
        """Return what Kruskal's theorem, or else the local null space, shows of uniqueness."""
        if not (
            self.directions_proved or (self._null_space is not None and self._null_space.certain)
        ):
            return Uniqueness.UNKNOWN
        if self.freedom.directions:
            return Uniqueness.UNKNOWN if self.unique_tensor else Uniqueness.NOT_UNIQUE
        if self.directions_proved and not self.freedom.coefficients:
            return Uniqueness.UNIQUE
        return Uniqueness.LOCALLY_UNIQUE

    @cached_property
    def freedom(self) -> Freedom:
        """Return the counts of directions and coefficients that the function leaves free."""
        counts = {
            k: free_coefficients(self.V, self.W, k).shape[1]
            for k in range(1 + self.linear, self.degree + 1)
        }
        coefficients, powers = sum(counts.values()), tuple(k for k in counts if counts[k])
        if self.directions_proved or self._null_space is None:
            return Freedom(0, (), coefficients, powers)
        return Freedom(
            len(self._null_space.motions), self._null_space.branches, coefficients, powers
        )

    @cached_property
    def condition(self) -> Array:
        """Return each branch's condition number (r,): infinite if it is free, NaN if unknown."""
        if self._null_space is None:
            return np.full(self.model.rank, np.nan)
        # A branch that a theorem holds firm cannot turn, however little it resists.
        unresolved = np.isinf(self._null_space.condition) & (self.unique_tensor is not None)
        return np.where(unresolved, np.nan, self._null_space.condition)

    @property
    def ill_conditioned(self) -> np.ndarray:
        """Return a mask of the branches that are not free, but that the error leaves in doubt."""
        finite = np.where(np.isfinite(self.condition), self.condition, 0.0)
        return finite * self.error > _DOUBTFUL_CHANGE

    @cached_property
    def directions_proved(self) -> bool:
        """Return whether Kruskal's theorem applies, and the factors are accurate enough for it.

        Error in the factors can hide a dependence, and the theorem would then prove nothing.
        """
        if self.unique_tensor is None or self.error <= ERROR_FLOOR or self.model.rank == 1:
            return self.unique_tensor is not None
        return bool(np.isfinite(self.condition).all() and not self.ill_conditioned.any())

    @cached_property
    def unique_tensor(self) -> str | None:
        """Name the tensor, "Jacobians" or "Hessians", whose CP decomposition is unique, if any."""
        V, W = self.V, self.W
        with threads_for(len(self.points) * self.model.rank):
            if is_provably_unique(V, W, self._derivatives(1)):
                return "Jacobians"
            H = np.linalg.qr(self._derivatives(2))[1]
            forms = (V, V, khatri_rao(H, W)), (V, khatri_rao(W, V), H)
            return "Hessians" if any(is_provably_unique(*factors) for factors in forms) else None

    @cached_property
    def kruskal_ranks(self) -> dict[str, tuple[int, int]]:
        """Return lower and upper bounds on the Kruskal ranks of V, W and the slopes H."""
        factors = {"V": self.V, "W": self.W, "H": self._derivatives(1)}
        return {name: kruskal_rank_range(F, _KRUSKAL_ENTRIES) for name, F in factors.items()}

    def _derivatives(self, order: int) -> Array:
        """Return the branches' derivatives (N, r), less any mean slope that a linear term takes."""
        H = self.model.branch_values(self.points, order)
        return H - column_means(H) if self.linear and order == 1 else H

    @cached_property
    def _null_space(self) -> NullSpace | None:
        """Return the changes that keep the function, to first order; None if not computable."""
        objective = Objective(self.data, PolynomialBasis(self.degree, 1 + self.linear), Budget())
        with threads_for((self.V.size + self.W.size) ** 2):
            return null_space(Fit(objective, self.V, self.W), self.error)


def _in_moderate_units(model: Model, points: Array) -> tuple[Model, Array]:
    """Return the model without its offset, and the points, in units that make all sizes near 1.

    Derivatives could overflow in the user's own units. Powers of two change no digits.
    """

    def unit(A: Array) -> Array:
        """Return the largest power of two that does not exceed each column's RMS."""
        return np.ldexp(1.0, np.frexp(rms(A))[1] - 1)

    values = model.branch_values(points, 0)
    inputs, arguments, branches = unit(points), unit(points @ model.V), unit(values)
    outputs = unit(replace_fields(model, offset=0 * model.offset).values_at(points))[:, None]
    scaled = zip(model.branches, arguments.tolist(), branches.tolist(), strict=True)
    moderate = Model(
        model.V * inputs[:, None] / arguments,
        model.W * branches / outputs,
        [g.rescaled_exactly(alpha, beta) for g, alpha, beta in scaled],
        linear=None if model.linear is None else model.linear * inputs / outputs,
    )
    return moderate, points / inputs
