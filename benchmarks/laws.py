"""How often `simplify` finds a planted law, and how often it names one that is not there.

python -m benchmarks.laws [CASE ...] [--seeds 10]
"""

import argparse
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

import unbraid

# Each is of an argument that runs from -1 to 1, and a number from 0 to 1 that varies its shape.
LIBRARY = {
    "exp": lambda t, s: np.exp((1.5 + s) * t),
    "log": lambda t, s: np.log(t + 1.05 + 0.2 * s),
    "power": lambda t, s: 1 / (t + 1.2 + 0.3 * s),
    "sin": lambda t, s: np.sin((4 + 3 * s) * t + s),
    "tanh": lambda t, s: np.tanh((3 + 3 * s) * t + s - 0.5),
    "gaussian": lambda t, s: np.exp(-(((2 + 2 * s) * t + s - 0.5) ** 2)),
    "abs": lambda t, s: np.abs(t + 0.5 * s - 0.25),
    "softplus": lambda t, s: np.logaddexp(0, (5 + 4 * s) * t + s),
    "signed_power": lambda t, s: np.sign(t) * np.abs(t) ** (1.5 + s),
}
OUTSIDE = {
    "Lorentzian": lambda t, s: 1 / (1 + ((4 + 3 * s) * t) ** 2),
    "sinc": lambda t, s: np.sinc((2 + s) * t),
    "arctan": lambda t, s: np.arctan((8 + 6 * s) * t),
    "Bessel": lambda t, s: special.j1((8 + 4 * s) * t),
    "clipped": lambda t, s: np.clip(t, -0.3, 0.2 + 0.2 * s),
    "two sines": lambda t, s: np.sin(3 * t) + 0.4 * np.sin((7 + 2 * s) * t),
    "damped sine": lambda t, s: np.exp(-t) * np.sin((4 + 2 * s) * t),
}
POINTS, NOISE = 1000, 0.01


def planted(
    curves: dict[str, Callable], seed: int
) -> tuple[unbraid.Samples, np.ndarray, list, Callable]:
    """Noisy values of 1 to 4 branches, in 4 or 5 inputs and 1 to 3 outputs; V; the forms; and f."""
    rng = np.random.default_rng(seed)
    r, m, n = 1 + seed % 4, rng.integers(4, 6), rng.integers(1, 4)
    V, W = rng.standard_normal((m, r)), rng.choice([-1, 1], (n, r)) * rng.uniform(0.5, 1, (n, r))
    forms, shapes = rng.choice([*curves], r).tolist(), rng.random(r)
    U = rng.uniform(-1, 1, (POINTS, m))
    V /= np.abs(U @ V).max(axis=0)

    def branches(points: np.ndarray) -> np.ndarray:
        triples = zip(forms, (points @ V).T, shapes, strict=True)
        return np.transpose([curves[form](t, s) for form, t, s in triples])

    W /= branches(U).std(axis=0)
    Y = branches(U) @ W.T
    samples = unbraid.Samples(U, Y + NOISE * Y.std(axis=0) * rng.standard_normal(Y.shape))
    return samples, V, forms, lambda points: branches(points) @ W.T


def forms_along(model: unbraid.Model, V: np.ndarray) -> list[str | None]:
    """The form of the branch that is nearest each column. The logistic is a tanh."""
    cosines = np.abs(V.T @ model.V) / np.linalg.norm(model.V, axis=0)
    forms = [getattr(model.branches[i], "form", None) for i in cosines.argmax(axis=1)]
    return [{"logistic": "tanh"}.get(form, form) for form in forms]


def _runs(curves: dict[str, Callable], seeds: range) -> Iterator[tuple[list, list, int, str]]:
    for seed in seeds:
        samples, V, forms, f = planted(curves, seed)
        result, start = unbraid.decouple(samples), time.process_time()
        model = unbraid.simplify(result).model
        seconds, truth = time.process_time() - start, f(samples.points)
        before, after = (np.std(m(samples.points) - truth) for m in (result.model, model))
        found = forms_along(model, V)
        figures = f"rank {model.rank}, true error times {after / before:.2f}, {seconds:.1f} s"
        yield forms, found, model.rank, f"{seed}: {forms} as {found}, {figures}"


def library(seeds: range) -> Iterator[str]:
    """1,000 values with 1% noise, of up to 4 branches from the library."""
    right = 0
    for forms, found, rank, line in _runs(LIBRARY, seeds):
        right += forms == found and rank == len(forms)
        yield line
    yield f"Every form is right in {right} of {len(seeds)}."


def outside(seeds: range) -> Iterator[str]:
    """The same, with branches that are not in the library."""
    named = 0
    for _, found, _, line in _runs(OUTSIDE, seeds):
        named += any(found)
        yield line
    yield f"A branch is named in {named} of {len(seeds)}."


def toda(q: np.ndarray) -> np.ndarray:
    return -np.diff(np.exp(-np.diff(q, prepend=0, append=0)))


def kuramoto(angles: np.ndarray) -> np.ndarray:
    return np.linspace(-1, 1, len(angles)) + 0.37 * np.sin(angles - angles[:, None]).sum(axis=1)


def lattices(seeds: range) -> Iterator[str]:
    """Black boxes on [-1, 1], and the largest error on a box three times as wide."""
    for f, m in ((toda, 12), (kuramoto, 6)):
        result = unbraid.decouple(f, bounds=([-1] * m, [1] * m), seed=seeds[0])
        start, model = time.process_time(), unbraid.simplify(result).model
        seconds, U = time.process_time() - start, np.random.default_rng(0).uniform(-3, 3, (500, m))
        before, after = (np.abs(g(U) - [*map(f, U)]).max() for g in (result.model, model))
        forms = {getattr(g, "form", None) for g in model.branches}
        errors = f"from {before:.0e} to {after:.0e}"
        yield f"{f.__name__}: {model.rank} of {forms}, {errors}, {seconds:.0f} s"


CASES = {case.__name__: case for case in (lattices, library, outside)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for name in options.cases:
        print(f"\n{name}: {CASES[name].__doc__}")
        for line in CASES[name](range(options.seeds)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
