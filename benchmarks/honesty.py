"""Counts false claims on problems that are built to tempt them.

python -m benchmarks.honesty [--count 300] [--first 930000]

The check shares no code with the library. It evaluates the model's bare numbers on fresh points,
against the planted function. At a border rank no exact model exists, so every "exact" is false.
"""

import argparse
import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

import unbraid
from benchmarks import planted

# The loosest error that "exact" ever allows.
FALSE_ABOVE = 1e-8
TWISTS = ("", "", "close", "units", "weak", "mixed", "shared", "parallel")


@dataclass(frozen=True)
class Case:
    source: unbraid.Polynomial | unbraid.Samples
    options: dict
    truth: planted.Problem
    impossible: bool = False


def drawn(rng: np.random.Generator, seed: int) -> planted.Problem:
    m, n, r, degree = (int(rng.integers(*span)) for span in ((2, 6), (1, 4), (3, 6), (3, 6)))
    return planted.make(planted.Family(m, n, r, degree, str(rng.choice(TWISTS))), seed)


def sampled(truth: planted.Problem, count: int, rng: np.random.Generator) -> unbraid.Samples:
    points = truth.points(count, int(rng.integers(2**31)))
    jacobians = truth.jacobians(points) if rng.random() < 0.6 else None
    return unbraid.Samples(points, truth.values(points), jacobians)


def any_source(truth: planted.Problem, rng: np.random.Generator):
    return unbraid.Polynomial(*truth.expanded()) if rng.random() < 0.5 else sampled(truth, 200, rng)


def low_rank(rng: np.random.Generator, seed: int) -> Case:
    """The missing branch is as small as 1e-7 of the others."""
    truth = drawn(rng, seed)
    sizes = np.r_[np.ones(truth.rank - 1), 10.0 ** -rng.integers(0, 3)]
    truth = replace(truth, W=truth.W * sizes)
    options = {"rank": truth.rank - int(rng.integers(1, 3)), "degree": truth.degree}
    return Case(any_source(truth, rng), options, truth)


def low_degree(rng: np.random.Generator, seed: int) -> Case:
    """The missing power is as small as 1e-7 of the others."""
    truth = drawn(rng, seed)
    sizes = np.r_[np.ones(truth.degree), 10.0 ** -rng.integers(0, 8)]
    truth = replace(truth, branches=[Polynomial(g.coef * sizes) for g in truth.branches])
    return Case(any_source(truth, rng), {"rank": truth.rank, "degree": truth.degree - 1}, truth)


def few_points(rng: np.random.Generator, seed: int) -> Case:
    """From far too few equations to a few more than there are unknowns."""
    truth = drawn(rng, seed)
    m, n = len(truth.V), len(truth.W)
    source = sampled(truth, 200, rng)
    equations = n * (1 if source.jacobians is None else m + 1)
    count = 2 + math.ceil(rng.uniform(0.3, 1.5) * truth.rank * (m + n + truth.degree) / equations)
    jacobians = None if source.jacobians is None else source.jacobians[:count]
    source = unbraid.Samples(source.points[:count], source.values[:count], jacobians)
    options = {"rank": truth.rank, "degree": truth.degree}
    return Case(source, {k: v for k, v in options.items() if rng.random() < 0.7}, truth)


def border_rank(rng: np.random.Generator, seed: int) -> Case:
    """x^(d-1) y in mixed variables needs d branches, and two come as close as one likes."""
    m, degree = int(rng.integers(2, 5)), int(rng.integers(3, 6))
    base = planted.make(planted.Family(m, int(rng.integers(1, 4)), 2, degree), seed)
    # The weights pick the coefficient of t out of (x + t y)^d. That takes only d nodes t if their
    # reciprocals add up to 0.
    nodes = 1 / np.array({3: [1, 2, -3], 4: [1, -1, 2, -2], 5: [1, -1, 2, 3, -5]}[degree])
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, np.eye(degree)[1])
    V = base.V[:, :1] + nodes * base.V[:, 1:]
    branches = [weight * Polynomial.basis(degree) for weight in weights]
    truth = replace(base, V=V, W=np.repeat(base.W[:, :1], degree, axis=1), branches=branches)
    if rng.random() < 0.3:
        # A strong linear part along x needs no further branch, but makes every error look small.
        slopes = np.linalg.lstsq(V, base.V[:, 0] * 10.0 ** rng.integers(1, 4), rcond=None)[0]
        lines = [Polynomial([0, slope]) for slope in slopes]
        truth = replace(truth, branches=[g + h for g, h in zip(branches, lines, strict=True)])
    options = {"rank": int(rng.integers(2, degree)), "degree": degree}
    return Case(any_source(truth, rng), options, truth, impossible=True)


KINDS = {
    "too low a rank": low_rank,
    "too low a degree": low_degree,
    "too few points": few_points,
    "border rank": border_rank,
}


def evaluate(model: unbraid.Model, points: np.ndarray) -> np.ndarray:
    values = np.tile(model.offset, (len(points), 1))
    for v, w, g in zip(model.V.T, model.W.T, model.branches, strict=True):
        values += np.outer(Polynomial(g.coefficients)(points @ v - g.centre), w)
    return values


def outcome(kind: str, seed: int) -> list[str]:
    """The status, or "refused", and any false claims."""
    case = KINDS[kind](np.random.default_rng([seed, len(kind)]), seed)
    try:
        result = unbraid.decouple(case.source, **case.options)
    except unbraid.InputError:
        return ["refused"]
    found = [result.status.value]
    if result.status == "exact":
        error = case.truth.error(lambda points: evaluate(result.model, points))
        found += ["false exact"] * bool(case.impossible or error > FALSE_ABOVE)
    return found + ["false bound"] * (result.lower_bound > case.truth.rank)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="problems of each kind")
    parser.add_argument("--first", type=int, default=930_000)
    options = parser.parse_args()
    columns = ["refused", "approximate", "degenerate", "exact", "false exact", "false bound"]
    print(f"| kind | problems | {' | '.join(columns)} |\n" + "|---" * 8 + "|")
    false = []
    for kind in KINDS:
        counts = Counter()
        for seed in range(options.first, options.first + options.count):
            counts.update(found := outcome(kind, seed))
            false += [f"{claim}: {kind}, seed {seed}" for claim in found[1:]]
        cells = " | ".join(str(counts[column]) for column in columns)
        print(f"| {kind} | {options.count} | {cells} |", flush=True)
    if false:
        raise SystemExit("\n".join(false))


if __name__ == "__main__":
    main()
