import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.utils.estimator_checks import parametrize_with_checks

import asyncprox as ap


def planted(rows, columns, rank, outliers=0.05, size=10.0, seed=0):
    rng = np.random.default_rng(seed)
    low = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    return low, size * rng.uniform(-1, 1, low.shape) * (rng.random(low.shape) < outliers)


def noisy(rows=14, columns=9):
    return sum(planted(rows, columns, 2, 0.1)) + 0.1 * np.random.default_rng(1).normal(
        size=(rows, columns)
    )


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@parametrize_with_checks([ap.RobustPCA()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("solver", ["auto", "pdmm", "async_pdmm"])
@pytest.mark.parametrize(("alpha", "noise"), [(None, 0.0), (None, 0.5), (0.5, 0.0)])
def test_matches_cvxpy(solver, alpha, noise):
    X = noisy().T
    model = ap.RobustPCA(alpha, noise, solver=solver).fit(X)
    L, S = cp.Variable(X.shape), cp.Variable(X.shape)
    cost = cp.normNuc(L) + (alpha or 14**-0.5) * cp.sum(cp.abs(S))
    cost += cp.sum_squares(X - L - S) / (2 * noise) if noise else 0
    best = cp.Problem(cp.Minimize(cost), [] if noise else [L + S == X]).solve(cp.CLARABEL)
    assert model.result_.objective == pytest.approx(best, rel=1e-6)
    assert error(model.low_rank_, L.value) < 1e-3
    L.value, S.value = model.low_rank_, model.sparse_
    assert cost.value == pytest.approx(best, rel=1e-6)


@given(
    st.tuples(st.integers(1, 12), st.integers(1, 12)),
    st.sampled_from([None, 1e-3, 0.4, 1e3]),
    st.sampled_from([0.0, 1e-3, 1.0, 1e4]),
)
def test_the_multipliers_prove_optimality(shape, alpha, noise):
    X = noisy(*shape)
    model = ap.RobustPCA(alpha, noise).fit(X)
    y = -model.result_.y
    y /= max(1, np.linalg.norm(y, 2), np.abs(y).max() / model.alpha_)
    bound = np.vdot(y, X - noise * y / 2)
    assert bound == pytest.approx(model.result_.objective, rel=1e-5, abs=1e-6 * model.alpha_)


@pytest.mark.parametrize(
    ("shape", "rank", "size"), [((300, 300), 12, 10), ((60, 3000), 2, 1e8), ((400, 200), 4, 0.1)]
)
def test_recovers_a_planted_split(shape, rank, size):
    low, sparse = planted(*shape, rank, size=size)
    model = ap.RobustPCA().fit(low + sparse)
    assert error(model.low_rank_, low) < 1e-6
    assert not model.sparse_[sparse == 0].round(4).any()
    np.testing.assert_allclose(model.singular_values_, np.linalg.svdvals(low)[:rank], rtol=1e-6)
    assert error(low @ model.components_.T @ model.components_, low) < 1e-6


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_transform_ignores_the_outliers_of_old_and_new_rows(noise):
    low, sparse = planted(250, 120, 3)
    model = ap.RobustPCA(noise=noise).fit((X := low + sparse)[:200])
    cleaned = model.inverse_transform(model.transform(X))
    assert error(cleaned[:200], model.low_rank_) < 1e-5
    assert error(cleaned[200:], low[200:]) < (0.02 if noise else 1e-5)


def test_the_same_bits_for_any_workers_and_for_the_transpose():
    X = sum(planted(3000, 90, 3))
    expected = ap.RobustPCA(n_jobs=1).fit(X)
    np.testing.assert_array_equal(ap.RobustPCA(n_jobs=3).fit(X).sparse_, expected.sparse_)
    np.testing.assert_array_equal(ap.RobustPCA().fit(X.T).low_rank_.T, expected.low_rank_)


@pytest.mark.parametrize("unit", [1e-90, 1e-6, 1e90])
def test_other_units_give_the_same_split(unit):
    X = noisy(40, 30)
    plain, scaled = ap.RobustPCA(noise=0.2).fit(X), ap.RobustPCA(noise=0.2 * unit).fit(X * unit)
    assert error(scaled.low_rank_ / unit, plain.low_rank_) < 1e-9
    assert scaled.n_iter_ == plain.n_iter_


def test_memory_is_linear_in_a_tall_matrix():
    low, sparse = planted(50_000, 20, 1, outliers=0.01)
    X = low + sparse
    ap.RobustPCA().fit(X[:50])
    tracemalloc.start()
    model = ap.RobustPCA().fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * X.nbytes
    assert error(model.low_rank_, low) < 1e-2


def test_video_in_any_units_has_a_still_background(real_data):
    frames = np.load(real_data / "video_shop.npz")["frames"][::3, ::6, ::6]
    X = frames.reshape(len(frames), -1)
    model = ap.RobustPCA().fit(X)
    assert error(255 * ap.RobustPCA().fit(X / 255).low_rank_, model.low_rank_) < 1e-6
    assert error(model.low_rank_ + model.sparse_, X) < 1e-7
    assert np.diff(model.low_rank_, axis=0).std() < 0.2 * np.diff(X / 1.0, axis=0).std()
    gram = model.components_ @ model.components_.T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-6)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "form",
    [
        *(np.asfortranarray, read_only, np.ndarray.tolist, pd.DataFrame, np.uint8, np.float32),
        *(scipy.sparse.coo_array, scipy.sparse.csc_matrix, scipy.sparse.dok_array),
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    ],
)
def test_every_form_of_input_gives_the_same_split(form):
    X = np.abs(noisy()).round()
    given_ = form(X)
    model, dtype = ap.RobustPCA().fit(given_), np.float32 if form is np.float32 else np.float64
    np.testing.assert_array_equal(model.low_rank_, ap.RobustPCA().fit(X).low_rank_.astype(dtype))
    assert {model.sparse_.dtype, model.components_.dtype, model.transform(given_).dtype} == {
        np.dtype(dtype)
    }
    np.testing.assert_array_equal(given_.toarray() if scipy.sparse.issparse(given_) else given_, X)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([[1, np.nan]], {}, "X contains NaN"),
        ([[1, np.inf]], {}, "X contains infinity"),
        (np.ma.masked_equal([[1, 2]], 2), {}, "X has masked"),
        ([[1e200, 1]], {}, "X needs other units"),
        ([[1, 2]], {"alpha": 0}, "alpha must be above 0"),
        ([[1, 2]], {"noise": -1}, "noise must be at least 0"),
        ([[1, 2]], {"solver": "svd"}, "solver must be one of"),
        ([[1, 2]], {"max_iter": -1}, "max_iter must be at least"),
    ],
)
def test_bad_input_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        ap.RobustPCA(**options).fit(X)


def test_a_request_too_large_is_refused():
    with pytest.raises(MemoryError, match="GiB"):
        ap.RobustPCA().fit(scipy.sparse.eye_array(10**6, format="csr"))


def test_zeros_have_no_components():
    model = ap.RobustPCA().fit(X := np.zeros((5, 8)))
    assert model.components_.shape == (0, 8)
    np.testing.assert_array_equal(model.inverse_transform(model.transform(X)), X)


def test_running_out_of_epochs_warns_and_still_pickles():
    with pytest.warns(ap.ConvergenceWarning):
        model = ap.RobustPCA(max_iter=3).fit(noisy())
    assert b"asyncprox.engine" not in (saved := pickle.dumps(model))
    assert pickle.loads(saved).result_.status == "max_epochs"
