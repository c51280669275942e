"""Fits both kinds of dynamic model to the same records, and keeps the better."""

import time
from collections.abc import Callable
from dataclasses import replace

from unbraid.dynamics.data.measured import Measured, measured
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.fitting.solve import Options, options
from unbraid.dynamics.narx import best_narx
from unbraid.dynamics.result import Result, announced
from unbraid.dynamics.state_space import best_state_space
from unbraid.dynamics.systems import Names, Narx
from unbraid.errors import InputError
from unbraid.functions.text import counted
from unbraid.numerics.linalg import rms
from unbraid.options import BasisName
from unbraid.progress import Bar, Listener, listening
from unbraid.search.budget import Stop
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.sentences import error_text
from unbraid.verdict.terms import Status

_KINDS: tuple[Callable[[Measured, Options], tuple[Result, Stop | None]], ...] = (
    best_state_space,
    best_narx,
)


def identify(
    u: Signals,
    y: Signals,
    *,
    rank: int | None = None,
    degree: int | None = None,
    basis: BasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    inputs: Names = None,
    outputs: Names = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
) -> Result:
    """The better of a state-space and a NARX model of the records. A note says why it won.

    Both are judged by free runs through the same held-out stretches. The arguments are those of
    `fit_narx`, and `max_time` is shared between the two fits.

    Several records are a list of arrays, (T, channels, records), or (T, channels, realisations,
    periods).

    >>> from scipy.signal import lfilter
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> result = unbraid.dynamics.identify(u, lfilter([0, 1], [1, -0.5], u))
    >>> print(result.status, result.model.poles[0].real.round(6))
    exact 0.5
    """
    asked = options(
        rank, degree, basis, tol, max_rank, max_parameters, True, max_time, seed, progress
    )
    data = measured(u, y, inputs, outputs)
    with listening(progress) as listener:
        found, refusals, stop = _candidates(data, replace(asked, progress=listener))
    if not found:
        raise refusals[-1]
    best, *others = sorted(found, key=lambda result: _standing(result, tol))
    return announced(with_notes(best, _reason(best, others, refusals, stop, tol)), stop)


def _candidates(
    data: Measured, asked: Options
) -> tuple[list[Result], list[InputError], Stop | None]:
    """The best model of each kind, as far as one is needed; and why any kind was refused."""
    found, refusals, begun = list[Result](), list[InputError](), time.monotonic()
    stop: Stop | None = None
    for done, fit in enumerate(_KINDS):
        # The first kind has half the time, and the second whatever is left.
        left = asked.seconds and max(asked.seconds - (time.monotonic() - begun), 1e-9) / (2 - done)
        try:
            result, ended = fit(data, replace(asked, seconds=left, progress=_half(asked, done)))
        except InputError as refusal:
            refusals.append(refusal)
            continue
        except KeyboardInterrupt:
            if not found:
                raise
            return found, refusals, "interrupt"
        found.append(result)
        stop = ended or stop
        if stop == "interrupt" or result.status is Status.EXACT:
            break
    return found, refusals, stop


def _half(asked: Options, done: int) -> Listener | None:
    """A listener for one of the two fits, which fills its half of the bar."""
    if not callable(listener := asked.progress):
        return None
    return lambda state: listener(replace(state, spent=(done + state.spent) / 2))


def _meets(result: Result, tol: float | None) -> bool:
    return tol is not None and result.status in (Status.EXACT, Status.APPROXIMATE)


def _standing(result: Result, tol: float | None) -> tuple[bool, float]:
    """Models that meet `tol` come first, by size. The rest go by the score of their search."""
    meets = _meets(result, tol)
    return not meets, result.model.n_parameters if meets else result._score


def _reason(
    best: Result,
    others: list[Result],
    refusals: list[InputError],
    stop: Stop | None,
    tol: float | None,
) -> str:
    kinds = ("NARX", "state-space")
    own, rival = kinds if isinstance(best.model, Narx) else kinds[::-1]
    if not others:
        cause = "the work was stopped" if stop else "this one is exact"
        cause = str(refusals[0]) if refusals else cause
        return f"This is a {own} model. No {rival} model was fitted: {cause}."
    other = others[0]
    errors = [float(rms(result.error)) for result in (best, other)]
    if _meets(best, tol):
        why = "it is the smaller that meets tol" if _meets(other, tol) else "only it meets tol"
    elif errors[0] < errors[1] and error_text(errors[0]) != error_text(errors[1]):
        why = "its free run is closer"
    elif other.status is Status.DEGENERATE:
        why = "the other's branches cancel"
    elif len(other._hazards) > len(best._hazards):
        why = "the other is less stable"
    else:
        why = "it scored better on the held-out stretches, allowing for size"
    own_figures, rival_figures = (
        f"{error_text(error)} with {counted(result.model.n_parameters, 'parameter')}"
        for error, result in zip(errors, (best, other), strict=True)
    )
    return (
        f"The {own} model was chosen because {why}. Its error is {own_figures}, "
        f"and the {rival} model's is {rival_figures}."
    )
