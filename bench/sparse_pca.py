"""Sparse PCA at ranks 10 to 100, beside scikit-learn, SPAMS and plain PCA.

Our time is a whole default fit. A peer works in float32 and has no test of convergence to pay for.
Its time is that of its first iterate within 0.1% of our gain. If it has none within its patience,
its own best gain is the target, and the ratio understates our lead.
"""

import functools
import math
import time
import warnings

import numpy as np
import scipy.sparse
import spams
from common import medians, parser, print_hardware, print_rows, print_spread, timed
from sklearn.decomposition import PCA, dict_learning
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits
from workloads import gain, sparse_pca_workloads

import asyncprox as ap
from asyncprox.engine.cores import usable_cores

CLOSE = 0.999


def strides():
    """Yield the iterations between looks at a peer, each a quarter of all those before."""
    done = 0
    while True:
        yield (stride := max(1, done // 4))
        done += stride


def scikit_learn(X, k, alpha):
    """Yield the loadings of its `SparsePCA`, from its own start found by a cheaper SVD."""
    loadings, values, scores = randomized_svd(X.T, k, random_state=0)
    scores *= values[:, None]
    for stride in strides():
        start = {"code_init": loadings, "dict_init": scores}
        loadings, scores, _ = dict_learning(
            X.T, k, alpha=alpha, max_iter=stride, tol=0, method="cd", random_state=0, **start
        )
        yield lambda loadings=loadings: loadings.T


def spams_batches(X, k, alpha):
    """Yield the loadings of dictionary learning, with the columns of X as the signals."""
    signals = np.asfortranarray(X)
    options = {"lambda1": alpha, "mode": 2, "numThreads": usable_cores()}
    start = {"K": k}
    for stride in strides():
        scores = spams.trainDL(signals, iter=stride, batch=True, verbose=False, **start, **options)
        start = {"D": scores}
        yield lambda scores=scores: spams.lasso(signals, D=scores, **options).toarray()


PEERS = {"scikit-learn": scikit_learn, "SPAMS": spams_batches}


def race(peer, X, k, alpha, ours, patience):
    """Return the peer's seconds, and its best gain as a share of ours."""
    dense = X.toarray() if scipy.sparse.issparse(X) else X
    centred = (dense - dense.mean(axis=0)).astype(np.float32)
    iterates = peer(centred, k, alpha)
    seconds, curve = 0.0, []
    while seconds < patience and not (curve and curve[-1][1] >= CLOSE):
        start = time.perf_counter()
        loadings = next(iterates)
        seconds += time.perf_counter() - start
        curve.append((seconds, gain(X, loadings(), alpha) / ours))
    best = max(share for _, share in curve)
    return next(seconds for seconds, share in curve if share >= CLOSE * min(best, 1)), best


def compare(X, k, alpha, options):
    """Return the cells of a row, and each other solver's time over ours."""
    model = ap.SparsePCA(k, alpha).fit(X)
    ours = gain(X, model.components_, alpha)
    fits = [lambda _, jobs=jobs: ap.SparsePCA(k, alpha, n_jobs=jobs).fit(X) for jobs in (None, 1)]
    time.sleep(0.2)  # until BLAS's threads have stopped spinning
    seconds, alone = medians(fits, options.repeats)
    plain = timed(functools.partial(PCA(k).fit, X), options.repeats, 1, warm_up=False)[0]
    ratios = {"one worker": alone / seconds, "plain PCA": plain / seconds}
    cells = [f"{1e3 * seconds:.0f}", *(f"{ratio:.1f}" for ratio in ratios.values())]
    for name in options.peers:
        # SPAMS has threads of its own, each of which calls BLAS.
        with threadpool_limits(1 if name == "SPAMS" else None, "blas"):
            theirs, share = race(PEERS[name], X, k, alpha, ours, options.patience)
        ratios[name] = theirs / seconds
        shortfall = f" ({math.floor(1e3 * share) / 10}%)" * int(share < CLOSE)
        cells.append(f"{ratios[name]:.1f}{shortfall}")
    return cells, ratios


def print_pitprops(data):
    root = np.linalg.cholesky(np.load(data / "pitprops.npz")["corr"]).T
    model = ap.SparsePCA(6, n_nonzero=[7, 4, 4, 1, 1, 1]).fit(np.r_[root, -root])
    print(
        f"pitprops: {model.projected_variance_ratio_.sum():.1%} by projection (published: 80.2%), "
        f"{model.explained_variance_ratio_.sum():.1%} adjusted (75.8%)"
    )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--patience", type=float, default=10, help="a peer's most seconds")
    arguments.add_argument("--only", default="", help="the workloads whose name has this text")
    arguments.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    print_hardware()
    header = ["workload", "k, α", "ours, ms", "one worker", "plain PCA", *options.peers]
    print_rows(header, ["---"] * len(header))
    ratios = []
    for name, X, k, alpha in sparse_pca_workloads(options.data):
        if options.only in name:
            cells, found = compare(X, k, alpha, options)
            print_rows([f"{name}, {X.shape[0]}×{X.shape[1]}", f"{k}, {alpha:g}", *cells])
            ratios.append(found)
    print()
    for name in header[3:]:
        print_spread(f"{name} over ours", [found[name] for found in ratios])
    if options.data.is_dir():
        print_pitprops(options.data)


if __name__ == "__main__":
    main()
