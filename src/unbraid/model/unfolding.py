"""Rewrites formulas as a short chain of one-layer models, which equals them on a given box.

The work runs from the outputs to the inputs. Each layer computes the sums that the next one needs
from simpler sums, until all of those are inputs. Within a layer,

- a form or a power of one sum is one branch;
- a product of factors that keep their signs is the exponential of a sum of their logarithms;
- any other product a b is a difference of squares, ((a + b)^2 - (a - b)^2) / 4.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from unbraid.functions.categories import numeric_inputs
from unbraid.functions.checks import fresh_names
from unbraid.functions.scales import masked_logarithms
from unbraid.model import expression_algebra as algebra
from unbraid.model.base import StaticModel
from unbraid.model.branch import PolynomialBranch
from unbraid.model.expression import Evaluation, Sum, Term
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array

# Enough points to find the typical size of a factor, to within the order of magnitude.
_POINTS = 64


class _Column(NamedTuple):
    """An input of a layer: a sum that the layer before computes, and whether it has a log scale."""

    terms: Sum
    is_log: bool = False


class _Ridge(NamedTuple):
    """The function form(argument), or for the form "" the power argument^exponent."""

    form: str
    argument: Sum
    exponent: float = 1.0


class _Rules(NamedTuple):
    """The box, points within it, and two choices of which either may save a layer."""

    bounds: Array
    points: Array
    has_log_outputs: bool  # whether an output that is one product is put on a log scale
    prefers_squares: bool  # whether a product of two positive sums is a difference of squares too


def unfold(sums: Sequence[Sum], model: StaticModel) -> tuple[Model | ScaledModel, ...]:
    """Return the fewest layers found for these formulas, with the model's names and bounds."""
    m, rng = len(model.inputs), np.random.default_rng(0)
    if model.bounds is None:
        bounds, points = np.tile([[-math.inf], [math.inf]], m), rng.uniform(0, 2, (_POINTS, m))
    else:
        bounds = model.bounds.copy()
        points = rng.uniform(bounds[0], bounds[1], (_POINTS, m))
    # The indicator of a level cannot have a log scale, even if it is always 1.
    bounds[0, ~np.isin(model.inputs, numeric_inputs(model.inputs, model.categories))] = 0
    sums = [algebra.with_joined_roots(terms, bounds) for terms in sums]
    choices = product([False, True], repeat=2)
    chains = ([*_plans(sums, _Rules(bounds, points, *choice))] for choice in choices)
    plans = min(chains, key=lambda chain: (len(chain), sum(len(plan.ridges) for plan in chain)))
    first, *later = reversed(plans)
    count = sum(len(plan.columns) for plan in later)
    links = iter(fresh_names("zsw", count, model.inputs + model.outputs))
    names = [*(tuple(next(links) for _ in plan.columns) for plan in later), model.outputs]
    layers = [first.first_layer(model, names[0])]
    return (*layers, *map(_Plan.later_layer, later, names, names[1:]))


def _plans(sums: Sequence[Sum], rules: _Rules) -> Iterator["_Plan"]:
    """Yield the plan of each layer, from the last to the first."""
    while True:
        yield (plan := _Plan(sums, rules))
        sums = [column.terms for column in plan.columns]
        if all(map(algebra.is_variable, sums)) and len(set(sums)) == len(sums):
            return


