"""One small seeded problem of each kind, for the tests of the engine and the laboratory."""

import numpy as np

import asyncprox as ap


def regression_data(seed=0, shape=(60, 48)):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=shape)
    return A, A @ (rng.normal(size=shape[1]) * (rng.random(shape[1]) < 0.25))


def lasso(seed=0, shape=(60, 48), blocks=12):
    smooth = ap.smooth.LeastSquares(*regression_data(seed, shape))
    return ap.Composite(smooth, ap.prox.L1(1.0), blocks=blocks)


def factorization(seed=0, shape=(90, 70)):
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(shape[0], 3)) * [3, 2, 1]) @ rng.normal(size=(3, shape[1]))
    A += 0.1 * rng.normal(size=shape)
    return ap.Factorization(A, rank=3, left=ap.prox.SquaredL2(2.0), right=ap.prox.L1(2.0))


def basis_pursuit(seed=0, shape=(42, 48), blocks=12):
    A, b = regression_data(seed, shape)
    return ap.Constrained(
        [ap.Block(part, prox=ap.prox.L1(1.0)) for part in np.hsplit(A, blocks)], b
    )


def asynchronous_method(problem, **settings):
    return (ap.AsyncPDMM if isinstance(problem, ap.Constrained) else ap.SAPALM)(**settings)


KINDS = [lasso, factorization, basis_pursuit]


def assert_same_run(result, expected):
    """Check that two results agree to the bit in all but their times."""

    def facts(run):
        history = {name: column for name, column in run.history.items() if name != "time"}
        ending = run.status, run.epochs, run.objective, run.residual
        return run.x, run.y, ending, history, run.delays.histogram, dict(run.tuning)

    np.testing.assert_equal(facts(result), facts(expected))
