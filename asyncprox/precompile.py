"""Fill the kernel cache ahead of use, by solving a small problem of each kind.

A kernel is compiled for each type and layout of data, so each problem comes in several forms.
"""

import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse

import asyncprox as ap
from asyncprox.engine.cores import logical_cores
from asyncprox.kernels.compiler.cache import writable_folder
from asyncprox.kernels.frames import Array

_EPOCHS = 12  # enough to pass the first checks, at which methods bind their last kernels
# Tall and small, wide, and large enough for tiles, float32 products and working sets.
_SHAPES = ((400, 20), (30, 300), (700, 620))


def precompile(subjects: Sequence[str]) -> None:
    """Compile the kernels of some `SUBJECTS`, side by side, and report on each."""
    print(f"Compiling kernels into {writable_folder()} and folders like it.", flush=True)
    processes = min(logical_cores(), len(subjects))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        for subject, seconds in zip(subjects, pool.map(_exercise, subjects), strict=True):
            print(f"{subject}: {seconds:.0f} s", flush=True)


def _exercise(subject: str) -> float:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # few of these runs are left to converge
        SUBJECTS[subject]()
    return time.perf_counter() - started


def _matrix(shape: tuple[int, int]) -> Array:
    """Return non-negative data of about rank 3, half of whose entries are zero."""
    rng = np.random.default_rng(0)
    return (rng.random((shape[0], 3)) @ rng.random((3, shape[1]))) * (rng.random(shape) < 0.5)


def _forms(shapes: Sequence[tuple[int, int]] = _SHAPES) -> Iterator[Any]:
    layouts = np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array
    for shape, dtype, layout in itertools.product(shapes, (np.float64, np.float32), layouts):
        yield layout(_matrix(shape).astype(dtype))


def _target(X: Any) -> Array:
    return X @ (np.arange(X.shape[1]) < 3) + np.sin(np.arange(X.shape[0]))


def _sparse_pca() -> None:
    for X in _forms():
        ap.SparsePCA(3, alpha=0.5, max_iter=_EPOCHS).fit(X).transform(X)
    ap.SparsePCA(8, max_iter=_EPOCHS).fit(_matrix((700, 640)))  # a float32 covariance
    ap.SparsePCA(3, max_iter=_EPOCHS).fit(_matrix((8, 2100)))  # sums in parts
    X = _matrix(_SHAPES[0])
    ap.SparsePCA(3, solver="sapalm", n_jobs=2, max_iter=_EPOCHS).fit(X)
    for index_type in (np.int32, np.int64):
        rare = scipy.sparse.csr_array(X * (X > 1))
        rare.indices = rare.indices.astype(index_type)
        rare.indptr = rare.indptr.astype(index_type)
        ap.SparsePCA(3, max_iter=_EPOCHS).fit(rare).partial_fit(rare)
    for seed in range(4):  # from most starts, two of these components meet and must be parted
        ap.SparsePCA(7, n_nonzero=4, random_state=seed).fit(X[:8] * np.geomspace(1, 100, 20))
    ap.SparsePCA(3, allow_nan=True, max_iter=_EPOCHS).fit(np.where(X > 0, X, np.nan))


def _group_lasso() -> None:
    for X, size in itertools.product(_forms(), (1, 5)):
        ap.GroupLasso(size, alpha=1e-3, max_iter=_EPOCHS).fit(X, _target(X))
    for X in _forms(_SHAPES[:2]):
        y = _target(X)
        ap.GroupLasso(5, alpha=1e-3, l1_ratio=0.5, max_iter=_EPOCHS).fit(X, y, np.abs(y))
        ap.GroupLassoClassifier(5, alpha=1e-3, max_iter=_EPOCHS).fit(X, y > y.mean())
        ap.GroupLasso().path(X, y, 2, eps=0.5)
        ap.GroupLassoClassifier().path(X, y > y.mean(), 2, eps=0.5)


def _nmf() -> None:
    for X, seed in itertools.product(_forms(), (None, 0)):
        ap.NMF(3, random_state=seed, max_iter=_EPOCHS).fit(X).transform(X)


