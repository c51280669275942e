"""How often the planted rank is found with no help, and at what cost.

python -m benchmarks.ranks [FAMILY ...] [--seeds 20] [--first 910000] [--part exact|rounded|...]
"""

import argparse
import time
from collections import Counter

import numpy as np

import unbraid
from benchmarks import planted
from benchmarks.recovery import SLOW, SOURCES, as_polynomial
from unbraid.functions import monomials


def timed(source, *rank, **options) -> tuple[unbraid.Result, float]:
    start = time.perf_counter()
    result = unbraid.decouple(source, *rank, **options)
    return result, time.perf_counter() - start


def rounded(source: unbraid.Polynomial, digits: int) -> unbraid.Polynomial:
    short = np.vectorize(lambda c: float(f"{c:.{digits}g}"))
    return unbraid.Polynomial(source.exponents, short(source.coefficients))


def dense(inputs: int, outputs: int, degree: int, seed: int) -> unbraid.Polynomial:
    exponents = monomials.up_to(inputs, degree)
    draw = np.random.default_rng(seed).standard_normal
    return unbraid.Polynomial(exponents, draw((outputs, len(exponents))))


def whole_numbered(seed: int) -> tuple[unbraid.Polynomial, int]:
    """A polynomial with small whole factors, and how many branches they have."""
    draw = np.random.default_rng(seed).integers
    m, n, r, degree = draw(2, 5), draw(1, 4), draw(1, 5), draw(2, 5)
    V, W, powers = draw(-3, 4, (m, r)), draw(-3, 4, (n, r)), draw(-3, 4, (r, degree + 1))
    model = unbraid.Model(V, W, powers)
    return model.expand(), int(r)


def exact_rows(family: str, seeds: range) -> None:
    for kind, build in SOURCES.items():
        found = met = above = 0
        verdicts, seconds = Counter(), []
        for seed in seeds:
            problem = planted.make(family, seed)
            if (source := build(problem, seed)) is None:
                break
            result, alone = timed(source)
            seconds.append((alone, timed(source, problem.rank, degree=problem.degree)[1]))
            found += (result.status, result.model.rank) == ("exact", problem.rank)
            met += result.lower_bound == problem.rank
            above += result.lower_bound > problem.rank
            verdicts[result.uniqueness.value] += 1
        else:
            alone, given = np.transpose(seconds)
            print(
                f"| {family} | {kind} | {found}/{len(seeds)} | {met} | {above} "
                f"| {np.median(alone):.2f} | {alone.max():.2f} | {alone.sum() / given.sum():.1f} "
                f"| {dict(verdicts)} |",
                flush=True,
            )


def rounded_rows(family: str, seeds: range) -> None:
    problems = [planted.make(family, seed) for seed in seeds]
    if as_polynomial(problems[0], 0) is None:
        return
    for digits in (4, 5):
        runs = [timed(rounded(as_polynomial(problem, 0), digits)) for problem in problems]
        outcomes = Counter((r.status.value, r.model.rank - problems[0].rank) for r, _ in runs)
        above = sum(result.lower_bound > problems[0].rank for result, _ in runs)
        print(
            f"| {family} | {digits} | {outcomes.pop(('approximate', 0), 0)}/{len(seeds)} | {above} "
            f"| {max(seconds for _, seconds in runs):.2f} | {dict(outcomes)} |",
            flush=True,
        )


def dense_rows(seeds: range) -> None:
    for outputs in (1, 3):
        for seed in seeds:
            result, seconds = timed(dense(10, outputs, 4, seed))
            sizes = f"{result.n_coefficients} coefficients, {result.model.n_parameters} parameters"
            print(f"{outputs} outputs: {result!r}, {sizes}, {seconds:.0f} s", flush=True)


def rational_rows(seeds: range) -> None:
    """Where fewer branches than the planted ones suffice, they need not be rational."""
    counts, worst = Counter(), 0.0
    for seed in seeds:
        source, rank = whole_numbered(seed)
        result, seconds = timed(source)
        worst = max(worst, seconds)
        if result.model.rank >= rank:
            counts[result.uniqueness.value, result.proved] += 1
    for verdict in sorted({verdict for verdict, _ in counts}):
        proved = counts[verdict, True]
        print(f"{verdict}: {proved} of {proved + counts[verdict, False]} proved")
    print(f"worst time: {worst:.1f} s")


def main() -> None:
    parts = ["exact", "rounded", "dense", "rational"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(planted.FAMILIES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=910_000)
    parser.add_argument("--part", action="append", choices=parts)
    options = parser.parse_args()
    parts = options.part or parts

    def seeds(share: float) -> range:
        return range(options.first, options.first + max(1, int(options.seeds * share)))

    tables = {
        "exact": (exact_rows, "source | found | bound meets | above | median s | worst s | cost"),
        "rounded": (rounded_rows, "digits | found | bound above | worst s"),
    }
    for part, (rows, columns) in tables.items():
        if part in parts:
            print(f"| family | {columns} | the rest |")
            for family in options.families:
                rows(family, seeds(0.25 if family in SLOW else 1))
    if "dense" in parts:
        dense_rows(seeds(0.15))
    if "rational" in parts:
        rational_rows(seeds(25))


if __name__ == "__main__":
    main()
