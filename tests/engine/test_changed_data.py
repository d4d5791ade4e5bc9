"""A solve sees the arrays as they are when it is called, whatever ran before."""

import numpy as np
import pytest

import asyncprox as ap

P, S = ap.prox, ap.smooth

STATEMENTS = {
    "program": lambda A, b: ap.Constrained([ap.Block(A, P.L1())], b),
    "groups": lambda A, b: ap.Constrained([ap.Block(A, P.GroupL2(1.0, 3))], b),
    "three blocks": lambda A, b: ap.Constrained(
        [ap.Block(A, P.GroupL2(1.0, 3)), ap.Block(A, P.L1()), ap.Block(1, P.SquaredL2())], b
    ),
    "loss": lambda A, b: ap.Constrained(
        [ap.Block(np.ones((1, 12)), P.GroupL2(1.0, 3), S.Huber(A, b))], np.ones(1)
    ),
    "affine": lambda A, b: ap.Composite(S.LeastSquares(1.0, np.ones(12)), P.Affine(A, b)),
    "lasso": lambda A, b: ap.Composite(S.LeastSquares(A, b), P.L1(0.5)),
}


@pytest.mark.parametrize("refused", [False, True])
@pytest.mark.parametrize("name", STATEMENTS)
def test_arrays_changed_in_place(name, refused):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(5, 12)), rng.normal(size=5)
    kept = STATEMENTS[name](A, b)
    if refused:
        with pytest.raises(ValueError, match="tol"):
            ap.solve(kept, tol=-1)
    else:
        ap.solve(kept)
    A[:], b[:] = 30 * rng.normal(size=A.shape), 30 * rng.normal(size=5)
    again, fresh = (ap.solve(each, seed=0) for each in (kept, STATEMENTS[name](A.copy(), b.copy())))
    assert again.status == "converged"
    assert all(map(np.array_equal, again.x, fresh.x))
