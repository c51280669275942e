"""Sparse polynomial maps from m inputs to n outputs."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.covariance import full_covariance
from unbraid.functions.forms import tensor_terms
from unbraid.functions.frozen import Frozen
from unbraid.functions.grammar import parser
from unbraid.functions.grammar.expansion import expand_program
from unbraid.functions.grammar.program import Program
from unbraid.functions.monomials import Monomials
from unbraid.functions.text import format_count, format_power, format_sum, symbols
from unbraid.numerics.linalg import Array, IntArray

# The square of this step vanishes beside 1, so complex-step derivatives are exact to rounding.
_COMPLEX_STEP = 1e-20


class Polynomial(Frozen):
    """A map whose n outputs are polynomials in the same m inputs.

    `exponents` is (terms, m) and `coefficients` is (n, terms), or (terms,) for one output.
    Repeated terms are added, terms that are zero in every output are dropped, and the rest are
    sorted, highest degree first.

    `covariance` describes the coefficients' errors: (n terms, n terms) in the order of
    `coefficients.ravel()`, (n, terms, terms) for independent outputs, or the variances. It follows
    the terms as they are sorted, and keeps those that are zero but uncertain.

    `inputs` and `outputs` are names, by default u1, u2, ... and y1, y2, ...

    >>> f = unbraid.Polynomial([[2, 1], [0, 1]], [3, -1], inputs=["a", "b"])
    >>> print(f)
    y1 = 3*a^2*b - b
    >>> f([2, 1])
    array([11.])
    """

    _fields = ("exponents", "coefficients", "inputs", "outputs", "covariance")
    exponents: IntArray
    coefficients: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    covariance: Array | None = None
    notes: tuple[str, ...] = ()  # from `read`; ignored in comparisons

    def __init__(
        self,
        exponents: ArrayLike,
        coefficients: ArrayLike,
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        E, C = _validate_terms(exponents, coefficients)
        E, C, S = _collect_terms(
            E, C, None if covariance is None else full_covariance(covariance, *C.shape)
        )
        inputs, outputs = checks.variable_names(inputs, outputs, E.shape[1], len(C))
        self._set(exponents=E, coefficients=C, inputs=inputs, outputs=outputs, covariance=S)

    @classmethod
    def parse(cls, text: str, *, inputs: Iterable[str] | None = None) -> "Polynomial":
        """Read formulas such as `y1 = (u1 + 2*u2)^3 - u1/2`, one on each line.

        Inputs come in natural order (u2 before u10) unless `inputs` or `f(u2, u1) = ...` lists
        them, and outputs in order of appearance. MATLAB, Python, LaTeX and printed notation work.
        """
        return from_program(parser.parse(text, inputs), cls)

    @classmethod
    def from_tensors(
        cls,
        *arrays: ArrayLike,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> "Polynomial":
        """Return the sum of the multilinear forms with arrays (n, m), (n, m, m), ..., in any order.

        f_i(u) = sum_j K1[i, j] u_j + sum_jk K2[i, j, k] u_j u_k + ..., as the stiffness tensors
        of a reduced-order model give its restoring force. The sums run over every index, so a
        tensor may be symmetric, triangular or neither. An array (n,) is a constant.
        """
        named = {f"arrays[{k}]": array for k, array in enumerate(arrays)}
        return cls(*tensor_terms(named), inputs=inputs, outputs=outputs)

    @property
    def degree(self) -> int:
        """The highest total degree of any term, which is 0 for a constant."""
        return int(self.exponents.sum(axis=1).max(initial=0))

    def __call__(self, points: ArrayLike) -> Array:
        """Evaluate the polynomials: (N, m) -> (N, n), or (m,) -> (n,)."""
        U, single = checks.input_rows(self, points)
        return self.values_at(U)[0] if single else self.values_at(U)

    def values_at(self, U: Array) -> Array:
        """Return the values (N, n) at points (N, m), without validating the points."""
        return self._monomials.combine(self.coefficients, U)

    def jacobian(self, points: ArrayLike) -> Array:
        """Return the exact first derivatives: (N, m) -> (N, n, m), or (m,) -> (n, m)."""
        U, single = checks.input_rows(self, points)
        jacobians = self.jacobians_at(U)
        return jacobians[0] if single else jacobians

    def jacobians_at(self, U: np.ndarray) -> np.ndarray:
        """Return the Jacobians (N, n, m) at real or complex points, without validating them."""
        J = np.empty((len(U), len(self.outputs), len(self.inputs)), dtype=U.dtype)
        for variable, (monomials, coefficients) in enumerate(self._partials):
            J[:, :, variable] = monomials.combine(coefficients, U)
        return J

    @cached_property
    def _monomials(self) -> Monomials:
        return Monomials(self.exponents)

    @cached_property
    def _partials(self) -> list[tuple[Monomials, Array]]:
        """The monomials and coefficients of the partial derivative by each input."""
        partials = []
        for variable, powers in enumerate(self.exponents.T):
            present = np.flatnonzero(powers)
            lowered = self.exponents[present]
            lowered[:, variable] -= 1
            partials.append((Monomials(lowered), self.coefficients[:, present] * powers[present]))
        return partials

    def __str__(self) -> str:
        """Return the formulas in full precision. `parse` reads them if names are identifiers."""
        pairs = zip(symbols(self.outputs, self.inputs), self.equation_sides(None, "*"), strict=True)
        return "\n".join(f"{name} = {formula}" for name, formula in pairs)

    def equation_sides(self, digits: int | None, times: str) -> list[str]:
        """Return each output's formula as text, with `times` as the sign of multiplication."""
        names = symbols(self.inputs)
        terms = [
            times.join(format_power(names[a], row[a]) for a in np.flatnonzero(row))
            for row in self.exponents
        ]
        return [
            format_sum(zip(row, terms, strict=True), digits, times) for row in self.coefficients
        ]

    def __repr__(self) -> str:
        return (
            f"<Polynomial: {format_count(len(self.inputs), 'input')}, "
            f"{format_count(len(self.outputs), 'output')}, degree {self.degree}, "
            f"{format_count(len(self.exponents), 'term')}>"
        )


