import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from composite_problems import regression

import asyncprox as ap
from asyncprox import prox, smooth

A, B = regression(40, 300)
A = np.round(np.abs(3 * A)) * (A > 0)


def lasso(matrix=A, target=B, weight=20.0, method=None, **options):
    problem = ap.Composite(smooth.LeastSquares(matrix, target), prox.L1(weight))
    return ap.solve(problem, method or ap.PALM(), **{"tol": 1e-10, "seed": 0, **options})


def read_only(matrix):
    matrix = matrix.copy()
    matrix.flags.writeable = False
    return matrix


def repeated_and_unsorted(matrix):
    half = scipy.sparse.csr_array(matrix[:, ::-1] / 2)
    parts = (
        np.repeat(half.data, 2),
        np.repeat(matrix.shape[1] - 1 - half.indices, 2),
        2 * half.indptr,
    )
    return scipy.sparse.csr_matrix(parts, matrix.shape)


FORMS = {
    "uint8": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "coo": scipy.sparse.coo_matrix,
    "lil": scipy.sparse.lil_array,
    "csc": scipy.sparse.csc_array,
    "repeated": repeated_and_unsorted,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_input_gives_the_clean_result_and_is_not_changed(form):
    given = FORMS[form](A)
    (x,) = lasso(given).x
    fit = ap.GroupLasso(3, 0.5, tol=1e-10).fit(given, B)
    assert x.dtype == fit.coef_.dtype == (np.float32 if form == "float32" else np.float64)
    np.testing.assert_allclose(x, lasso().x[0], atol=1e-7)
    np.testing.assert_allclose(
        fit.predict(given), ap.GroupLasso(3, 0.5, tol=1e-10).fit(A, B).predict(A), atol=1e-5
    )
    assert np.array_equal(given.toarray() if scipy.sparse.issparse(given) else given, A)
    assert form != "repeated" or given.nnz == 2 * np.count_nonzero(A)


@pytest.mark.parametrize("options", [{}, {"method": ap.SAPALM(), "schedule": ap.Delayed(3)}])
@pytest.mark.parametrize(
    ("x_unit", "y_unit"), [(1e-9, 1.0), (1e7, 1e-8), (1.0, 1e12), (np.logspace(-6, 6, 300), 1.0)]
)
def test_other_units_give_the_same_answer_in_about_as_many_epochs(x_unit, y_unit, options):
    plain, scaled = lasso(**options), lasso(A * x_unit, B * y_unit, 20 * x_unit * y_unit, **options)
    np.testing.assert_allclose(scaled.x[0] * x_unit / y_unit, plain.x[0], atol=1e-7)
    assert scaled.epochs == pytest.approx(plain.epochs, rel=0.3, abs=1)


def test_a_tiny_feasible_set_is_still_searched():
    problem = ap.Composite(smooth.LeastSquares(A, B), prox.Simplex(1e-4))
    assert ap.solve(problem).x[0].argmax() == (A.T @ B).argmax()


def test_degenerate_data():
    assert not lasso(0 * A).x[0].any() and not lasso(A, 0 * B).x[0].any()
    assert not lasso(weight=np.abs(A.T @ B).max()).x[0].any()
    unrelated = lasso(np.ones((40, 1)), B - B.mean(), weight=0.0, tol=1e-6)
    assert unrelated.x[0] == pytest.approx([0], abs=1e-15)
    assert lasso([[2.0]], [30.0]).x[0] == pytest.approx([10.0])
    ridge = ap.Composite(smooth.LeastSquares(A, 0 * B), prox.SquaredL2(50.0))
    assert np.abs(ap.solve(ridge, x0=np.ones(300)).x[0]).max() < 1e-6


def test_a_solve_goes_on_from_a_result_or_from_blocks():
    order = np.random.default_rng(0).permutation(300)
    blocks = np.split(order, [100, 130])
    problem = ap.Composite(smooth.LeastSquares(A, B), prox.L1(np.full(300, 20.0)), blocks)
    first = ap.solve(problem, ap.PALM(), tol=1e-10)
    np.testing.assert_allclose(np.concatenate(first.x), lasso().x[0][order], atol=1e-7)
    for x0 in (first, first.x, lasso().x[0]):
        assert ap.solve(problem, x0=x0).epochs <= 2


def test_a_tall_matrix_is_not_copied():
    X, y = regression(20_000, 150)
    lasso(X[:600], y[:600])
    tracemalloc.start()
    lasso(X, y, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4


TERM = smooth.LeastSquares(A, B)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ap.Composite(A, prox.L1()), "smooth must be a term"),
        (lambda: ap.Composite(TERM, prox.L1), "prox must be an operator"),
        (lambda: ap.Composite(TERM, prox.L1([1, 2])), "weight has shape"),
        (lambda: ap.Composite(TERM, [prox.L1()] * 2, 3), "2 operators for 3 blocks"),
        (lambda: ap.Composite(TERM, prox.L1(), 0), "blocks must be at least 1"),
        (lambda: ap.Composite(TERM, prox.L1(), 301), "at most 300"),
        (lambda: ap.Composite(TERM, prox.L1(), [100, 100]), "sum to 200, but x has 300"),
        (lambda: ap.Composite(TERM, prox.L1(), [range(200), range(199, 300)]), "exactly once"),
        (lambda: ap.Composite(TERM, prox.GroupL2(1, 7), [100, 200]), "cut through a group"),
        (lambda: lasso(x0=np.zeros(3)), r"x0 has shape \(3,\)"),
        (lambda: lasso(x0=[np.zeros(3)]), r"x0\[0\] has shape \(3,\)"),
        (lambda: lasso(x0=np.full(300, np.nan)), "x0 contains NaN"),
        (lambda: ap.solve(ap.Composite(smooth.Custom(np.sum, np.sin, 1))), "shape of x is unknown"),
        (
            lambda: ap.solve(ap.Composite(smooth.Quadratic(1, B)), ap.SAPALM(batch_size=2)),
            "batch_size needs",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
