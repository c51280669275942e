"""Prints a program as a CasADi function, for optimisation and model predictive control."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from unbraid.dynamics.systems import System
from unbraid.errors import missing_extra
from unbraid.export.lower import lower
from unbraid.model.base import StaticModel
from unbraid.model.curve import Curve, ElementaryTerm
from unbraid.model.forms import ALL_FORMS, FUNCTIONS, NUMPY
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    PolynomialStep,
    Step,
    TransformStep,
)
from unbraid.model.tracing import emitter, trace_sum


def to_casadi(model: StaticModel | System) -> Any:
    """Return a `casadi.Function` of column vectors, which CasADi can differentiate to any order.

    For a static model it maps `u` to `y`. For a dynamic model it maps `state` and `u` to
    `next_state` and `y`, with the state that `estimate_state` and `equilibrium` give. It takes
    numbers, `SX` and `MX`. An input on a log scale that is not above 0 gives NaN.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> float(unbraid.to_casadi(model)([1, 1]))
    27.0
    """
    program = lower(model)
    try:
        import casadi
    except ImportError:
        raise missing_extra("CasADi", "casadi") from None
    printer, vectors = (
        _CasadiPrinter(casadi),
        {"u": casadi.SX.sym("u", len(program.function.inputs))},
    )
    for step in program.steps:
        vectors[step.name] = printer.vector(step, vectors)
    outputs = casadi.densify(vectors[program.result])
    function = casadi.Function("model", [vectors["u"]], [outputs], ["u"], ["y"])
    if (feedback := program.feedback) is None:
        return function
    state = casadi.SX.sym("state", len(feedback.state_indices))
    u = casadi.SX.sym("u", len(feedback.inputs))
    pool = casadi.vertcat(state, u)
    pool = casadi.vertcat(pool, function(pool[feedback.argument_indices, :]))
    results = [pool[feedback.state_indices, :], pool[feedback.output_indices, :]]
    return casadi.Function("model_step", [state, u], results, ["state", "u"], ["next_state", "y"])


class _CasadiPrinter:
    """Makes the symbolic column of each step, with the CasADi module that it is given."""

    def __init__(self, casadi: Any) -> None:
        self._casadi = casadi
        names = {"abs": "fabs", "arcsin": "asin", "arctan": "atan"}
        functions = {name: getattr(casadi, names.get(name, name)) for name in FUNCTIONS}
        self._functions = SimpleNamespace(pow=casadi.power, **functions)

    def vector(self, step: Step, vectors: dict[str, Any]) -> Any:
        """Return the column that a step computes, given those of the earlier steps."""
        casadi, x = self._casadi, vectors[step.sources[0]]
        if isinstance(step, AffineStep):
            total = casadi.SX(casadi.DM(step.offset.array if step.offset else np.zeros(step.size)))
            for term in step.terms:
                if term.factor.size:
                    total += casadi.sparsify(casadi.DM(term.factor.T)) @ vectors[term.source]
            return total
        entries = [x[k] for k in range(x.numel())]
        if isinstance(step, CurveStep):
            entries = list(map(self._curve, step.curves, entries))
        elif isinstance(step, PolynomialStep):
            x, entries = [*entries, 1], [0] * step.size
            for factors, owner, coefficient in zip(*step.term_list(), strict=True):
                if coefficient:
                    entries[owner] += math.prod((x[k] for k in factors), start=float(coefficient))
        elif isinstance(step, ExpressionStep):
            emit = emitter(self._functions, casadi.SX)
            entries = [trace_sum(terms, entries, emit) for terms in step.sums]
        elif isinstance(step, TransformStep):
            form = ALL_FORMS[step.form]
            for k in step.columns.tolist():
                z = x[k]
                if form.needs_positive_argument:
                    z = z + casadi.if_else(z > 0, 0, np.nan)
                entries[k] = form.value(self._functions, z, None)
        return casadi.vertcat(casadi.SX(0, 1), *entries)

    def _curve(self, curve: Curve, x: Any) -> Any:
        casadi, (origin, width, table, term) = self._casadi, curve
        t, powers = (x - origin) / width, casadi.DM(table[0])
        if len(table) > 1:
            # The floor has the derivative 0, so all derivatives are those of the chosen piece.
            piece = casadi.floor(casadi.fmin(casadi.fmax(t + 1, 0), len(table) - 1))
            t, powers = t + 1 - piece, casadi.DM(table.T) @ (piece == casadi.DM(range(len(table))))
        total = powers[-1]
        for k in reversed(range(table.shape[1] - 1)):
            total = total * t + powers[k]
        return total if term is None else total + self._term(term, term.argument(x))

    def _term(self, term: ElementaryTerm, z: Any) -> Any:
        """Return an elementary term, with its Taylor series in place of any joint at z = 0.

        An optimiser often starts at just that point, where CasADi would otherwise find a wrong
        curvature or NaN. A curvature that is infinite there is given as 0.
        """
        form, choose = ALL_FORMS[term.form], self._casadi.if_else
        if form.is_joined_at_zero:
            with np.errstate(all="ignore"):
                value, slope, curvature = (
                    term.a * float(h(NUMPY, np.float64(0), term.exponent))
                    for h in (form.value, form.slope, form.curvature)
                )
            if math.isfinite(value + slope):
                series = value + z * (
                    slope + z * (curvature / 2 if math.isfinite(curvature) else 0)
                )
                return choose(z == 0, series, term.value(self._functions, z + (z == 0)))
        return term.value(self._functions, z)
