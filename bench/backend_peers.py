"""The jobs of `backend.py`, and each solver's call for them.

adelie needs NumPy 1, so this file imports a solver only when it is used, and runs as a program in
any environment: for each line of JSON with the penalties and the optima, it prints one of times.
"""

import importlib.util
import json
import signal
import statistics
import sys
import time
import warnings

import numpy as np
import scipy.signal
from threadpoolctl import threadpool_limits

JOBS = ["lasso", "path", "l1_logistic", "l2_logistic"]
ACCURACY = 1e-6
#: Each design's correlation of neighbouring features, the weight of a factor that all share, the
#: most features in the signal, and the single fits' α as a share of the largest.
DESIGNS = {
    "factor": (0.0, 0.5, 50, 0.05),
    "chain": (0.9, 0.0, 200, 0.01),
    "independent": (0.0, 0.0, 10, 0.2),
}


def data(n, p, seed, design="factor"):
    """Return Gaussian features, a noisy sparse signal, and its signs as 0 and 1."""
    correlation, factor, most, _ = DESIGNS[design]
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    if correlation:
        X = scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], X)
    X += factor * rng.standard_normal((n, 1))
    used = rng.choice(p, min(p // 4, most), replace=False)
    signal = X[:, used] @ rng.standard_normal(used.size)
    y = signal + signal.std() / 2 * rng.standard_normal(n)
    return X, y, (y > 0).astype(float)


def objectives(job, X, y, alphas, coefs, intercepts):
    """Return the objective at each α. Least squares gets its best intercept."""
    coefs = np.atleast_2d(coefs.toarray() if hasattr(coefs, "toarray") else coefs)
    used = coefs.any(axis=0)
    z = X @ coefs.T if used.mean() > 0.1 else X[:, used] @ coefs[:, used].T
    if job in ("lasso", "path"):
        return np.var(y[:, None] - z, axis=0) / 2 + alphas * abs(coefs).sum(axis=1)
    penalty = abs(coefs).sum() if job == "l1_logistic" else (coefs**2).sum() / 2
    return np.logaddexp(0, (1 - 2 * y[:, None]) * (z + intercepts)).mean() + alphas * penalty


def ours(job, X, y, alphas, tol):
    import asyncprox as ap

    if job == "lasso":
        return ap.GroupLasso(alpha=alphas[0], tol=tol).fit(X, y).coef_, 0
    if job == "path":
        return ap.GroupLasso(tol=tol).path(X, y, alphas).coefs, 0
    if job == "l1_logistic":
        model = ap.GroupLassoClassifier(alpha=alphas[0], tol=tol).fit(X, y)
        return model.coef_, model.intercept_
    problem = ap.Composite(ap.smooth.Logistic(X, y, 1 / len(y)), ap.prox.SquaredL2(alphas[0]))
    return ap.solve(problem, tol=tol).x[0], 0


def sklearn(job, X, y, alphas, tol):
    from sklearn.linear_model import Lasso, LogisticRegression, lasso_path

    options = {"tol": tol, "max_iter": 100_000}
    tall = len(X) > X.shape[1]
    if job == "lasso":
        return Lasso(alphas[0], precompute=tall, **options).fit(X, y).coef_, 0
    if job == "path":
        return lasso_path(X - X.mean(axis=0), y - y.mean(), alphas=alphas, **options)[1].T, 0
    options["C"] = 1 / (len(y) * alphas[0])
    if job == "l2_logistic":
        return LogisticRegression(fit_intercept=False, **options).fit(X, y).coef_, 0
    # liblinear penalises the intercept, but hardly at this scaling.
    options |= {"solver": "liblinear", "l1_ratio": 1, "intercept_scaling": 1e3, "max_iter": 100}
    model = LogisticRegression(**options).fit(X, y)
    return model.coef_, model.intercept_


def skglm(job, X, y, alphas, tol):
    import skglm

    if job == "lasso":
        return skglm.Lasso(alphas[0], tol=tol, max_iter=1000).fit(X, y).coef_, 0
    if job == "path":
        return skglm.Lasso(tol=tol, max_iter=1000).path(X, y, alphas)[1].T[:, : X.shape[1]], 0
    if job == "l1_logistic":
        model = skglm.SparseLogisticRegression(alphas[0], tol=tol, max_iter=1000).fit(X, y)
        return model.coef_, model.intercept_
    raise NotImplementedError


def celer(job, X, y, alphas, tol):
    import celer

    if job == "lasso":
        return celer.Lasso(alphas[0], tol=tol).fit(X, y).coef_, 0
    if job == "path":
        options = {"alphas": alphas, "tol": tol, "prune": True}
        return celer.celer_path(X - X.mean(axis=0), y - y.mean(), "lasso", **options)[1].T, 0
    raise NotImplementedError  # its logistic regression has no intercept


def adelie(job, X, y, alphas, tol):
    import adelie as ad

    glm = ad.glm.gaussian(y) if job in ("lasso", "path") else ad.glm.binomial(y)
    options = {"early_exit": False, "progress_bar": False, "tol": tol**2, "irls_tol": tol**2}
    options |= {"alpha": 0, "intercept": False} if job == "l2_logistic" else {}
    # On wide data its screening needs a path to come down by.
    descends = len(X) < X.shape[1] and job != "path"
    path = alphas * np.geomspace(20, 1, 10) if descends else alphas
    state = ad.grpnet(X, glm, lmda_path=path, **options)
    return state.betas[-len(alphas) :], state.intercepts[-1]


def race(name, job, X, y, alphas, best, repeats, patience=0):
    """Return the median seconds at the loosest tolerance that is accurate enough, and that.

    We run at our default. If a run outlasts ``patience``, that is returned, with no tolerance.
    """

    def run(tol):
        signal.setitimer(signal.ITIMER_REAL, patience)
        try:
            start = time.perf_counter()
            found = globals()[name](job, X, y, alphas, tol)
            return time.perf_counter() - start, found
        finally:
            left, _ = signal.setitimer(signal.ITIMER_REAL, 0)
            if patience and not left:  # adelie swallows the alarm's error
                raise TimeoutError

    try:
        for tol in [1e-6] if name == "ours" else 10.0 ** -np.arange(2, 11):
            if max(objectives(job, X, y, alphas, *run(tol)[1]) / best) <= 1 + ACCURACY:
                break
        else:
            return None
        seconds = []
        while (len(seconds) < repeats and sum(seconds) < 1.5) or sum(seconds) < 0.15:
            seconds.append(run(tol)[0])
    except TimeoutError:
        return patience, None
    return statistics.median(seconds), float(tol)


def time_out(*_):
    raise TimeoutError


def race_all(names, problems, shape, seed, design, repeats):
    """Return each installed solver's times. Each gets X in the order that it is built for."""
    X, y, labels = data(*shape, seed, design)
    by_columns = np.asfortranarray(X)
    times = {name: {} for name in names if importlib.util.find_spec(name)}
    for job, (alphas, best, patience) in problems.items():
        alphas, best = np.array(alphas), np.array(best)
        target = labels if "logistic" in job else y
        for name, own in times.items():
            matrix = X if name == "sklearn" and "logistic" in job else by_columns
            try:  # to compile it
                globals()[name](job, matrix[:200, :20].copy("K"), target[:200], alphas, 1e-3)
            except NotImplementedError:
                continue
            found = []
            for threads in (1, None) if name == "sklearn" else (None,):  # its BLAS may use all
                with threadpool_limits(threads):
                    found.append(race(name, job, matrix, target, alphas, best, repeats, patience))
            own[job] = min(filter(None, found), key=lambda each: each[0], default=None)
            if own[job]:  # a far slower peer need not finish
                patience = min(patience, 0.5 + 1.2 * own[job][0])
    return times


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, time_out)
    for line in sys.stdin:
        print(json.dumps(race_all(**json.loads(line))), flush=True)
