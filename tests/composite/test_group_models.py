"""GroupLasso's weights, ℓ₁ share, signs and path, and the estimators that are built on it."""

import pickle

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from composite_problems import regression
from sklearn.datasets import load_wine
from sklearn.linear_model import LassoCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import asyncprox as ap
from asyncprox.distributed import group_lasso

X, Y = regression(50, 12, correlation=0.3)
X, Y = X * (np.abs(X) > 0.8) + 2000 * (np.arange(12) == 4), Y + 3
COUNTS = np.random.default_rng(0).integers(0, 4, 50)
GROUPS = {
    "disjoint": [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10]],
    "overlapping": [[0, 1, 2, 3], [3, 4, 5, 6], [6, 7, 8, 9], [9, 10]],
}
WEIGHTS = np.array([1, 0.5, 2, 1])
LAYOUTS = [np.array, scipy.sparse.csr_array]
TABLE = pd.DataFrame(X[:, :4], columns=["age", "age2", "$size$", "rooms"])


def gap_to_cvxpy(fit, loss, coefficients, intercept):
    w, c = cp.Variable(12, nonneg=fit.positive), cp.Variable()
    norms = sum(weight * cp.norm(w[g]) for weight, g in zip(WEIGHTS, fit.groups, strict=True))
    penalty = fit.l1_ratio * cp.norm1(w) + (1 - fit.l1_ratio) * norms
    mean = X.mean(axis=0)
    objective = loss((X - mean) @ w + c) @ COUNTS / COUNTS.sum() + fit.alpha * penalty
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    w.value, c.value = coefficients, intercept + mean @ coefficients
    return abs(objective.value / best - 1)


@pytest.mark.filterwarnings("ignore:Every coefficient")
@parametrize_with_checks(
    [ap.GroupLassoCV(), ap.GroupLassoClassifier(), ap.GroupLassoClassifierCV()]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.parametrize(("l1_ratio", "positive"), [(0, False), (0.4, False), (0, True), (1, True)])
def test_both_losses_match_cvxpy(name, layout, l1_ratio, positive):
    options = {"weights": WEIGHTS, "l1_ratio": l1_ratio, "positive": positive, "tol": 1e-8}
    fit = ap.GroupLasso(GROUPS[name], 0.05, **options).fit(layout(X), Y, COUNTS)
    assert gap_to_cvxpy(fit, lambda z: (z - Y) ** 2 / 2, fit.coef_, fit.intercept_) < 1e-6
    fit = ap.GroupLassoClassifier(GROUPS[name], 0.02, **options).fit(layout(X), Y > 3, COUNTS)

    def logistic(z):
        return cp.logistic(cp.multiply(np.where(Y > 3, -1, 1), z))

    assert gap_to_cvxpy(fit, logistic, fit.coef_[0], fit.intercept_[0]) < 1e-6


@pytest.mark.parametrize("solver", ["sapalm", "admm", "pdmm", "async_pdmm"])
def test_every_solver_takes_every_option(solver):
    options = {"weights": [1, 0.5, np.inf, 1], "l1_ratio": 0.3, "positive": True, "tol": 1e-8}
    fits = [
        ap.GroupLasso(GROUPS["overlapping"], 0.02, solver=each, **options).fit(X, Y, COUNTS)
        for each in (solver, "palm")
    ]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-4)
    assert fits[0].coef_.min() == 0 and not fits[0].coef_[6:10].any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("kind", "y"), [(ap.GroupLasso, Y), (ap.GroupLassoClassifier, Y > 3)])
def test_integer_weights_are_repeated_rows(kind, y, layout):
    rows = np.repeat(np.arange(50), COUNTS)
    weighted = kind(3, 0.03, tol=1e-10).fit(layout(X), y, COUNTS)
    np.testing.assert_allclose(
        weighted.coef_, kind(3, 0.03, tol=1e-10).fit(X[rows], y[rows]).coef_, atol=1e-7
    )


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.5, "positive": True}])
@pytest.mark.parametrize("groups", [3, *GROUPS.values()])
@pytest.mark.parametrize(("kind", "y"), [(ap.GroupLasso, Y), (ap.GroupLassoClassifier, Y > 3)])
@pytest.mark.filterwarnings("ignore:Every coefficient")
def test_the_largest_alpha_is_where_the_last_group_vanishes(kind, y, groups, options):
    model, sparse = kind(groups, **options), scipy.sparse.csc_array(X)
    largest = model.max_alpha(sparse, y, COUNTS)
    assert not hasattr(model, "n_features_in_")
    penalised = slice(11 if groups != 3 and not options else 12)
    for factor in 0.999, 1.0001:
        model.set_params(alpha=factor * largest).fit(X, y, COUNTS)
        assert model.coef_[..., penalised].any() == (factor < 1)


