"""Seeded cases at every entry point, to show what a change to the search does to their results.

python -m benchmarks.regression before.json                     # record
python -m benchmarks.regression after.json --against before.json [PATTERN ...]

A move or a renaming must keep every bit. Any change must keep exact answers exact, at their rank.
"""

import argparse
import hashlib
import json
import time
import tomllib
import warnings
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np

import unbraid
from benchmarks import blocks, planted, ranks, recovery
from unbraid import Polynomial, Samples, decouple, decouple_blocks, dynamics

Cases = Iterator[tuple[str, Callable]]


def noisy(family: str, count: int, *, jacobians: bool = False, level: float = 0.02) -> Samples:
    truth, rng = planted.make(family, 1), np.random.default_rng(1)
    U = truth.points(count, 1)
    arrays = (truth.values(U), truth.jacobians(U))[: 1 + jacobians]
    return Samples(U, *(A + level * A.std(axis=0) * rng.standard_normal(A.shape) for A in arrays))


def exact_cases() -> Cases:
    for family in planted.FAMILIES:
        problem = planted.make(family, 7)
        samples, polynomial = recovery.as_samples(problem, 7), recovery.as_polynomial(problem, 7)
        yield f"given/{family}", partial(decouple, samples, problem.rank, degree=problem.degree)
        yield f"found/{family}", partial(decouple, polynomial or samples)
    known = tomllib.loads((Path(__file__).parents[1] / "tests/data/known.toml").read_text())
    for name, entry in known.items():
        yield f"known/{name}", partial(decouple, Polynomial.parse(entry["text"]))
    for seed in range(8):
        yield f"whole/{seed}", partial(decouple, ranks.whole_numbered(seed)[0])
    for family in ("small", "two-by-two", "one-output", "beyond-3x2"):
        yield f"values/{family}", partial(decouple, noisy(family, 300, level=0))
    small = recovery.as_polynomial(planted.make("small", 7), 7)
    yield "options/cpd", partial(decouple, small, method="cpd")
    yield "options/linear", partial(decouple, small, linear=True)
    yield "options/points", partial(decouple, small, points=noisy("small", 99).points)
    yield "options/units", partial(decouple, Polynomial.parse("(x + y)^3 + 1e-9*x^5 + 1e6*y"))


def inexact_cases() -> Cases:
    for family in ("small", "two-by-two", "beyond-3x2"):
        source = ranks.rounded(recovery.as_polynomial(planted.make(family, 7), 7), 5)
        yield f"rounded/{family}", partial(decouple, source)
    dense = ranks.dense(4, 2, 3, 0)
    for name, value in {"tol": 0.1, "rank": 4, "max_rank": 3, "degree": 2}.items():
        yield f"dense/{name}", partial(decouple, dense, **{name: value})
    yield "dense/missed", partial(decouple, dense, 2, tol=1e-3)
    yield "dense/border", partial(decouple, Polynomial.parse("x^2*y"), 2)
    variances = np.full(dense.coefficients.shape, 1e-2)
    uncertain = Polynomial(dense.exponents, dense.coefficients, covariance=variances)
    yield "dense/covariance", partial(decouple, uncertain)
    for family in ("small", "one-output", "high-degree"):
        yield f"noisy/{family}", partial(decouple, noisy(family, 500))
        yield f"noisy/{family}+g", partial(decouple, noisy(family, 100, jacobians=True))
    yield "noisy/long", partial(decouple, noisy("small", 30_000), 3, degree=3)
    good = noisy("small", 200, jacobians=True)
    wrong = Samples(good.points, good.values, good.jacobians * [1, 57.3, 1])
    yield "noisy/wrong-gradients", partial(decouple, wrong)
    for name, text in {"tanh": "tanh(a + 2*b) + exp(b - c)", "product": "sin(2*a)*b + c"}.items():
        yield f"function/{name}", partial(decouple, unbraid.Formula.parse(text), bounds=(-1, 1))
    yield "sklearn", partial(regressor, good)


def regressor(samples: Samples) -> unbraid.Result:
    from unbraid.sklearn import DecoupledRegressor

    return DecoupledRegressor().fit(samples.points, samples.values).result_


