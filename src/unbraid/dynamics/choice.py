"""Fits both kinds of dynamic model to the same records, and keeps the better."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from unbraid.dynamics.data.measured import Measured, prepare_data_like
from unbraid.dynamics.data.signals import Signals
from unbraid.dynamics.fitting.solve import Options, validate_options, with_method_options
from unbraid.dynamics.method import BRIEF_SHARE, Search, search_by_best_method
from unbraid.dynamics.narx import best_narx
from unbraid.dynamics.result import DynamicResult, announce_result
from unbraid.dynamics.state_space import best_state_space
from unbraid.dynamics.systems import Names, Narx, System
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.numerics.linalg import rms
from unbraid.numerics.workers import Workers
from unbraid.options import DynamicBasisName
from unbraid.progress import Bar, Listener, progress_listener
from unbraid.search.budget import Stop
from unbraid.verdict.figures import error_text
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.disturbances import FeedbackFound, FreeRunChosen
from unbraid.verdict.notes.dynamics import Advantage, Contender, KindChosen, OnlyKindFitted
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.terms import Status


def identify(
    u: Signals,
    y: Signals,
    *,
    rank: int | None = None,
    degree: int | None = None,
    basis: DynamicBasisName = "auto",
    tol: float | None = None,
    max_rank: int | None = None,
    max_parameters: int | None = None,
    feedthrough: bool | None = None,
    noise_model: bool | None = None,
    start: System | None = None,
    dt: float | None = None,
    inputs: Names = None,
    outputs: Names = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
    n_jobs: int | None = 1,
) -> DynamicResult:
    """Fit a state-space and a NARX model, and return the better. A note says why it won.

    Both are judged by free runs through the same held-out stretches. The NARX search is brief,
    unless its model leads. Records with feedback, drift or an unstable plant get a state-space
    model with a noise model instead, and a note says so.

    The arguments are those of `fit_narx`, and `max_time` covers all the
    fits. With `n_jobs` of 2 or more the two kinds are fitted side by side, with the same result.

    Several records are a list of arrays, (T, channels, records), or (T, channels, realisations,
    periods).

    >>> from scipy.signal import lfilter
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> result = unbraid.dynamics.identify(u, lfilter([0, 1], [1, -0.5], u))
    >>> print(result.status, result.model.poles[0].real.round(6))
    exact 0.5
    """
    asked = validate_options(
        rank, degree, basis, tol, max_rank, max_parameters, True, max_time, seed, progress
    )
    asked = with_method_options(asked, feedthrough, noise_model, start)
    data = prepare_data_like(asked.start, u, y, inputs, outputs, dt)
    workers = Workers(checks.job_count(n_jobs))
    if asked.start is not None:
        search: Search = best_narx if isinstance(asked.start, Narx) else best_state_space
        return announce_result(*search_by_best_method(search, data, asked))
    with progress_listener(progress) as listener:
        fits = [*_search_both_kinds(data, replace(asked, progress=listener), workers)]
    refusals = [fit.refusal for fit in fits if fit.refusal]
    results = sorted((fit.result for fit in fits if fit.result), key=lambda r: _ranking_key(r, tol))
    if not results:
        raise refusals[-1]
    stop: Stop | None = min((fit.stop for fit in fits if fit.stop), default=None)
    best = results[0]
    if fits[0].result and best is not fits[0].result:
        # The choice of the method was made for the first kind, and holds for both.
        kinds = FeedbackFound | FreeRunChosen
        best = with_notes(best, *(n for n in fits[0].result.typed_notes if isinstance(n, kinds)))
    others = [other for other in results if type(other.model) is not type(best.model)]
    return announce_result(
        with_notes(best, _note_on_choice(best, others, refusals, stop, tol)), stop
    )


class _KindResult(NamedTuple):
    """The result of the search for one kind of model, or the error that refused it."""

    result: DynamicResult | None
    stop: Stop | None
    refusal: InputError | None = None


def _search_both_kinds(data: Measured, asked: Options, workers: Workers) -> Iterator[_KindResult]:
    """Yield the state-space search; unless exact, a brief NARX one; and a full one if it leads."""
    begun, tol = time.monotonic(), asked.request.tol
    brief = replace(asked, share=BRIEF_SHARE if asked.request.is_open_ended else 1.0)
    part = 1 / (1 + brief.share)

    def for_next_fit(asked: Options, low: float, high: float, share: float = 1.0) -> Options:
        """Return the options with a `share` of the time left, and the bar from low to high."""
        left = asked.seconds and max(asked.seconds - (time.monotonic() - begun), 1e-9) * share
        return replace(asked, seconds=left, progress=_listener_for_part(asked.progress, low, high))

    def is_late() -> bool:
        return time.monotonic() - begun > (asked.seconds or math.inf)

    # A worker gets its own copy, since this process adds to the data's cache while that is sent.
    narx_task = partial(_fit, best_narx, replace(data), replace(brief, progress=None))
    ahead = [narx_task] if workers.count > 1 else []
    with workers.run_in_background(ahead, wait=False) as answers:
        first = _fit(
            partial(search_by_best_method, best_state_space),
            data,
            for_next_fit(asked, 0, part, 1 if ahead else part),
        )
        yield first
        if first.stop == "interrupt" or (first.result and first.result.status is Status.EXACT):
            return
        if first.result and _reason_for_one_kind(first.result):
            return
        if (
            not first.result
        ):  # No method has been chosen, and a noise model may have been asked for.
            yield _fit(
                partial(search_by_best_method, best_narx), data, for_next_fit(asked, part, 1)
            )
            return
        try:
            if not ahead and is_late():
                yield _KindResult(None, "max_time")
                return
            (narx,) = [*answers] or [_fit(best_narx, data, for_next_fit(brief, part, 1))]
            yield narx
            if narx.result is None or narx.stop or brief.share == 1:
                return
            leads = _ranking_key(narx.result, tol) < _ranking_key(first.result, tol)
            if leads and narx.result.status is not Status.EXACT:
                yield _fit(best_narx, data, for_next_fit(asked, 1, 1))
        except KeyboardInterrupt:
            yield _KindResult(None, "interrupt")


def _reason_for_one_kind(state_space: DynamicResult) -> str | None:
    """Return why a NARX model need not be tried beside this one, or None if it should be."""
    if state_space.model.noise is not None:
        return "a noise model suits this kind better"
    task = state_space.fitting_task
    return "a step test cannot tell the kinds apart" if task and task.full[0].is_step_test else None


def _fit(
    search: Search,
    data: Measured,
    asked: Options,
) -> _KindResult:
    try:
        return _KindResult(*search(data, asked))
    except InputError as refusal:
        return _KindResult(None, None, refusal)


def _listener_for_part(listener: object, low: float, high: float) -> Listener | None:
    """Return a listener for one fit, which fills the progress bar from `low` to `high`."""
    if not callable(listener):
        return None
    return lambda state: listener(replace(state, spent=low + (high - low) * state.spent))


def _meets_tol(result: DynamicResult, tol: float | None) -> bool:
    """Return whether a `tol` was given, and the result meets it without being degenerate."""
    return tol is not None and result.status in (Status.EXACT, Status.APPROXIMATE)


def _ranking_key(result: DynamicResult, tol: float | None) -> tuple[bool, float]:
    """Return a sort key: models that meet `tol` come first by size, then the rest by score."""
    meets = _meets_tol(result, tol)
    return not meets, result.model.n_parameters if meets else result.selection_score


def _note_on_choice(
    best: DynamicResult,
    others: list[DynamicResult],
    refusals: list[InputError],
    stop: Stop | None,
    tol: float | None,
) -> Note:
    """Return the note on why `best` was chosen. `others` are of the other kind, best first."""
    kinds = ("NARX", "state-space")
    kind, other_kind = kinds if isinstance(best.model, Narx) else kinds[::-1]
    if not others:
        cause = None if best.status is Status.EXACT else _reason_for_one_kind(best)
        return OnlyKindFitted(kind, other_kind, str(refusals[0]) if refusals else cause, bool(stop))
    other = others[0]
    winner = Contender(kind, float(rms(best.error)), best.model.n_parameters)
    loser = Contender(other_kind, float(rms(other.error)), other.model.n_parameters)
    advantage: Advantage = "score"
    if _meets_tol(best, tol):
        advantage = "size" if _meets_tol(other, tol) else "tol"
    elif winner.error < loser.error and error_text(winner.error) != error_text(loser.error):
        advantage = "error"
    elif other.status is Status.DEGENERATE:
        advantage = "soundness"
    elif len(other.warned_notes) > len(best.warned_notes):
        advantage = "stability"
    return KindChosen(winner, loser, advantage)
