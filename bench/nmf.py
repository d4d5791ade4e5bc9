"""`NMF` against scikit-learn's, to the loss at which scikit-learn stops.

Both get float32 data. Each is stopped at its first iteration within 0.01% of that loss, which is
what its loosest sufficient tolerance would do.
"""

import bisect
import functools
import re
import statistics
import time
import warnings
from unittest import mock

import numpy as np
import scipy.sparse
from common import parser, print_hardware, print_rows, timed
from sklearn.base import clone
from sklearn.decomposition import NMF, _nmf
from sklearn.feature_extraction.text import TfidfTransformer
from workloads import topics

import asyncprox as ap

SAME = 1 + 1e-4  # a loss within this factor counts as reached


def workloads(folder, rank):
    """Return each data set's name, and a function that makes it."""
    tfidf = TfidfTransformer().fit_transform

    def counts(name):
        return scipy.sparse.load_npz(folder / f"{name}.npz").astype(float)

    return {
        "even topics": lambda: tfidf(topics(10_000, 10_000, rank)),
        "uneven topics": lambda: tfidf(topics(10_000, 10_000, rank, decay=1.0)),
        "20 Newsgroups": lambda: tfidf(counts("news20_words")),
        "Yale B": lambda: np.load(folder / "yaleb_faces.npz")["X"] / 255,
        "pbmc_facs": lambda: counts("pbmc_facs").log1p(),
    }


def peer_history(X, rank):
    """Return the seconds and the loss after each iteration of scikit-learn's default fit."""
    sweep = _nmf._update_cdnmf_fast
    energy = np.square(X.data if scipy.sparse.issparse(X) else X, dtype=float).sum()
    history = []
    start = time.perf_counter()

    def watched(factor, gram, cross, order):
        nonlocal start
        violation = sweep(factor, gram, cross, order)
        seconds = time.perf_counter() - start
        rows = factor.astype(float)
        history.append(
            (seconds, (energy + np.vdot(rows.T @ rows, gram)) / 2 - np.vdot(rows, cross))
        )
        start = time.perf_counter() - seconds  # finding the loss is not counted
        return violation

    with mock.patch.object(_nmf, "_update_cdnmf_fast", watched):
        NMF(rank, random_state=0).fit(X)
    return np.array(history[1::2]).T  # an iteration sweeps both factors


def seconds_to(loss, model, X, repeats):
    """Return the seconds of the shortest fit like ``model``'s that reaches a loss, or None."""
    if model.result_.objective > loss:
        model = clone(model).set_params(tol=1e-7).fit(X)
    history = model.result_.history
    checks = np.flatnonzero(history["objective"] <= loss)
    if not checks.size:
        return None

    def reaches(epochs):
        return (
            clone(model).set_params(max_iter=int(epochs)).fit(X).reconstruction_err_ ** 2
            <= 2 * loss
        )

    missed, reached = np.r_[0, history["epoch"]][checks[0] : checks[0] + 2]
    epochs = bisect.bisect(range(reached), False, missed + 1, key=reaches)
    return timed(functools.partial(reaches, epochs), repeats, budget=1, warm_up=False)[0]


def main():
    options = parser(__doc__)
    options.add_argument("--ranks", type=int, nargs="+", default=[10, 50, 100])
    options.add_argument("--only", default="", help="a pattern for the names of the data")
    options = options.parse_args()
    warnings.simplefilter("ignore")
    print_hardware()
    header = ["data", "rank", "scikit-learn, s", "ours, s", "ratio", "at defaults", "our loss"]
    print_rows(header, ["---"] * len(header))
    ratios = []
    for kind in (NMF, ap.NMF):  # to load their code
        kind(10).fit(workloads(options.data, 10)["even topics"]().astype(np.float32))
    for rank in options.ranks:
        for name, make in workloads(options.data, rank).items():
            if not re.search(options.only, name):
                continue
            X = make().astype(np.float32)
            seconds, losses = peer_history(X, rank)
            theirs = seconds[np.argmax(losses <= SAME * losses[-1])]
            fit = functools.partial(ap.NMF(rank).fit, X)
            default, model = timed(fit, options.repeats, budget=1, warm_up=False)
            ours = seconds_to(SAME * losses[-1], model, X, options.repeats)
            loss = model.reconstruction_err_**2 / 2 / losses[-1]
            ratios += [theirs / ours] if ours else []
            reached = [f"{ours:.3f}", f"{ratios[-1]:.1f}×"] if ours else ["not reached", ""]
            at_defaults = f"{seconds[-1] / default:.1f}×", f"{loss:.4f}"
            print_rows([name, rank, f"{theirs:.2f}", *reached, *at_defaults])
    print(f"\ngeometric mean {statistics.geometric_mean(ratios):.1f}×, of {len(ratios)}")


if __name__ == "__main__":
    main()
