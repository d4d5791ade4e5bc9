"""Unpenalised features, groups in a Series, and choosing α for either loss."""

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from composite_problems import regression
from sklearn import config_context
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline

import asyncprox as ap
from asyncprox.estimators import group_lasso_path

X, Y = regression(60, 8, correlation=0.3)
X = X * (np.abs(X) > 0.5) + 2000 * (np.arange(8) == 4)
TABLE = pd.DataFrame(X, columns=list("abcdefgh"))
NOISY = Y + Y.std() * np.random.default_rng(1).normal(size=60)
HIGH = np.median(NOISY) < NOISY
THIRDS = np.array(["low", "middle", "high"])[np.argsort(np.argsort(NOISY)) // 20]
COUNTS = np.random.default_rng(0).integers(0, 4, 60)
SUBJECTS = np.arange(60) % 7
FREE = [1, 4, 5]  # one of a group, and all of another
DISJOINT = [[0, 1, 2, 3], [4, 5], [6, 7]]
OVERLAPPING = [[0, 1, 2, 3], [4, 5], [1, 3, 6, 7]]
LOSSES = [(ap.GroupLasso, Y), (ap.GroupLassoClassifier, HIGH)]


def error_to_cvxpy(model, y, coefficients, intercept):
    w = cp.Variable(8, nonneg=model.positive)
    c = cp.Variable()
    mean = X.mean(axis=0)
    z = (X - mean) @ w + c
    losses = (z - y) ** 2 / 2 if y is Y else cp.logistic(cp.multiply(np.where(y, -1, 1), z))
    costly = cp.multiply(w, ~np.isin(np.arange(8), FREE))
    norms = sum(cp.norm(costly[group]) for group in model.groups)
    penalty = model.l1_ratio * cp.norm1(costly) + (1 - model.l1_ratio) * norms
    objective = cp.sum(losses) / 60 + model.alpha * penalty
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    w.value = np.ravel(coefficients)
    c.value = np.ravel(intercept)[0] + mean @ w.value
    return abs(objective.value / best - 1)


@pytest.mark.parametrize("groups", [DISJOINT, OVERLAPPING])
@pytest.mark.parametrize(
    ("l1_ratio", "positive"), [(0, False), (0.4, False), (0.4, True), (1, False)]
)
@pytest.mark.parametrize(("kind", "y"), LOSSES)
def test_unpenalised_features_match_cvxpy(kind, y, groups, l1_ratio, positive, monkeypatch):
    model = kind(groups, 0.03, unpenalized=FREE, l1_ratio=l1_ratio, positive=positive, tol=1e-8)
    model.fit(scipy.sparse.csr_array(X), y)
    assert error_to_cvxpy(model, y, model.coef_, model.intercept_) < 1e-6
    monkeypatch.setattr(group_lasso_path, "PANEL_ENTRIES", 0)  # so that sparse data stay sparse
    for data in X, scipy.sparse.csr_array(X):
        path = model.path(data, y, [0.1, 0.05, 0.03])
        assert error_to_cvxpy(model, y, path.coefs[-1], path.intercepts[-1]) < 1e-6
    largest = model.max_alpha(X, y)
    for factor in 0.99, 1.001:
        model.set_params(alpha=factor * largest).fit(X, y)
        assert np.delete(model.coef_, FREE).any() == (factor < 1)


@pytest.mark.parametrize("groups", [DISJOINT, OVERLAPPING])
@pytest.mark.parametrize("solver", ["sapalm", "admm", "pdmm", "async_pdmm", "dask"])
def test_every_solver_spares_them(solver, groups):
    model = ap.GroupLasso(groups, 0.1, unpenalized=FREE, l1_ratio=0.4)
    if solver == "dask":
        with dask.config.set(scheduler="synchronous"):
            model.fit(da.from_array(X, (30, -1)), Y)
    else:
        model.set_params(solver=solver).fit(X, Y)
    assert error_to_cvxpy(model, Y, model.coef_, model.intercept_) < 1e-4


@pytest.mark.parametrize("given", ["b", 1, ["b"], np.array([1]), pd.Index(["b"]), {"b", 1}])
def test_an_unpenalised_feature_outlasts_its_dropped_group(given):
    model = ap.GroupLasso(4, weights=np.inf, unpenalized=given).fit(TABLE, Y)
    slope = np.polyfit(X[:, 1], Y, 1)[0]
    np.testing.assert_allclose(model.coef_, slope * (np.arange(8) == 1), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unpenalized": ["z"]}, "unpenalized names the column 'z'"),
        ({"unpenalized": [8]}, "index 8, out of range"),
        ({"unpenalized": [-1]}, "index -1, out of range"),
        ({"unpenalized": [True] * 8}, "indices or names"),
        ({"unpenalized": 0.5}, "indices or names"),
        ({"groups": pd.Series({"a": 1, "z": 1})}, "groups names the column 'z'"),
        ({"groups": pd.Series([1, 2], ["a", "a"])}, "repeats 'a'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ap.GroupLasso(**options).fit(TABLE, Y)


LABELS = pd.Series(list("ppppqqrr"), TABLE.columns)
SHUFFLED = [6, 0, 4, 1, 7, 2, 5, 3]


@pytest.mark.parametrize(
    ("groups", "data"),
    [
        (LABELS.iloc[SHUFFLED], TABLE),
        (LABELS.iloc[SHUFFLED].astype("category"), TABLE),
        (pd.Series({"r": ["g", "h"], "p": list("abcd"), "q": ["e", "f"]}), TABLE),
        (LABELS.reset_index(drop=True), TABLE),
        (LABELS.reset_index(drop=True).iloc[SHUFFLED], X),
        (LABELS.set_axis(SHUFFLED).sort_index(), TABLE.set_axis(SHUFFLED, axis=1)),
        (LABELS.iloc[SHUFFLED].to_frame(), TABLE),
    ],
)
def test_a_series_of_groups_is_read_by_its_index(groups, data):
    expected = ap.GroupLasso(DISJOINT, 0.05, [1, np.inf, 2]).fit(X, Y).coef_
    model = ap.GroupLasso(groups, 0.05, {"r": 2, "q": np.inf, "p": 1})
    np.testing.assert_allclose(model.fit(data, Y).coef_, expected, atol=1e-5)
    assert set(model.path(data, Y, [0.001]).names.values()) == {"p", "r"}


@pytest.mark.parametrize(("groups", "data"), [(LABELS, X), (LABELS.set_axis(SHUFFLED), TABLE)])
def test_an_index_that_cannot_be_matched_is_not_ignored_in_silence(groups, data):
    with pytest.warns(UserWarning, match="taken in order"):
        found = ap.GroupLasso(groups, 0.2).fit(data, Y).coef_
    np.testing.assert_allclose(found, ap.GroupLasso(DISJOINT, 0.2).fit(X, Y).coef_, atol=1e-5)


def test_a_prox_reads_a_numbered_series_by_its_index():
    term = ap.prox.GroupL2(1.0, LABELS.reset_index(drop=True).iloc[SHUFFLED])
    np.testing.assert_allclose(term.prox(Y[:8]), ap.prox.GroupL2(1.0, DISJOINT).prox(Y[:8]))


def test_columns_that_a_series_leaves_out_are_in_no_group():
    expected = ap.GroupLasso(DISJOINT[:2], 0.2).fit(X, Y).coef_
    found = ap.GroupLasso(LABELS.iloc[5::-1], 0.2).fit(TABLE, Y).coef_
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("routing", [False, True])
def test_folds_keep_a_subject_together(routing):
    folds = list(GroupKFold(3).split(X, groups=SUBJECTS))
    peer = LassoCV(alphas=10, cv=folds, tol=1e-10).fit(X, Y)
    model = ap.GroupLassoCV(alphas=10, cv=GroupKFold(3), tol=1e-9)
    with config_context(enable_metadata_routing=routing):
        key = "groups" if routing else "grouplassocv__groups"
        make_pipeline(model).fit(X, Y, **{key: SUBJECTS})
    np.testing.assert_allclose(model.mse_path_, peer.mse_path_, rtol=1e-5)
    with pytest.raises(ValueError, match="Pass the samples' groups to fit"):
        model.fit(X, Y)


def test_groups_are_routed_only_to_a_splitter_that_wants_them():
    with config_context(enable_metadata_routing=True):
        for inner in 2, GroupKFold(2):
            model = ap.GroupLassoCV(alphas=3, cv=inner)
            outer = {"cv": GroupKFold(2), "params": {"groups": SUBJECTS}, "error_score": "raise"}
            assert cross_validate(model, X, Y, **outer)["test_score"].min() > 0


def test_the_one_standard_error_rule():
    model = ap.GroupLassoCV(2, alphas=30, unpenalized=[0]).fit(X, NOISY)
    means = model.mse_path_.mean(axis=1)
    limit = means.min() + scipy.stats.sem(model.mse_path_[means.argmin()])
    assert model.alpha_1se_ == model.alphas_[np.argmax(means <= limit)] > model.alpha_
    model.set_params(cv=[(np.arange(40), np.arange(40, 60))]).fit(X, NOISY)
    assert model.alpha_1se_ == model.alpha_


@pytest.mark.parametrize("y", [HIGH, THIRDS])
def test_the_classifier_is_chosen_by_the_held_out_log_loss(y):
    options = {"unpenalized": [0], "tol": 1e-9}
    chosen = ap.GroupLassoClassifierCV(2, alphas=4, eps=0.05, cv=3, **options).fit(X, y, COUNTS)
    single = ap.GroupLassoClassifier(2, **options)
    path = single.path(X, y, 4, eps=0.05, sample_weight=COUNTS)
    np.testing.assert_allclose(chosen.alphas_, path.alphas)
    for fold, (train, test) in enumerate(StratifiedKFold(3).split(X, y)):
        single.set_params(alpha=path.alphas[2]).fit(X[train], y[train], COUNTS[train])
        expected = log_loss(y[test], single.predict_proba(X[test]), sample_weight=COUNTS[test])
        assert chosen.log_loss_path_[2, fold] == pytest.approx(expected, rel=1e-5)
    best = chosen.log_loss_path_.mean(axis=1).argmin()
    assert chosen.alpha_ == chosen.alphas_[best] and path.norms.shape == (4, 4)
    np.testing.assert_allclose(chosen.coef_, path.coefs[best], atol=1e-5)


def test_a_class_that_a_fold_never_saw_is_left_out_of_its_loss():
    rare = np.where(np.arange(60) == 59, 2, HIGH)
    folds = [(np.arange(40), np.arange(40, 60))]
    found = ap.GroupLassoClassifierCV(2, alphas=[0.05], cv=folds).fit(X, rare)
    two = ap.GroupLassoClassifier(2, 0.05).fit(X[:40], HIGH[:40])
    expected = log_loss(HIGH[40:59], two.predict_proba(X[40:59]))
    assert found.log_loss_path_[0, 0] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match="trains on one class"):
        found.set_params(cv=[(np.flatnonzero(rare == 1), np.arange(60))]).fit(X, rare)
