"""Sparse polynomials, against the number of branches that a person would write down.

python -m benchmarks.sparse [PATTERN ...] [--max-time SECONDS]
"""

import argparse
import time
from fnmatch import fnmatchcase

import numpy as np

import unbraid


def chain(term: str, last: int, first: int = 1) -> str:
    """The sum of `term` over i, with j = i + 1 and k = i + 2."""
    return " + ".join(term.format(i=i, j=i + 1, k=i + 2) for i in range(first, last + 1))


def rosenbrock(m: int) -> str:
    return chain("100*(x{j} - x{i}^2)^2 + (1 - x{i})^2", m - 1)


def dixon_price(m: int) -> str:
    return "(x1 - 1)^2 + " + chain("{j}*(2*x{j}^2 - x{i})^2", m - 1)


def lorenz_96(m: int) -> str:
    return "\n".join(
        f"f{i} = (x{(i + 1) % m} - x{(i - 2) % m})*x{(i - 1) % m} - x{i} + 8" for i in range(m)
    )


def fput_forces(m: int) -> str:
    """A ring of masses with quadratic and cubic springs, each also held by a cubic one."""
    spring = "((x{0} - x{1}) + (x{0} - x{1})^2/4 + (x{0} - x{1})^3)"
    return "\n".join(
        f"f{i} = {spring.format((i + 1) % m, i)} - {spring.format(i, (i - 1) % m)} - x{i}^3"
        for i in range(m)
    )


def lattice(side: int, bond: str, site: str) -> str:
    sites = range(side**2)
    bonds = [(i, i + 1) for i in sites if (i + 1) % side] + [(i, i + side) for i in sites[:-side]]
    terms = [bond.format(i=i, j=j) for i, j in bonds] + [site.format(i=i) for i in sites]
    return " + ".join(terms)


def decimals(m: int) -> str:
    """A chain whose coefficients all differ, and have four digits."""
    draws = np.random.default_rng(0).uniform(1, 9, (m - 1, 3))
    return " + ".join(
        f"{a:.3f}*x{i}^2*x{i + 1} + {b:.3f}*x{i}^4 - {c:.3f}*x{i + 1}^2"
        for i, (a, b, c) in enumerate(draws)
    )


# Each has its text, and the branches by hand: x^2 y takes y and x +- y, and x y takes x +- y, or
# one of them beside x and y. A product of k linear forms takes 2^(k - 1), and a power takes 1.
CASES = {
    "rosenbrock-6": (rosenbrock(6), 16),
    "rosenbrock-30": (rosenbrock(30), 88),
    "dixon-price-8": (dixon_price(8), 22),
    "styblinski-tang-10": (chain("(x{i}^4 - 16*x{i}^2 + 5*x{i})/2", 10), 10),
    "trid-8": (chain("(x{i} - 1)^2", 8) + " - (" + chain("x{i}*x{j}", 7) + ")", 8),
    "fput-forces-8": (fput_forces(8), 16),
    "lorenz-96-5": (lorenz_96(5), 15),
    "lorenz-96-20": (lorenz_96(20), 60),
    "phi-4-lattice-4x4": (lattice(4, "(x{i} - x{j})^2", "(x{i}^2 - 1)^2"), 40),
    "biquadratic-lattice-3x3": (lattice(3, "x{i}^2*x{j}^2", "x{i}^2"), 33),
    "triple-products-10": (chain("x{i}*x{j}*x{k}", 8), 16),
    "product-5": ("x1*x2*x3*x4*x5", 16),
    "decimals-7": (decimals(7), 19),
    "beale": ("(1.5 - x + x*y)^2 + (2.25 - x + x*y^2)^2 + (2.625 - x + x*y^3)^2", 9),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--max-time", type=float)
    options = parser.parse_args()
    print("| polynomial | by hand | branches | lower bound | nonzeros in V, W | status | seconds |")
    print("|---" * 7 + "|")
    for name, (text, by_hand) in CASES.items():
        if any(fnmatchcase(name, pattern) for pattern in options.patterns):
            source, start = unbraid.Polynomial.parse(text), time.process_time()
            result = unbraid.decouple(source, max_time=options.max_time)
            seconds, model = time.process_time() - start, result.model
            print(
                f"| {name} | {by_hand} | {model.rank} | {result.lower_bound} "
                f"| {np.count_nonzero(model.V) + np.count_nonzero(model.W)} "
                f"| {result.status.value + ', proved' * result.proved} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