class _Plan:
    """The branches with which one layer computes some sums, and the columns that they need."""

    def __init__(self, sums: Sequence[Sum], rules: _Rules) -> None:
        self.rules, self.m = rules, rules.bounds.shape[1]
        self.log_outputs = [self._takes_log_scale(terms) for terms in sums]
        targets = [
            self._flat_terms(self._logarithm(terms[0]) if is_log else terms)
            for terms, is_log in zip(sums, self.log_outputs, strict=True)
        ]
        # An input that one product needs on a log scale is best used on that scale throughout.
        self.log_inputs = {
            base
            for terms in targets
            for term in terms
            if not term.factors and self._is_log_product(term)
            for base, _ in self._bases(term)
        }
        self.weights: dict[_Ridge, Array] = defaultdict(lambda: np.zeros(len(sums)))
        for j, terms in enumerate(targets):
            for weight, ridge in (part for term in terms for part in self._ridges_of(term)):
                self.weights[ridge][j] += weight
        self.arguments = {ridge: self._split(ridge.argument) for ridge in self.weights}
        self.ridges = [ridge for ridge in self.weights if ridge.form or ridge.exponent != 1]
        needed = (column for slopes, _ in self.arguments.values() for column in slopes)
        self.columns = list(dict.fromkeys(needed))

    def first_layer(self, model: StaticModel, outputs: tuple[str, ...]) -> Model | ScaledModel:
        """Return the layer as a function of all the model's inputs, with its box and categories."""
        variables = (algebra.variable(k, self.m) for k in range(self.m))
        columns = [_Column(u, _Column(u, True) in self.columns) for u in variables]
        bounds, is_log = model.bounds, np.array([column.is_log for column in columns])
        if bounds is not None:
            bounds = masked_logarithms(bounds, model.inputs, is_log, "bounds")
        return self._layer(columns, model.inputs, outputs, bounds, model)

    def later_layer(self, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> Model | ScaledModel:
        """Return the layer as a function of its own columns."""
        return self._layer(self.columns, inputs, outputs, None, None)

    def _layer(
        self,
        columns: list[_Column],
        inputs: tuple[str, ...],
        outputs: tuple[str, ...],
        bounds: Array | None,
        whole: StaticModel | None,
    ) -> Model | ScaledModel:
        V, W, branches = [], [], []
        offset, linear = np.zeros(len(outputs)), np.zeros((len(outputs), len(inputs)))
        for ridge, (slopes, shift) in self.arguments.items():
            v, w = [slopes.get(column, 0.0) for column in columns], self.weights[ridge]
            if ridge in self.ridges:
                V.append(v)
                W.append(w)
                branches.append(_branch(ridge, shift))
            else:
                offset, linear = offset + shift * w, linear + np.outer(w, v)
        function = Model(
            np.reshape(V, (len(V), len(inputs))).T,
            np.reshape(W, (len(W), len(outputs))).T,
            branches,
            offset=offset,
            linear=linear if linear.any() else None,
            inputs=inputs,
            outputs=outputs,
            bounds=bounds,
            categories=None if whole is None else whole.categories,
        )
        is_log = zip(inputs + outputs, [c.is_log for c in columns] + self.log_outputs, strict=True)
        scales = {name: "log" for name, has_log_scale in is_log if has_log_scale}
        return ScaledModel(function, scales) if scales else function

    def _ridges_of(self, term: Term) -> Iterator[tuple[float, _Ridge]]:
        """Yield weighted functions of one sum each, which add up to the term."""
        bases, c = self._bases(term), term.coefficient
        if not bases:
            yield c, _Ridge("", algebra.constant(1.0, self.m))
        elif self._is_log_product(term) or (len(bases) == 1 and bases[0][0] in self.log_inputs):
            unit = term._replace(coefficient=1.0)
            yield c * self._sign(unit), _Ridge("exp", self._logarithm(unit))
        elif len(bases) > 1:
            yield from self._squares(c, bases)
        elif term.factors and (factor := term.factors[0]).form and factor.power == 1:
            is_linear = factor.form == "log" and factor.argument in self.log_inputs
            yield c, _Ridge("", bases[0][0]) if is_linear else _Ridge(*factor[:2])
        else:
            yield c, _Ridge("", *bases[0])

    def _squares(self, c: float, bases: list[tuple[Sum, float]]) -> Iterator[tuple[float, _Ridge]]:
        """Yield two squares whose difference is c times the product of the powers."""
        steady = [pair for pair in bases if self._sign_of_sum(pair[0])]
        groups = [[pair] for pair in bases if pair not in steady or len(steady) == len(bases)]
        groups += [steady] if 0 < len(steady) < len(bases) else []
        middle = (len(groups) + 1) // 2
        halves = groups[:middle], groups[middle:]
        products = ([pair for group in half for pair in group] for half in halves)
        a, b = (self._flat_terms((algebra.power_product(p, self.m),)) for p in products)
        # The difference would lose the digits of a factor that is much smaller than the other.
        size_a, size_b = self._typical_size(a), self._typical_size(b)
        for sign in (1, -1):
            argument = algebra.weighted_sum([(1 / size_a, a), (sign / size_b, b)])
            yield sign * c * size_a * size_b / 4, _Ridge("", argument, 2.0)

    @np.errstate(all="ignore")
    def _typical_size(self, terms: Sum) -> float:
        """Return a power of 2 that is near the sum's median size within the box."""
        orders = np.log2(np.abs(Evaluation(terms, self.rules.points).values))
        finite = orders[np.isfinite(orders)]
        return float(2 ** np.round(np.median(finite))) if finite.size else 1.0

    def _split(self, argument: Sum) -> tuple[dict[_Column, float], float]:
        """Return the argument as a slope for each column and a constant."""
        slopes, shift = defaultdict[_Column, float](float), 0.0
        for term in self._flat_terms(argument):
            column, bases = _Column((Term(1.0, term.powers, term.factors),)), self._bases(term)
            if len(bases) == len(term.factors) == 1 and term.factors[0][::2] == ("log", 1):
                inner = term.factors[0].argument
                column = _Column(inner, True) if self._sign_of_sum(inner) > 0 else column
            if bases:
                slopes[column] += term.coefficient
            else:
                shift += term.coefficient
        return slopes, shift

    def _flat_terms(self, terms: Sum) -> Sum:
        """Return the sum without any brackets that only a coefficient multiplies."""
        parts = []
        for term in terms:
            factors = tuple(factor for factor in term.factors if factor.power)
            if not any(term.powers) and len(factors) == 1 and factors[0][::2] == ("", 1):
                parts.append((term.coefficient, self._flat_terms(factors[0].argument)))
            else:
                parts.append((term.coefficient, (Term(1.0, term.powers, factors),)))
        return algebra.weighted_sum(parts)

    def _bases(self, term: Term) -> list[tuple[Sum, float]]:
        """Return the base and the exponent of each input and each factor in the term."""
        bases = [(algebra.variable(k, self.m), p) for k, p in enumerate(term.powers) if p]
        for form, argument, power, _ in term.factors:
            bases.append((algebra.applied(form, argument, self.m) if form else argument, power))
        return bases

    def _takes_log_scale(self, terms: Sum) -> bool:
        if not self.rules.has_log_outputs or len(terms) != 1:
            return False
        is_exponential = [factor.form for factor in terms[0].factors] == ["exp"]
        return (is_exponential or self._is_log_product(terms[0])) and self._sign(terms[0]) > 0

    def _is_log_product(self, term: Term) -> bool:
        """Return whether the term is a product that is best computed from logarithms."""
        exponents = [exponent for _, exponent in self._bases(term)]
        if len(exponents) < 2 or (self.rules.prefers_squares and exponents == [1, 1]):
            return False
        return self._sign(term) != 0

    def _sign(self, term: Term) -> float:
        """Return the sign that the term keeps within the box, or 0 if it may not keep one."""
        pairs = [(self._sign_of_sum(base), exponent) for base, exponent in self._bases(term)]
        signs = [max(sign, 0) if power % 1 else sign ** abs(power) for sign, power in pairs]
        return float(np.sign(term.coefficient)) * math.prod(signs)

    def _sign_of_sum(self, terms: Sum) -> int:
        """Return the sign that a sum is proved to keep within the box, or else 0."""
        low, high = algebra.value_range(terms, self.rules.bounds)
        return 1 if _exponent_of(terms) is not None else int(low > 0) - int(high < 0)

    def _logarithm(self, term: Term) -> Sum:
        """Return the logarithm of the size of a term whose factors keep their signs."""
        parts = [(math.log(abs(term.coefficient)), algebra.constant(1.0, self.m))]
        for base, exponent in self._bases(term):
            if (logarithm := _exponent_of(base)) is None:
                size = algebra.weighted_sum([(self._sign_of_sum(base), base)])
                logarithm = algebra.applied("log", size, self.m)
            parts.append((exponent, logarithm))
        return algebra.weighted_sum(parts)


def _exponent_of(terms: Sum) -> Sum | None:
    """Return z if the sum is exp(z), and otherwise None."""
    match terms:
        case [Term(1, powers, [("exp", z, 1, _)])] if not any(powers):
            return z
    return None


def _branch(ridge: _Ridge, shift: float) -> Branch:
    """Return the ridge's function as a branch, whose argument lacks the constant `shift`."""
    if ridge.form == "cos":
        return NamedBranch("sin", [1, 1, shift + math.pi / 2, 0])
    if ridge.form:
        return NamedBranch(ridge.form, [1, 1, shift, 0])
    if ridge.exponent == 2:
        return PolynomialBranch([0, 0, 1], centre=0.0 - shift)
    return NamedBranch("power", [1, 1, shift, 0], exponent=ridge.exponent)
