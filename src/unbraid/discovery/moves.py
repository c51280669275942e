"""Proposes formulas with one more term or factor.

As for a new branch, the candidates are ranked by the score statistic: the gain of a Gauss-Newton
step in which the formula's own numbers are free too. Only the best few are then fitted.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from unbraid.discovery.dictionary import Dictionary
from unbraid.discovery.editing import Path, constant_term, replace_term, walk_terms
from unbraid.discovery.factor_bank import FACTOR_POWERS
from unbraid.discovery.formula_fit import FormulaFit
from unbraid.model.expression import Evaluation, Factor, Sum, Term
from unbraid.numerics.linalg import (
    Array,
    column_space,
    least_squares,
    rms,
    safe_divisor,
    unit_columns,
)

# How many proposals of each kind are fitted, and how many products are tried in new factors.
_COUNTS, _ARGUMENTS = {"term": 4, "wave": 2, "curve": 2, "sum": 5, "form": 6}, 3
# A candidate that the formula's own derivatives reproduce to this share adds nothing.
_DEPENDENT = 1e-9
# In the budget's units: the interpreter's work to build and to rank the factors of one shape.
_BANK_WORK = 2e5


class GrowthSite(NamedTuple):
    """A term that may get a factor, or a copy of itself times a product. None stands for 1."""

    path: Path
    term: Term | None
    effect: Array  # (N,): the change in the weighted values as the term's coefficient grows by 1


class Extension(NamedTuple):
    """A larger formula, and the share of the squared error that it promises to remove."""

    gain: float
    terms: Sum
    kind: str  # a term, plain or times a "wave" or a "curve"; or a factor, a "sum" or a "form"


class Screen:
    """The score statistics of candidate columns beside one fit."""

    def __init__(self, fit: FormulaFit, residuals: Array | None = None) -> None:
        self.basis = column_space(unit_columns(fit.jacobian.T))[0]
        self.whole = fit.residuals if residuals is None else residuals
        self.residuals = self.whole - self.basis @ (self.basis.T @ self.whole)
        self.budget = fit.budget

    def scores(self, effect: Array, columns: Array) -> tuple[Array, Array]:
        """Return the gain and the coefficient of each of the columns (N, C) times `effect`."""
        effect = effect / (size := np.abs(effect).max() or 1)
        left = (
            np.c_[self.residuals / (np.linalg.norm(self.residuals) or 1), self.basis]
            * effect[:, None]
        ).astype(columns.dtype)
        products, squares = left.T @ columns, (effect**2).astype(columns.dtype) @ columns**2
        self.budget.spend(left.shape[1] * columns.size + 20 * columns.size)
        novelty = squares - np.sum(products[1:] ** 2, axis=0)
        coefficients = np.nan_to_num(
            products[0]
            / novelty
            * (novelty > max(_DEPENDENT, 1e3 * np.finfo(columns.dtype).eps) * squares)
        )
        gains = np.nan_to_num(coefficients * products[0], posinf=0)
        return gains, coefficients * np.linalg.norm(self.residuals) / size


def propose(fit: FormulaFit, dictionary: Dictionary, hints: Array) -> list[Extension]:
    """Return the most promising larger formulas. `hints` (C, k) are products to try above all."""
    screen, (exponents, values) = Screen(fit), dictionary.monomials
    own = [term.powers for path, term in walk_terms(fit.terms) if len(path) > 1]
    hints = np.reshape([*hints, *own], (-1, exponents.shape[1]))
    hints = np.r_[np.round(hints), _primitive(hints)]
    hints = dictionary.allowed(np.r_[hints, -hints])
    exponents, values = np.r_[exponents, hints], np.c_[values, dictionary.values(hints)]
    simple, hinted = dictionary.simple_waves, dictionary.waves(hints)
    proposals, factors = list[Extension](), dict[Hashable, Extension]()
    for site in _sites(fit):
        gains = screen.scores(site.effect, values)[0]
        best = np.argsort(-gains)[:_ARGUMENTS]
        for k in best[:2]:
            proposals.append(
                Extension(gains[k], _with_term(fit, site, dictionary, exponents[k]), "term")
            )
        if len(site.path) == 1 and (curves := dictionary.curves)[0]:
            gains = screen.scores(site.effect, curves[1])[0]
            larger = _with_term(fit, site, dictionary, *curves[0][gains.argmax()])
            proposals.append(Extension(gains.max(), larger, "curve"))
        for bank in (simple, hinted):
            proposals += _with_waves(fit, site, screen, dictionary, bank)
        if site.term is not None and len(site.path) <= 3:
            bases = np.r_[_primitive(exponents[best]), hints]
            roots = hints[np.abs(hints).max(axis=1) == 2] / 2
            arguments = dictionary.allowed(np.r_[bases, -bases, 2 * bases, -2 * bases, roots])
            own_screen = _log_screen(fit, site) or screen
            for shape, new in _with_factors(fit, site, own_screen, dictionary, arguments):
                factors[shape] = max(factors.get(shape, new), new, key=lambda each: each.gain)
    # Extensions of one kind and of the same gain are the same function.
    distinct = {
        (p.kind, round(p.gain, 7)): p for p in (*proposals, *factors.values()) if p.gain > 0
    }
    ranked, chosen = sorted(distinct.values(), key=lambda each: -each.gain), list[Extension]()
    for kind, count in _COUNTS.items():
        # A lone product is cheap to fit, and many named forms follow one curve nearly alike.
        count *= 3 if kind == "form" and not own else 1
        chosen += [each for each in ranked if each.kind == kind][:count]
    return [*chosen, *_with_logarithm(fit, dictionary)]


def _primitive(exponents: Array) -> Array:
    """Return each row scaled to a largest exponent of 1, and rounded to whole numbers."""
    return np.round(exponents / safe_divisor(np.abs(exponents).max(axis=1, keepdims=True)))


def _log_screen(fit: FormulaFit, site: GrowthSite) -> Screen | None:
    """Return a screen of the logarithmic errors, if the site is the whole formula and those exist.

    A factor adds to the logarithm, so this screen is exact for it, and not just to first order.
    """
    values, table = fit.evaluation.values, fit.table
    if len(fit.terms) > 1 or len(site.path) > 1 or not (table.y / values > 0).all():
        return None
    return Screen(fit, table.weights * values * np.log(table.y / values))


def _sites(fit: FormulaFit) -> Iterator[GrowthSite]:
    """Yield each term that is more than a number, and the number 1 in each sum."""

    def within(evaluation: Evaluation, path: Path, outer: Array) -> Iterator[GrowthSite]:
        yield GrowthSite((*path, len(evaluation.terms) - 1), None, outer)
        for i, term in enumerate(evaluation.terms):
            if term.is_fitted and term.coefficient:
                yield GrowthSite(
                    (*path, i), term, outer * evaluation.term_values[i] / term.coefficient
                )
            for j, (inner, _, _) in enumerate(evaluation.factors[i]):
                yield from within(inner, (*path, i, j), outer * evaluation.inner_slopes(i, j))

    sites = within(fit.evaluation, (), fit.table.weights)
    return (site for site in sites if np.isfinite(site.effect).all())


def _with_term(
    fit: FormulaFit, site: GrowthSite, dictionary: Dictionary, exponents: Array, *factors: Factor
) -> Sum:
    """Return the formula with a zero term beside the site's: that term times these parts."""
    neighbour = dict(walk_terms(fit.terms))[site.path]
    if site.term is not None:
        exponents, factors = exponents + site.term.powers, (*site.term.factors, *factors)
    new = dictionary.term(0.0, exponents, *factors)
    if not (exponents.any() or factors):
        new = constant_term(0.0, len(exponents), is_fitted=True)
    return replace_term(fit.terms, site.path, neighbour, new)


