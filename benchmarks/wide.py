"""Wide layers: planted ones, the speed of `to_torch`, and a block of a public transformer.

python -m benchmarks.wide {values,jacobians,layer,transformer} [--seeds 3] [--first 0]

`layer` needs PyTorch, and `transformer` also needs the package transformers, with which
it downloads all-MiniLM-L6-v2. Run it with OMP_NUM_THREADS=1.
"""

import argparse
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
from scipy import linalg, special

import unbraid

ACTIVATIONS = (
    lambda z: z * special.ndtr(z),
    np.tanh,
    lambda z: np.logaddexp(0, 2 * z) / 2,
    lambda z: np.sin(1.5 * z),
    lambda z: np.exp(-z * z),
)
# The first activations, which are straight far from zero as those of networks are.
USUAL = 3


class PlantedLayer:
    """A random layer with as many outputs as inputs, whose branches take activations in turn."""

    def __init__(self, width: int, rank: int, kinds: int, rng: np.random.Generator):
        self.V, self.W = rng.normal(size=(2, width, rank))
        self.V /= width**0.5
        self.shifts, self.kinds = rng.normal(0, 0.5, rank), kinds

    def branches(self, Z: np.ndarray) -> np.ndarray:
        return np.column_stack([ACTIVATIONS[i % self.kinds](z) for i, z in enumerate(Z.T)])

    def __call__(self, U: np.ndarray) -> np.ndarray:
        return self.branches(U @ self.V + self.shifts) @ self.W.T

    def jacobians(self, U: np.ndarray) -> np.ndarray:
        Z, step = U @ self.V + self.shifts, 1e-6
        slopes = (self.branches(Z + step) - self.branches(Z - step)) / (2 * step)
        return (self.W * slopes[:, None]) @ self.V.T


def error_of(predicted: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(predicted - truth) / np.linalg.norm(truth - truth.mean(axis=0)))


def planted(width: int, rank: int, rows: int, kinds: int, sloped: bool, seed: int) -> None:
    """Print the error, the time and the memory beyond the data of one planted layer's fit."""
    rng = np.random.default_rng(seed)
    layer = PlantedLayer(width, rank, kinds, rng)
    U, fresh = rng.normal(size=(rows, width)), rng.normal(size=(4000, width))
    samples = unbraid.Samples(U, layer(U), layer.jacobians(U) if sloped else None)
    tracemalloc.start()
    start = time.process_time()
    result = unbraid.decouple(samples, rank)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{rows} rows, {kinds} activations, seed {seed}: {result.model.rank} branches,",
        f"error {error_of(result.model(fresh), layer(fresh)):.2%},",
        f"stated {np.sqrt(np.mean(result.error**2)):.2%}, {seconds:.1f} s, {peak / 1e6:.0f} MB",
    )


def from_values(seeds: range) -> None:
    for seed in seeds:
        planted(64, 32, 4000, len(ACTIVATIONS), False, seed)
    planted(64, 32, 40000, len(ACTIVATIONS), False, seeds[0])


def from_jacobians(seeds: range) -> None:
    for kinds in (USUAL, len(ACTIVATIONS)):
        for seed in seeds:
            planted(384, 128, 400, kinds, True, seed)


def layer_speed(seeds: range) -> None:
    """Print the times of `to_torch` at rank 64 and of a dense block, in single precision."""
    import torch

    rng = np.random.default_rng(seeds[0])
    branches = [unbraid.SplineBranch(rng.normal(size=19), low=-3, high=3) for _ in range(64)]
    ours = unbraid.to_torch(unbraid.Model(*rng.normal(0, 0.05, (2, 384, 64)), branches)).float()
    linear = torch.nn.Linear
    dense = torch.nn.Sequential(linear(384, 1536), torch.nn.GELU(), linear(1536, 384))
    for rows in (1, 512):
        x = torch.randn(rows, 384)
        with torch.no_grad():
            own, other = (
                min(timeit.repeat(lambda f=f, x=x: f(x), number=20, repeat=9)) / 20
                for f in (ours, dense)
            )
        print(f"{rows} rows: {1e3 * own:.2f} ms, which is {own / other:.2f} of the dense block's")


def block_and_tokens() -> tuple:
    """Return MiniLM's third feed-forward block, and what enters it for each page of the manual."""
    import torch
    import transformers

    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenise, network = (
        kind.from_pretrained(name) for kind in (transformers.AutoTokenizer, transformers.AutoModel)
    )
    layer, seen, pages = network.encoder.layer[2], [], []
    hook = layer.intermediate.register_forward_pre_hook(lambda _, given: seen.append(given[0][0]))
    for page in sorted((Path(__file__).parents[1] / "docs").glob("*.md")):
        with torch.no_grad():
            for paragraph in page.read_text("utf-8").split("\n\n")[:8]:
                network(**tokenise(paragraph, return_tensors="pt", truncation=True, max_length=128))
        pages.append(torch.cat(seen).double().numpy())
        seen.clear()
    hook.remove()
    parts = layer.intermediate.dense, torch.nn.GELU(), layer.output.dense
    return torch.nn.Sequential(*parts).double().requires_grad_(False), pages


def transformer(seeds: range) -> None:
    """Print the errors on other pages of decoupling, and of keeping as many parameters in units."""
    import torch

    block, pages = block_and_tokens()
    U, fresh = np.vstack([page for k, page in enumerate(pages) if k % 4]), np.vstack(pages[::4])
    (H, Y), (fresh_units, truth) = (
        [part(torch.tensor(points)).numpy() for part in (block[:2], block)] for points in (U, fresh)
    )
    print(len(U), "tokens are fitted, and", len(fresh), "are scored")
    for rank in (64, 192):
        start = time.process_time()
        result = unbraid.decouple(unbraid.Samples(U, Y), rank, start=block, seed=seeds[0])
        model, width, seconds = result.model, U.shape[1], time.process_time() - start
        units = -(-(model.n_parameters - width) // (2 * width + 1))
        print(f"{model.rank} branches or {units} units: {model.n_parameters} parameters,", end=" ")
        print(f"{seconds:.0f} s, stated {np.sqrt(np.mean(result.error**2)):.1%}")
        for name, scale in (("standardised", Y.std(axis=0)), ("as they are", np.ones(width))):
            # Pivoting ranks each unit by what it adds to the outputs, beyond the units before it.
            sizes = np.linalg.norm(block[2].weight.numpy() / scale[:, None], axis=0)
            kept = linalg.qr((H - H.mean(axis=0)) * sizes, mode="r", pivoting=True)[1][:units]
            mixing = linalg.lstsq(np.c_[H[:, kept], np.ones(len(H))], Y)[0]
            pruned = fresh_units[:, kept] @ mixing[:-1] + mixing[-1]
            own, other = (error_of(each / scale, truth / scale) for each in (model(fresh), pruned))
            print(f"  outputs {name}: {own:.1%}, and {other:.1%} by dropping units")


CASES = {
    "values": from_values,
    "jacobians": from_jacobians,
    "layer": layer_speed,
    "transformer": transformer,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    CASES[given.case](range(given.first, given.first + given.seeds))


if __name__ == "__main__":
    main()
