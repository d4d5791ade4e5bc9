"""Lock-free coordinate descent beside PALM, and minibatches beside whole gradients.

Both methods run to the same certified tolerance, the default. Their runs alternate, so that a
busy spell slows both.
"""

import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from common import parser, print_hardware, print_rows, print_table
from sklearn.feature_extraction.text import TfidfTransformer
from workloads import topics

import asyncprox as ap

GROUP = 10
#: For each design, the penalty of each loss as a share of the least that gives x = 0.
PENALTIES = {
    "news": {"lasso": 0.002, "logistic": 0.002, "group": 0.005},
    "text": {"lasso": 0.001, "logistic": 0.003, "group": 0.02},
    "topics": {"lasso": 0.005, "logistic": 0.01, "group": 0.02},
    "uniform": {"lasso": 0.01, "logistic": 0.03, "group": 0.02},
}
#: The method was developed on those designs, and not on these. Each has two penalties.
UNTUNED = {
    "mixture": {"lasso": (0.02, 0.004), "logistic": (0.02, 0.004), "group": (0.05, 0.01)},
    "categories": {"lasso": (0.02, 0.004), "logistic": (0.02, 0.004), "group": (0.05, 0.01)},
    "wide": {"lasso": (0.1, 0.02), "logistic": (0.1, 0.02), "group": (0.25, 0.05)},
}


def newsgroups(folder):
    """TF-IDF of 20 Newsgroups, and whether a post is in the first ten groups."""
    data = np.load(folder / "news20_words.npz")
    counts = data["data"].astype(float), data["indices"], data["indptr"]
    X = TfidfTransformer().fit_transform(scipy.sparse.csr_array(counts, data["shape"]))
    return scipy.sparse.csc_array(X), np.where(data["labels"] < 10, 1.0, -1.0)