def _with_waves(
    fit: FormulaFit,
    site: GrowthSite,
    screen: Screen,
    dictionary: Dictionary,
    bank: tuple[Array, Array, Array],
) -> Iterator[Extension]:
    """Yield the formula with the site's term added again, times the sine that promises most."""
    exponents, rates, columns = bank
    if not len(rates) or len(site.path) > 3:
        return
    gains, more = (screen.scores(site.effect, each)[0] for each in columns)
    k = int(np.argmax(gains + more))
    wave = columns[:, :, k].T * site.effect[:, None]
    wave = wave - screen.basis @ (screen.basis.T @ wave)
    amplitudes = least_squares(wave, screen.residuals)
    phase = constant_term(float(np.arctan2(*amplitudes)), exponents.shape[1], is_fitted=True)
    sine = Factor("sin", (dictionary.term(rates[k], exponents[k]), phase))
    gain = np.sum((wave @ amplitudes) ** 2) / np.sum(screen.residuals**2)
    yield Extension(float(gain), _with_term(fit, site, dictionary, 0 * exponents[k], sine), "wave")


def _with_factors(
    fit: FormulaFit, site: GrowthSite, screen: Screen, dictionary: Dictionary, arguments: Array
) -> Iterator[tuple[Hashable, Extension]]:
    """Yield for each shape the formula with its best factor, to a simple power, on the site's term.

    The term's own coefficient and powers make up for the factor's trend.
    """
    term, table = site.term, fit.table
    assert term is not None
    if not len(arguments):
        return
    effect = term.coefficient * site.effect
    trend = effect[:, None] * np.c_[np.ones(len(effect)), table.logs[:, list(term.fitted_powers)]]
    sizes = safe_divisor(rms(trend))
    to_trend = np.linalg.pinv(trend / sizes) / sizes[:, None]

    def times(factor: Factor, logs: Array) -> Sum:
        level, *change = to_trend @ (screen.whole - effect * logs)
        exponents = np.array(term.powers)
        exponents[list(term.fitted_powers)] += change
        larger = term._replace(
            coefficient=float(term.coefficient * np.exp(level)),
            powers=tuple(exponents.tolist()),
            factors=(*term.factors, factor),
        )
        return replace_term(fit.terms, site.path, larger)

    gains, rates = screen.scores(effect, products := dictionary.values(arguments))
    k = int(gains.argmax())
    growth = Factor("exp", (dictionary.term(rates[k], arguments[k]),))
    yield "exp", Extension(float(gains[k]), times(growth, rates[k] * products[:, k]), "form")

    bank = dictionary.factor_bank(arguments)
    fit.budget.spend(_BANK_WORK * len(bank.shapes))
    gains, slopes = screen.scores(effect, bank.logs)
    powers = FACTOR_POWERS[np.abs(slopes[:, None] - FACTOR_POWERS).argmin(axis=1)]
    gains = np.nan_to_num(gains * (1 - (1 - powers / slopes) ** 2), neginf=-1)
    order, counts = np.argsort(-gains), Counter[str]()
    firsts = np.unique((2 * bank.owners + (powers > 0))[order], return_index=True)[1]
    for k in order[np.sort(firsts)].tolist():
        shape = bank.shapes[bank.owners[k]]
        kind = "sum" if shape.is_plain_sum else "form"
        counts[kind] += 1
        if counts[kind] <= 3 * _COUNTS[kind]:
            larger = times(bank.factor(k, powers[k]), powers[k] * bank.logs[:, k])
            yield (shape.name, shape.exponents, powers[k] > 0), Extension(gains[k], larger, kind)


def _with_logarithm(fit: FormulaFit, dictionary: Dictionary) -> Iterator[Extension]:
    """Yield a lone product times a logarithm, which the screen cannot tell from a changed power."""
    (term, *others), table, positive = fit.terms, fit.table, list(fit.table.positive)
    if others or term.factors or not positive:
        return
    monomial = table.weights * fit.evaluation.monomials[0]
    design = monomial[:, None] * np.c_[table.logs[:, positive], np.ones(len(monomial))]
    *slopes, level = least_squares(design, table.weights * table.y)
    exponents, size = np.zeros(len(term.powers)), max(slopes, key=abs)
    exponents[positive] = np.divide(slopes, size)
    logarithm = Factor("log", (dictionary.term(np.exp(level / size), exponents),))
    yield Extension(1.0, (term._replace(coefficient=float(size), factors=(logarithm,)),), "form")
