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
    update = _nmf._update_coordinate_descent
    energy = np.square(X.data if scipy.sparse.issparse(X) else X, dtype=float).sum()
    history = []
    start = time.perf_counter()

    def watched(data, own, other, *settings):
        nonlocal start
        violation = update(data, own, other, *settings)
        if len(own) == X.shape[1] and data is not X:  # the second half of an iteration
            seconds = time.perf_counter() - start
            fit = np.sum((data @ other) * own, dtype=float)
            grams = [factor.T @ factor for factor in (own.astype(float), other.astype(float))]
            history.append((seconds, (energy + np.vdot(*grams)) / 2 - fit))
            start = time.perf_counter() - seconds  # finding the loss is not counted
        return violation

    with mock.patch.object(_nmf, "_update_coordinate_descent", watched):
        NMF(rank, random_state=0).fit(X)
    return np.array(history).T


def seconds_to(loss, X, rank, repeats):
    """Return the seconds of our shortest fit that reaches a loss, or None."""
    for tol in (1e-4, 1e-7):

        def fit(epochs, tol=tol):
            return ap.NMF(rank, tol=tol, max_iter=int(epochs)).fit(X)

        history = fit(200).result_.history
        if (checks := np.flatnonzero(history["objective"] <= loss)).size:
            missed, reached = np.r_[0, history["epoch"]][checks[0] : checks[0] + 2]
            fewer = range(missed + 1, reached)
            skipped = bisect.bisect(
                fewer, 0, key=lambda n: fit(n).reconstruction_err_ ** 2 <= 2 * loss
            )
            shortest = functools.partial(fit, missed + 1 + skipped)
            return timed(shortest, repeats, budget=2, warm_up=False)[0]
    return None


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
    for rank in options.ranks:
        for name, make in workloads(options.data, rank).items():
            if not re.search(options.only, name):
                continue
            X = make().astype(np.float32)
            seconds, losses = peer_history(X, rank)
            theirs = seconds[np.argmax(losses <= SAME * losses[-1])]
            ours = seconds_to(SAME * losses[-1], X, rank, options.repeats)
            fit = functools.partial(ap.NMF(rank).fit, X)
            default, model = timed(fit, options.repeats, budget=1, warm_up=False)
            loss = model.reconstruction_err_**2 / 2 / losses[-1]
            ratios += [theirs / ours] if ours else []
            reached = [f"{ours:.3f}", f"{ratios[-1]:.1f}×"] if ours else ["not reached", ""]
            at_defaults = f"{seconds[-1] / default:.1f}×", f"{loss:.4f}"
            print_rows([name, rank, f"{theirs:.2f}", *reached, *at_defaults])
    print(f"\ngeometric mean {statistics.geometric_mean(ratios):.1f}×, of {len(ratios)}")


if __name__ == "__main__":
    main()
