import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from workloads import gain, planted

import asyncprox as ap

vanishing = pytest.mark.filterwarnings("ignore:.*components (are zero|have fewer)")
DIGITS = load_digits()


def blocks(n=200, p=60, seed=0):
    """Three components on disjoint sets of ten features, in noise."""
    rng = np.random.default_rng(seed)
    loadings = np.kron(np.eye(3, p // 10), np.ones(10)) * rng.uniform(1, 2, p)
    return rng.standard_normal((n, 3)) * [3, 2, 1.5] @ loadings + rng.standard_normal(
        (n, p)
    ), loadings


def fit(X, *arguments, **options):
    return ap.SparsePCA(*arguments, **{"random_state": 0} | options).fit(X)


@vanishing
@parametrize_with_checks([ap.SparsePCA(), ap.SparsePCA(2, n_nonzero=1, allow_nan=True)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("solver", ["palm", "sapalm"])
@pytest.mark.parametrize(
    ("X", "k", "alpha"), [(DIGITS.data, 8, 100.0), (planted(90, 300, 4), 4, 2.0)]
)
def test_at_least_the_quality_of_scikit_learn(solver, X, k, alpha):
    theirs = decomposition.SparsePCA(k, alpha=alpha, method="cd", random_state=0).fit(X)
    ours = fit(X, k, alpha, solver=solver, n_jobs=2)
    assert gain(X, ours.components_, alpha) >= 0.9998 * gain(X, theirs.components_, alpha)
    total = 0.5 * np.sum((X - X.mean(axis=0)) ** 2)
    assert ours.error_[-1] == pytest.approx(total - gain(X, ours.components_, alpha), rel=1e-6)
    theirs.components_ = ours.components_
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-9)
    np.testing.assert_allclose(
        ours.inverse_transform(np.eye(k)), theirs.inverse_transform(np.eye(k))
    )


def test_leukemia_reaches_the_reference_objective(real_data):
    X = np.load(real_data / "leukemia.npz")["X"]
    assert ap.SparsePCA(10, alpha=2).fit(X).error_[-1] <= 222529.34 * (1 + 1e-6)


@pytest.mark.parametrize("X", [DIGITS.data, planted(300, 400, 3), planted(20, 400, 3)])
def test_no_penalty_gives_pca(X):
    ours, theirs = ap.SparsePCA(6, alpha=0).fit(X), decomposition.PCA(6, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-6)
    np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=1e-9)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)


def test_correlated_components_do_not_count_variance_twice():
    X = DIGITS.data - DIGITS.data.mean(axis=0)
    model = fit(X, 12, 30)
    scores, total = X @ model.components_.T, np.sum(X**2)
    adjusted = np.diagonal(np.linalg.qr(scores, mode="r")) ** 2
    projected = np.sum((X @ np.linalg.qr(model.components_.T)[0]) ** 2, axis=0)
    np.testing.assert_allclose(model.explained_variance_ratio_, adjusted / total)
    np.testing.assert_allclose(model.projected_variance_, projected / (len(X) - 1))
    assert np.all(np.diff(model.explained_variance_) <= 0)
    assert adjusted.sum() < 0.9 * np.sum(scores**2)


def test_the_largest_useful_alpha():
    X = blocks()[0]
    largest = ap.SparsePCA().max_alpha(X)
    assert fit(X, 1, 0.99 * largest).components_.any()
    with pytest.warns(UserWarning, match=f"3 of 3 components are zero.*{largest:.6g}"):
        model = fit(X, 3, 1.001 * largest)
    assert not model.transform(X).any()
    assert not model.explained_variance_ratio_.any()


@vanishing
@pytest.mark.parametrize("alpha", [0.0, 0.1])
@pytest.mark.parametrize(
    "X",
    [
        np.c_[blocks()[0][:, :4], np.full(200, 0.1), blocks()[0][:, :4]],
        np.outer(np.arange(30.0), np.arange(9.0)),
        blocks()[0][:2],
        np.full((20, 7), 0.3),
        1e-9 * blocks()[0],
    ],
)
def test_degenerate_data_gives_finite_output(X, alpha):
    model = ap.SparsePCA(6, alpha).fit(X)
    assert np.isfinite(model.transform(X)).all()
    assert 0 <= model.explained_variance_ratio_.sum() <= 1 + 1e-9
    assert 0 <= model.projected_variance_ratio_.sum() <= 1 + 1e-9


def test_fit_transform_when_stopped_early():
    model = ap.SparsePCA(10, 20, max_iter=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="max_epochs"):
        assert np.array_equal(
            model.fit_transform(DIGITS.data), model.fit(DIGITS.data).transform(DIGITS.data)
        )


def test_small_data_get_one_worker():
    assert ap.SparsePCA(5).fit(blocks(200, 50)[0]).result_.workers == 1


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def repeated_and_unsorted(X):
    halves = scipy.sparse.csr_array(X[:, ::-1] / 2)
    columns = np.repeat(X.shape[1] - 1 - halves.indices, 2)
    return scipy.sparse.csr_matrix((np.repeat(halves.data, 2), columns, 2 * halves.indptr), X.shape)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    "form",
    [
        lambda X: X.astype(np.uint8),
        lambda X: X.astype(">f8"),
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        np.asfortranarray,
        read_only,
        np.ndarray.tolist,
        pd.DataFrame,
        repeated_and_unsorted,
        *(
            getattr(scipy.sparse, f"{name}_array")
            for name in ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
        ),
        scipy.sparse.coo_matrix,
    ],
)
def test_every_form_of_input_gives_the_clean_result(form):
    X = DIGITS.data[:120, 8:40].copy()
    given, clean = form(X), fit(X, 3, 10, tol=1e-9)
    before = pickle.dumps(given)
    model = fit(given, 3, 10, tol=1e-9)
    np.testing.assert_allclose(model.components_, clean.components_, atol=1e-6)
    np.testing.assert_allclose(model.transform(given), clean.transform(X), atol=1e-4)
    assert pickle.dumps(given) == before


