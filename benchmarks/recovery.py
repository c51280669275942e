"""How often each planted family is recovered, with its rank and degree given.

python -m benchmarks.recovery [FAMILY ...] [--seeds 50] [--first 900000] [--method cpd]
"""

import argparse
import math
import time

import numpy as np

import unbraid
from benchmarks import planted

TARGET = 1e-10
SAMPLES = 300
MAX_TERMS = 5000
SLOW = ("large", "frontier-20x5")  # these get a fifth of the seeds


def as_samples(problem: planted.Problem, seed: int) -> unbraid.Samples:
    points = problem.points(SAMPLES, seed)
    return unbraid.Samples(points, problem.values(points), problem.jacobians(points))


def as_polynomial(problem: planted.Problem, seed: int) -> unbraid.Polynomial | None:
    small = math.comb(len(problem.low) + problem.degree, problem.degree) <= MAX_TERMS
    return unbraid.Polynomial(*problem.expanded()) if small else None


SOURCES = {"samples": as_samples, "polynomial": as_polynomial}


def measure(family: str, kind: str, seeds: range, method: str) -> str | None:
    """One row of the table, or None if the family has no source of this kind."""
    errors, seconds, exact = [], [], 0
    for seed in seeds:
        problem = planted.make(family, seed)
        source = SOURCES[kind](problem, seed)
        if source is None:
            return None
        start = time.perf_counter()
        try:
            result = unbraid.decouple(source, problem.rank, degree=problem.degree, method=method)
        except unbraid.InputError:
            result = None
        seconds.append(time.perf_counter() - start)
        errors.append(math.inf if result is None else problem.error(result.model))
        exact += result is not None and result.status == "exact"
    return (
        f"| {family} | {kind} | {sum(e < TARGET for e in errors)}/{len(seeds)} | {exact} "
        f"| {np.median(errors):.0e} | {max(errors):.0e} "
        f"| {np.median(seconds):.3f} | {max(seconds):.2f} |"
    )


def against_the_coefficients(seeds: range) -> str:
    """Expanding `off-centre` loses digits, so compare its models with the expansion itself."""
    rows = []
    for seed in seeds:
        problem = planted.make("off-centre", seed)
        source = unbraid.Polynomial(*problem.expanded())
        floor = problem.error(source)
        results = (
            unbraid.decouple(source, 4, bounds=b) for b in ((problem.low, problem.high), None)
        )
        rows.append([floor, *(problem.error(result.model) / floor for result in results)])
    labels = ("error of the expansion", "ratio to it with bounds", "ratio to it without")
    return "\n".join(
        f"off-centre, {label}: median {np.median(column):.2g}, worst {max(column):.2g}"
        for label, column in zip(labels, np.transpose(rows), strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(planted.FAMILIES))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first", type=int, default=900_000)
    parser.add_argument("--method", default="auto", choices=["auto", "cpd"])
    options = parser.parse_args()
    print('| family | source | recovered | "exact" | median error | worst | median s | worst s |')
    print("|---" * 8 + "|")
    for family in options.families:
        count = max(1, options.seeds // 5) if family in SLOW else options.seeds
        for kind in SOURCES:
            seeds = range(options.first, options.first + count)
            if row := measure(family, kind, seeds, options.method):
                print(row, flush=True)
    if "off-centre" in options.families and options.method == "auto":
        print(against_the_coefficients(range(options.first, options.first + options.seeds)))


if __name__ == "__main__":
    main()
