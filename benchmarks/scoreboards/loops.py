"""unbraid on plant logs: records taken under feedback, with loads and drift.

python -m benchmarks.scoreboards.loops --seeds 3 -j 2 [--more] [TASK ...]

Both scores are on a fresh log, beside those of a least-squares ARX model with ten lags:

effect     From 60 moments of the log, each input in turn is raised a little. This is the RMS error
           of the change in the outputs that the model gives, over the RMS of the true change.
           Its floor is the error of the true plant, if it is told its state and its last load.
forecast   The RMS error five samples ahead, over that of ARX.
"""

import itertools
import json
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.stats import gmean

from benchmarks.scoreboards import running
from benchmarks.scoreboards.plants import MORE, SINGLE, Log, Plant, run_under_control
from benchmarks.scoreboards.running import Runs, by_task
from unbraid import dynamics

LAGS, WINDOW, AHEAD = 10, 60, 5
MOMENTS = np.arange(100, 1900, 30)


def fit_arx(log: Log) -> Callable:
    """Return a function like a model's `simulate`, for the least-squares ARX model."""

    def past(u, y, t):
        return np.r_[y[t - LAGS : t].ravel(), u[t - LAGS : t].ravel(), 1]

    table = [past(log.u, log.y, t) for t in range(LAGS, len(log.y))]
    coefficients = np.linalg.lstsq(table, log.y[LAGS:], rcond=None)[0]

    def simulate(u, y_start):
        y = np.pad(y_start, [(0, len(u) - len(y_start)), (0, 0)])
        for t in range(len(y_start), len(u)):
            y[t] = past(u, y, t) @ coefficients
        return y

    return simulate


def run(plant: Plant, seed: int, entry: str, options: dict) -> dict:
    rng = np.random.default_rng(seed)
    fitted, (u, y, states, loads) = (run_under_control(plant, n, rng) for n in (4000, 2000))
    start = time.process_time()
    result = getattr(dynamics, entry)(fitted.u, fitted.y, seed=seed, **options)
    seconds, k, arx = time.process_time() - start, plant.horizon, fit_arx(fitted)

    def true_run(t, lift, knows_loads=True):
        future = (
            loads[t : t + k] if knows_loads else np.outer(0.98 ** np.arange(1, k + 1), loads[t - 1])
        )
        inputs = (u[t : t + k] + lift + future)[:-1]
        return np.array(
            [*map(plant.sensor, itertools.accumulate(inputs, plant.step, initial=states[t]))]
        )

    def model_run(simulate, t, lift):
        inputs = np.r_[u[t - WINDOW : t], u[t : t + k] + lift]
        return simulate(inputs, y_start=y[t - WINDOW : t])[WINDOW:]

    def effects(respond):
        lifts = plant.dither * np.eye(u.shape[1])
        return np.array([[respond(t, lift) for lift in lifts] - respond(t, 0) for t in MOMENTS])

    def effect_error(respond):
        return capped(np.linalg.norm(effects(respond) - true) / np.linalg.norm(true))

    true, later = effects(true_run), MOMENTS + AHEAD - 1
    ours = result.model.predict(u, y, horizon=AHEAD)[later]
    theirs = np.array([model_run(arx, t, 0)[AHEAD - 1] for t in MOMENTS])
    return {
        "effect": effect_error(partial(model_run, result.model.simulate)),
        "arx": effect_error(partial(model_run, arx)),
        "floor": effect_error(partial(true_run, knows_loads=False)),
        "forecast": capped(np.linalg.norm(ours - y[later]) / np.linalg.norm(theirs - y[later])),
        "order": len(result.model.poles),
        "parameters": result.model.n_parameters,
        "seconds": round(seconds, 1),
    }


def capped(error: float) -> float:
    """Return the error, or 100 if it is larger or the run diverged."""
    return float(min(np.nan_to_num(error, nan=100), 100))


def board(runs: Runs) -> dict[str, float]:
    """Print a row for each plant, and return the figures for all runs."""
    columns = {field: by_task(runs, field) for field in next(iter(runs.values()))}
    print("| plant | effect (worst) | of ARX | floor | forecast (worst) | poles | parameters | s |")
    for name in columns["effect"]:
        median = {field: np.median(values[name]) for field, values in columns.items()}
        worst = {field: values[name].max() for field, values in columns.items()}
        print(
            f"| `{name}` | {median['effect']:.3f} ({worst['effect']:.3f}) | {median['arx']:.3f} "
            f"| {median['floor']:.3f} | {median['forecast']:.2f} ({worst['forecast']:.2f}) "
            f"| {median['order']:.0f} ({worst['order']}) | {median['parameters']:.0f} "
            f"| {median['seconds']:.0f} ({worst['seconds']:.0f}) |"
        )
    figures = {
        "effect over that of ARX": gmean([run["effect"] / run["arx"] for run in runs.values()]),
        "worst effect": max(run["effect"] for run in runs.values()),
        "forecast over that of ARX": gmean([run["forecast"] for run in runs.values()]),
        "worst forecast": max(run["forecast"] for run in runs.values()),
    }
    print(*(f"{name}: {value:.3g}" for name, value in figures.items()), sep="\n")
    return figures


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = running.parser_for(__doc__, SINGLE)
    parser.add_argument("--entry", default="identify", help="the function of unbraid.dynamics")
    parser.add_argument("--more", action="store_true", help=f"run these instead: {', '.join(MORE)}")
    given = parser.parse_args(arguments)
    tasks = running.chosen(given, {}, MORE if given.more else SINGLE)
    runs = running.run_all(given, tasks, partial(run, entry=given.entry, options=given.options))
    if given.against:
        running.compare(runs, json.loads(given.against.read_text()), "effect")
    return board(runs)


if __name__ == "__main__":
    main()
