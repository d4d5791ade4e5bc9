import numpy as np
import pytest
import scipy.sparse
from completion import planted, relative_error
from hypothesis import given
from hypothesis import strategies as st

import asyncprox as ap

unfinished = pytest.mark.filterwarnings("ignore::asyncprox.errors.ConvergenceWarning")
SEEN, TRUTH = planted((300, 200), 3, 0.15)
MASK = SEEN.toarray() != 0


def completion(A=SEEN, *terms, **options):
    return ap.Factorization(A, 3, *terms, stored_only=True, **options)


@pytest.mark.parametrize(
    ("method", "schedule"),
    [
        (None, None),
        (ap.PALM.published(), None),
        (ap.SAPALM(), ap.LockFree()),
        (ap.SAPALM(), ap.Locked()),
        (ap.SAPALM(), ap.Delayed(6, consistent=False)),
        (ap.SAPALM(noise=1e-3, noise_decay=4.0), ap.Delayed(1)),
    ],
)
def test_a_planted_matrix_is_recovered(method, schedule):
    result = ap.solve(completion(), method, schedule=schedule, workers=2, seed=0)
    assert result.status == "converged"
    assert relative_error(result.x, TRUTH) < 1e-4


@given(st.integers(0, 1000), st.integers(-4, 4))
def test_other_units_give_the_same_matrix(seed, decades):
    seen, truth = planted((60, 40), 3, 0.6, seed)
    X, Y = ap.solve(completion(seen * 10.0**decades), seed=0).x
    assert relative_error((X / 10.0**decades, Y), truth) < 1e-4


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (ap.prox.SquaredL2(2.0), ap.prox.L1(np.linspace(1, 3, 200))),
        (ap.prox.L1(1.0, nonnegative=True), ap.prox.Box(0, [[1], [2], [3]])),
        (ap.prox.L2Ball(5.0, axis=0), ap.prox.GroupL2(1.0, groups=1)),
        (ap.prox.SquaredL2(1.0), ap.prox.L2Ball(1.0, axis=0)),
    ],
)
def test_the_result_is_stationary_on_the_stored_entries(left, right):
    result = ap.solve(completion(abs(SEEN), left, right), tol=1e-7, seed=0)
    X, Y = result.x
    misfit = MASK * (X @ Y - abs(SEEN.toarray()))
    assert result.status == "converged"
    assert result.objective == pytest.approx((misfit**2).sum() / 2 + left.value(X) + right.value(Y))
    np.testing.assert_allclose(left.prox(X - 1e-3 * misfit @ Y.T, 1e-3), X, atol=1e-5)
    np.testing.assert_allclose(right.prox(Y - 1e-3 * X.T @ misfit, 1e-3), Y, atol=1e-5)


@unfinished
def test_a_sweep_matches_numpy():
    rng = np.random.default_rng(0)
    X, Y = start = [rng.normal(size=(300, 3)), rng.normal(size=(3, 200))]
    method = ap.PALM(momentum=False, sweeps=1)
    found = ap.solve(completion(SEEN, *[ap.prox.SquaredL2()] * 2), method, x0=start, max_epochs=1)
    for own, other, A, mask in ((X, Y, SEEN, MASK), (Y.T, X.T, SEEN.T, MASK.T)):
        for c in range(3):
            own[:, c] = 0
            own[:, c] = mask * (A.toarray() - own @ other) @ other[c] / (mask @ other[c] ** 2 + 1)
    for factor, expected in zip(found.x, start, strict=True):
        np.testing.assert_allclose(factor, expected, atol=1e-10)


