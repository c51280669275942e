"""The seconds that the hardest small tables take: up to 1,000 rows and 20 inputs, with no options.

python -m benchmarks.slowest [TABLE ...] [--entry fit] [--first SEED] -j 2

Each table has a trait that makes a search long, or makes it start again.
"""

import time
from functools import partial

import numpy as np

import unbraid
from benchmarks.scoreboards import running

ROWS = 1000


def field(rng: np.random.Generator, inputs: int, outputs: int, rate: float, waves: int = 60):
    """Return a sum of random waves, which no few directions can hold, and its Jacobians."""
    V = rate * rng.standard_normal((inputs, waves)) / inputs**0.5
    W, phases = rng.standard_normal((waves, outputs)) / waves**0.5, rng.uniform(0, 7, waves)
    return (
        lambda U: np.sin(U @ V + phases) @ W,
        lambda U: np.einsum("kr,rj,ar->kja", np.cos(U @ V + phases), W, V, optimize=True),
    )


def table(
    rng: np.random.Generator,
    inputs: int,
    outputs: int = 1,
    rate: float = 2.0,
    *,
    gradients: bool = False,
    spikes: float = 0.0,
    drift: float = 0.0,
    shape=np.positive,
) -> tuple:
    """Return samples of a field at positive points, and new points with their true values."""
    (values, jacobians), (U, T) = field(rng, inputs, outputs, rate), rng.random((2, ROWS, inputs))
    U, T = 1 + 2 * U, 1 + 2 * T
    Y = shape(values(U)) + drift * np.cumsum(rng.standard_normal((ROWS, 1)), axis=0) / ROWS**0.5
    Y = Y + (rng.random((ROWS, 1)) < spikes) * rng.standard_t(2, (ROWS, 1))
    return unbraid.Samples(U, Y, jacobians(U) if gradients else None), T, shape(values(T))


TABLES = {
    "smooth, 3 inputs": partial(table, inputs=3),
    "smooth, 8 inputs": partial(table, inputs=8),
    "smooth, 20 inputs": partial(table, inputs=20, rate=1.0),
    "wiggly, 2 inputs": partial(table, inputs=2, rate=8.0),
    "kinks": partial(table, inputs=4, shape=np.abs),
    "steps": partial(table, inputs=3, shape=np.round),
    "positive": partial(table, inputs=6, shape=np.exp),
    "outliers": partial(table, inputs=5, spikes=0.05),
    "outliers and drift": partial(table, inputs=5, spikes=0.05, drift=0.3, shape=np.exp),
    "gradients, 8 inputs": partial(table, inputs=8, gradients=True),
    "gradients, 20 inputs": partial(table, inputs=20, gradients=True),
    "4 outputs": partial(table, inputs=6, outputs=4),
    "12 outputs": partial(table, inputs=12, outputs=12, rate=1.0, shape=np.exp),
}


def run(make: partial, seed: int, entry: str) -> dict:
    samples, T, truth = make(np.random.default_rng(seed))
    start = time.process_time()
    model = getattr(unbraid, entry)(samples).model
    seconds, errors = time.process_time() - start, (model(T) - truth) / truth.std(axis=0)
    return {"seconds": seconds, "error": float(np.sqrt(np.mean(errors**2))), "rank": model.rank}


def main() -> None:
    parser = running.parser_for(__doc__, TABLES)
    parser.add_argument("--entry", choices=["decouple", "fit"], default="decouple")
    given = parser.parse_args()
    tables = running.chosen(given, {}, TABLES)
    runs = running.run_all(given, tables, partial(run, entry=given.entry))
    print("| table | error | rank | seconds |")
    for name, found in runs.items():
        print(f"| {name} | {found['error']:.2g} | {found['rank']} | {found['seconds']:.0f} |")


if __name__ == "__main__":
    main()
