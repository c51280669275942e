"""Chooses between fitting a model's free run, and fitting its prediction errors with a noise model.

The free run gives the best simulator where the errors are the model's own shortcomings. Prediction
errors give the right plant where they are disturbances, and under feedback nothing else does. The
two cases differ in which model forecasts better over the plant's time constant.
"""

import contextlib
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unbraid.dynamics.data.measured import Measured
from unbraid.dynamics.diagnosis.feedback import InputReactions, find_feedback
from unbraid.dynamics.fitting.solve import Options
from unbraid.dynamics.fitting.structure import Method
from unbraid.dynamics.result import DynamicResult
from unbraid.dynamics.start import WINDOW
from unbraid.errors import InputError
from unbraid.functions.text import symbols
from unbraid.numerics.linalg import column_std, rms
from unbraid.progress import Listener, progress_listener
from unbraid.search.budget import Progress, Stop
from unbraid.verdict.notes import Note
from unbraid.verdict.notes import disturbances as notes
from unbraid.verdict.notes.disturbances import ForecastAccuracy, Reason
from unbraid.verdict.notes.dynamics import SlowPole
from unbraid.verdict.outcome import with_notes
from unbraid.verdict.terms import Status

Search = Callable[[Measured, Options], tuple[DynamicResult, Stop | None]]

# A search that seldom wins gets this share of the work.
BRIEF_SHARE = 0.25
# A free run within this relative error leaves too little disturbance to matter.
_SMALL_ERROR = 0.03
# One within this error is not given up for a plant that simulates twice as badly.
_FAIR_ERROR = 0.1
# Errors are worth a noise model if they correlate this much with their own past.
_COLOURED = 0.3
# Errors within this factor count as equal, since each fit is flattered by its own measure.
_COMPARABLE = 1.25
# A mode is drift if it is this many times slower than any that the plant has beside a noise model.
_SLOWER = 10
# No model of either kind can use a shorter record.
_LEAST_SAMPLES = 2
# The samples of each record on which the forecasts of the two models are compared.
_COMPARED_SAMPLES = 4000


def search_by_best_method(
    search: Search, data: Measured, asked: Options
) -> tuple[DynamicResult, Stop | None]:
    """Return the result of the search with or without a noise model, and what stopped the work.

    Notes say which was chosen and why, and whether the records show feedback.
    """
    with progress_listener(asked.progress) as listener:
        return _search_in_turn(search, data, replace(asked, progress=_never_receding(listener)))


def _never_receding(listener: Listener | None) -> Listener | None:
    """Return a listener whose bar waits where it is until a second search has caught up."""
    if listener is None:
        return None
    furthest = 0.0

    def listen(state: Progress) -> None:
        nonlocal furthest
        furthest = max(furthest, state.spent)
        listener(replace(state, spent=furthest))

    return listen


def _search_in_turn(
    search: Search, data: Measured, asked: Options
) -> tuple[DynamicResult, Stop | None]:
    """Search by the likelier method, and then by the other if that may give a better model."""
    begun, feedback = time.monotonic(), find_feedback(data.records(_LEAST_SAMPLES)[0])
    has_noise = asked.start is not None and asked.start.noise is not None

    def run(noise_model: bool, share: float = 1.0) -> tuple[DynamicResult, Stop | None]:
        feedthrough = asked.method.feedthrough
        # An input that reacts to the present output would pass for feedthrough.
        if feedthrough is None and noise_model and feedback.inputs:
            feedthrough = False
        left = asked.seconds and max(asked.seconds - (time.monotonic() - begun), 1e-9)
        method = Method(noise_model, feedthrough)
        return search(data, replace(asked, method=method, seconds=left, share=share))

    if not asked.refine:
        return _choose_single_steps(run, feedback, may_be_unstable=asked.noise_model is None)
    if asked.noise_model is not None or has_noise:
        result, stop = run(asked.noise_model is not False)
        reason: Reason = "earlier" if asked.noise_model is None else "asked"
        return _with_method_notes(result, reason, feedback), stop
    try:
        result, stop = run(feedback.is_strong)
    except InputError:  # A free run needs fewer parameters, and raises any other refusal again.
        if not feedback.is_strong:
            raise
        result, stop = run(False)
        return _with_method_notes(result, "untried", feedback), stop
    rival = None
    if stop is None and _needs_other_method(result):
        try:
            is_close = result.model.noise is None and result.error.max() <= _SMALL_ERROR
            rival, stop = run(not feedback.is_strong, BRIEF_SHARE if is_close else 1.0)
        except InputError:  # The records or the limits leave no room for the other model.
            pass
        except KeyboardInterrupt:
            stop = "interrupt"
    if rival is None:
        return _with_method_notes(result, _plain_reason(result, stop), feedback), stop
    free, predictor = (rival, result) if feedback.is_strong else (result, rival)
    if cause := _reason_for_noise_model(free, predictor, feedback, data):
        return _with_method_notes(predictor, cause, feedback), stop
    return _with_method_notes(free, "stopped" if stop else "closer", feedback), stop


