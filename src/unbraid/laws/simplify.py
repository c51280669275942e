"""The public call: from a result to one with named branches and round factors."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.text import counted, listing, number
from unbraid.laws import conventions, static
from unbraid.laws.fit import FLOOR, Fit
from unbraid.laws.recipe import Simplification
from unbraid.model.model import Model, has_names
from unbraid.model.named import NamedBranch
from unbraid.numerics.threads import one_thread
from unbraid.search.budget import Budget
from unbraid.verdict.outcome import Outcome, with_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import MOST_NAMED, Status

if TYPE_CHECKING:
    from unbraid import dynamics

R = TypeVar("R", Result, "dynamics.Result")

_MOST_NUMBERS = 3000
_NOTHING = "The model was left as it is"
# Forms that are written as another when they are equal to it.
_SAME = {"logistic": ("tanh",), "power": ("abs_power", "signed_power")}
_WORDS = {
    "cubic": "a cubic",
    "exp": "an exponential",
    "log": "a logarithm",
    "sin": "a sine",
    "tanh": "a tanh",
    "logistic": "a logistic",
    "gaussian": "a Gaussian",
    "softplus": "a softplus",
    "abs": "an absolute value",
    "power": "a power",
    "abs_power": "a power of an absolute value",
    "signed_power": "a signed power",
}


def simplify(result: R, *, max_time: float | None = None) -> R:
    """A result with named branches and round factors, as far as the data allow them.

    Each branch is tried as a h(b x + c) + d x, for the functions h of `NamedBranch`. Numbers become
    zeros, small whole numbers or simple fractions. The whole model is refitted after each change,
    which stays only if the error stays within its own uncertainty. The notes say what was found.

    Args:
        result: That of `decouple`, or of a fit in `unbraid.dynamics`.
        max_time: Seconds after which the changes so far come back, as they do on Ctrl-C.

    >>> import numpy as np, unbraid
    >>> result = unbraid.decouple(lambda u: 3 * np.exp(u[0] - 2 * u[1]), bounds=([0, 0], [1, 1]))
    >>> unbraid.simplify(result).model.branches
    (<NamedBranch: 3 exp(-x)>,)
    """
    seconds = None if max_time is None else checks.positive_number(max_time, "max_time")
    function, budget = _function_of(result), Budget(max_time=seconds)
    if obstacle := _obstacle(result, function):
        return with_notes(result, f"{_NOTHING}: {obstacle}.")
    with one_thread(), np.errstate(all="ignore"):
        first: Any
        if isinstance(result, Result):
            first, sampled = static.fit_of(result, budget)
        else:
            from unbraid.laws import dynamic

            first = dynamic.fit_of(result, budget)
        if first.draft.free.sum() > _MOST_NUMBERS:
            return with_notes(result, f"{_NOTHING}: it has over {_MOST_NUMBERS:,} free numbers.")
        search = Simplification(first, getattr(result.model, "n_states", 0))
        budget.report(function.rank, function._degree, first.error)
        with budget.stoppable():
            search.run()
        fit, cut = search.fit, ["The work on simplifying was ended early."] * bool(budget.stop)
        model = conventions.finished(fit.model)
        if isinstance(result, Result):
            simple = static.result_of(result, fit, model, sampled=sampled)
            limit = np.maximum(result.error_interval[1], 10 * FLOOR)
        else:
            simple = dynamic.result_of(result, first, fit, model)
            limit = np.maximum(result.error * (1 + 3 / first.count**0.5), 10 * fit.floor)
    if not search.changes or not (simple.error <= limit).all():
        return with_notes(result, *(cut or ["No named branch or round number fits as well."]))
    return with_notes(simple, *_findings(function, model, search), *cut)


def _function_of(result: object) -> Model:
    if not isinstance(result, Outcome):
        advice = "; it needs the data that only a result keeps" * hasattr(result, "n_parameters")
        raise InputError(
            f"simplify takes the result of a fit, not a {type(result).__name__}{advice}"
        )
    function = getattr(result.model, "function", result.model)
    if not isinstance(function, Model):
        raise InputError("simplify names branches, and a model of blocks has none")
    return function


def _obstacle(result: Any, function: Model) -> str | None:
    if Status.DEGENERATE in (result.status, result._evidence.otherwise):
        return "it is degenerate, so its branches mean nothing singly"
    if has_names(function):
        return "it is already simplified"
    if getattr(result, "proved", False):
        return "it is already proved, in whole numbers and fractions"
    if not (result._evidence.samples or getattr(result, "_task", None)):
        return "this result has not kept its data"
    return None


def _findings(before: Model, model: Model, search: Simplification[Fit]) -> list[str]:
    """What the branches are consistent with. Those of one form and the same rivals go together."""
    (arguments, names), groups, said = model._names, dict[tuple[str, ...], list[str]](), []
    for name, g, rivals in zip(names, model.branches, search.rivals, strict=True):
        key = (
            (g.form, *sorted({*rivals} - {g.form, *_SAME.get(g.form, ())}))
            if isinstance(g, NamedBranch)
            else ()
        )
        groups.setdefault(key, []).append(name)
    for forms, own in groups.items():
        subject, one = listing(own, MOST_NAMED), len(own) == 1
        if not forms:
            said.append(f"No named form is simpler than {subject} and fits as well.")
            continue
        best, *others = (_WORDS[form] for form in forms)
        also = f" The data also allow {' or '.join(others)}." * bool(others)
        said.append(f"{subject} {'is' if one else 'are each'} consistent with {best}.{also}")
    for name, x, g in zip(names, arguments, model.branches, strict=True):
        if isinstance(g, NamedBranch) and g._one_sided:
            _, b, c, _ = g.coefficients
            side = f"{x} {'<' if b > 0 else '>'} {number(-c / b, 6)}"
            said.append(f"{name} is not defined for {side}, and gives NaN there.")
    if dropped := before.rank - model.rank:
        said.append(f"The data do not need {counted(dropped, 'branch')} of the first model.")
    return said
