"""The classifier beside logistic regression, pyGAM and InterpretML's boosting machine.

python -m benchmarks.scoreboards.labels [--data FOLDER] [--peers] --seeds 3 -j 2 [TASK ...]

The score is the log loss on rows that no fit has seen. "Plain" is the time of least squares on the
same labels. --peers needs `pip install pygam interpret-core statsmodels`, and the last of those
brings two more tables.
"""

import contextlib
import importlib.util
import io
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import expit, softmax
from scipy.stats import gmean
from sklearn import datasets
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.scoreboards import running
from benchmarks.scoreboards.running import Runs, by_task
from unbraid.sklearn import DecoupledClassifier, DecoupledRegressor

MOST_ROWS = 1000
PEERS = ("logistic", "pyGAM", "EBM")


def bundled(name: str, *_: object) -> tuple:
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def survey(name: str, output: str, *_: object) -> tuple:
    table = importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data
    return table.drop(columns=output).to_numpy(float), (table[output].to_numpy() > 0) * 1


def above_median(name: str, folder: Path, _: int) -> tuple:
    table = np.loadtxt(folder / "tables" / f"{name}.csv", delimiter=",", skiprows=1)
    is_high = table[:, -1] > np.median(table[:, -1])
    return table[:, :-1], 1 * (
        is_high if is_high.mean() > 0.3 else table[:, -1] >= np.median(table[:, -1])
    )


def planted(score, inputs: int, _: Path | None, seed: int) -> tuple:
    """Return labels whose scores are a function of three random directions, or of the inputs."""
    rng = np.random.default_rng([seed, inputs])
    X, V = rng.standard_normal((5000, inputs)), np.linalg.qr(rng.normal(size=(inputs, 3)))[0]
    scores = score(X, *(X @ V).T)
    chances = softmax(scores, axis=0).T if np.ndim(scores) > 1 else expit(np.c_[-scores, scores])
    return X, (rng.random((len(X), 1)) > chances.cumsum(axis=1)).sum(axis=1)


PUBLIC = {name: partial(bundled, name) for name in ("breast_cancer", "wine", "iris")}
if importlib.util.find_spec("statsmodels"):
    PUBLIC |= {
        "votes": partial(survey, "anes96", "vote"),
        "affairs": partial(survey, "fair", "affairs"),
    }
MEASURED = {
    f"{name}>median": partial(above_median, name)
    for name in ("concrete", "wine", "autompg", "kin8nm")
}
PLANTED = {
    "oblique-wave": partial(planted, lambda X, a, b, c: 3 * np.sin(2 * a), 6),
    "oblique-two": partial(planted, lambda X, a, b, c: 2 * (a**2 - 1) + 3 * np.tanh(2 * b), 8),
    "oblique-three-classes": partial(planted, lambda X, a, b, c: [2 * a**2 - 2, 2 * b, 0 * c], 5),
    "additive": partial(planted, lambda X, *_: 2 * np.sin(2 * X[:, 0]) + X[:, 1] ** 2 - 1, 10),
    "linear": partial(planted, lambda X, a, b, c: 2 * a, 20),
}


def peer_probabilities(peer: str, X: np.ndarray, y: np.ndarray, T: np.ndarray) -> np.ndarray:
    if peer == "logistic":
        regression = LogisticRegressionCV(Cs=15, scoring="neg_log_loss", max_iter=2000)
        return make_pipeline(StandardScaler(), regression).fit(X, y).predict_proba(T)
    if peer == "EBM":
        from interpret.glassbox import ExplainableBoostingClassifier

        return ExplainableBoostingClassifier(outer_bags=4, n_jobs=1).fit(X, y).predict_proba(T)
    from pygam import LogisticGAM

    columns = []
    for label in np.unique(y)[len(np.unique(y)) == 2 :]:
        with contextlib.redirect_stdout(io.StringIO()):
            gam = LogisticGAM(n_splines=10).gridsearch(
                X, y == label, lam=np.geomspace(0.1, 1000, 5), progress=False
            )
        columns.append(gam.predict_proba(T))
    chances = np.c_[1 - columns[0], columns[0]] if len(columns) == 1 else np.transpose(columns)
    chances = np.nan_to_num(chances, nan=1) + 1e-15
    return chances / chances.sum(axis=1, keepdims=True)


def run(task, seed: int, folder: Path | None, options: dict, with_peers: bool) -> dict:
    X, y = task(folder, seed)
    size = min(MOST_ROWS, int(0.7 * len(y)))
    X, T, y, truth = train_test_split(X, y, train_size=size, random_state=seed, stratify=y)
    start = time.process_time()
    classifier = DecoupledClassifier(**options).fit(X, y)
    seconds, chances = time.process_time() - start, classifier.predict_proba(T)
    DecoupledRegressor().fit(X, np.eye(y.max() + 1)[y][:, int(y.max() == 1) :])
    found = {
        "loss": log_loss(truth, chances),
        "stated": float(classifier.result_.measures["log_loss"][0]),
        "auc": roc_auc_score(truth, chances if y.max() > 1 else chances[:, 1], multi_class="ovr"),
        "seconds": seconds,
        "plain": time.process_time() - start - seconds,
    }
    peers = PEERS if with_peers else ()
    return found | {peer: log_loss(truth, peer_probabilities(peer, X, y, T)) for peer in peers}


def board(runs: Runs) -> dict[str, float]:
    """Print each task's means over its seeds, and return the figures for all tasks."""
    fields = next(iter(runs.values()))
    means = {f: {name: x.mean() for name, x in by_task(runs, f).items()} for f in fields}
    peers, ratios = [peer for peer in PEERS if peer in fields], {}
    print("| table | log loss | stated | AUC | seconds | over plain |", *(f"{p} |" for p in peers))
    for name, loss in means["loss"].items():
        ratios[name] = loss / min((means[peer][name] for peer in peers), default=loss)
        slower = means["seconds"][name] / means["plain"][name]
        print(
            f"| `{name}` | {loss:.3f} | {means['stated'][name]:.3f} | {means['auc'][name]:.3f} "
            f"| {means['seconds'][name]:.1f} | {slower:.1f} |",
            *(f"{means[peer][name]:.3f} |" for peer in peers),
        )
    times = [run["seconds"] / run["plain"] for run in runs.values()]
    figures = {"time over plain": gmean(times), "worst time over plain": max(times)}
    kinds = {
        "public": [name for name in ratios if name not in PLANTED],
        "oblique": [name for name in ratios if name.startswith("oblique")],
    }
    for kind, names in kinds.items():
        if peers and names:
            figures[f"{kind} tables over their best peer"] = gmean([ratios[n] for n in names])
            figures[f"worst {kind} table"] = max(ratios[n] for n in names)
    print(*(f"{name}: {value:.3g}" for name, value in figures.items()), sep="\n")
    return figures


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = running.parser_for(__doc__, PUBLIC | MEASURED | PLANTED)
    parser.add_argument("--peers", action="store_true", help="run the other classifiers too")
    given = parser.parse_args(arguments)
    tasks = running.chosen(given, MEASURED, PUBLIC | PLANTED)
    each = partial(run, folder=given.data, options=given.options, with_peers=given.peers)
    return board(running.run_all(given, tasks, each))


if __name__ == "__main__":
    main()