def generated(name):
    """Positive entries in a few common and many rare columns, or Gaussian ones anywhere.

    In "topics", the words of each of twenty topics are correlated as well.
    """
    rng = np.random.default_rng(0)
    if name == "text":
        rows, columns, entries = 40_000, 100_000, 4_000_000
        frequency = rng.permutation(1 / (np.arange(columns) + 100.0))
        words = rng.choice(columns, entries, p=frequency / frequency.sum()).astype(np.int32)
        where = rng.integers(rows, size=entries, dtype=np.int32), words
        X = scipy.sparse.csr_array((rng.exponential(size=entries), where), (rows, columns))
        X = scipy.sparse.csc_array(X.multiply(1 / scipy.sparse.linalg.norm(X, axis=1)[:, None]))
    elif name == "topics":
        rows, columns = 20_000, 30_000
        counts = topics(rows, columns, 20, length=150)
        X = scipy.sparse.csc_array(TfidfTransformer().fit_transform(counts))
    else:
        rows, columns = 200_000, 50_000
        options = {"format": "csc", "rng": rng, "data_sampler": rng.standard_normal}
        X = scipy.sparse.random_array((rows, columns), density=5e-4, **options)
    truth = rng.standard_normal(columns) * np.repeat(rng.random(columns // GROUP) < 0.05, GROUP)
    clean = X @ truth
    return X, clean + 0.5 * clean.std() * rng.standard_normal(rows)


def untuned(name):
    """TF-IDF of twelve topics, one-hot codes of twenty fields, or wide Gaussian data."""
    rng = np.random.default_rng(1)

    def zipf(count, size):
        shares = 1 / np.arange(10.0, count + 10)
        return rng.choice(count, size, p=shares / shares.sum())

    if name == "mixture":  # half of a row's 150 words are its topic's, and half are common
        rows, columns, length = 40_000, 80_000, 150
        rankings = np.stack([rng.permutation(columns) for _ in range(13)])
        own = rng.integers(1, 13, (rows, 1)) * (rng.random((rows, length)) < 0.5)
        used = rankings[own, zipf(columns, own.shape)]
    elif name == "categories":
        rows, columns, length = 100_000, 40_000, 20
        used = zipf(2000, (rows, length)) + 2000 * np.arange(length)
    else:
        rows, columns, length = 5000, 200_000, 600
        used = rng.integers(columns, size=(rows, length))
    entries = rng.standard_normal(used.size) if name == "wide" else np.ones(used.size)
    where = np.repeat(np.arange(rows, dtype=np.int32), length), used.ravel().astype(np.int32)
    X = scipy.sparse.csr_array((entries, where), (rows, columns))
    X = scipy.sparse.csc_array(TfidfTransformer().fit_transform(X) if name == "mixture" else X)
    clean = X @ (rng.standard_normal(columns) * (rng.random(columns) < 0.05))
    return X, clean + 0.5 * clean.std() * rng.standard_normal(rows)


def composite(X, y, kind, share):
    if kind == "logistic":
        labels = np.where(y > 0, 1.0, -1.0)
        weight = share * np.abs(X.T @ labels).max() / 2
        return ap.Composite(ap.smooth.Logistic(X, labels), ap.prox.L1(weight))
    size = GROUP if kind == "group" else 1
    norms = np.sqrt(np.add.reduceat((X.T @ y) ** 2, np.arange(0, X.shape[1], size)))
    weight = share * norms.max()
    penalty = ap.prox.GroupL2(weight, size) if size > 1 else ap.prox.L1(weight)
    return ap.Composite(ap.smooth.LeastSquares(X, y), penalty)


def cases(options):
    for name in options.designs:
        if name in UNTUNED:
            X, y = untuned(name)
            for kind, shares in UNTUNED[name].items():
                yield from ((name, f"{kind}, {s}", composite(X, y, kind, s)) for s in shares)
            continue
        if name == "news" and not (options.data / "news20_words.npz").exists():
            continue
        X, y = newsgroups(options.data) if name == "news" else generated(name)
        for kind, share in PENALTIES[name].items():
            yield name, kind, composite(X, y, kind, share)


def race(problem, runs, repeats):
    """Return the median seconds of each (method, options of solve), and their last results."""
    seconds, results = [[] for _ in runs], [None] * len(runs)
    for _ in range(repeats):
        for number, (method, options) in enumerate(runs):
            start = time.perf_counter()
            results[number] = ap.solve(problem, method, **options)
            seconds[number].append(time.perf_counter() - start)
    return [statistics.median(each) for each in seconds], results


def speed(options):
    runs = [(ap.PALM(), {"workers": 1}), (None, {"workers": 2}), (ap.SAPALM(), {"workers": 2})]
    rows, ratios = [], []
    for name, kind, problem in cases(options):
        seconds, results = race(problem, runs, options.repeats)
        assert all(result.status == "converged" for result in results)
        assert results[1].method.startswith("PALM")
        assert np.isclose(results[2].objective, results[0].objective, rtol=1e-6)
        ratios.append(seconds[1] / seconds[2])
        times = (f"{1e3 * each:.0f}" for each in seconds)
        rows.append([name, kind, np.count_nonzero(results[0].x[0]), *times, f"{ratios[-1]:.2f}×"])
    header = ["design", "loss", "non-zeros", "PALM, 1", "PALM, 2", "lock-free, 2", "ratio"]
    print_table(header, rows)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f}×\n")


def predicted(options):
    rows = []
    for name, kind, problem in cases(options):
        one, *more = ap.lab.predict_speedup(problem, ap.SAPALM(), (1, 2, 16), seeds=[0])
        serial = more[-1]["serial_seconds"] / one["seconds"]
        rows.append([name, kind, *(f"{each['speedup']:.2f}×" for each in more), f"{serial:.0%}"])
    print_table(["design", "loss", "2, simulated", "16, simulated", "serial share"], rows)


def peers(options):
    """Time each solver at the loosest tolerance that comes within 1e-6 of the best objective."""
    script = Path(__file__).with_name("coordinate_descent_peers.py")
    print_rows(["design", "loss", "ours", "adelie", "liblinear-multicore"], ["---"] * 5)
    for name, kind, problem in cases(options):
        best, term = ap.solve(problem, tol=1e-8).objective, problem.smooth
        for tol in 10.0 ** -np.arange(2, 8):
            run = None, {"workers": 2, "tol": tol}
            (seconds,), (result,) = race(problem, [run], options.repeats)
            if result.objective <= best * (1 + 1e-6):
                break
        with tempfile.TemporaryDirectory() as folder:
            scipy.sparse.save_npz(f"{folder}/X.npz", scipy.sparse.csc_matrix(term.A), False)
            size = GROUP if kind.startswith("group") else 1
            details = {"weight": problem.prox.weight, "size": size, "best": best}
            np.savez(f"{folder}/rest.npz", y=term.target, logistic="logistic" in kind, **details)
            found = json.loads(subprocess.check_output([options.python, script, folder]))
        theirs = (
            f"{1e3 * found[peer]:.0f} ({found[peer] / seconds:.1f}×)" if found.get(peer) else "-"
            for peer in ("adelie", "liblinear")
        )
        print_rows([name, kind, f"{1e3 * seconds:.0f}", *theirs])


def minibatch(options):
    """Time the published step to within 1e-2 of the optimum of a tall logistic problem."""
    rng, samples = np.random.default_rng(0), 100_000
    X = rng.standard_normal((samples, 50)) + 0.5 * rng.standard_normal((samples, 1))
    labels = X @ rng.standard_normal(50) / 4 + rng.logistic(size=samples) > 0
    problem = ap.Composite(ap.smooth.Logistic(X, labels, 1 / samples), ap.prox.L1(1e-3))
    goal = 1.01 * ap.solve(problem).objective
    stop = {"workers": 1, "seed": 0, "callback": lambda state: state.objective <= goal}
    sizes = (None, 20, 50, 200)
    runs = [(ap.SAPALM.published(batch_size=size), stop) for size in sizes]
    for method, _ in runs:  # to compile
        ap.solve(problem, method, workers=1, callback=lambda state: True)
    seconds, results = race(problem, runs, options.repeats)
    rows = [
        [size or "all", result.epochs, f"{1e3 * each:.0f}", f"{seconds[0] / each:.1f}×"]
        for size, each, result in zip(sizes, seconds, results, strict=True)
    ]
    print_table(["first batch", "epochs", "milliseconds", "ratio"], rows)


def blocks(options):
    """Time an update of a block with the same few non-zeros, among ever more samples."""
    rows, rng, columns = [], np.random.default_rng(0), 4000
    for samples in (10_000, 100_000, 1_000_000):
        X = scipy.sparse.random_array((samples, columns), density=20 / samples, rng=rng)
        loss = ap.smooth.LeastSquares(X.tocsc(), rng.standard_normal(samples))
        problem = ap.Composite(loss, ap.prox.L1(0.01), blocks=columns // 4)
        method = ap.SAPALM.published()
        stop = {"workers": 1, "tol": 0, "callback": lambda state: True}
        runs = [(method, stop | {"check_every": epochs}) for epochs in (1, 201)]
        (short, long), _ = race(problem, runs, options.repeats)
        rows.append([samples, f"{1e6 * (long - short) / (200 * problem.block_count):.2f}"])
    print_table(["samples", "microseconds an update"], rows)


def compile_kernels():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((3000, 3000), density=0.05, format="csc", rng=rng)
    for kind in ("lasso", "logistic", "group"):
        for method in (ap.PALM(), ap.SAPALM()):
            ap.solve(composite(X, X @ rng.standard_normal(3000), kind, 0.1), method, workers=2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, predicted, peers, minibatch, blocks)}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="*", choices=parts, default=["speed", "minibatch"])
    arguments.add_argument(
        "--designs", nargs="+", choices=[*UNTUNED, *PENALTIES], default=list(UNTUNED)
    )
    arguments.add_argument("--python", help="for peers: a Python with adelie and liblinear")
    options = arguments.parse_args()
    if "peers" in options.parts and not options.python:
        arguments.error("the peers need --python")
    print_hardware()
    compile_kernels()
    for name in options.parts:
        parts[name](options)
