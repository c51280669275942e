"""Does `fit` find the law behind a table of 1,000 values?

python -m benchmarks.scoreboards.laws [--data FOLDER] [--noise 0.01] [--peer] -j 2 [TASK ...]

With --data the laws are the 100 of the Feynman Lectures, and otherwise 60 from engineering. One is
found if the model is in closed form, and holds on a box half as wide again as that of the samples:
at nine points in ten, to 1e-8 of the values' spread, or to half the noise.

With --smooth N, the tasks are N random smooth functions, for which any formula is a wrong one.
"""

import ast
import csv
import operator
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

import unbraid
from benchmarks.scoreboards import running
from benchmarks.scoreboards.own_laws import LAWS, MORE_LAWS

ROWS = 1000
NAMES = {name: getattr(np, name) for name in ("exp", "sqrt", "sin", "cos", "tanh", "log", "pi")}
NAMES |= {"arcsin": np.arcsin, "arctan": np.arctan, "ln": np.log}
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def evaluate(node: ast.AST, names: dict):
    """Return the value of an arithmetic expression's syntax tree."""
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.Name):
        return names[node.id]
    if isinstance(node, ast.Call):
        return evaluate(node.func, NAMES)(evaluate(node.args[0], names))
    operands = (node.operand,) if isinstance(node, ast.UnaryOp) else (node.left, node.right)
    return OPERATORS[type(node.op)](*(evaluate(each, names) for each in operands))


def law_values(formula: str, inputs: list[str], U: np.ndarray) -> np.ndarray:
    tree = ast.parse(formula, mode="eval").body
    return evaluate(tree, NAMES | dict(zip(inputs, U.T, strict=True)))


def as_task(formula: str, ranges: dict) -> tuple:
    """Return a law's function, and the low and the high ends of its inputs."""
    return partial(law_values, formula, list(ranges)), *np.array([*ranges.values()], float).T


def feynman_laws(folder: Path) -> dict:
    laws = {}
    for row in csv.DictReader(
        (folder / "FeynmanEquations.csv").read_text("utf-8-sig").splitlines()
    ):
        used = [f"v{k}" for k in range(1, 11) if row.get(f"v{k}_name")]
        if row["Filename"]:
            ranges = {row[f"{v}_name"]: (row[f"{v}_low"], row[f"{v}_high"]) for v in used}
            laws[row["Filename"]] = row["Formula"], ranges
    return laws


def smooth_values(number: int, U: np.ndarray) -> np.ndarray:
    """Return a special function of a product or a sum of the inputs, or a random smooth field."""
    rng = np.random.default_rng(number)
    argument = np.prod(U ** rng.integers(1, 3, U.shape[1]), axis=1) ** (1 / U.shape[1])
    argument = argument if number % 2 else U @ rng.uniform(0.3, 1, U.shape[1])
    curves = special.j0, special.gammaln, special.erfcx, special.dawsn, special.k0, special.exp1
    if number % 7 < len(curves):
        return curves[number % 7](argument)
    return np.cos(U @ rng.standard_normal((U.shape[1], 40)) + rng.uniform(0, 7, 40)).sum(axis=1)


def run(task: tuple, seed: int, noise: float, with_peer: bool) -> dict:
    (law, low, high), rng = task, np.random.default_rng(seed)
    U, inside = rng.uniform(low, high, (2, ROWS, len(low)))
    margin = (high - low) / 4
    lowest = np.where(low >= 0, np.maximum(low - margin, low / 2), low - margin)
    wide = rng.uniform(lowest, high + margin, (2 * ROWS, len(low)))
    wide, y = wide[np.isfinite(law(wide))], law(U)
    deviation = noise * np.sqrt(np.mean(y**2))
    measured = y + deviation * rng.standard_normal(ROWS)

    def errors(model, points):
        return np.nan_to_num(np.abs(np.ravel(model(points)) - law(points)), nan=np.inf)

    def error_beyond(model) -> float:
        try:
            return float(np.sort(errors(model, wide))[len(wide) * 9 // 10])
        except unbraid.InputError:
            return np.inf

    start = time.process_time()
    result = unbraid.fit(unbraid.Samples(U, measured))
    seconds, limit = time.process_time() - start, max(1e-8 * y.std(), deviation / 2)
    is_formula, beyond = "spline" not in str(result.model), error_beyond(result.model)
    inside_error = np.sqrt(np.mean(errors(result.model, inside) ** 2)) / y.std()
    found = {
        "found": bool(is_formula and beyond < limit),
        "wrong law": bool(getattr(result.model, "expressions", None) and beyond > 10 * limit),
        "false exact": bool(result.status == "exact" and inside_error > 1e-6),
        "seconds": round(seconds, 1),
    }
    if with_peer:
        # Operon computes in single precision, so it is held only to that.
        peer_limit = max(limit, 1e-4 * y.std())
        found["found by Operon"] = error_beyond(operon(U, measured, seconds, seed)) < peer_limit
    return found


def operon(U: np.ndarray, y: np.ndarray, seconds: float, seed: int):
    """Return the prediction of Operon's genetic search, after this many seconds but at least 1."""
    from pyoperon.sklearn import SymbolicRegressor

    regressor = SymbolicRegressor(
        allowed_symbols="add,sub,mul,div,constant,variable,exp,log,sin,cos,sqrt,square,tanh",
        optimizer_iterations=10,
        generations=10**6,
        max_evaluations=10**12,
        max_time=max(round(seconds), 1),
        epsilon=1e-10,
        random_state=seed,
    )
    regressor.fit(np.asfortranarray(U), y)
    return lambda points: regressor.predict(np.asfortranarray(points))


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = running.parser_for(__doc__, LAWS)
    parser.add_argument("--noise", type=float, default=0, help="as a share of the values' RMS")
    parser.add_argument("--smooth", type=int, help="run this many smooth functions instead")
    parser.add_argument("--peer", action="store_true", help="run pyoperon for the same time")
    parser.add_argument("--more", action="store_true", help="thirty other engineering laws")
    given = parser.parse_args(arguments)
    laws = feynman_laws(given.data) if given.data else MORE_LAWS if given.more else LAWS
    tasks = {name: as_task(*law) for name, law in laws.items()}
    if given.smooth:
        boxes = (np.full((1 + k % 3, 2), [0.5, 3.0]).T for k in range(given.smooth))
        tasks = {str(k): (partial(smooth_values, k), *box) for k, box in enumerate(boxes)}
    tasks = running.chosen(given, {}, tasks)
    runs = running.run_all(given, tasks, partial(run, noise=given.noise, with_peer=given.peer))
    seconds = [run.pop("seconds") for run in runs.values()]
    figures = {
        field: sum(run[field] for run in runs.values()) for field in next(iter(runs.values()))
    }
    figures |= {"of": len(runs), "median seconds": np.median(seconds), "most seconds": max(seconds)}
    print("Not found:", *(name for name, run in runs.items() if not run["found"]))
    print(*(f"{name}: {value:.3g}" for name, value in figures.items()), sep="\n")
    return figures


if __name__ == "__main__":
    main()
