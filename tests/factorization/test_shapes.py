"""Properties over shapes, types and layouts. test_targets.py reruns them with bounds checks."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncprox as ap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIZES = st.sampled_from([1, 2, 3, 7, 8, 9, 17, 33, 50])
LAYOUTS = [np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]


@settings(max_examples=80)
@given(
    n=SIZES,
    p=SIZES,
    rank=st.sampled_from([1, 2, 5, 13]),
    dtype=st.sampled_from([np.float64, np.float32]),
    layout=st.sampled_from(LAYOUTS),
    method=st.sampled_from([ap.PALM(), ap.SAPALM()]),
    gaps=st.booleans(),
    is_pca=st.booleans(),
)
def test_the_reported_objective_is_the_true_one(n, p, rank, dtype, layout, method, gaps, is_pca):
    rng = np.random.default_rng(n * p)
    A = (rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)).astype(dtype)
    if gaps:
        A[1:][rng.random((n - 1, p)) < 0.2] = np.nan
    left, right = ap.prox.L2Ball(axis=0) if is_pca else ap.prox.SquaredL2(0.3), ap.prox.L1(0.2)
    problem = ap.Factorization(layout(A), rank, left, right, center=is_pca, allow_nan=gaps)
    result = ap.solve(problem, method, workers=2, max_epochs=12, seed=0)

    assert [(x.shape, x.dtype) for x in result.x] == [((n, rank), dtype), ((rank, p), dtype)]
    X, Y = (x.astype(float) for x in result.x)
    centred = A - (np.nanmean(A, axis=0, dtype=float) if is_pca else 0.0)
    objective = 0.5 * np.nansum((centred - X @ Y) ** 2) + left.value(X) + right.value(Y)
    tolerance = 1e-9 if dtype is np.float64 else 1e-4
    assert result.objective == pytest.approx(objective, rel=tolerance, abs=tolerance)
