"""Matrix completion: a planted matrix, the cost of more entries, and MovieLens against cmfrec."""

import bisect
import functools
import warnings

import numpy as np
import scipy.sparse.linalg
from common import parser, print_hardware, print_table, timed

import asyncprox as ap

SAME = 1 + 1e-4  # an objective within this factor counts as reached


def predictions(factors, rows, columns):
    return np.einsum("ij,ji->i", factors[0][rows], factors[1][:, columns])


def planted(shape, rank, share, seed=0):
    """Return some entries of a random matrix of low rank, and its factors."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(shape[0], rank)), rng.normal(size=(rank, shape[1]))
    size = shape[0] * shape[1]
    places = rng.geometric(share, int(1.1 * share * size)).cumsum() - 1  # each with that chance
    at = np.divmod(places[places < size], shape[1])
    return scipy.sparse.csr_array((predictions(truth, *at), at), shape), truth


def relative_error(found, truth):
    """Return ‖XY − truth‖/‖truth‖ on a sample of all the entries."""
    rng = np.random.default_rng(1)
    sample = [rng.integers(size, size=100_000) for size in (len(truth[0]), truth[1].shape[1])]
    wanted = predictions(truth, *sample)
    return np.linalg.norm(predictions(found, *sample) - wanted) / np.linalg.norm(wanted)


def planted_table(repeats):
    rows = []
    for share in (0.002, 0.02):
        seen, truth = planted((30_000, 20_000), 5, share)
        solve = functools.partial(ap.solve, ap.Factorization(seen, 5, stored_only=True), seed=0)
        seconds, result = timed(solve, repeats, budget=4)
        short, long = (
            timed(functools.partial(solve, x0=result, tol=0, max_epochs=n), 1, warm_up=False)[0]
            for n in (10, 20)
        )
        figures = [
            f"{seconds:.2f}",
            f"{100 * (long - short):.0f}",
            f"{relative_error(result.x, truth):.0e}",
        ]
        rows.append([f"{share:.1%}", seen.nnz, result.status, result.epochs, *figures])
    print_table(["seen", "entries", "status", "epochs", "seconds", "ms an epoch", "error"], rows)


def movielens(path):
    """Return 80% of the ratings to fit, 10% to choose settings on and 10% to hold out."""
    ratings = scipy.sparse.load_npz(path).tocoo().astype(float)
    part = np.random.default_rng(0).choice(3, ratings.nnz, p=[0.8, 0.1, 0.1])
    return [
        scipy.sparse.coo_array(
            (ratings.data[part == k], tuple(axis[part == k] for axis in ratings.coords)),
            ratings.shape,
        )
        for k in range(3)
    ]


def biases(train, ridge):
    """Return the function that predicts the mean plus a bias for the user and one for the film."""
    design = scipy.sparse.hstack(
        [
            scipy.sparse.eye_array(size, format="csr")[at]
            for size, at in zip(train.shape, train.coords, strict=True)
        ]
    )
    mean = train.data.mean()
    found = scipy.sparse.linalg.lsqr(design, train.data - mean, damp=ridge**0.5)[0]
    return lambda part: mean + found[part.row] + found[train.shape[0] + part.col]


def less(train, baseline):
    return scipy.sparse.coo_array((train.data - baseline(train), train.coords), train.shape)


def complete(seen, rank, weight, **options):
    problem = ap.Factorization(seen, rank, *[ap.prox.SquaredL2(weight)] * 2, stored_only=True)
    return ap.solve(problem, seed=0, **options)


def prediction_table(train, tune, test):
    def error(predict, part=tune):
        return np.sqrt(np.mean((part.data - np.clip(predict(part), 0.5, 5)) ** 2))

    def with_factors(baseline, rank, weight):
        factors = complete(less(train, baseline), rank, weight, max_epochs=30).x
        return lambda part: baseline(part) + predictions(factors, *part.coords)

    baselines = {
        "the mean": lambda part: train.data.mean(),
        "user and film biases": min((biases(train, ridge) for ridge in (1, 2, 4, 8)), key=error),
    }
    rows = []
    for name, baseline in baselines.items():
        errors = [error(baseline, test)]
        for rank in (10, 50):
            fits = (with_factors(baseline, rank, weight) for weight in (6, 8, 11, 15, 20))
            errors.append(error(min(fits, key=error), test))
        rows.append([name, *(f"{value:.3f}" for value in errors)])
    print_table(["baseline", "alone", "with rank 10", "with rank 50"], rows)


def seconds_to(reaches, fit, repeats):
    """Return the seconds of ``fit(n)`` at the least n whose result ``reaches``."""
    high = next((n for n in (8, 16, 32, 64) if reaches(fit(n))), None)
    if high is None:
        return np.inf
    least = bisect.bisect(
        range(high), False, high // 2 * (high > 8) + 1, key=lambda n: reaches(fit(n))
    )
    return timed(functools.partial(fit, least), repeats, budget=2, warm_up=False)[0]


def peer_table(train, ranks, repeats, weight=11.0):
    from cmfrec import CMF

    seen = less(train, lambda part: train.data.mean())

    def objective(factors):
        misfit = predictions(factors, *seen.coords) - seen.data
        squares = sum(np.square(factor, dtype=float).sum() for factor in factors)
        return (misfit @ misfit + weight * squares) / 2

    def theirs(rank, steps, threads, iterations):
        off = "user_bias", "item_bias", "center", "finalize_chol", "precompute_for_predictions"
        settings = dict.fromkeys((*off, "verbose"), False)
        model = CMF(
            rank, lambda_=weight, niter=iterations, max_cg_steps=steps, nthreads=threads, **settings
        )
        model.fit(scipy.sparse.coo_matrix(seen))
        return model.A_, model.B_.T

    def ours(rank, epochs):
        return complete(seen, rank, weight, max_epochs=epochs).x

    rows = []
    for rank in ranks:
        target = SAME * objective(theirs(rank, 3, -1, 40))

        def reaches(factors, target=target):
            return objective(factors) <= target

        own = seconds_to(reaches, functools.partial(ours, rank), repeats)
        settings = (2, -1), (3, -1), (3, 1)  # steps of conjugate gradients, and threads
        peers = [
            seconds_to(reaches, functools.partial(theirs, rank, *s), repeats) for s in settings
        ]
        rows.append([rank, f"{min(peers):.2f}", f"{own:.2f}", f"{min(peers) / own:.1f}×"])
    print_table(["rank", "cmfrec, s", "ours, s", "ratio"], rows)


def main():
    options = parser(__doc__)
    tables = ["planted", "predictions", "cmfrec"]
    options.add_argument("--tables", nargs="+", choices=tables, default=tables)
    options.add_argument("--ranks", type=int, nargs="+", default=[10, 50, 100])
    options = options.parse_args()
    warnings.simplefilter("ignore", ap.ConvergenceWarning)
    print_hardware()
    path = options.data / "movielens_small.npz"
    if "planted" in options.tables:
        planted_table(options.repeats)
    if "predictions" in options.tables:
        prediction_table(*movielens(path))
    if "cmfrec" in options.tables:
        peer_table(movielens(path)[0], options.ranks, options.repeats)


if __name__ == "__main__":
    main()
