"""The steps of the small program to which every model is lowered.

Each step computes one named vector from the inputs `u` or from the vectors of earlier steps. Every
export prints these steps, and so none needs to know a kind of model or of branch.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from unbraid.model.curve import Curve
from unbraid.model.expression import Sum
from unbraid.model.forms import FORMS
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array, IntArray


class NamedArray(NamedTuple):
    """A table of numbers in a program."""

    name: str
    array: Array


class MatrixTerm(NamedTuple):
    """The row vector `source` times a matrix, or times the transpose of that matrix."""

    source: str
    matrix: NamedArray
    is_transposed: bool

    @property
    def factor(self) -> Array:
        """Return the array that multiplies the source from the right."""
        return self.matrix.array.T if self.is_transposed else self.matrix.array


class AffineStep(NamedTuple):
    """A sum of vectors times matrices, plus an optional offset."""

    name: str
    size: int
    terms: tuple[MatrixTerm, ...]
    offset: NamedArray | None = None

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(term.source for term in self.terms)

    @property
    def tables(self) -> list[NamedArray]:
        """Return the step's matrices, and its offset if it has one."""
        matrices = [term.matrix for term in self.terms]
        return matrices if self.offset is None else [*matrices, self.offset]


class CurveStep(NamedTuple):
    """The value, or the slope, of one branch at each entry of the source."""

    name: str
    size: int
    sources: tuple[str]
    table: str  # a name for the table of the curves
    branches: tuple[Branch, ...]
    gives_slopes: bool = False

    @property
    def curves(self) -> list[Curve]:
        return [branch.to_curve() for branch in self.branches]


class TransformStep(NamedTuple):
    """The source with a named form applied to some of its entries, or the slopes of that map."""

    name: str
    size: int
    sources: tuple[str]
    form: str
    columns: IntArray
    gives_slopes: bool = False
    table: str = "columns"  # a name for the table of the columns

    @property
    def is_checked(self) -> bool:
        """Return whether an entry outside the form's domain is the user's error, and not NaN."""
        return FORMS[self.form].needs_positive_argument and self.sources == ("u",)


class PolynomialGroup(NamedTuple):
    """Polynomials in a few entries of a vector, which share their monomials."""

    columns: IntArray
    exponents: IntArray  # (monomials, columns)
    coefficients: Array  # (polynomials, monomials)


class TermList(NamedTuple):
    """Polynomials as one list, in which term t adds to the polynomial `owners[t]`.

    A term is its coefficient times its factors, which are entries of the source. A last entry of 1
    is appended to the source, and pads the short terms.
    """

    factors: IntArray  # (terms, degree)
    owners: IntArray
    coefficients: Array


class PolynomialStep(NamedTuple):
    """The values of each group of polynomials in turn, on the sources joined end to end."""

    name: str
    size: int
    sources: tuple[str, ...]
    width: int  # the number of entries in all the sources
    groups: tuple[PolynomialGroup, ...]

    def term_list(self) -> TermList:
        """Return the nonzero terms, or a single zero term if there is none."""
        terms, first_row = [], 0
        for columns, exponents, coefficients in self.groups:
            for row, k in np.argwhere(coefficients):
                factors = np.repeat(columns, exponents[k]).tolist()
                terms.append((factors, first_row + row, coefficients[row, k]))
            first_row += len(coefficients)
        factor_lists, owners, numbers = zip(*terms or [([], 0, 0.0)], strict=True)
        degree = max(1, *map(len, factor_lists))
        padded = [own + [self.width] * (degree - len(own)) for own in factor_lists]
        return TermList(np.array(padded), np.array(owners), np.array(numbers))


class ProductStep(NamedTuple):
    """The entrywise product of two vectors. It occurs only in derivatives."""

    name: str
    size: int
    sources: tuple[str, str]


class ExpressionStep(NamedTuple):
    """The value of one formula for each entry, as a function of the source's entries."""

    name: str
    size: int
    sources: tuple[str]
    width: int  # the number of entries in the source
    sums: tuple[Sum, ...]


class RowStep(NamedTuple):
    """The present output's row of a Jacobian, whose rows the first source holds end to end.

    It is NaN where that output's entry in the second source is not finite. It occurs only in
    derivatives, where a product with the seed would spread one output's NaN to the others.
    """

    name: str
    size: int
    sources: tuple[str, str]


Step = (
    AffineStep | CurveStep | TransformStep | PolynomialStep | ProductStep | ExpressionStep | RowStep
)


class StepList:
    """Collects steps, and gives out names that differ from each other and from `reserved`."""

    def __init__(self, *reserved: str) -> None:
        self.steps: list[Step] = []
        self._taken = {"u", *reserved}

    def new_name(self, wanted: str) -> str:
        """Return this name, with a number after it if it is taken as it stands or in capitals."""
        name, numbers = wanted, count(2)
        while name in self._taken or name.upper() in self._taken:
            name = f"{wanted}{next(numbers)}"
        self._taken.add(name)
        return name

    def table(self, name: str, array: Array) -> NamedArray:
        """Return the array under a new name."""
        return NamedArray(self.new_name(name), array)

    def add(self, step: Step) -> str:
        """Append the step under a new name, and return that name."""
        self.steps.append(step._replace(name=self.new_name(step.name)))
        return self.steps[-1].name
