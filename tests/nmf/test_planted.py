"""Default fits of planted data with gaps, offsets, huge parts, and dependent or uneven ones."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import sklearn.decomposition
from sklearn.feature_extraction.text import TfidfTransformer
from workloads import topics

import asyncprox as ap

pytestmark = pytest.mark.filterwarnings(
    "ignore::asyncprox.errors.ConvergenceWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
KINDS = ["plain", "offset", "entry", "column", "dependent", "decades"]
NOISE = 0.01
SHAPE = 200, 144


def planted(kind, seed, nonnegative):
    """Return noisy data, and a rank that can fit them."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    rank = 4 if kind == "dependent" else int(rng.integers(2, 7))
    shapes = (SHAPE[0], rank), (rank, SHAPE[1])
    W, H = (rng.random(shape) ** 2 if nonnegative else rng.normal(size=shape) for shape in shapes)
    if kind == "dependent":  # the first two parts add up to the last two
        H = np.vstack([np.kron(np.eye(2), np.ones(72)), np.kron(np.ones(72), np.eye(2))])
        W *= rng.random(W.shape) < 0.5
        rank -= not nonnegative
    if kind == "decades":
        W *= np.logspace(2, 0, rank)
    X = W @ H
    if kind == "offset":
        X += 10.0 ** rng.integers(1, 5)
    if kind == "column":
        X[:, 0] *= 10.0 ** rng.integers(2, 7)
    X += NOISE * rng.normal(size=SHAPE)
    if kind == "entry":
        X[0, 0] = 10.0 ** rng.integers(3, 11)
    rank += kind in ("offset", "entry")
    return abs(X) if nonnegative else X, rank


def by_nmf(X, gaps, rank):
    model = ap.NMF(rank, allow_nan=True)
    return model.fit_transform(np.where(gaps, np.nan, X)), model.components_


def by_factorization(X, gaps, rank):
    problem = ap.Factorization(np.where(gaps, np.nan, X), rank, allow_nan=True)
    return ap.solve(problem, seed=0, max_epochs=500).x


def by_completion(X, gaps, rank):
    problem = ap.Factorization(scipy.sparse.csr_array(X * ~gaps), rank, stored_only=True)
    return ap.solve(problem, seed=0, max_epochs=500).x


@pytest.mark.parametrize("fit", [by_nmf, by_factorization, by_completion])
def test_held_out_entries_come_within_twice_the_noise(fit):
    errors = {}
    for kind, (seed, share) in itertools.product(KINDS, enumerate(np.linspace(0.02, 0.8, 10))):
        X, rank = planted(kind, seed, fit is by_nmf)
        gaps = np.random.default_rng(seed).random(SHAPE) < share
        gaps[0, 0] = False
        filled = np.matmul(*fit(X, gaps, rank))
        assert np.isfinite(filled).all()
        misfit = filled - X
        if kind == "column":  # nothing predicts it more closely than the noise times its scale
            misfit[:, 0] *= abs(X[:, 1:]).mean() / abs(X[:, 0]).mean()
        if kind == "entry" and fit is not by_factorization:
            # Its component is free in this row and column, so an exact fit spends it on noise.
            gaps[0] = gaps[:, 0] = False
        errors[kind, seed] = np.sqrt(np.mean(misfit[gaps] ** 2))
    poor = {case: error for case, error in errors.items() if error > 2 * NOISE}
    assert len(poor) <= 0.05 * len(errors), poor


@pytest.mark.parametrize(("kind", "seed"), [*itertools.product(KINDS, range(5))])
def test_the_loss_on_complete_data_is_no_worse_than_scikit_learns(kind, seed):
    X, rank = planted(kind, seed, nonnegative=True)
    theirs = sklearn.decomposition.NMF(rank, random_state=0).fit(X).reconstruction_err_
    assert ap.NMF(rank).fit(X).reconstruction_err_ ** 2 <= 1.01 * theirs**2


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("huge", [1e7, 1e12])
def test_one_huge_entry_costs_one_component(form, huge):
    X, rank = planted("plain", 0, nonnegative=True)
    X[5, 7] = huge
    model = ap.NMF(rank + 1)
    assert np.std(X - model.fit_transform(form(X)) @ model.components_) < NOISE


def test_nan_in_a_sparse_matrix_does_not_start_as_zero():
    X, rank = planted("offset", 0, nonnegative=True)
    gaps = np.random.default_rng(0).random(SHAPE) < 0.5
    model = ap.NMF(rank, allow_nan=True)
    scores = model.fit_transform(scipy.sparse.csr_array(np.where(gaps, np.nan, X)))
    assert np.std((scores @ model.components_ - X)[gaps]) < 2 * NOISE


def test_topics_of_one_size_each_get_a_component_at_once():
    model = ap.NMF(30).fit(TfidfTransformer().fit_transform(topics(1500, 3000, 30)))
    assert model.n_iter_ < 10
    assert np.ptp(np.bincount(model.result_.x[0].argmax(axis=1), minlength=30)) < 40


def test_ten_bars_that_span_nine_dimensions_are_all_found():
    bars = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
    X = (np.random.default_rng(1).random((400, 10)) < 0.2) @ bars
    assert ap.NMF(10).fit(X).reconstruction_err_ < 1e-3 * np.linalg.norm(X)


def test_an_exact_fit_with_spare_components_has_converged():
    X = np.add.outer(np.arange(25.0), 3 * np.arange(18))
    model = ap.NMF(8).fit(X)
    assert model.result_.status == "converged"
    assert model.reconstruction_err_ < 1e-4 * np.linalg.norm(X)


def test_assigned_components_transform():
    model = ap.NMF(2)
    model.components_ = np.array([[1.0, 0, 1], [0, 2, 1]])
    np.testing.assert_allclose(model.transform([[3.0, 8, 7]]), [[3, 4]])


@pytest.mark.parametrize("stored_only", [False, True])
def test_components_that_a_ridge_removes_leave_no_nan(stored_only):
    for seed in range(6):
        table = scipy.sparse.random_array((18, 25), density=0.1, rng=np.random.default_rng(seed))
        problem = ap.Factorization(table, 5, *[ap.prox.SquaredL2()] * 2, stored_only=stored_only)
        start = [np.random.default_rng(seed).random(shape) for shape in ((18, 5), (5, 25))]
        result = ap.solve(problem, x0=start, tol=0, max_epochs=400)
        assert result.objective == pytest.approx(ap.solve(problem).objective, rel=1e-4)


def test_repeated_ratings_are_named():
    ratings = scipy.sparse.coo_array(([5.0, 3, 1, 3], ([0, 1, 0, 1], [0, 2, 1, 2])))
    with pytest.raises(ValueError, match=r"repeated entries.*\(1, 2\)"):
        ap.Factorization(ratings, 1, stored_only=True)
    problem = ap.Factorization(ratings, 1)
    with pytest.raises(ValueError, match="repeated entries"):
        problem.stored_only = True