def _choose_single_steps(
    run: Callable[[bool], tuple[DynamicResult, Stop | None]],
    feedback: InputReactions,
    *,
    may_be_unstable: bool,
) -> tuple[DynamicResult, Stop | None]:
    """Return a fit of single steps, sized by its free run or, if it is unstable, by forecasts."""
    if may_be_unstable and feedback.is_strong:
        with contextlib.suppress(InputError):  # The limits may leave no room for a noise model.
            result, stop = run(True)
            if stop or _is_unstable(result):
                return _with_method_notes(result, _plain_reason(result, stop), feedback), stop
    result, stop = run(False)
    return with_notes(result, *_feedback_notes(result, feedback)), stop


def _needs_other_method(result: DynamicResult) -> bool:
    """Return whether the method that was not used may give a better model."""
    if result.model.noise is not None:
        return not _is_unstable(result)
    if result.status is Status.EXACT:
        return False
    found = result.residual_correlations
    is_coloured = found is None or np.abs(found.own).max() > _COLOURED
    may_hold_drift = any(isinstance(note, SlowPole) for note in result.typed_notes)
    return may_hold_drift or (is_coloured and not result.error.max() <= _SMALL_ERROR)


def _plain_reason(result: DynamicResult, stop: Stop | None) -> Reason:
    """Return the reason for a method that was the only one tried."""
    if result.model.noise is not None:
        return "unstable" if _is_unstable(result) else "feedback"
    if not _needs_other_method(result):
        return "needless"
    return "stopped" if stop else "untried"


def _is_unstable(predictor: DynamicResult) -> bool:
    """Return whether the plant has no free run, and a mode that grows within a few windows."""
    radii = [note.radius for note in predictor.typed_notes if isinstance(note, SlowPole)]
    return predictor.horizon is not None and max(radii, default=0) > np.exp(1 / (2 * WINDOW))


def _reason_for_noise_model(
    free: DynamicResult, predictor: DynamicResult, feedback: InputReactions, data: Measured
) -> Reason | None:
    """Return why the fit by prediction error is better than that of the free run, or None."""
    accuracy = next((n for n in predictor.typed_notes if isinstance(n, ForecastAccuracy)), None)
    if accuracy is None or free.status is Status.EXACT:
        return None
    # Later inputs then tell of the disturbances, which flatters even the forecasts of a free run.
    if feedback.is_strong and not free.error.max() <= _SMALL_ERROR:
        return "feedback"
    own, other = (_forecast_error(each, data, accuracy.horizon) for each in (predictor, free))
    if own < other and _is_unstable(predictor):
        return "unstable"
    simulates = free.error.max() > _FAIR_ERROR or accuracy.free_run_error <= 2 * rms(free.error)
    is_better = own < other and bool(simulates)
    if _decay_rate(free) * _SLOWER < _decay_rate(predictor) - 1 / max(map(len, data.Y)):
        # The free run has a mode for drift, with which it can even look the closer.
        is_comparable = own < _COMPARABLE * other and (simulates or predictor.horizon is None)
        is_better = is_better or bool(is_comparable) or _have_same_response(free, predictor, data)
    if is_better:
        return "feedback" if feedback.inputs else "disturbances"
    return None


def _decay_rate(result: DynamicResult) -> float:
    """Return by what share the slowest mode at rest decays in a sample, or 0 if it does not."""
    return max(1 - float(np.abs(result.model.poles).max(initial=0)), 0)


def _have_same_response(first: DynamicResult, second: DynamicResult, data: Measured) -> bool:
    """Return whether the inputs of the longest record change both models' outputs alike."""
    u = max(data.U, key=len)[:_COMPARED_SAMPLES]
    steady = np.broadcast_to(u[0], u.shape)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        one, other = (
            model.simulate_record(u, None, None, False)
            - model.simulate_record(steady, None, None, False)
            for model in (first.model, second.model)
        )
        return bool((rms(one - other) / column_std(np.vstack(data.Y))).max() <= _SMALL_ERROR)


def _forecast_error(result: DynamicResult, data: Measured, horizon: int) -> float:
    """Return the RMS relative error of the model's forecasts in the longest record."""
    u, y = (max(signals, key=len)[:_COMPARED_SAMPLES] for signals in (data.U, data.Y))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        errors = (result.model.predict(u, y, horizon=horizon) - y) / column_std(np.vstack(data.Y))
        return float(np.nan_to_num(rms(rms(errors[min(WINDOW, len(y) // 2) :])), nan=np.inf))


def _with_method_notes(
    result: DynamicResult, reason: Reason, feedback: InputReactions
) -> DynamicResult:
    """Return the result with notes on the method, and on any feedback that bears on it."""
    found = _feedback_notes(result, feedback)
    if result.model.noise is not None:
        found.append(notes.NoiseModelChosen(reason))
    elif result.status is not Status.EXACT:
        is_at_risk = bool(found) and not result.error.max() <= _SMALL_ERROR
        found.append(notes.FreeRunChosen(reason, is_at_risk))
    return with_notes(result, *found)


def _feedback_notes(result: DynamicResult, feedback: InputReactions) -> list[Note]:
    """Return a note on any feedback that is clear, or that bears on a noise model."""
    if not feedback.inputs or not (feedback.is_strong or result.model.noise is not None):
        return []
    names = symbols(result.model.inputs)
    return [notes.FeedbackFound(tuple(names[k] for k in feedback.inputs))]