def from_program(program: Program, kind: type[Polynomial] = Polynomial) -> Polynomial:
    """Expand parsed formulas into a polynomial, or raise `NotPolynomial` if they are not one."""
    return kind(*expand_program(program), inputs=program.inputs, outputs=program.output_names)


def hessians(polynomial: Polynomial, points: Array, directions: Array) -> Array:
    """Return the second derivatives along the columns of `directions` (m, k), as (N, n, k, k)."""
    slices = [
        polynomial.jacobians_at(points + 1j * _COMPLEX_STEP * direction).imag @ directions
        for direction in directions.T
    ]
    return np.stack(slices, axis=-1) / _COMPLEX_STEP


def _validate_terms(exponents: ArrayLike, coefficients: ArrayLike) -> tuple[IntArray, Array]:
    """Validate and return the exponents (terms, m) and the coefficients (n, terms)."""
    E = checks.array_of_shape(exponents, "exponents", terms=None, inputs=None)
    C = checks.real_array(coefficients, "coefficients")
    C = C[None] if C.ndim == 1 else C
    if C.ndim == 2 and len(E) not in C.shape and E.shape[1] == C.shape[1]:
        checks.require_shape(E, "exponents", terms=C.shape[1], inputs=None)
    checks.require_shape(C, "coefficients", outputs=None, terms=len(E))
    if len(C) == 0:
        raise InputError("coefficients has no rows; a polynomial needs at least one output")
    bad = np.argwhere((E < 0) | (np.round(E) != E) | (E > limits.POWER))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"exponents[{row}, {column}] is {E[row, column]:g}, "
            f"but must be a whole number from 0 to {limits.POWER}"
        )
    return E.astype(np.int64), C


def _collect_terms(E: IntArray, C: Array, S: Array | None) -> tuple[IntArray, Array, Array | None]:
    """Sort the terms, add repeated ones, drop zero ones, and update the covariance S."""
    if len(E) == 0:
        return E, C, S
    order = np.lexsort([*-E.T[::-1], -E.sum(axis=1)])
    E, C = E[order], C[:, order]
    firsts = np.flatnonzero(np.r_[True, (E[1:] != E[:-1]).any(axis=1)])
    with np.errstate(over="ignore"):
        sums = checks.real_array(np.add.reduceat(C, firsts, axis=1), "the summed coefficients")
    used = sums.any(axis=0)
    if S is not None:
        blocks = S.reshape(C.shape * 2)
        for axis in (1, 3):
            blocks = np.add.reduceat(blocks.take(order, axis), firsts, axis=axis)
        used |= np.einsum("jtjt->t", blocks) > 0
        S = blocks[:, used][..., used].reshape(len(C) * used.sum(), -1)
    return E[firsts[used]], np.ascontiguousarray(sums[:, used]), S