def block_cases() -> Cases:
    for seed in range(3):
        truth = blocks.planted(seed, 6)
        for kind in (blocks.exact, blocks.each_noisy, blocks.sampled):
            source = kind(truth, np.random.default_rng(seed))
            yield f"blocks/{kind.__name__}-{seed}", partial(decouple_blocks, source)
        truth = blocks.overlapping(seed)
        yield f"blocks/sizes-{seed}", partial(decouple_blocks, truth.expand(), sizes=truth.sizes)
    yield "blocks/branches", partial(decouple_blocks, Polynomial.parse("(x + y)^3 + (x - y)^4"))


def dynamic_cases() -> Cases:
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.4, 0.4, 1500)
    spring = unbraid.Model([[1], [0], [0]], [[1]], [[0, 0, 0, -0.3]], linear=[[1.5, -0.8, 0.3]])
    y = dynamics.Narx(spring, y_lags=2, u_lags=[1]).simulate(u)
    measured = y + 0.01 * y.std() * rng.standard_normal(y.shape)
    yield "narx/exact", partial(dynamics.fit_narx, u, y)
    yield "narx/noisy", partial(dynamics.fit_narx, u, measured)
    for name, value in {"rank": 2, "basis": "spline", "refine": False, "tol": 0.05}.items():
        fit = partial(dynamics.fit_narx, u, measured, y_lags=2, u_lags=1, **{name: value})
        yield f"narx/{name}", fit
    coupled = dynamics.Narx(spring.expand(), y_lags=2, u_lags=[1])
    yield "narx/coupled", partial(dynamics.decouple_narx, coupled, u)
    step = unbraid.Model(
        [[1, 0.3], [0.5, -1], [0, 0.4]],
        [[1, 0.2], [0.3, 1], [0.5, -1]],
        [[0, 0, 0.05, -0.2], [0, 0, -0.1, 0.1]],
        linear=[[0.9, 0.3, 0.5], [-0.3, 0.8, 0.1], [1, 0.2, 0.1]],
    )
    system = dynamics.StateSpace.from_function(step.expand(), 2)
    for rank in (None, 1):
        yield f"state-space/{rank}", partial(dynamics.decouple_state_space, system, u, rank=rank)


def recorded(fit: Callable) -> dict:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = fit()
    whole = json.dumps([result.model.to_document(), result.error.tolist()])
    return {
        "status": result.status.value,
        "rank": result.model.rank,
        "proved": getattr(result, "proved", False),
        "error": float(result.error.max()),
        "bits": hashlib.sha256(whole.encode()).hexdigest()[:16],
        "notes": list(result.notes),
        "seconds": round(time.process_time() - start, 2),
    }


def described(record: dict) -> str:
    kind = record["status"] + ", proved" * record["proved"]
    return f"{kind}, rank {record['rank']}, error {record['error']:.2g}, {record['seconds']} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--against", type=Path)
    options = parser.parse_intermixed_args()
    before = json.loads(options.against.read_text()) if options.against else {}
    found, lost = {}, []
    for name, fit in (*exact_cases(), *inexact_cases(), *block_cases(), *dynamic_cases()):
        if not any(fnmatchcase(name, pattern) for pattern in options.patterns):
            continue
        new, old = found.setdefault(name, recorded(fit)), before.get(name)
        if old is not None and old["notes"] != new["notes"]:
            print(f"{name}: the notes {old['notes']} -> {new['notes']}", flush=True)
        if old is None or old["bits"] == new["bits"]:
            continue
        same = all(old[key] == new[key] for key in ("status", "rank", "proved"))
        if not (same and new["status"] == "exact"):
            print(f"{name}: {described(old)} -> {described(new)}", flush=True)
            lost += [name] * (old["status"] == "exact")
    options.output.write_text(json.dumps(found, indent=1))
    kept = sum(record["bits"] == before.get(name, {}).get("bits") for name, record in found.items())
    print(f"{len(found)} cases in {sum(r['seconds'] for r in found.values()):.0f} s")
    if before:
        print(f"{kept} kept every bit; exact answers that changed: {', '.join(lost) or 'none'}")
        raise SystemExit(bool(lost))


if __name__ == "__main__":
    main()
