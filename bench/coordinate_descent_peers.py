"""Time adelie and liblinear-multicore on a problem that coordinate_descent.py has saved.

adelie needs NumPy 1, so this runs in an environment of its own. Each peer gets the loosest of its
tolerances that comes within 1e-6 of the best objective, and the better of one and two threads.
It prints their seconds as JSON, with null for a peer that did not get there.
"""

import json
import sys
import time

import adelie
import numpy as np
import scipy.sparse
from liblinear import liblinearutil

PATIENCE = 4  # seconds of one fit, after which tighter tolerances are not tried

X = scipy.sparse.load_npz(f"{sys.argv[1]}/X.npz")
saved = np.load(f"{sys.argv[1]}/rest.npz")
y, weight, logistic = saved["y"], float(saved["weight"]), bool(saved["logistic"])
starts = np.arange(0, X.shape[1], int(saved["size"]))


def norms(x):
    return np.sqrt(np.add.reduceat(x * x, starts))


def objective(x):
    loss = np.logaddexp(0, -y * (X @ x)).sum() if logistic else ((X @ x - y) ** 2).sum() / 2
    return loss + weight * norms(x).sum()


def with_adelie(tol, threads):
    """Follow a short path, which its screening rules need."""
    largest = norms(X.T @ y).max() / (2 if logistic else 1)
    state = adelie.grpnet(
        adelie.matrix.sparse(X, n_threads=threads),
        adelie.glm.binomial((y > 0).astype(float)) if logistic else adelie.glm.gaussian(y),
        groups=starts,
        penalty=np.ones(starts.size),
        lmda_path=np.geomspace(largest, weight, 8)[1:] / len(y),
        tol=tol,
        irls_tol=tol,
        intercept=False,
        early_exit=False,
        n_threads=threads,
        progress_bar=False,
    )
    return state.betas[-1].toarray().ravel()


def with_liblinear(tol, threads):
    model = liblinearutil.train(samples, f"-s 6 -c {1 / weight} -e {tol} -m {threads} -q")
    return np.array(model.get_decfun(model.get_labels().index(1))[0])


def seconds_to_accuracy(fit, tolerances):
    def timed(tol, threads):
        start = time.perf_counter()
        x = fit(tol, threads)
        return time.perf_counter() - start, objective(x) <= saved["best"] * (1 + 1e-6)

    for tol in tolerances:
        seconds, reached = timed(tol, 1)
        if reached:
            return min(seconds, timed(tol, 2)[0])
        if seconds > PATIENCE:
            break
    return None


found = {"adelie": seconds_to_accuracy(with_adelie, 10.0 ** -np.arange(7, 14))}
if logistic:
    samples = liblinearutil.problem(y, X.tocsr())
    found["liblinear"] = seconds_to_accuracy(with_liblinear, 10.0 ** -np.arange(3, 9))
print(json.dumps(found))
