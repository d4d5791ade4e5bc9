"""Plain Numba against our compiler, bit for bit. `.ci/platform numba` runs these."""

import dataclasses
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.sparse
from released_runs import TRACES

import asyncprox as ap
from asyncprox.engine.fingerprint import digest, fingerprint
from asyncprox.kernels.compiler.dispatcher import TESTED_NUMBA, compiles_separately

pytestmark = pytest.mark.skipif(
    os.environ.get("ASYNCPROX_COMPILER") != "numba"
    or not TESTED_NUMBA[0] <= numba.version_info.short <= TESTED_NUMBA[1],
    reason="needs ASYNCPROX_COMPILER=numba, on a Numba that has both ways",
)

TESTS = Path(__file__).parents[1]
rng = np.random.default_rng(0)
X = rng.random((301, 9)) @ rng.random((9, 203)) + rng.random((301, 203))
y = X[:, :3] @ [2, -1, 1] + rng.normal(size=301)


def released_runs():
    def replay(name):
        problem, method, *_ = TRACES[name]
        trace = ap.load(TESTS / "lab" / "revision_2" / f"{name}.npz").trace
        stated = problem()
        trace = dataclasses.replace(trace, problem=fingerprint(stated), method=fingerprint(method))
        return ap.solve(stated, method, schedule=ap.Replay(trace)).x

    return [replay(name) for name in TRACES]


def sparse_pca():
    return [ap.SparsePCA(k, alpha=0.5, random_state=0).fit(X).components_ for k in (3, 50)]


def nmf():
    forms = X, scipy.sparse.csr_array(X * (X > 3))
    return [ap.NMF(7, max_iter=30, random_state=0).fit(form).components_ for form in forms]


def robust_pca():
    return ap.RobustPCA(max_iter=30).fit(X + 9 * np.eye(*X.shape)).sparse_


def group_lasso():
    fits = (ap.GroupLasso(7, 0.01), y), (ap.GroupLassoClassifier(7, 0.01), y > y.mean())
    return [model.fit(X, target).coef_ for model, target in fits]


def bits(job):
    with warnings.catch_warnings(action="ignore"):  # these runs need not converge
        return digest(job())


@pytest.mark.parametrize("job", [released_runs, sparse_pca, nmf, robust_pca, group_lasso])
def test_both_compilers_give_the_same_bits(job):
    path = os.pathsep.join([str(TESTS), *sys.path])
    settings = os.environ | {"ASYNCPROX_COMPILER": "", "PYTHONPATH": path}
    ours = subprocess.check_output([sys.executable, __file__, job.__name__], env=settings)
    assert bits(job) == ours.decode().strip()


if __name__ == "__main__":
    assert compiles_separately()
    print(bits(globals()[sys.argv[1]]))