def test_booleans():
    X = DIGITS.data[:200] > 8
    assert np.array_equal(fit(X, 3).components_, fit(X * 1.0, 3).components_)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-15, 0), (1e15, 0), (1, 1e4)])
def test_float32_stays_float32_in_any_units(scale, shift):
    X = blocks()[0]
    model = fit((X * scale + shift).astype(np.float32), 3, 3 * scale)
    assert model.components_.dtype == model.transform(X.astype(np.float32)).dtype == np.float32
    np.testing.assert_allclose(model.components_, fit(X, 3, 3).components_, atol=1e-3)


def test_a_huge_mean_costs_no_accuracy():
    X = blocks(40)[0]
    np.testing.assert_allclose(fit(X + 1e9, 3, 3).components_, fit(X, 3, 3).components_, atol=1e-5)


def peak_bytes(call):
    call()  # compiling allocates too
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "F"), ("u1", "C")])
def test_a_memory_map_is_read_in_place(tmp_path, dtype, order):
    values = np.clip(planted(6000, 2000, 2) * 8 + 128, 0, 255).round()
    np.save(tmp_path / "X.npy", values.astype(dtype, order=order))
    X, model = np.load(tmp_path / "X.npy", mmap_mode="r"), ap.SparsePCA(2, 30, n_jobs=2)
    assert peak_bytes(lambda: model.fit_transform(X)) < max(X.nbytes, 4 * X.size) / 4
    np.testing.assert_allclose(model.components_, fit(values, 2, 30).components_, atol=1e-3)


def test_sparse_data_are_never_made_dense():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((20000, 4000), density=0.02, format="csr", rng=rng)
    X.data[X.indices < 30] *= 20
    assert (
        peak_bytes(lambda: ap.SparsePCA(2, 5, n_jobs=2, tol=1e-2).fit_transform(X))
        < X.data.nbytes * 1.5
    )


@pytest.mark.parametrize("counts", [5, [12, 3, 7]])
def test_an_exact_number_of_non_zeros_even_with_ties(counts):
    X = np.repeat(blocks()[0], 2, axis=1)
    model = fit(X, 3, n_nonzero=counts)
    assert (model.components_ != 0).sum(axis=1).tolist() == np.resize(counts, 3).tolist()


@pytest.mark.parametrize("options", [{"alpha": 3}, {"n_nonzero": 10}])
def test_non_negative_loadings(options):
    X, loadings = blocks()
    components = fit(X, 3, positive=True, **options).components_
    assert components.min() == 0
    assert np.array_equal(components > 0.05, loadings > 0)


def test_pitprops_beats_the_published_loadings(real_data):
    root = np.linalg.cholesky(np.load(real_data / "pitprops.npz")["corr"]).T
    model = ap.SparsePCA(6, n_nonzero=[7, 4, 4, 1, 1, 1]).fit(np.r_[root, -root])
    assert model.projected_variance_ratio_.sum() > 0.8025


