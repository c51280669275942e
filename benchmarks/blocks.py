"""How often planted blocks are found, from exact and from noisy coefficients.

python -m benchmarks.blocks [--seeds 100] [--first 990000]
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

import unbraid
from unbraid.functions import monomials

NOISE = 1e-3


def planted(seed: int, m: int | None = None, sizes: list[int] | None = None) -> unbraid.BlockModel:
    """4 to 20 inputs, blocks of 1 to 4 that fill them, 1 to 5 outputs, and degree 3 or 4."""
    rng = np.random.default_rng(seed)
    m, n, degree = m or int(rng.integers(4, 21)), rng.integers(1, 6), int(rng.integers(3, 5))
    if sizes is None:
        sizes = []
        while sum(sizes) < m:
            sizes.append(int(rng.integers(1, min(4, m - sum(sizes)) + 1)))
    blocks = []
    for size in sizes:
        exponents, outputs = monomials.up_to(size, degree), rng.integers(1, n + 1)
        g = unbraid.Polynomial(exponents, rng.standard_normal((outputs, len(exponents))))
        V, W = rng.standard_normal((m, size)) / m**0.5, rng.standard_normal((n, outputs))
        blocks.append(unbraid.Block(V, W, g))
    return unbraid.BlockModel(blocks)


def exact(truth: unbraid.BlockModel, _: np.random.Generator) -> unbraid.Polynomial:
    return truth.expand()


def each_noisy(truth: unbraid.BlockModel, rng: np.random.Generator) -> unbraid.Polynomial:
    """Noise in proportion to each coefficient."""
    f = truth.expand()
    return unbraid.Polynomial(
        f.exponents, f.coefficients * rng.normal(1, NOISE, f.coefficients.shape)
    )


def evenly_noisy(truth: unbraid.BlockModel, rng: np.random.Generator) -> unbraid.Polynomial:
    """Noise in proportion to each output's RMS coefficient."""
    f = truth.expand()
    level = NOISE * np.sqrt(np.mean(f.coefficients**2, axis=1, keepdims=True))
    return unbraid.Polynomial(f.exponents, rng.normal(f.coefficients, level))


def sampled(truth: unbraid.BlockModel, rng: np.random.Generator) -> unbraid.Samples:
    """2,500 exact samples with Jacobians."""
    points = rng.uniform(-1, 1, (2500, len(truth.inputs)))
    return unbraid.Samples(points, truth(points), truth.jacobian(points))


def error(model: unbraid.BlockModel, truth: unbraid.BlockModel) -> float:
    points = np.random.default_rng(1).uniform(-1, 1, (1000, len(truth.inputs)))
    values = truth(points)
    return float(
        np.max(np.sqrt(np.mean((model(points) - values) ** 2, axis=0)) / values.std(axis=0))
    )


def overlapping(seed: int) -> unbraid.BlockModel:
    """4 to 6 inputs, and blocks of 1 to 3 with one to three more variables in all."""
    rng = np.random.default_rng(seed)
    m, spare, sizes = int(rng.integers(4, 7)), rng.integers(1, 4), []
    while sum(sizes) < m + spare:
        sizes.append(int(rng.integers(1, min(3, m + spare - sum(sizes)) + 1)))
    return planted(seed, m, sizes)


def row(name: str, seeds: range, make: Callable, source: Callable, *, given: bool = False) -> str:
    right, errors, seconds, missed = 0, [], [], []
    for seed in seeds:
        truth, start = make(seed), time.perf_counter()
        options = {"sizes": truth.sizes} if given else {}
        model = unbraid.decouple_blocks(source(truth, np.random.default_rng(seed)), **options).model
        seconds.append(time.perf_counter() - start)
        errors.append(error(model, truth))
        close = source in (each_noisy, evenly_noisy) or errors[-1] < 1e-9
        right += (found := sorted(model.sizes) == sorted(truth.sizes) and close)
        missed += [] if found else [seed]
    figures = f"{np.median(errors):.0e} | {np.median(seconds):.1f} | {max(seconds):.0f}"
    return f"| {name} | {right}/{len(seeds)} | {figures} | {missed} |"


CASES = {
    "exact": (1, planted, exact, False),
    "each": (2, planted, each_noisy, False),
    "even": (2, planted, evenly_noisy, False),
    "samples": (5, planted, sampled, False),
    "overlapping": (5, overlapping, exact, True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=990_000)
    options = parser.parse_args()
    print("| case | right | median error | median s | worst s | missed |")
    for name in options.cases:
        share, make, source, given = CASES[name]
        seeds = range(options.first, options.first + max(options.seeds // share, 1))
        print(row(name, seeds, make, source, given=given), flush=True)


if __name__ == "__main__":
    main()
