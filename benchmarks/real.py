"""Noisy data, black-box functions, uncertain coefficients and airfoil data, against their targets.

python -m benchmarks.real [CASE ...] [--seeds 10] [--first 950000] [--data FOLDER]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import unbraid
from benchmarks import planted

NOISY_FAMILIES = (
    *("small", "wide", "high-degree", "bad-units", "off-centre", "mixed-degrees", "shared-output"),
    *("two-by-two", "beyond-3x2", "beyond-5x3", "beyond-8x4", "one-output", "one-output-over"),
    *("shared-direction", "close-directions", "few-of-many", "frontier-7x3"),
)


def noisy(array: np.ndarray, level: float, rng: np.random.Generator) -> np.ndarray:
    return array + level * array.std(axis=0) * rng.standard_normal(array.shape)


def timed(*arguments, **options) -> tuple[unbraid.Result, float]:
    start = time.perf_counter()
    return unbraid.decouple(*arguments, **options), time.perf_counter() - start


def errors(model, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean((model(points) - values) ** 2, axis=0)) / values.std(axis=0)


def from_the_truth(truth: planted.Problem, U: np.ndarray, Y: np.ndarray):
    """The least-squares model next to the true one. It can wander where that is not unique."""
    middle, half, spread = (truth.high + truth.low) / 2, (truth.high - truth.low) / 2, Y.std(axis=0)
    V, W, Z = truth.V * half[:, None], truth.W / spread[:, None], (U - middle) / half
    C, (m, r), n = np.array([g.coef for g in truth.branches]), V.shape, len(W)
    orders, offset = np.arange(C.shape[1]), np.zeros(n)
    for _ in range(6):
        powers = (Z @ V)[:, :, None] ** orders
        G, H = np.sum(powers * C, axis=2), np.sum(powers[:, :, :-1] * (C * orders)[:, 1:], axis=2)
        scalars = np.concatenate([H[:, :, None] * Z[:, None], powers * (C != 0)], axis=2)
        own = (scalars[:, None] * W[:, :, None]).reshape(Y.size, -1)
        A = np.hstack([own, np.kron(np.c_[G, np.ones(len(U))], np.eye(n))])
        residual = (Y / spread - G @ W.T - offset).ravel()
        step = np.linalg.lstsq(A.T @ A, A.T @ residual, rcond=1e-10)[0]
        inner, outer = step[: own.shape[1]].reshape(r, -1), step[own.shape[1] :].reshape(-1, n)
        V, C, W, offset = V + inner[:, :m].T, C + inner[:, m:], W + outer[:-1].T, offset + outer[-1]
    model = unbraid.Model(V, W * spread[:, None], C, offset=offset * spread)
    return lambda points: model((points - middle) / half)


def polynomials(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """2,000 values with 3% noise. The ratio is that of the worst output's error to the floor."""
    yield "| family | true rank | and within 1.6 | from the truth | median ratio | median s |"
    for family in options.families:
        rows = []
        for seed in seeds:
            truth = planted.make(family, seed)
            U, (m, n) = truth.points(2000, seed), (len(truth.V), len(truth.W))
            Y = noisy(truth.values(U), 0.03, np.random.default_rng([seed, 1]))
            result, seconds = timed(unbraid.Samples(U, Y), basis=options.basis)
            parameters = n + sum(m + n - 2 + g.trim().degree() for g in truth.branches)
            floor = 0.03 * np.sqrt(parameters / Y.size)
            ratio, best = (
                truth.error(f) / floor for f in (result.model, from_the_truth(truth, U, Y))
            )
            right = result.model.rank == truth.rank
            rows.append([right, right and ratio <= 1.6, best <= 1.6, ratio, seconds])
        *counts, ratios, seconds = np.transpose(rows)
        shown = " | ".join(f"{count.sum():.0f}/{len(seeds)}" for count in counts)
        yield f"| {family} | {shown} | {np.median(ratios):.2f} | {np.median(seconds):.1f} |"