@pytest.mark.parametrize("form", [np.asarray, np.ma.masked_invalid, scipy.sparse.csr_array])
def test_the_support_survives_missing_entries(form):
    X, loadings = blocks()
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.2, np.nan, X)
    with pytest.raises(ValueError, match=r"X .*allow_nan=True"):
        fit(form(gappy), 3, 4)
    model = fit(form(gappy), 3, 4, allow_nan=True)
    assert np.array_equal(model.components_ != 0, loadings != 0)
    complete = fit(X, 3, 4).explained_variance_ratio_
    np.testing.assert_allclose(model.explained_variance_ratio_, complete, atol=0.03)
    for row, scores in zip(gappy[:5], model.transform(form(gappy)), strict=False):
        seen = model.components_[:, ~np.isnan(row)]
        pull = seen @ (row - model.mean_)[~np.isnan(row)]
        np.testing.assert_allclose(scores, np.linalg.solve(seen @ seen.T + 0.01 * np.eye(3), pull))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_held_out_entries_choose_a_middling_alpha(form):
    X, estimator = blocks(40, 400)[0], ap.SparsePCA(3, random_state=0)
    path = estimator.path(form(X), holdout=0.2)
    assert path.alphas[0] < path.best_alpha < path.alphas[-3]
    assert path.sparsity[0] < 0.2 < 0.9 < path.sparsity[-1]
    assert not hasattr(estimator, "n_features_in_")


def test_a_path_holds_the_separate_fits_in_the_order_given():
    X = blocks()[0]
    path = ap.SparsePCA(3).path(X, [8.0, 2.0])
    for index, model in enumerate([fit(X, 3, 8), fit(X, 3, 2)]):
        np.testing.assert_allclose(path.components[index], model.components_, atol=2e-3)
        total = model.explained_variance_ratio_.sum()
        assert path.explained_variance_ratio[index] == pytest.approx(total, rel=1e-3)
    with pytest.raises(ValueError, match="holdout"):
        _ = path.best_alpha


def test_warm_starts_and_given_starts():
    model = fit(DIGITS.data, 10, 20, warm_start=True)
    U, V = model.result_.x
    assert fit(DIGITS.data, 10, 20, U_init=U, V_init=V).n_iter_ <= 3 < model.n_iter_
    assert model.fit(DIGITS.data).n_iter_ <= 3
    assert model.fit(DIGITS.data[:300]).result_.x[0].shape == (300, 10)


def test_names_tables_and_plots():
    pytest.importorskip("matplotlib").use("Agg")
    table = pd.DataFrame(blocks()[0]).add_prefix("gene")
    model = ap.SparsePCA(3, 4).set_output(transform="pandas")
    assert model.fit_transform(table).columns.tolist() == [f"sparsepca{k}" for k in range(3)]
    assert set(model.top_features(50)[1]) == {f"gene{j}" for j in range(10, 20)}
    assert len(model.plot_loadings().get_xticklabels()) == 30
    assert model.plot_loadings(image_shape=(6, 10)).images[0].get_array().shape == (6, 32)
    assert len(model.path(table, 3, holdout=0.1).plot().lines) == 5


def test_in_a_grid_search():
    pipeline = make_pipeline(ap.SparsePCA(12), LogisticRegression(max_iter=2000, C=0.01))
    search = GridSearchCV(pipeline, {"sparsepca__alpha": [1, 10]}, cv=2)
    assert search.fit(DIGITS.data[:600], DIGITS.target[:600]).best_score_ > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be at least 0"),
        ({"n_components": 0}, "n_components must be at least 1"),
        ({"n_nonzero": 61}, "n_nonzero must be at most"),
        ({"n_nonzero": [1, 2]}, "n_nonzero must be one integer, or one for each"),
        ({"solver": "lars"}, "solver must be one of"),
        ({"n_jobs": 0}, "n_jobs must be at least 1"),
        ({"U_init": np.ones((2, 3)), "V_init": np.ones((3, 60))}, "U_init must have shape"),
    ],
)
def test_a_bad_argument_leaves_the_fit_as_it_was(options, message):
    model = fit(blocks(p=70)[0], 3, 4)
    components = model.components_
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(blocks()[0])
    assert model.components_ is components
    assert model.n_features_in_ == 70