def _robust_pca() -> None:
    for X in _forms():
        ap.RobustPCA(max_iter=_EPOCHS).fit(X).transform(X)


def _solve(problem: Any, *methods: Any) -> None:
    """Run the default method and those given, the asynchronous ones under each schedule."""
    ap.solve(problem, max_epochs=_EPOCHS, seed=0)
    for method in methods:
        ap.solve(problem, method, max_epochs=_EPOCHS, seed=0)
        if method.asynchronous:
            for schedule in (ap.Locked(), ap.Delayed(2), ap.LockFree(record=True)):
                result = ap.solve(problem, method, schedule=schedule, workers=2, max_epochs=_EPOCHS)
            assert result.trace is not None
            ap.solve(problem, method, schedule=ap.Replay(result.trace))


def _composite() -> None:
    for A in _forms(_SHAPES[:2]):
        b = _target(A)
        for loss in (ap.smooth.LeastSquares(A, b), ap.smooth.Logistic(A, np.sign(b - b.mean()))):
            _solve(ap.Composite(loss, ap.prox.L1(0.1)), ap.SAPALM(), ap.SAPALM.published())


def _own_methods() -> None:
    """Compile all but the user's functions, which no cache can hold."""
    for A in _forms(_SHAPES[:1]):
        problem = ap.Composite(ap.smooth.LeastSquares(A, _target(A)), ap.prox.L1(0.1))
        stay = ap.SampleMethod(lambda sample: sample.prox(0 * sample.stale, 1.0))
        _solve(problem, ap.ARock(), stay)
    _solve(ap.FixedPoint(lambda x, data, start, stop: x[start:stop] / 2, np.ones(4)), ap.ARock())


def _factorization() -> None:
    for A in _forms(_SHAPES[:1]):
        for terms in ((ap.prox.L1(0.1),) * 2, (ap.prox.NonNegative(),) * 2):
            _solve(ap.Factorization(A, 3, *terms), ap.PALM(), ap.SAPALM(), ap.SAPALM.published())


def _constrained() -> None:
    methods = ap.ADMM(), ap.A3DMM(), ap.PDMM(), ap.AsyncPDMM(), ap.BSUMM(), ap.JacobianADMM()
    for layout in (np.asarray, scipy.sparse.csr_array):
        A = layout(_matrix(_SHAPES[1]))
        b = _target(A)
        cost = ap.smooth.Quadratic(1.0, np.ones(A.shape[1]))
        for first in (ap.Block(A, ap.prox.L1()), ap.Block(A, smooth=cost)):
            _solve(
                ap.Constrained([first, ap.Block(-1, ap.prox.Box(-1, 1))], b), ap.ARock(), *methods
            )


def _terms() -> None:
    prox = ap.prox
    square = np.eye(4) + 1
    plain = prox.L0, prox.L1, prox.L21, prox.SCAD, prox.Firm, prox.ElasticNet, prox.SquaredL2
    sets = prox.Box, prox.NonNegative, prox.L1Ball, prox.L2Ball, prox.Simplex, prox.PSD
    others = prox.Hinge, prox.Quantile, prox.LogDet, prox.Nuclear, prox.TotalVariation, prox.Zero
    for term in (*(make() for make in (*plain, *sets, *others)), prox.TopK(2)):
        term.prox(square)
    grouped = prox.GroupL2(1.0, 2), prox.SparseGroup(1.0, 1.0, 2)
    for of_vector in (*grouped, prox.TotalVariation(), prox.Affine(square[:2], np.ones(2))):
        of_vector.prox(square[0])


#: The longest first, so that the processes finish together.
SUBJECTS: dict[str, Callable[[], None]] = {
    "sparse_pca": _sparse_pca,
    "composite": _composite,
    "constrained": _constrained,
    "factorization": _factorization,
    "group_lasso": _group_lasso,
    "nmf": _nmf,
    "terms": _terms,
    "own_methods": _own_methods,
    "robust_pca": _robust_pca,
}
