"""Seeded constrained problems, and their solutions by CVXPY."""

import numpy as np
import scipy.sparse

import asyncprox as ap

CHEN = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


def chen_example(prox=None):
    """The example of Chen, He, Ye and Yuan, whose solution is 0."""
    return ap.Constrained([ap.Block(CHEN[:, [j]], prox) for j in range(3)], np.zeros(3))


def basis_pursuit(rows=40, size=128, blocks=8, correlation=0.0, seed=0):
    """Return the problem and its planted signal. Every two columns have this correlation."""
    rng = np.random.default_rng(seed)
    A = np.sqrt(1 - correlation) * rng.normal(size=(rows, size))
    A += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    signal = np.zeros(size)
    signal[rng.choice(size, rows // 8, replace=False)] = rng.normal(size=rows // 8)
    parts = np.array_split(A, blocks, axis=1)
    return ap.Constrained([ap.Block(part, ap.prox.L1()) for part in parts], A @ signal), signal


def random_problem(blocks, seed, rows=12, columns=()):
    """A feasible, bounded problem that mixes all kinds of matrices and many kinds of terms."""
    rng = np.random.default_rng([blocks, seed])
    chosen, b = [], np.zeros((rows, *columns))
    for j in range(blocks):
        width = int(rng.integers(1, 8)) + 2 * rows // blocks
        A = rng.normal(size=(rows, width))
        if j % 3 == 1:
            A = scipy.sparse.csr_array(A * (rng.random(A.shape) < 0.3))
        elif j % 6 == 2:
            A, width = float(rng.choice([-2.0, 0.5])), rows
        shape = (width, *columns)
        chosen.append(ap.Block(A, *_random_terms(rng, shape)))
        point = rng.uniform(0.1, 0.9, shape)
        b += A * point if isinstance(A, float) else A @ point
    return ap.Constrained(chosen, b)


def _random_terms(rng, shape):
    design = rng.normal(size=(shape[0] + 3, shape[0]))
    fit = ap.smooth.LeastSquares(design, rng.normal(size=(len(design), *shape[1:])), 0.5)
    options = [
        (ap.prox.L1(rng.uniform(0.5, 2)), None),
        (ap.prox.SquaredL2(rng.uniform(0.5, 2)), None),
        (ap.prox.GroupL2(rng.uniform(0.5, 2)), None),
        (ap.prox.Box(0.0, 1.0), ap.smooth.Quadratic(0.5, rng.normal(size=shape))),
        (None, fit),
        (ap.prox.L1(0.3), fit),
        (ap.prox.NonNegative(), ap.smooth.Quadratic(design.T @ design, rng.normal(size=shape))),
    ]
    return options[rng.integers(len(options))]


def dense_matrices(problem):
    """Return each block's matrix as an array."""
    return [
        A * np.eye(len(problem.b)) if isinstance(A, float) else scipy.sparse.csr_array(A).toarray()
        for A in (block.A for block in problem.blocks)
    ]


def reference(problem):
    """Return CVXPY's objective, blocks and multipliers."""
    import cvxpy as cp

    xs = [cp.Variable(problem.shape_of(block)) for block in problem.blocks]
    constraints = [
        sum(A @ x for A, x in zip(dense_matrices(problem), xs, strict=True)) == problem.b
    ]
    cost = _cost(cp, problem.smooth, cp.hstack(xs) if problem.b.ndim == 1 else cp.vstack(xs), [])
    for block, x in zip(problem.blocks, xs, strict=True):
        cost += _cost(cp, block.prox, x, constraints) + _cost(cp, block.smooth, x, constraints)
    model = cp.Problem(cp.Minimize(cost), constraints)
    model.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return model.value, [x.value for x in xs], constraints[0].dual_value


def _cost(cp, term, x, constraints):
    match term:
        case None | ap.prox.Zero():
            return 0
        case ap.prox.L1():
            return cp.sum(cp.multiply(term.weight, cp.abs(x)))
        case ap.prox.SquaredL2():
            return term.weight / 2 * cp.sum_squares(x)
        case ap.prox.GroupL2(groups=None):
            return term.weight * cp.norm(cp.vec(x, "C"))
        case ap.prox.Nuclear():
            return term.weight * cp.normNuc(x)
        case ap.prox.Box():
            for sign, bound in ((-1, term.lower), (1, term.upper)):
                bound = np.broadcast_to(bound, x.shape)
                if (finite := np.isfinite(bound)).any():
                    constraints.append(sign * (x[finite] - bound[finite]) <= 0)
            return 0
        case ap.smooth.LeastSquares(A=float()):
            return term.weight / 2 * cp.sum_squares(term.A * x - term.b)
        case ap.smooth.LeastSquares():
            return term.weight / 2 * cp.sum_squares(term.A @ x - term.b)
        case ap.smooth.Logistic():
            return term.weight * cp.sum(cp.logistic(-cp.multiply(term.y, term.A @ x)))
        case ap.smooth.Quadratic(P=float()):
            return term.P / 2 * cp.sum_squares(x) + cp.sum(cp.multiply(term.q, x))
        case ap.smooth.Quadratic():
            root = np.linalg.cholesky(scipy.sparse.csr_array(term.P).toarray()).T
            return cp.sum_squares(root @ x) / 2 + cp.sum(cp.multiply(term.q, x))
    raise NotImplementedError(term)