def test_a_fit_of_zeros_names_the_largest_useful_alpha():
    for model, y in (ap.GroupLasso(3, 50), Y), (ap.GroupLassoClassifier(3, 50), Y > 3):
        with pytest.warns(UserWarning, match=f"below {model.max_alpha(X, y):.6g}"):
            model.fit(X, y)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("groups", [1, 4, [range(200), range(190, 400)]])
def test_a_path_is_its_separate_fits(groups, layout):
    wide, y = regression(30, 400, correlation=0.3)
    wide *= np.abs(wide) > 0.8
    model = ap.GroupLasso(groups, tol=1e-9)
    path = model.path(layout(wide), y, 8, eps=0.02)
    assert path.alphas[0] == pytest.approx(model.max_alpha(wide, y)) and not path.coefs[0].any()
    for at in 1, 4, 7:
        model.set_params(alpha=path.alphas[at]).fit(wide, y)
        np.testing.assert_allclose(path.coefs[at], model.coef_, atol=1e-5)
        assert path.intercepts[at] == pytest.approx(model.intercept_, abs=1e-5)


def test_a_path_plots_its_groups_by_name(tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    groups = {"$_age_$": ["age", "age2"], "size": ["$size$", "rooms"]}
    path = pickle.loads(pickle.dumps(ap.GroupLasso(groups).path(TABLE, Y, [0.01, 10, 0.1])))
    ax = path.plot()
    ax.figure.savefig(tmp_path / "path.png")
    assert path.alphas.tolist() == [10, 0.1, 0.01] and path.names == dict(enumerate(groups))
    assert len(ax.get_legend().get_texts()) == 2
    assert sorted(line.get_ydata()[-1] for line in ax.lines) == sorted(path.norms[-1])


@pytest.mark.parametrize(
    ("groups", "weights"),
    [
        ({"size": ["$size$", "rooms"], "age": ["age", 1]}, {"age": np.inf, "size": 1}),
        ({"age": "a", "age2": "a", "$size$": "s", "rooms": "s"}, pd.Series({"s": 1, "a": np.inf})),
        ([["$size$", "rooms"], ["age", "age2"]], [1, np.inf]),
        (["z", "z", "b", "b"], pd.Series({"z": np.inf, "b": 1})),
        (np.array([[7], [7], [3], [3]]), [1, np.inf]),
    ],
)
def test_groups_and_weights_by_name_or_label(groups, weights):
    expected = ap.GroupLasso(2, 0.05).fit(X[:, 2:4], Y).coef_
    found = ap.GroupLasso(groups, 0.05, weights).fit(TABLE, Y).coef_
    np.testing.assert_allclose(found, [0, 0, *expected], atol=1e-5)


@pytest.mark.parametrize("weights", [None, COUNTS])
def test_groups_of_one_choose_as_lasso_cv(weights):
    peer = LassoCV(alphas=20, tol=1e-10, max_iter=10_000).fit(X, Y, sample_weight=weights)
    fit = ap.GroupLassoCV(1, alphas=20, tol=1e-9, n_jobs=2).fit(X, Y, weights)
    assert fit.alpha_ == pytest.approx(peer.alpha_)
    np.testing.assert_allclose(fit.mse_path_, peer.mse_path_, rtol=1e-5)
    np.testing.assert_allclose(fit.predict(X), peer.predict(X), atol=1e-5)


def test_each_class_is_fitted_against_the_rest():
    data, target = load_wine(return_X_y=True)
    labels = np.array(["barolo", "grignolino", "barbera"])[target]
    fit = ap.GroupLassoClassifier(3, 0.01, class_weight="balanced").fit(data, labels)
    for row, label in enumerate(fit.classes_):
        alone = ap.GroupLassoClassifier(3, 0.01)
        alone.fit(data, labels == label, 1 / np.bincount(target)[target])
        np.testing.assert_allclose(fit.coef_[row], alone.coef_[0], atol=1e-3)
    np.testing.assert_allclose(fit.predict_proba(1e6 * data).sum(axis=1), 1)
    assert fit.score(data, labels) > 0.95
    with dask.config.set(scheduler="synchronous"):
        chunked = da.from_array(data, (100, -1))
        np.testing.assert_allclose(fit.predict_proba(chunked), fit.predict_proba(data))
        assert np.array_equal(fit.predict(chunked), fit.predict(data))


def test_separable_classes_without_a_penalty_are_reported():
    with pytest.warns(ap.ConvergenceWarning, match="separate the classes"):
        fit = ap.GroupLassoClassifier(1, 0.0).fit(X, X[:, 0] > 0.1)
    assert fit.result_.status == "unbounded"


@pytest.mark.parametrize("gathered", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {"groups": 3, "l1_ratio": 0.4, "positive": True},
        {"groups": GROUPS["overlapping"]},
        {"alpha": 0},
    ],
)
def test_dask_keeps_the_promise(options, gathered, monkeypatch):
    monkeypatch.setattr(group_lasso, "_MOST_GATHERED", 100 * gathered)
    data, model = (
        X * np.where(np.arange(12) == 1, 1e6 if gathered else 3, 1),
        ap.GroupLasso(alpha=0.05),
    )
    best = model.set_params(**options).fit(data, Y).result_.objective
    with dask.config.set(scheduler="synchronous"):
        model.fit(da.from_array(data, (25, -1)), Y)
    assert model.result_.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ap.GroupLasso(l1_ratio=1.5).fit(X, Y), "l1_ratio must be between"),
        (lambda: ap.GroupLasso(positive="yes").fit(X, Y), "positive must be"),
        (lambda: ap.GroupLasso().fit(X, Y, -COUNTS), "sample_weight must be at least 0"),
        (lambda: ap.GroupLasso().fit(X, Y, COUNTS[1:]), "sample_weight has 49 entries"),
        (lambda: ap.GroupLasso().fit(X, Y, 0 * COUNTS), "sample_weight is zero"),
        (lambda: ap.GroupLasso({"a": ["height"]}).fit(TABLE, Y), "'height', but X has no such"),
        (lambda: ap.GroupLasso({"a": ["age"]}).fit(X, Y), "X has no column names"),
        (lambda: ap.GroupLasso({"a": [0]}, 1, {"b": 1}).fit(X, Y), "no entry for the group 'a'"),
        (lambda: ap.GroupLasso().path(X, Y, [1, -1]), "alphas must be at least 0"),
        (lambda: ap.GroupLassoCV(eps=0).fit(X, Y), "eps must be above 0"),
        (lambda: ap.GroupLassoCV(alphas=2).fit(X, Y, np.arange(50) > 9), "one side of a fold"),
        (lambda: ap.GroupLassoClassifier().fit(X, Y > 99), "only one class"),
        (lambda: ap.GroupLassoClassifier(solver="admm").fit(X, Y > 3), "solver must be one of"),
        (lambda: ap.GroupLasso().fit(da.from_array(X), Y, COUNTS), "sample_weight needs X in"),
        (lambda: ap.GroupLasso().path(da.from_array(X), Y), "needs X in memory"),
        (lambda: ap.GroupLassoCV().fit(da.from_array(X), Y), "needs X in memory"),
        (lambda: ap.GroupLassoClassifier().fit(da.from_array(X), Y > 3), "needs X in memory"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("fold", [(np.arange(50), np.arange(0)), ([], np.arange(50))])
def test_a_fold_with_an_empty_side_is_refused(fold):
    with pytest.raises(ValueError, match="no samples on one side"):
        ap.GroupLassoCV(3, cv=[fold]).fit(X, Y)


def test_an_infinite_class_weight_is_refused():
    with pytest.raises(ValueError, match="class_weight"):
        ap.GroupLassoClassifier(3, class_weight={0: np.inf}).fit(X, np.arange(50) % 3)


@pytest.mark.parametrize("kind", [ap.GroupLasso, ap.GroupLassoClassifier])
def test_only_the_ratios_of_huge_sample_weights_count(kind):
    labels = (np.median(Y) < Y).astype(int)
    plain, huge = (kind(3, 0.01).fit(X, labels, COUNTS * unit).coef_ for unit in (1, 1e307))
    assert plain.any()
    np.testing.assert_allclose(huge, plain, atol=1e-5)