@unfinished
@pytest.mark.parametrize("fraction", [1.0, 0.25])
def test_three_conjugate_gradients_solve_rows_of_rank_three(fraction):
    rng = np.random.default_rng(0)
    X, Y = start = [rng.normal(size=(300, 3)), rng.normal(size=(3, 200))]
    problem = completion(SEEN, ap.prox.SquaredL2(2.0), ap.prox.SquaredL2(0.5))
    found = ap.solve(problem, ap.PALM(step=fraction, repair_start=False), x0=start, max_epochs=1)
    for own, other, A, mask, ridge in ((X, Y, SEEN, MASK, 2), (Y.T, X.T, SEEN.T, MASK.T, 0.5)):
        for row, values, seen in zip(own, A.toarray(), mask, strict=True):
            gram = other[:, seen] @ other[:, seen].T
            damping = (1 / fraction - 1) * gram.diagonal()
            row[:] = np.linalg.solve(
                gram + np.diag(ridge + damping), other @ values + damping * row
            )
    for factor, expected in zip(found.x, start, strict=True):
        np.testing.assert_allclose(factor, expected, atol=1e-7)


def test_a_component_that_starts_at_zero_is_replaced():
    start = [TRUTH[0] * [1, 1, 0], TRUTH[1] * np.c_[[1, 1, 0]]]
    assert relative_error(ap.solve(completion(), x0=start).x, TRUTH) < 1e-4


def test_momentum_saves_most_epochs_under_a_ridge():
    problem = completion(abs(SEEN), *[ap.prox.SquaredL2(5.0)] * 2)
    fast, plain = (ap.solve(problem, ap.PALM(momentum=on), seed=0) for on in (True, False))
    assert fast.epochs < plain.epochs / 2


def test_three_entries_of_rank_one_are_completed_from_every_seed():
    problem = ap.Factorization(scipy.sparse.csr_array([[1.0, 2], [2, 0]]), 1, stored_only=True)
    for seed in range(30):
        X, Y = ap.solve(problem, seed=seed).x
        assert (X @ Y)[1, 1] == pytest.approx(4, abs=1e-3)


def test_a_stored_zero_is_observed_and_a_stored_nan_is_not():
    def fitted(corner, **options):
        A = scipy.sparse.coo_array(([1.0, 2, 2, corner], ([0, 0, 1, 1], [0, 1, 0, 1])))
        X, Y = ap.solve(ap.Factorization(A, 1, stored_only=True, **options)).x
        return X @ Y

    left, values, right = np.linalg.svd([[1.0, 2], [2, 0]])
    np.testing.assert_allclose(fitted(0.0), values[0] * np.outer(left[:, 0], right[0]), atol=1e-4)
    np.testing.assert_allclose(fitted(np.nan, allow_nan=True), [[1, 2], [2, 4]], atol=1e-3)


def test_centring_takes_the_means_of_the_stored_entries():
    years = SEEN.copy()
    years.data += 2000
    X, Y = (result := ap.solve(completion(years, center=True), seed=0)).x
    centred = SEEN.toarray() - SEEN.sum(axis=0) / MASK.sum(axis=0)
    assert result.objective == pytest.approx(((MASK * (X @ Y - centred)) ** 2).sum() / 2)


@pytest.mark.parametrize("layout", ["csc", "coo", "lil"])
def test_empty_rows_float32_and_other_layouts(layout):
    A = scipy.sparse.vstack([SEEN, scipy.sparse.csr_array((2, 200))]).astype("f4").asformat(layout)
    X, Y = ap.solve(completion(A), seed=0).x
    assert (X.dtype, Y.dtype) == (np.float32, np.float32)
    assert abs(X[300:]).max() < 1e-6
    assert relative_error((X[:300], Y), TRUTH) < 1e-4


@unfinished
def test_the_bits_depend_on_neither_the_workers_nor_a_replay():
    problem, options = completion(), {"seed": 0, "max_epochs": 20}
    one, three = (ap.solve(problem, ap.PALM(), workers=n, **options) for n in (1, 3))
    run = ap.solve(problem, ap.SAPALM(), schedule=ap.LockFree(record=True), workers=3, **options)
    again = ap.solve(problem, ap.SAPALM(), schedule=ap.Replay(run.trace))
    assert all(map(np.array_equal, one.x + run.x, three.x + again.x))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="stored_only needs a sparse"):
        completion(np.ones((4, 4)))
    with pytest.raises(ValueError, match="no stored entry"):
        ap.solve(completion(scipy.sparse.csr_array((4, 4))))
    with pytest.raises(ValueError, match="batch_size"):
        ap.solve(completion(), ap.SAPALM(batch_size=2))