def smooth(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """A plain callable with the rank given, five sizes for each seed."""
    rows = []
    for seed in range(seeds.start, seeds.start + 5 * len(seeds)):
        m, n, r = (int(k) for k in np.random.default_rng(seed).integers([3, 1, 1], [9, 5, 7]))
        truth = planted.make_smooth(m, n, r, seed)
        result, seconds = timed(truth.values, r, bounds=(truth.low, truth.high))
        rows.append([truth.error(result.model), seconds])
    found, seconds = np.transpose(rows)
    yield (
        f"below 1e-3: {np.sum(found < 1e-3)}/{len(found)}; median {np.median(found):.0e}, "
        f"worst {found.max():.0e}; median {np.median(seconds):.1f} s, worst {seconds.max():.0f} s"
    )


def airfoil(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """Trained on the first 1,000 rows, and tested on the rest."""
    if options.data is None:
        yield "skipped: give --data, the folder that holds NACA0012.txt"
        return
    table = np.loadtxt(options.data / "NACA0012.txt", delimiter=",", skiprows=1)
    U, Y, J = table[:, 1:19], table[:, 19:21], table[:, 21:].reshape(-1, 2, 18)
    yield "| seed | lift | drag | result.error | parameters | seconds |"
    for seed in range(min(len(seeds), 5)):
        result, seconds = timed(unbraid.Samples(U[:1000], Y[:1000], J[:1000]), seed=seed)
        lift, drag = errors(result.model, U[1000:], Y[1000:])
        own = ", ".join(f"{error:.1%}" for error in result.error)
        size = result.model.n_parameters
        yield f"| {seed} | {lift:.1%} | {drag:.1%} | {own} | {size} | {seconds:.0f} |"


def wide(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """200 rows of 50 inputs, from 3 smooth branches, with 5% noise on values and gradients."""
    rows = []
    for seed in seeds:
        truth, rng = planted.make_smooth(50, 1, 3, seed), np.random.default_rng([seed, 1])
        U = truth.points(200, seed)
        Y, J = noisy(truth.values(U), 0.05, rng), noisy(truth.jacobians(U), 0.05, rng)
        plane = np.linalg.lstsq(np.c_[np.ones(200), U], Y, rcond=None)[0]
        models = [unbraid.decouple(unbraid.Samples(U, Y, given)).model for given in (J, None)]
        rows.append([*map(truth.error, models), truth.error(lambda X, c=plane: c[0] + X @ c[1:])])
    with_gradients, without, linear = np.transpose(rows)
    yield (
        f"better than both in {np.sum(with_gradients < np.minimum(without, linear))}/{len(seeds)}; "
        f"median error {np.median(with_gradients):.1%} with gradients, "
        f"{np.median(without):.1%} without, {np.median(linear):.1%} for a linear fit"
    )


def gradients(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """500 values with 3% noise. The ratio is that of the error with Jacobians to that without."""
    faults = {
        "1% noise": lambda J, rng: noisy(J, 0.01, rng),
        "30% noise": lambda J, rng: noisy(J, 0.3, rng),
        "1,000% noise": lambda J, rng: noisy(J, 10, rng),
        "half missing": lambda J, rng: np.where(rng.random(J.shape) < 0.5, np.nan, J),
        "all 10% too large": lambda J, rng: 1.1 * J,
        "one input in wrong units": lambda J, rng: J * [1, 1000, 1, 1],
        "two columns swapped": lambda J, rng: J[:, :, [1, 0, 2, 3]],
    }
    rows = {name: [] for name in faults}
    for seed in seeds:
        make = (
            planted.make_smooth
            if seed % 2
            else lambda *a: planted.make(planted.Family(*a[:3], 3), a[3])
        )
        truth, rng = make(4, 2, 3, seed), np.random.default_rng([seed, 1])
        U = truth.points(500, seed)
        Y = noisy(truth.values(U), 0.03, rng)
        without = truth.error(unbraid.decouple(unbraid.Samples(U, Y)).model)
        for name, spoil in faults.items():
            with warnings.catch_warnings(record=True, action="always") as warned:
                result = unbraid.decouple(unbraid.Samples(U, Y, spoil(truth.jacobians(U), rng)))
            rows[name].append([truth.error(result.model) / without, bool(warned)])
    yield "| Jacobians | median ratio | worst ratio | warned |"
    for name, row in rows.items():
        ratios, warned = np.transpose(row)
        counts = f"{warned.sum():.0f}/{len(seeds)}"
        yield f"| {name} | {np.median(ratios):.2f} | {ratios.max():.2f} | {counts} |"


def regressed(truth: planted.Problem, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A polynomial's terms, coefficients and covariance, by regression on correlated inputs."""
    exponents, _ = truth.expanded()
    m, n = len(truth.V), len(truth.W)
    U = 0.5 * (rng.uniform(-1, 1, (400, 1)) + rng.uniform(-1, 1, (400, m)))
    table, clean = np.prod(U[:, None] ** exponents, axis=2), truth.values(U)
    levels = 0.01 * clean.std(axis=0) * np.geomspace(0.3, 3, n)
    values = clean + levels * rng.standard_normal(clean.shape)
    covariance = levels[:, None, None] ** 2 * np.linalg.inv(table.T @ table)
    return exponents, np.linalg.lstsq(table, values, rcond=None)[0].T, covariance


def covariance(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """Errors on the cube, with the rank given; and the rank that the weighted fit finds itself."""
    yield "| family | coupled | unweighted | weighted | weighted is better | true rank |"
    for family in ("small", "two-by-two", "one-output"):
        rows = []
        for seed in range(seeds.start, seeds.start + 5 * len(seeds)):
            truth = planted.make(family, seed)
            E, C, S = regressed(truth, np.random.default_rng([seed, 1]))
            plain, weighted = unbraid.Polynomial(E, C), unbraid.Polynomial(E, C, covariance=S)
            fits = [
                unbraid.decouple(p, truth.rank, bounds=(-1, 1)).model for p in (plain, weighted)
            ]
            found = unbraid.decouple(weighted, bounds=(-1, 1)).model.rank
            rows.append([*map(truth.error, [plain, *fits]), found == truth.rank])
        *found, ranks = np.transpose(rows)
        medians = " | ".join(f"{np.median(column):.1%}" for column in found)
        wins = np.sum(found[2] < found[1])
        yield f"| {family} | {medians} | {wins}/{len(rows)} | {ranks.sum():.0f}/{len(rows)} |"


def covered(result: unbraid.Result, truth: planted.Problem) -> list[float]:
    """The shares of V, of W and of the branches that lie within their 95% intervals."""
    model, uncertainty, hits = result.model, result.uncertainty, [[], [], []]
    for i, (v, w) in enumerate(zip(model.V.T, model.W.T, strict=True)):
        k = np.argmax(np.abs(v @ truth.V) / np.linalg.norm(truth.V, axis=0))
        scales = truth.V[np.argmax(v), k], truth.W[np.argmax(w), k]
        for side, (own, true) in enumerate(((v, truth.V[:, k]), (w, truth.W[:, k]))):
            deviations = (uncertainty.V, uncertainty.W)[side][:, i]
            hits[side] += list((np.abs(own - true / scales[side]) <= 1.96 * deviations)[own != 1])
        x = np.quantile(truth.points(500, 0) @ v, np.linspace(0.02, 0.98, 12))
        g = scales[1] * (truth.branches[k](scales[0] * x) - truth.branches[k](np.zeros(1)))
        low, high = uncertainty.band(i, x)
        hits[2] += list((low <= g) & (g <= high))
    return [np.mean(hit) for hit in hits]


def coverage(seeds: range, options: argparse.Namespace) -> Iterator[str]:
    """How often 95% intervals hold the truth, and `result.error` over the error at new points."""
    yield "| source | V | W | branches | result.error / true error: median, 5% to 95% |"
    for kind in ("polynomial", "uneven noise", "smooth", "smooth with gradients", "covariance"):
        rows = []
        for seed in range(seeds.start, seeds.start + 10 * len(seeds)):
            rng = np.random.default_rng([seed, 1])
            truth = (
                planted.make_smooth(4, 2, 2, seed)
                if "smooth" in kind
                else planted.make("small", seed)
            )
            U = truth.points(5600, seed)
            levels = 0.03 * (2 * np.abs(U[:, :1]) if kind == "uneven noise" else 1)
            Y = noisy(truth.values(U), levels, rng)
            J = noisy(truth.jacobians(U[:600]), 0.1, rng) if "gradients" in kind else None
            source = unbraid.Samples(U[:600], Y[:600], J)
            if kind == "covariance":
                E, C, S = regressed(truth, rng)
                source = unbraid.Polynomial(E, C, covariance=S)
                Y = source(U)
            result = unbraid.decouple(source, truth.rank, bounds=(truth.low, truth.high))
            if result.uncertainty is not None:
                ratios = result.error / errors(result.model, U[600:], Y[600:])
                rows.append([*covered(result, truth), ratios[0]])
        *shares, ratios = np.transpose(rows)
        low, middle, high = np.quantile(ratios, [0.05, 0.5, 0.95])
        shown = " | ".join(f"{share.mean():.0%}" for share in shares)
        yield f"| {kind} ({len(rows)} fits) | {shown} | {middle:.2f}, {low:.2f} to {high:.2f} |"


CASES = {
    case.__name__: case
    for case in (polynomials, smooth, airfoil, wide, gradients, covariance, coverage)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=950_000)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--families", nargs="+", default=NOISY_FAMILIES)
    parser.add_argument("--basis", default="polynomial", help="for the planted polynomials")
    options = parser.parse_args()
    for name in options.cases:
        print(f"\n{name}: {CASES[name].__doc__}")
        for line in CASES[name](range(options.first, options.first + options.seeds), options):
            print(line, flush=True)


if __name__ == "__main__":
    main()
