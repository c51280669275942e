"""Does the stated error hold for the next experiment?

    python -m benchmarks.scoreboards.experiments --seeds 10 -j 2

Each task makes a table whose rows belong together in some way, and then makes the next experiment
in the same way. The figure is the true error there over the stated one. It should be near 1, and a
run fails if it is above 2. `cover` is the share of new values within the 95% intervals.
"""

import itertools
from functools import partial

import numpy as np
from scipy.signal import lfilter
from scipy.stats import gmean

import unbraid
from benchmarks.scoreboards import running


def response(U):
    return np.tanh(2 * U[:, 0] + U[:, 1]) + 0.7 * np.sin(2 * U[:, 2] - U[:, 1])


def additive(U):
    return np.exp(1.5 * U[:, 0]) + np.sin(3 * U[:, 1]) + np.tanh(3 * U[:, 2])


def radial(U):
    return np.exp(-np.sum((U - 0.2) ** 2, axis=1) / 2) + 0.3 * U[:, 0]


def rational(U):
    return (U[:, 0] + 2) * (U[:, 1] + 1.5) / (U[:, 2] + 2)


def batches(rng, new, *, shared=2, count=10, size=15):
    """The first inputs, and an error, are the same throughout a batch."""
    count = 300 if new else count
    U = rng.uniform(-1, 1, (count * size, 3))
    U[:, :shared] = U[:count, :shared].repeat(size, axis=0)
    errors = 0.2 * rng.standard_normal(count).repeat(size) + 0.03 * rng.standard_normal(len(U))
    return U, response(U) + errors


def replicates(rng, new, *, jitter, count=25, size=6):
    """Each site has an error of its own, and its rows differ in their points by `jitter`."""
    count = 600 if new else count
    U = rng.uniform(-1, 1, (count, 3)).repeat(size, axis=0)
    U += jitter * rng.standard_normal(U.shape)
    errors = 0.1 * rng.standard_normal(count).repeat(size) + 0.01 * rng.standard_normal(len(U))
    return U, response(U) + errors


def grid(rng, new, *, levels, noise):
    """The next experiment lies anywhere in the box."""
    U = np.array([*itertools.product(np.linspace(-1, 1, levels), repeat=3)])
    U = rng.uniform(-1, 1, (3000, 3)) if new else rng.permutation(U)
    return U, additive(U) + noise * rng.standard_normal(len(U))


def drift(rng, new, *, memory):
    """The output's error wanders, and the inputs keep this share of their last value."""

    def wandering(keeps, *shape):
        steps = rng.standard_normal((shape[0] + 500, *shape[1:]))
        return lfilter([np.sqrt(1 - keeps**2)], [1, -keeps], steps, axis=0)[500:]

    count = 6000 if new else 400
    U = np.tanh(wandering(memory, count, 3))
    return U, response(U) + 0.2 * wandering(0.97, count) + 0.02 * rng.standard_normal(count)


def exact(rng, new, *, function, rows):
    U = rng.uniform(-1, 1, (4000 if new else rows, 3))
    return U, function(U)


TASKS = {
    "batches": batches,
    "many-batches": partial(batches, count=40, size=6),
    "one-shared-input": partial(batches, shared=1),
    "replicates": partial(replicates, jitter=0),
    "close-replicates": partial(replicates, jitter=1e-3),
    "grid-4": partial(grid, levels=4, noise=0),
    "grid-5-noisy": partial(grid, levels=5, noise=0.02),
    "grid-7": partial(grid, levels=7, noise=0),
    "drift": partial(drift, memory=0),
    "slow-inputs": partial(drift, memory=0.97),
    **{
        f"{function.__name__}-{rows}": partial(exact, function=function, rows=rows)
        for function in (response, additive, radial, rational)
        for rows in (24, 48)
    },
}


def run(task, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    (U, y), (T, truth) = task(rng, False), task(rng, True)
    result = unbraid.decouple(unbraid.Samples(U, y))
    error = np.sqrt(np.mean((result.model(T)[:, 0] - truth) ** 2)) / y.std()
    low, high = (end[:, 0] for end in result.interval(T))
    cover = np.mean((low <= truth) & (truth <= high))
    return {"error": error, "ratio": error / result.error[0], "cover": cover}


def main(arguments: list[str] | None = None) -> dict:
    given = running.parser_for(__doc__, TASKS).parse_args(arguments)
    runs = running.run_all(given, running.chosen(given, {}, TASKS), run)
    errors, ratios, covers = (running.by_task(runs, field) for field in ("error", "ratio", "cover"))
    print(f"{'task':18}{'error':>8}{'/stated':>9}{'worst':>7}{'over 2':>8}{'cover':>7}")
    for name, own in ratios.items():
        print(
            f"{name:18}{gmean(errors[name]):8.2g}{gmean(own):9.2f}{own.max():7.2f}"
            f"{np.sum(own > 2):8}{covers[name].mean():7.0%}"
        )
    every = np.concatenate([*ratios.values()])
    figures = {"runs": len(every), "over_twice": int(np.sum(every > 2))}
    print(figures := figures | {"over_thrice": int(np.sum(every > 3))})
    return figures


if __name__ == "__main__":
    main()
